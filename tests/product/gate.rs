//! What costs no work must not cost an honest pool a weak share.

use std::collections::HashSet;
use std::time::Duration;

use hashbeat_verifier::*;

use crate::support::chain::{BITS, Pool, blocks, hashes, network};

const NOW: UnixTime = UnixTime::from_secs(1_800_000_000);
/// Every hash is a weak share at this target.
const EASIEST_BITS: u32 = 0x207f_ffff;

/// A chain on which [`BITS`] is required.
struct View<'a>(&'a [Header]);

impl ChainView for View<'_> {
    fn age(&self, block: BlockId) -> Option<u32> {
        self.0.iter().rev().position(|known| known.id() == block).map(|age| age as u32)
    }

    fn allows_target(&self, header: &Header) -> bool {
        Some(header.target()) == Target::from_bits(BITS)
    }
}

fn signed(pool: &mut Pool, parent: BlockId, headers: Vec<Header>) -> Vec<u8> {
    pool.report_of(parent, headers, NOW, 0).sign(&pool.key)
}

/// Returns a header on `parent` that took no work, and claims `bits`.
fn made_up(parent: BlockId, salt: u32, bits: u32) -> Header {
    hashes(parent, std::array::from_fn(|at| salt.to_le_bytes()[at % 4]), NOW, bits).next().unwrap()
}

#[test]
fn a_stale_share_with_the_wrong_target_is_left_out_whether_or_not_its_parent_is_known() {
    let chain = blocks(3, NOW);
    let mut pool = Pool::new(1);
    let mut report = pool.report_of(chain[1].id(), pool.shares(&chain[1], 1), NOW, 60);
    report.weak_shares = vec![made_up(chain[2].id(), 0, EASIEST_BITS)];
    for known in [&chain[..2], &chain[..]] {
        let admitted = Gate::new(network(), []).admit(
            &report.sign(&pool.key),
            Route::Gossip,
            &View(known),
            NOW,
        );
        assert!(admitted.unwrap().report.shares().eq(report.header()));
    }
}

#[test]
fn a_known_block_is_taken_once_and_earns_no_allowance() {
    let chain = blocks(2, NOW);
    let mut gate = Gate::new(network(), []);
    let mut admit = |seed, pool: Option<&mut Pool>, headers: &[Header]| {
        let bytes = signed(pool.unwrap_or(&mut Pool::new(seed)), chain[0].id(), headers.to_vec());
        gate.admit(&bytes, Route::Gossip, &View(&chain), NOW)
            .map(drop)
            .map_err(|error| error.code())
    };
    let mut first = Pool::new(1);
    assert_eq!(admit(1, Some(&mut first), &chain[1..]), Ok(()));
    assert_eq!(admit(1, Some(&mut first), &[]), Err("no-allowance"));
    assert_eq!(admit(2, None, &chain[1..]), Err("header-reused"));
}

#[test]
fn no_flood_pushes_an_unlisted_pools_shares_out_of_the_queue_for_their_parent() {
    let chain = blocks(2, NOW);
    let (known, awaited) = (&chain[0], chain[1].id());
    let shares = Pool::new(1).shares(&chain[1], 3);
    let long_ago = NOW - Duration::from_secs(365 * 86_400);
    let ancient = |salt: u32| {
        let parent = made_up(awaited, salt, BITS).id();
        let found = hashes(parent, [0; 32], long_ago, 0x1f7f_ffff).find(Header::is_block);
        (parent, vec![found.unwrap()])
    };
    let spoiled = |salt| {
        let mut headers = shares.clone();
        headers.push(made_up(awaited, salt, EASIEST_BITS));
        (awaited, headers)
    };
    let floods: [(&str, &dyn Fn(u32) -> _); 6] = [
        ("empty reports", &|_| (awaited, Vec::new())),
        ("easy headers", &|salt| (awaited, vec![made_up(awaited, salt, EASIEST_BITS)])),
        ("many easy headers", &|salt| {
            let many = (0..200).map(|index| made_up(awaited, 200 * salt + index, 0x2100_ffff));
            (awaited, many.collect())
        }),
        ("one of its own shares", &|_| (awaited, shares[..1].to_vec())),
        ("its shares beside one that will be refused", &spoiled),
        ("ancient blocks", &ancient),
    ];
    for ((name, flood), has_allowance) in floods.iter().flat_map(|one| [(one, false), (one, true)])
    {
        let mut gate = Gate::new(network(), []);
        let mut admit = |bytes: Vec<u8>| gate.admit(&bytes, Route::Gossip, &View(&chain[..1]), NOW);
        let (mut honest, mut flooder) = (Pool::new(1), Pool::new(2));
        if has_allowance {
            admit(honest.report(known, 1)).unwrap();
            admit(flooder.report(known, 1)).unwrap();
        }
        for salt in 0..600 {
            if salt == 300 {
                admit(signed(&mut honest, awaited, shares.clone())).unwrap_err();
            }
            let mut fresh = Pool::new(100 + salt);
            let (parent, headers) = flood(salt);
            let signer = if has_allowance { &mut flooder } else { &mut fresh };
            assert_eq!(
                admit(signed(signer, parent, headers)).unwrap_err().code(),
                "unknown-parent"
            );
        }
        let admitted = gate.advance(&View(&chain), NOW);
        let counted: HashSet<BlockId> =
            admitted.iter().flat_map(|one| one.report.shares()).map(Header::id).collect();
        assert_eq!(counted, shares.iter().map(Header::id).collect(), "{name}, {has_allowance}");
    }
}
