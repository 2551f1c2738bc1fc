//! The merchant's list of pools: names, coinbase tags, payout addresses and report keys.

use std::collections::HashMap;
use std::path::Path;

use bitcoin::{Address, ScriptBuf, Transaction};
use hashbeat_verifier::{IdentityClaim, IdentityError, Network, PoolKey, UnixTime, file};
use serde::{Deserialize, Serialize};

const MAX_FILE_BYTES: u64 = 8 << 20;
const MAX_NAME_CHARS: usize = 64;

/// How a block was tied to a pool, from the firmest to the loosest.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Attribution {
    /// It pays an address that has signed for the pool's report key.
    ProvenAddress,
    /// One of the pool's reports holds it.
    Report,
    /// It pays an address in the pool list.
    ListedAddress,
    /// Its coinbase has one of the pool's tags, which anybody can copy.
    Tag,
}

/// Why a pool list cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum PoolListError {
    /// The file cannot be read.
    #[error(transparent)]
    Io(#[from] std::io::Error),
    /// It is not in mempool's format.
    #[error("expected a JSON array of pools, as in mempool's pools-v2.json: {0}")]
    Format(#[from] serde_json::Error),
    /// An identity proof does not hold.
    #[error("an identity of pool {0:?} is not proven: {1}")]
    Identity(String, IdentityError),
    /// A key cannot stand for that pool.
    #[error("key {1} of pool {0:?} {2}")]
    Key(String, PoolKey, &'static str),
}

#[derive(Deserialize)]
struct Entry {
    name: String,
    #[serde(default)]
    addresses: Vec<String>,
    #[serde(default)]
    tags: Vec<String>,
    #[serde(default)]
    keys: Vec<PoolKey>,
    #[serde(default)]
    identities: Vec<Proof>,
}

#[derive(Deserialize)]
struct Proof {
    #[serde(flatten)]
    claim: IdentityClaim,
    signature: String,
}

/// Whose a key is, and when.
#[derive(Debug, Clone)]
struct Tenure {
    pool: String,
    since: UnixTime,
    until: Option<UnixTime>,
}

/// Names for keys and coinbases. Weak shares count without one.
#[derive(Debug, Clone, Default)]
pub struct PoolList {
    keys: HashMap<PoolKey, Tenure>,
    scripts: HashMap<ScriptBuf, (Attribution, String)>,
    /// Each tag in lower case, with its pool, in the order of the list.
    tags: Vec<(String, String)>,
}

impl PoolList {
    /// Adds the pools in a file. See [`PoolList::add_json`].
    ///
    /// # Errors
    /// If the file cannot be read, or as for `add_json`.
    pub fn add_file(&mut self, path: &Path, network: Network) -> Result<(), PoolListError> {
        self.add_json(&file::read_text(path, MAX_FILE_BYTES)?, network)
    }

    /// Adds pools in mempool's format. An entry may also have `keys`, which the merchant
    /// vouches for, and `identities`, which prove themselves.
    ///
    /// # Errors
    /// If the text is not such a list, a proof fails, or a key is weak or given to two pools.
    pub fn add_json(&mut self, json: &str, network: Network) -> Result<(), PoolListError> {
        for entry in serde_json::from_str::<Vec<Entry>>(json)? {
            let name = printable(entry.name.trim(), MAX_NAME_CHARS);
            let tags = entry.tags.iter().filter(|tag| !tag.is_empty());
            self.tags.extend(tags.map(|tag| (tag.to_lowercase(), name.clone())));
            for address in
                entry.addresses.iter().filter_map(|text| text.trim().parse::<Address<_>>().ok())
            {
                let script = address.assume_checked().script_pubkey();
                self.scripts.entry(script).or_insert((Attribution::ListedAddress, name.clone()));
            }
            for key in entry.keys {
                self.add_key(key, &name)?;
            }
            self.add_identities(&entry.identities, &name, network)?;
        }
        Ok(())
    }

    /// Vouches for a key as the named pool's.
    ///
    /// # Errors
    /// If the key is weak, or is another pool's.
    pub fn add_key(&mut self, key: PoolKey, pool: &str) -> Result<(), PoolListError> {
        self.add_tenure(
            key,
            Tenure {
                pool: printable(pool, MAX_NAME_CHARS),
                since: UnixTime::default(),
                until: None,
            },
        )
    }

    fn add_tenure(&mut self, key: PoolKey, tenure: Tenure) -> Result<(), PoolListError> {
        let refuse = |cause| Err(PoolListError::Key(tenure.pool.clone(), key, cause));
        if !key.is_usable() {
            return refuse("is not a usable Ed25519 key");
        }
        if self.keys.get(&key).is_some_and(|known| known.pool != tenure.pool) {
            return refuse("is listed for another pool too");
        }
        self.keys.insert(key, tenure);
        Ok(())
    }

    /// An address's later proof retires the keys of its earlier ones.
    fn add_identities(
        &mut self,
        proofs: &[Proof],
        pool: &str,
        network: Network,
    ) -> Result<(), PoolListError> {
        let failed = |error| PoolListError::Identity(pool.to_owned(), error);
        let claims = || proofs.iter().filter(|proof| proof.claim.network.name() == network.name());
        for Proof { claim, signature } in claims() {
            claim.check(signature).map_err(failed)?;
            let later = claims().map(|proof| &proof.claim).filter(|other| {
                other.address == claim.address
                    && other.key != claim.key
                    && other.since > claim.since
            });
            let until = later.map(|other| UnixTime::from_secs(other.since)).min();
            let since = UnixTime::from_secs(claim.since);
            self.add_tenure(claim.key, Tenure { pool: pool.to_owned(), since, until })?;
            self.scripts.insert(
                claim.payout_script().map_err(failed)?,
                (Attribution::ProvenAddress, pool.to_owned()),
            );
        }
        Ok(())
    }

    /// Returns the pool that a coinbase belongs to, and how that is known.
    pub fn attribute(&self, coinbase: &Transaction) -> Option<(&str, Attribution)> {
        // The largest output decides, so that dust sent to a pool's address cannot frame it.
        let payout = coinbase.output.iter().max_by_key(|output| output.value);
        let proven = payout.and_then(|output| self.scripts.get(&output.script_pubkey));
        let listed = || {
            let paid =
                coinbase.output.iter().find_map(|output| self.scripts.get(&output.script_pubkey));
            paid.map(|(_, pool)| (pool.as_str(), Attribution::ListedAddress))
        };
        let tagged = || {
            self.by_tag(coinbase.input.first()?.script_sig.as_bytes())
                .map(|pool| (pool, Attribution::Tag))
        };
        proven.map(|(how, pool)| (pool.as_str(), *how)).or_else(listed).or_else(tagged)
    }

    /// Returns the first pool that has one of its tags in a coinbase's input script.
    pub fn by_tag(&self, script: &[u8]) -> Option<&str> {
        let text = String::from_utf8_lossy(script).to_lowercase();
        self.tags.iter().find(|(tag, _)| text.contains(tag.as_str())).map(|(_, pool)| pool.as_str())
    }

    /// Tells whether `key` spoke for its pool at `time`.
    pub(crate) fn vouches_for(&self, key: PoolKey, time: UnixTime) -> bool {
        let tenure = self.keys.get(&key);
        tenure.is_some_and(|tenure| {
            tenure.since <= time && tenure.until.is_none_or(|until| time < until)
        })
    }

    pub(crate) fn has_pool(&self, name: &str) -> bool {
        let by_key = self.keys.values().map(|tenure| &tenure.pool);
        let by_script = self.scripts.values().map(|(_, pool)| pool);
        let mut names = by_key.chain(by_script).chain(self.tags.iter().map(|(_, pool)| pool));
        names.any(|pool| pool.eq_ignore_ascii_case(name))
    }

    pub(crate) fn name_of(&self, key: PoolKey) -> Option<&str> {
        self.keys.get(&key).map(|tenure| tenure.pool.as_str())
    }

    /// Returns the keys that have not been retired.
    pub(crate) fn current_keys(&self, now: UnixTime) -> impl Iterator<Item = PoolKey> {
        let current = self
            .keys
            .iter()
            .filter(move |(_, tenure)| tenure.until.is_none_or(|until| now < until));
        current.map(|(key, _)| *key)
    }
}

/// Returns outside text that is safe to show: control and direction characters become `�`.
pub fn printable(text: &str, max_chars: usize) -> String {
    let is_unsafe = |c: char| {
        c.is_control()
            || matches!(c, '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    text.chars()
        .take(max_chars)
        .map(|c| if is_unsafe(c) { char::REPLACEMENT_CHARACTER } else { c })
        .collect()
}
