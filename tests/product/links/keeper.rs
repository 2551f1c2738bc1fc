//! A node's store and checks in their simplest form, so that any bytes can stand for a report.

use std::sync::Arc;
use std::time::Duration;

use hashbeat_verifier::node::{Address, Archive, Config, Intake, Node};
use hashbeat_verifier::{MessageId, Route, VerifyError};
use parking_lot::Mutex;

use crate::support::block_on;
use crate::support::chain::network;

/// Keeps every message that starts with `good`, and counts the rest as invalid.
#[derive(Default)]
pub(crate) struct Keeper {
    kept: Mutex<Vec<(MessageId, Vec<u8>)>>,
    pub(crate) refused: Mutex<usize>,
    pub(crate) checks_begun: Mutex<usize>,
    /// No check ends while a test holds this.
    pub(crate) pause: Mutex<()>,
}

pub(crate) fn good(number: usize) -> Vec<u8> {
    format!("good {number}").into_bytes()
}

pub(crate) fn id_of(bytes: &[u8]) -> MessageId {
    MessageId::new(&network().topic(), bytes)
}

impl Keeper {
    pub(crate) fn holding(numbers: impl IntoIterator<Item = usize>) -> Arc<Self> {
        let kept = numbers.into_iter().map(good).map(|bytes| (id_of(&bytes), bytes)).collect();
        Arc::new(Self { kept: Mutex::new(kept), ..Self::default() })
    }

    pub(crate) fn count(&self) -> usize {
        self.kept.lock().len()
    }
}

impl Intake for Keeper {
    fn receive(&self, bytes: &[u8], _: Route) -> Result<(), VerifyError> {
        *self.checks_begun.lock() += 1;
        drop(self.pause.lock());
        if !bytes.starts_with(b"good") {
            *self.refused.lock() += 1;
            return Err(VerifyError::BadSignature);
        }
        if self.has(id_of(bytes)) {
            return Err(VerifyError::Duplicate);
        }
        self.kept.lock().push((id_of(bytes), bytes.to_vec()));
        Ok(())
    }

    fn generation(&self) -> u64 {
        0
    }

    fn has(&self, id: MessageId) -> bool {
        self.get(id).is_some()
    }

    fn is_current(&self) -> bool {
        true
    }
}

impl Archive for Keeper {
    fn list(&self, after: u64, limit: usize) -> Vec<(u64, MessageId)> {
        let kept = self.kept.lock();
        (1..).zip(kept.iter().map(|(id, _)| *id)).skip(after as usize).take(limit).collect()
    }

    fn last_position(&self) -> u64 {
        self.count() as u64
    }

    fn get(&self, id: MessageId) -> Option<Vec<u8>> {
        self.kept.lock().iter().find(|(kept, _)| *kept == id).map(|(_, bytes)| bytes.clone())
    }
}

/// Returns settings under which a node reads a peer's history only when it connects.
pub(crate) fn config(peers: &[Address]) -> Config {
    let mut config = Config::new(network());
    config.listen = vec!["/ip4/127.0.0.1/tcp/0".parse().unwrap()];
    config.peers = peers.to_vec();
    config.discovery = false;
    config.catch_up_every = Duration::from_secs(3600);
    config
}

pub(crate) fn start_relay(config: Config) -> (Node, Arc<Keeper>) {
    let keeper = Keeper::holding([]);
    (block_on(Node::start(config, keeper.clone(), Some(keeper.clone()))).unwrap(), keeper)
}

/// Starts a node that only publishes and serves `history`, as an agent's does.
pub(crate) fn start_publisher(config: Config, history: Arc<dyn Archive>) -> Node {
    block_on(Node::start(config, history, None)).unwrap()
}

pub(crate) fn address_of(node: &Node) -> Address {
    node.status().borrow().addresses[0].clone()
}
