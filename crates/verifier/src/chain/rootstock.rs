//! Rootstock's merge-mined headers, each of which holds a weak share of Bitcoin.
//!
//! ```text
//! Rootstock's fields, difficulty among them --Keccak--> commitment in the coinbase
//!     --Merkle branch--> Bitcoin header --SHA-256d--> a hash that meets that difficulty
//! ```

use alloy_rlp::PayloadView;
use bitcoin::hashes::{Hash, HashEngine, sha256};

use super::ethereum::hash_list;
use super::header::{Header, HeaderError};
use crate::primitives::as_text::hex_bytes;
use crate::primitives::hash::sha256d;
use crate::{BlockId, Chain, PowHash, Target, UnixTime, Work};

const TAG: &[u8] = b"RSKBLOCK:";
/// The part of the Keccak hash that follows the tag. The rest of that space is for finding forks.
const COMMITTED_BYTES: usize = 20;
/// No transaction is longer than a block.
const MAX_COINBASE_BYTES: u64 = 4_000_000;
const MAX_DIFFICULTY: u128 = 1 << 119;

hex_bytes! {
    /// Where a Rootstock header pays its reward. Its miner chooses it, so it proves no identity.
    MinerAddress, 20, "a Rootstock address"
}

/// Why a Rootstock header proves no work.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum AuxError {
    /// It is over [`AuxHeader::MAX_BYTES`].
    #[error("a Rootstock header is at most {most} bytes, not {0}", most = AuxHeader::MAX_BYTES)]
    TooLong(usize),
    /// The bytes are not a list of a whole header's fields.
    #[error("not an RLP-encoded Rootstock header with its Merkle proof and coinbase")]
    Rlp,
    /// The named field has the wrong size, or is out of range.
    #[error("its `{0}` is not valid")]
    Field(&'static str),
    /// The Bitcoin header cannot be read.
    #[error("its Bitcoin header is not valid: {0}")]
    Bitcoin(HeaderError),
    /// The coinbase is not the first transaction of the Bitcoin header's block.
    #[error("its coinbase and Merkle proof do not lead to the Bitcoin header's root")]
    Branch,
    /// The work was done for some other Rootstock header.
    #[error("its coinbase does not commit to its fields")]
    Commitment,
    /// The Bitcoin header's hash is too high.
    #[error("its Bitcoin header does not meet its difficulty")]
    ProofOfWork,
}

/// A merge-mined Rootstock header, whose proof has not been checked.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct AuxHeader {
    bytes: Vec<u8>,
    number: u64,
}

impl AuxHeader {
    /// The longest header that is read. Real ones have about 1,100 bytes.
    pub const MAX_BYTES: usize = 4096;
    /// The most uncles that a block may list.
    pub const MAX_UNCLES: u8 = 10;

    /// Reads a whole header, with its Merkle proof and coinbase.
    ///
    /// # Errors
    /// If the bytes are too long, or not such a header.
    pub fn from_rlp(bytes: &[u8]) -> Result<Self, AuxError> {
        if bytes.len() > Self::MAX_BYTES {
            return Err(AuxError::TooLong(bytes.len()));
        }
        Ok(Self { number: Fields::decode(bytes)?.integer(8, "number")?, bytes: bytes.into() })
    }

    /// Returns its RLP.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Returns the block number that it claims.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// Checks that its Bitcoin header was mined for these very fields, and meets their difficulty.
    ///
    /// It does not check that the Bitcoin header builds on a real block, nor that Rootstock would
    /// accept the header.
    ///
    /// # Errors
    /// With the first link of the proof that fails.
    pub fn verify(&self) -> Result<VerifiedAuxHeader, AuxError> {
        let fields = Fields::decode(&self.bytes)?;
        let own = fields.0.len() - 3;
        let bytes = fields.bytes(own)?;
        // Rootstock does not check `nBits`, so its chain may hold a header with nonsense there.
        let bitcoin = match Chain::Bitcoin.read(bytes) {
            Err(HeaderError::Bits(_)) => None,
            header => Some(header.map_err(AuxError::Bitcoin)?),
        };
        let hash = bitcoin
            .as_ref()
            .map_or_else(|| PowHash(BlockId::from_le_bytes(sha256d(bytes)).0), Header::hash);
        let (txid, tail) = finish_coinbase(fields.bytes(own + 2)?)
            .ok_or(AuxError::Field("bitcoinMergedMiningCoinbaseTransaction"))?;
        let (siblings, []) = fields.bytes(own + 1)?.as_chunks::<32>() else {
            return Err(AuxError::Field("bitcoinMergedMiningMerkleProof"));
        };
        let root = siblings.iter().fold(txid, |left, sibling| {
            sha256d([left, BlockId(*sibling).to_le_bytes()].as_flattened())
        });
        if root != bytes[36..68] {
            return Err(AuxError::Branch);
        }
        // Only the last tag counts, or one hash could be mined for two difficulties at once.
        let tag = tail.windows(TAG.len()).rposition(|bytes| bytes == TAG);
        let commitment = &fields.hash(own)[..COMMITTED_BYTES];
        if !tag.is_some_and(|tag| tail[tag + TAG.len()..].starts_with(commitment)) {
            return Err(AuxError::Commitment);
        }
        let difficulty = fields.integer(7, "difficulty")?;
        if !(1..=MAX_DIFFICULTY).contains(&difficulty) {
            return Err(AuxError::Field("difficulty"));
        }
        if !Target::from_divisor(difficulty).is_met_by(hash) {
            return Err(AuxError::ProofOfWork);
        }
        Ok(VerifiedAuxHeader {
            id: BlockId(fields.hash(own + 1)),
            parent: BlockId(fields.array(0, "parentHash")?),
            miner: MinerAddress(fields.array(2, "miner")?),
            number: self.number,
            time: UnixTime::from_secs(fields.integer::<u32>(11, "timestamp")?.into()),
            uncles: fields.integer(15, "uncleCount")?,
            work: Work::from_hashes(difficulty as f64),
            uncles_hash: fields.array(1, "sha3Uncles")?,
            hash,
            bitcoin,
        })
    }
}

