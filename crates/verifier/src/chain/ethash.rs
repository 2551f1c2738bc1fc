//! Ethash, computed from the epoch's cache as a light client does.

use std::array::from_fn;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use sha3::{Digest, Keccak256, Keccak512};

const EPOCH_BLOCKS: u64 = 30_000;
/// Two, so that a run of headers can cross an epoch. The last epoch's cache is 81 MiB.
const CACHES_KEPT: usize = 2;

/// Sixty-four bytes, as little-endian words.
type Item = [u32; 16];

/// What Ethash gives for a header and a nonce.
pub struct Proof {
    /// The digest that a header carries as `mixHash`.
    pub mix: [u8; 32],
    pub(super) result: [u8; 32],
}

/// Runs Ethash for the block at height `number`.
pub fn ethash(number: u64, seal_hash: &[u8; 32], nonce: u64) -> Proof {
    let epoch = number / EPOCH_BLOCKS;
    let slot = cache_slot(epoch);
    let cache = slot.get_or_init(|| build_cache(epoch));
    let pages = largest_prime(((1 << 30) + (epoch << 23)) / 128);

    let seed =
        Keccak512::new().chain_update(seal_hash).chain_update(nonce.to_le_bytes()).finalize();
    let seed_words = to_item(&seed);
    let mut mix: [u32; 32] = from_fn(|index| seed_words[index % 16]);
    for access in 0..64 {
        let page = fnv(access ^ seed_words[0], mix[access as usize % 32]) % pages;
        for (word, data) in mix.iter_mut().zip(dataset_page(cache, page).as_flattened()) {
            *word = fnv(*word, *data);
        }
    }
    let folded: [[u8; 4]; 8] =
        from_fn(|i| mix[4 * i + 1..4 * i + 4].iter().copied().fold(mix[4 * i], fnv).to_le_bytes());
    let mix: [u8; 32] = from_fn(|index| folded.as_flattened()[index]);
    Proof { mix, result: Keccak256::new().chain_update(seed).chain_update(mix).finalize().into() }
}

type CacheSlot = Arc<OnceLock<Vec<Item>>>;

fn cache_slot(epoch: u64) -> CacheSlot {
    static RECENT: Mutex<Vec<(u64, CacheSlot)>> = Mutex::new(Vec::new());
    let mut recent = RECENT.lock();
    if let Some((_, slot)) = recent.iter().find(|(known, _)| *known == epoch) {
        return Arc::clone(slot);
    }
    let slot = CacheSlot::default();
    recent.insert(0, (epoch, Arc::clone(&slot)));
    recent.truncate(CACHES_KEPT);
    slot
}

fn build_cache(epoch: u64) -> Vec<Item> {
    let len = largest_prime(((1 << 24) + (epoch << 17)) / 64) as usize;
    let seed = (0..epoch).fold([0; 32], |seed, _| Keccak256::digest(seed).into());
    let first = to_item(&Keccak512::digest(seed));
    let mut cache: Vec<Item> =
        std::iter::successors(Some(first), |item| Some(keccak(*item))).take(len).collect();
    for index in (0..3).flat_map(|_| 0..len) {
        let before = cache[(index + len - 1) % len];
        let other = cache[cache[index][0] as usize % len];
        cache[index] = keccak(from_fn(|word| before[word] ^ other[word]));
    }
    cache
}

/// Derives both halves of a page side by side, so that their cache reads overlap.
fn dataset_page(cache: &[Item], page: u32) -> [Item; 2] {
    let len = cache.len() as u32;
    let indexes = [2 * page, 2 * page + 1];
    let mut items = indexes.map(|index| {
        let mut item = cache[(index % len) as usize];
        item[0] ^= index;
        keccak(item)
    });
    for round in 0..256 {
        for (item, index) in items.iter_mut().zip(indexes) {
            let parent = &cache[(fnv(index ^ round, item[round as usize % 16]) % len) as usize];
            for word in 0..16 {
                item[word] = fnv(item[word], parent[word]);
            }
        }
    }
    items.map(keccak)
}

fn fnv(a: u32, b: u32) -> u32 {
    a.wrapping_mul(0x0100_0193) ^ b
}

fn keccak(item: Item) -> Item {
    to_item(&Keccak512::digest(item.map(u32::to_le_bytes).as_flattened()))
}

fn to_item(digest: &[u8]) -> Item {
    let (words, _) = digest.as_chunks::<4>();
    from_fn(|index| u32::from_le_bytes(words[index]))
}

fn largest_prime(below: u64) -> u32 {
    let is_prime = |n: &u32| (2..=n.isqrt()).all(|divisor| !n.is_multiple_of(divisor));
    (2..below as u32).rev().find(is_prime).unwrap_or(2)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[ignore = "needs HASHBEAT_SHARED"]
    fn the_published_vectors_match() {
        let shared = std::env::var("HASHBEAT_SHARED").unwrap();
        let text = std::fs::read_to_string(format!("{shared}/data/ethereum/ethash-vectors.csv"));
        let text = text.unwrap();
        let rows: Vec<Vec<&str>> = text.lines().skip(1).map(|l| l.split(',').collect()).collect();
        assert_eq!(rows.len(), 7);
        for row in rows {
            let seal = hex::FromHex::from_hex(row[1]).unwrap();
            let nonce = u64::from_str_radix(row[2], 16).unwrap();
            let proof = ethash(row[0].parse().unwrap(), &seal, nonce);
            assert_eq!([hex::encode(proof.mix), hex::encode(proof.result)], [row[3], row[4]]);
        }
    }
}
