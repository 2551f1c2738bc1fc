//! What committed mode knows of miners beyond one connection.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash, RandomState};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::issued::Issued;

/// Words in the user agents of programs that share extranonce2 out among miners of their own.
const PROXIES: [&str; 9] = [
    "proxy",
    "btccom-agent",
    "btcagent",
    "ckpool",
    "nicehash",
    "hashpower",
    "rental",
    "switcher",
    "translator",
];
/// After hanging up on a shortened extranonce2 this often in a row, a client gets the whole.
const REFUSALS: u8 = 2;
/// An entry stays for at least this long, or until this many newer ones have come.
const MEMORY: Duration = Duration::from_secs(3600);
const ENTRIES: usize = 32_768;

/// Stands for a user agent at an address.
#[derive(Debug, Clone, Copy)]
pub(super) struct ClientId(u64);

#[derive(Debug, Default)]
pub(crate) struct Clients {
    hasher: RandomState,
    refusals: Mutex<Recent<u8>>,
    /// By extranonce1, which a pool gives again to a miner that resumes its session.
    left_jobs: Mutex<Recent<Issued>>,
}

impl Clients {
    pub(super) fn id(&self, address: IpAddr, user_agent: &[u8]) -> ClientId {
        ClientId(self.key((address, user_agent)))
    }

    fn key(&self, of: impl Hash) -> u64 {
        self.hasher.hash_one(of)
    }

    pub(super) fn is_proxy(user_agent: &[u8]) -> bool {
        let name = String::from_utf8_lossy(user_agent).to_ascii_lowercase();
        PROXIES.iter().any(|word| name.contains(word))
    }

    pub(super) fn needs_whole_extranonce(&self, client: ClientId) -> bool {
        self.refusals.lock().get(client.0).is_some_and(|count| *count >= REFUSALS)
    }

    /// Notes that a client hung up on a shortened extranonce2.
    pub(super) fn note_refusal(&self, client: ClientId) {
        let mut refusals = self.refusals.lock();
        let count = refusals.take(client.0).unwrap_or(0);
        refusals.insert(client.0, count.saturating_add(1));
    }

    /// Notes whether a client's share shows that it can work with a shortened extranonce2.
    pub(super) fn note_share(&self, client: ClientId, is_fit: bool) {
        let mut refusals = self.refusals.lock();
        let count = refusals.take(client.0);
        if !is_fit || count >= Some(REFUSALS) {
            refusals.insert(client.0, REFUSALS);
        }
    }

    pub(super) fn keep_jobs(&self, extranonce1: &[u8], jobs: Issued) {
        self.left_jobs.lock().insert(self.key(extranonce1), jobs);
    }

    pub(super) fn take_jobs(&self, extranonce1: &[u8]) -> Option<Issued> {
        self.left_jobs.lock().take(self.key(extranonce1))
    }
}

/// A map that forgets, a generation at a time.
#[derive(Debug)]
struct Recent<V> {
    newer: HashMap<u64, V>,
    older: HashMap<u64, V>,
    since: Instant,
}

impl<V> Default for Recent<V> {
    fn default() -> Self {
        Self { newer: HashMap::new(), older: HashMap::new(), since: Instant::now() }
    }
}

impl<V> Recent<V> {
    fn age(&mut self) {
        if self.newer.len() >= ENTRIES || self.since.elapsed() > MEMORY {
            self.older = std::mem::take(&mut self.newer);
            self.since = Instant::now();
        }
    }

    fn get(&mut self, key: u64) -> Option<&V> {
        self.age();
        self.newer.get(&key).or(self.older.get(&key))
    }

    fn take(&mut self, key: u64) -> Option<V> {
        self.newer.remove(&key).or(self.older.remove(&key))
    }

    fn insert(&mut self, key: u64, value: V) {
        self.age();
        self.newer.insert(key, value);
    }
}