/// A Rootstock header whose work is proven. Only [`AuxHeader::verify`] makes one.
#[derive(Debug, Clone, PartialEq)]
pub struct VerifiedAuxHeader {
    id: BlockId,
    parent: BlockId,
    miner: MinerAddress,
    number: u64,
    time: UnixTime,
    uncles: u8,
    work: Work,
    uncles_hash: [u8; 32],
    hash: PowHash,
    bitcoin: Option<Header>,
}

impl VerifiedAuxHeader {
    /// Returns the hash that names it on Rootstock.
    pub fn id(&self) -> BlockId {
        self.id
    }

    /// Returns the Rootstock block that it builds on.
    pub fn parent(&self) -> BlockId {
        self.parent
    }

    /// Returns its block number.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// Returns its payout address.
    pub fn miner(&self) -> MinerAddress {
        self.miner
    }

    /// Returns its timestamp, which is when its miner says that the job was made.
    pub fn time(&self) -> UnixTime {
        self.time
    }

    /// Returns how many uncles it lists.
    pub fn uncle_count(&self) -> u8 {
        self.uncles
    }

    /// Returns the hashes that it proves, which is its difficulty.
    pub fn work(&self) -> Work {
        self.work
    }

    /// Tells whether these are its uncles, in order, by the `sha3Uncles` that it commits to.
    pub fn has_uncles(&self, uncles: &[AuxHeader]) -> bool {
        hash_list(&Vec::from_iter(uncles.iter().map(AuxHeader::as_bytes))) == self.uncles_hash
    }

    /// Returns the result of its proof of work, which names it as a share.
    pub fn hash(&self) -> PowHash {
        self.hash
    }

    /// Returns the Bitcoin header that holds the work, unless its `nBits` is no target. It is then
    /// a block of Rootstock, but no share of any chain.
    pub fn bitcoin_header(&self) -> Option<&Header> {
        self.bitcoin.as_ref()
    }
}

/// Each field with its RLP prefix: 16 of Rootstock's own, or 17 from block 2,392,700 on, and then
/// the Bitcoin header, the Merkle proof and the coinbase.
struct Fields<'a>(Vec<&'a [u8]>);

impl<'a> Fields<'a> {
    fn decode(mut bytes: &'a [u8]) -> Result<Self, AuxError> {
        match alloy_rlp::Header::decode_raw(&mut bytes) {
            Ok(PayloadView::List(items)) if matches!(items.len(), 19 | 20) && bytes.is_empty() => {
                Ok(Self(items))
            }
            _ => Err(AuxError::Rlp),
        }
    }

    fn bytes(&self, index: usize) -> Result<&'a [u8], AuxError> {
        alloy_rlp::Header::decode_bytes(&mut { self.0[index] }, false).map_err(|_| AuxError::Rlp)
    }

    fn array<const N: usize>(&self, index: usize, name: &'static str) -> Result<[u8; N], AuxError> {
        self.bytes(index)?.try_into().map_err(|_| AuxError::Field(name))
    }

    /// Some of Rootstock's numbers are signed, and so may start with a zero byte.
    fn integer<T: TryFrom<u128>>(&self, index: usize, name: &'static str) -> Result<T, AuxError> {
        let push = |value: u128, byte: &u8| Some(value.checked_mul(256)? + u128::from(*byte));
        let value = self.bytes(index)?.iter().try_fold(0, push);
        value.and_then(|value| value.try_into().ok()).ok_or(AuxError::Field(name))
    }

    /// Hashes the list of the first `count` fields.
    fn hash(&self, count: usize) -> [u8; 32] {
        hash_list(&self.0[..count])
    }
}

/// Takes a count of hashed bytes, the state of SHA-256 after them, and the rest of a coinbase.
/// Returns its transaction id in wire order, and that rest.
fn finish_coinbase(bytes: &[u8]) -> Option<([u8; 32], &[u8])> {
    let (hashed, bytes) = bytes.split_first_chunk()?;
    let (state, tail) = bytes.split_first_chunk()?;
    let hashed = u64::from_be_bytes(*hashed);
    // Sixty-four bytes could be two hashes from inside the tree, posing as a transaction.
    if hashed > MAX_COINBASE_BYTES || !hashed.is_multiple_of(64) || hashed + tail.len() as u64 <= 64
    {
        return None;
    }
    let state = sha256::Midstate::from_byte_array(*state);
    let mut engine = sha256::HashEngine::from_midstate(state, hashed as usize);
    engine.input(tail);
    Some((sha256::Hash::from_engine(engine).hash_again().to_byte_array(), tail))
}
