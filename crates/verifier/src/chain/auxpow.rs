//! Namecoin's form of merged mining, which Dogecoin uses: a parent chain's header holds the work,
//! and its coinbase commits to the child's header.

use bitcoin::Transaction;
use bitcoin::consensus::{Decodable, encode};
use bitcoin::hashes::Hash;

use super::header::HeaderError;
use crate::BlockId;
use crate::primitives::hash::sha256d;

/// The longest AuxPoW that is read. Most are under 1,000 bytes.
pub const MAX_AUXPOW_BYTES: usize = 1 << 20;
const MAX_LEVELS: u64 = 30;
/// Marks the commitment in the coinbase script.
const MARKER: [u8; 4] = [0xfa, 0xbe, b'm', b'm'];
/// How far into the script a commitment without the marker may start.
const LATEST_UNMARKED: usize = 20;

/// Returns the length of the AuxPoW that `bytes` start with, if they hold a whole one.
pub fn auxpow_length(bytes: &[u8]) -> Option<usize> {
    let start = &bytes[..bytes.len().min(MAX_AUXPOW_BYTES)];
    let mut rest = start;
    AuxPow::decode(&mut rest).ok().map(|_| start.len() - rest.len())
}

/// Checks that `bytes` are an AuxPoW for the `child` header on the chain with `chain_id`, and
/// returns the parent header, whose hash is the work.
pub(super) fn parent_header(
    mut bytes: &[u8],
    child: BlockId,
    chain_id: u16,
) -> Result<[u8; 80], HeaderError> {
    if bytes.len() > MAX_AUXPOW_BYTES {
        return Err(HeaderError::AuxPow("is longer than 1 MiB, which is the limit"));
    }
    let proof = AuxPow::decode(&mut bytes).ok().filter(|_| bytes.is_empty());
    let proof = proof.ok_or(HeaderError::AuxPow("is cut off, or has bytes after its end"))?;
    proof.check(child, chain_id).map_err(HeaderError::AuxPow)?;
    Ok(proof.parent)
}

/// A leaf's place in a Merkle tree, and its siblings from the bottom up.
struct Branch {
    siblings: Vec<[u8; 32]>,
    index: u32,
}

impl Branch {
    fn decode(bytes: &mut &[u8]) -> Result<Self, encode::Error> {
        let levels = encode::VarInt::consensus_decode(bytes)?.0;
        if levels > MAX_LEVELS {
            return Err(encode::Error::ParseFailed("the branch is too long"));
        }
        let siblings = (0..levels).map(|_| Decodable::consensus_decode(bytes));
        let siblings = siblings.collect::<Result<_, _>>()?;
        Ok(Self { siblings, index: Decodable::consensus_decode(bytes)? })
    }

    fn root(&self, leaf: [u8; 32]) -> [u8; 32] {
        self.siblings.iter().enumerate().fold(leaf, |own, (level, sibling)| {
            let is_right = self.index >> level & 1 == 1;
            sha256d(if is_right { [*sibling, own] } else { [own, *sibling] }.as_flattened())
        })
    }
}

struct AuxPow {
    coinbase: Transaction,
    in_block: Branch,
    among_chains: Branch,
    parent: [u8; 80],
}

impl AuxPow {
    fn decode(bytes: &mut &[u8]) -> Result<Self, encode::Error> {
        let coinbase = Transaction::consensus_decode(bytes)?;
        let _unused = <[u8; 32]>::consensus_decode(bytes)?;
        let (in_block, among_chains) = (Branch::decode(bytes)?, Branch::decode(bytes)?);
        let (parent, rest) =
            bytes.split_first_chunk().ok_or(encode::Error::ParseFailed("no parent header"))?;
        *bytes = rest;
        Ok(Self { coinbase, in_block, among_chains, parent: *parent })
    }

    /// One parent header must not serve two headers of one chain. So the script may hold one
    /// commitment only, and each chain has one place under it.
    fn check(&self, child: BlockId, chain_id: u16) -> Result<(), &'static str> {
        let Self { coinbase, in_block, among_chains, parent } = self;
        if parent[2..4] == chain_id.to_le_bytes() {
            return Err("has a parent block of the same chain");
        }
        let txid = coinbase.compute_txid().to_byte_array();
        if in_block.index != 0 || in_block.root(txid) != parent[36..68] {
            return Err("has a coinbase that is not the first transaction of its parent block");
        }
        let script = coinbase.input.first().map_or(&[][..], |input| input.script_sig.as_bytes());
        let mut root = among_chains.root(child.to_le_bytes());
        root.reverse();
        let start = places(script, &root).next().ok_or("does not commit to this header")?;
        let is_only_one = match places(script, &MARKER).collect::<Vec<_>>()[..] {
            [] => start <= LATEST_UNMARKED,
            [marker] => marker + MARKER.len() == start,
            _ => false,
        };
        if !is_only_one {
            return Err("has its commitment where the coinbase could hold another");
        }
        let leaves = 1 << among_chains.siblings.len();
        let (words, _) = script[start + root.len()..].as_chunks();
        let is_in_place = matches!(words, [size, nonce, ..]
            if u32::from_le_bytes(*size) == leaves
                && slot(u32::from_le_bytes(*nonce), chain_id) % leaves == among_chains.index);
        is_in_place.then_some(()).ok_or("has this header in another chain's place")
    }
}

fn places(script: &[u8], part: &[u8]) -> impl Iterator<Item = usize> {
    script.windows(part.len()).enumerate().filter(move |(_, at)| *at == part).map(|(at, _)| at)
}

/// Two steps of the linear congruential generator that gives each chain its leaf.
fn slot(nonce: u32, chain_id: u16) -> u32 {
    let step = |state: u32| state.wrapping_mul(1_103_515_245).wrapping_add(12_345);
    step(step(nonce).wrapping_add(chain_id.into()))
}
