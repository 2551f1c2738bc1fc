//! The merchant's list of pools: names, coinbase tags, payout addresses and report keys.

use std::collections::{BTreeSet, HashMap};
use std::path::Path;

use bitcoin::{Address, ScriptBuf, Transaction};
use hashbeat_verifier::file;
use hashbeat_verifier::text::printable;
use hashbeat_verifier::{IdentityClaim, IdentityError, MinerAddress, Network, PoolKey, UnixTime};
use serde::{Deserialize, Serialize};

const MAX_FILE_BYTES: u64 = 8 << 20;
const MAX_NAME_CHARS: usize = 64;

/// How a block was tied to a pool, from the firmest to the loosest.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, utoipa::ToSchema,
)]
#[serde(rename_all = "kebab-case")]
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
    #[serde(default)]
    rootstock: Vec<MinerAddress>,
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
    /// The payout script that signed for it, if one did.
    payout: Option<ScriptBuf>,
}

/// Names for keys and coinbases. Weak shares count without one.
#[derive(Debug, Clone, Default)]
pub struct PoolList {
    keys: HashMap<PoolKey, Tenure>,
    scripts: HashMap<ScriptBuf, (Attribution, String)>,
    /// Each tag in lower case, with its pool, in the order of the list.
    tags: Vec<(String, String)>,
    merge_miners: HashMap<MinerAddress, String>,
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
    /// vouches for, `identities`, which prove themselves, and `rootstock`, its addresses there.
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
            for miner in entry.rootstock {
                self.add_merge_miner(miner, &name);
            }
            for proof in &entry.identities {
                if proof.claim.network.name() == network.name() {
                    self.add_identity(proof, &name)?;
                }
            }
        }
        Ok(())
    }

    /// Vouches for a key as the named pool's.
    ///
    /// # Errors
    /// If the key is weak, or is another pool's.
    pub fn add_key(&mut self, key: PoolKey, pool: &str) -> Result<(), PoolListError> {
        let pool = printable(pool, MAX_NAME_CHARS);
        self.add_tenure(key, Tenure { pool, since: UnixTime::default(), until: None, payout: None })
    }

    /// Names the pool behind an address on Rootstock, in place of any earlier name. No verdict
    /// depends on it.
    pub fn add_merge_miner(&mut self, miner: MinerAddress, pool: &str) {
        self.merge_miners.insert(miner, printable(pool, MAX_NAME_CHARS));
    }

    pub(crate) fn merge_miner_name(&self, miner: MinerAddress) -> String {
        self.merge_miners.get(&miner).cloned().unwrap_or_else(|| format!("0x{miner}"))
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

    fn add_identity(&mut self, proof: &Proof, pool: &str) -> Result<(), PoolListError> {
        let Proof { claim, signature } = proof;
        let failed = |error| PoolListError::Identity(pool.to_owned(), error);
        claim.check(signature).map_err(failed)?;
        let script = ScriptBuf::from(claim.payout_script().map_err(failed)?);
        let since = UnixTime::from_secs(claim.since);
        let tenure =
            Tenure { pool: pool.to_owned(), since, until: None, payout: Some(script.clone()) };
        self.add_tenure(claim.key, tenure)?;
        self.retire_earlier_keys(&script);
        self.scripts.insert(script, (Attribution::ProvenAddress, pool.to_owned()));
        Ok(())
    }

    /// Ends the tenure of each of a payout script's keys where its next key's begins.
    fn retire_earlier_keys(&mut self, script: &ScriptBuf) {
        let is_its = |tenure: &&mut Tenure| tenure.payout.as_ref() == Some(script);
        let mut tenures: Vec<&mut Tenure> = self.keys.values_mut().filter(is_its).collect();
        let starts: BTreeSet<UnixTime> = tenures.iter().map(|tenure| tenure.since).collect();
        for tenure in &mut tenures {
            tenure.until = starts.iter().copied().find(|start| *start > tenure.since);
        }
    }

    /// Returns the pool that a serialised coinbase transaction belongs to, and how that is known.
    pub fn attribute(&self, coinbase: &[u8]) -> Option<(&str, Attribution)> {
        let coinbase: Transaction = bitcoin::consensus::deserialize(coinbase).ok()?;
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
    pub(crate) fn by_tag(&self, script: &[u8]) -> Option<&str> {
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

    /// Returns every pool's name, some more than once.
    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        let by_key = self.keys.values().map(|tenure| &tenure.pool);
        let by_script = self.scripts.values().map(|(_, pool)| pool);
        let by_tag = self.tags.iter().map(|(_, pool)| pool);
        by_key.chain(by_script).chain(by_tag).map(String::as_str)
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

#[cfg(test)]
mod tests {
    use bitcoin::secp256k1::{Message, Secp256k1};
    use bitcoin::sign_message::{MessageSignature, signed_msg_hash};
    use hashbeat_verifier::SecretKey;
    use serde_json::json;

    use super::*;

    fn identity(key: PoolKey, since: u64) -> serde_json::Value {
        let secp = Secp256k1::new();
        let wallet = bitcoin::secp256k1::SecretKey::from_slice(&[3; 32]).unwrap();
        let public = bitcoin::CompressedPublicKey(wallet.public_key(&secp));
        let address = Address::p2wpkh(&public, bitcoin::Network::Bitcoin).to_string();
        let claim = IdentityClaim { network: Network::BITCOIN, key, address, since };
        let digest = Message::from_digest(*signed_msg_hash(&claim.message()).as_ref());
        let signature = MessageSignature::new(secp.sign_ecdsa_recoverable(&digest, &wallet), true);
        let mut identity = json!(claim);
        identity["signature"] = signature.to_string().into();
        identity
    }

    #[test]
    fn a_later_proof_retires_the_earlier_key_whichever_file_or_order_it_comes_in() {
        let [old, new] = [1, 2].map(|seed| SecretKey::from_seed([seed; 32]).pool_key());
        let [first, second] = [identity(old, 100), identity(new, 200)];
        for files in [
            vec![json!([first, second])],
            vec![json!([second, first])],
            vec![json!([first]), json!([second])],
            vec![json!([second]), json!([first])],
        ] {
            let mut pools = PoolList::default();
            for identities in &files {
                let list = json!([{ "name": "Pool", "identities": identities }]);
                pools.add_json(&list.to_string(), Network::BITCOIN).unwrap();
            }
            let speak =
                |time| [old, new].map(|key| pools.vouches_for(key, UnixTime::from_secs(time)));
            assert_eq!([99, 199, 200].map(speak), [[false; 2], [true, false], [false, true]]);
            assert_eq!(pools.current_keys(UnixTime::from_secs(200)).collect::<Vec<_>>(), [new]);
        }
    }
}
