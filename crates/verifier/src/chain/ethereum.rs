//! Ethereum's proof-of-work era: RLP headers, with and without a base fee.

use alloy_rlp::{Decodable, PayloadView};
use sha3::{Digest, Keccak256};

use super::ethash::ethash;
use super::header::{Header, HeaderError};
use crate::{BlockId, PowHash, Target, UnixTime};

pub(super) const GENESIS: &str = "d4e56740f876aef8c010b86a40d5f56745a118d0906a34e69aec8c0db1cb8fa3";
const HOMESTEAD: u64 = 1_150_000;
const BYZANTIUM: u64 = 4_370_000;
const LAST_MINED: u64 = 15_537_393;
const MIN_DIFFICULTY: i128 = 131_072;
/// From which block on the difficulty bomb was set back, and by how many blocks.
const BOMB_DELAYS: [(u64, u64); 6] = [
    (15_050_000, 11_400_000),
    (13_773_000, 10_700_000),
    (12_965_000, 9_700_000),
    (9_200_000, 9_000_000),
    (7_280_000, 5_000_000),
    (BYZANTIUM, 3_000_000),
];

pub(super) fn read(bytes: &[u8]) -> Result<Header, HeaderError> {
    let fields = Fields::decode(bytes)?;
    let id = BlockId(Keccak256::digest(bytes).into());
    let target = Target::from_divisor(fields.difficulty.into());
    let hash = if id.to_string() == GENESIS {
        // Nobody mined it. It only ever starts a window, so it adds no work.
        PowHash(target.0)
    } else {
        let proof = ethash(fields.number, &fields.seal_hash, fields.nonce);
        if proof.mix != fields.mix {
            return Err(HeaderError::MixHash(fields.number));
        }
        PowHash(proof.result)
    };
    let time = UnixTime::from_secs(fields.time);
    Ok(Header { bytes: bytes.into(), id, parent: fields.parent, hash, target, time })
}

pub(super) fn required_target(parent: &Header, child: &Header) -> Option<Target> {
    let parent = Fields::decode(parent.as_bytes()).ok()?;
    let difficulty = next_difficulty(&parent, child.time().to_secs());
    Some(Target::from_divisor(u64::try_from(difficulty).ok()?.into()))
}

/// The parts of a header that bear on its proof of work.
struct Fields {
    parent: BlockId,
    has_ommers: bool,
    difficulty: u64,
    number: u64,
    time: u64,
    mix: [u8; 32],
    nonce: u64,
    /// The hash of the header without `mix` and `nonce`.
    seal_hash: [u8; 32],
}

impl Fields {
    fn decode(mut bytes: &[u8]) -> Result<Self, HeaderError> {
        let items = match alloy_rlp::Header::decode_raw(&mut bytes) {
            Ok(PayloadView::List(items)) if items.len() >= 15 && bytes.is_empty() => items,
            _ => return Err(HeaderError::Rlp),
        };
        let (difficulty, number): (u64, u64) = (item(items[7])?, item(items[8])?);
        if difficulty == 0 || number > LAST_MINED {
            return Err(HeaderError::AfterMerge(number));
        }
        if items.len() > 16 {
            return Err(HeaderError::Rlp);
        }
        Ok(Self {
            parent: BlockId(item(items[0])?),
            has_ommers: item::<[u8; 32]>(items[1])? != hash_list(&[]),
            difficulty,
            number,
            time: item(items[11])?,
            mix: item(items[13])?,
            nonce: u64::from_be_bytes(item(items[14])?),
            seal_hash: hash_list(&[&items[..13], &items[15..]].concat()),
        })
    }
}

fn item<T: Decodable>(mut bytes: &[u8]) -> Result<T, HeaderError> {
    T::decode(&mut bytes).map_err(|_| HeaderError::Rlp)
}

/// Hashes the RLP list of items that are encoded already.
pub(super) fn hash_list(items: &[&[u8]]) -> [u8; 32] {
    let (payload, mut prefix) = (items.concat(), Vec::new());
    alloy_rlp::Header { list: true, payload_length: payload.len() }.encode(&mut prefix);
    Keccak256::new().chain_update(prefix).chain_update(payload).finalize().into()
}

/// The difficulty rule of Frontier, EIP-2 and EIP-100, with each delay of the bomb.
fn next_difficulty(parent: &Fields, time: u64) -> i128 {
    let number = parent.number + 1;
    let elapsed = i128::from(time.saturating_sub(parent.time));
    let steps = match number {
        BYZANTIUM.. => 1 + i128::from(parent.has_ommers) - elapsed / 9,
        HOMESTEAD.. => 1 - elapsed / 10,
        _ if elapsed < 13 => 1,
        _ => -1,
    };
    let previous = i128::from(parent.difficulty);
    let delay = BOMB_DELAYS.iter().find(|(from, _)| number >= *from).map_or(0, |(_, by)| *by);
    let bomb = ((number - delay) / 100_000).checked_sub(2).map_or(0, |exponent| 1 << exponent);
    (previous + previous / 2048 * steps.max(-99)).max(MIN_DIFFICULTY) + bomb
}
