use hashbeat_verifier::{Chain, Ledger, Level, SecretKey, SignedReport, merkle_root};

use super::*;

const A: BlockId = BlockId::from_bytes([0xa; 32]);
const B: BlockId = BlockId::from_bytes([0xb; 32]);

fn key() -> SecretKey {
    SecretKey::from_seed([1; 32])
}

fn at(secs: u64) -> UnixTime {
    UnixTime::from_secs(1_000_000 + secs)
}

/// One hash in 16 is a weak share.
fn tracker() -> Tracker {
    let stream = Stream { key: key().pool_key(), index: 0 };
    Tracker::new("regtest/4096".parse().unwrap(), stream, Duration::from_secs(60), 7, None)
}

fn share(parent: BlockId, root: [u8; 32], nonce: u32) -> Header {
    let tail = [0, 0x1f00ffff, nonce].map(u32::to_le_bytes);
    let bytes = [&[0; 4][..], &parent.to_le_bytes(), &root, tail.as_flattened()].concat();
    Chain::Bitcoin.read(&bytes).unwrap()
}

fn mine(
    tracker: &mut Tracker,
    parent: BlockId,
    nonces: std::ops::Range<u32>,
    now: u64,
) -> Vec<Header> {
    let shares: Vec<Header> = nonces.map(|nonce| share(parent, [0; 32], nonce)).collect();
    for share in &shares {
        tracker.add(share, None, None, at(now));
    }
    shares
}

/// Takes the finished reports, which must pass the verifier and its ledger.
fn checked(tracker: &mut Tracker) -> Vec<SignedReport> {
    let mut ledger = Ledger::default();
    let check = |report: Report| {
        let signed = SignedReport::check(&report.sign(&key()), report.network).unwrap();
        ledger.record(&signed).unwrap();
        signed
    };
    tracker.take_finished().into_iter().map(check).collect()
}

#[test]
fn a_report_has_the_lowest_hash_and_every_other_weak_share() {
    let mut tracker = tracker();
    let shares = mine(&mut tracker, A, 0..200, 0);
    tracker.tick(at(59));
    assert!(tracker.finished.is_empty());
    tracker.tick(at(60));
    let reports = checked(&mut tracker);
    let report = reports[0].report();
    assert_eq!(report.header(), shares.iter().min_by_key(|share| share.hash()));
    let weak = shares.iter().filter(|share| report.network.is_weak(share)).count();
    assert_eq!((report.headers().count(), report.sequence), (weak, 7));
    assert_eq!(report.interval, Interval { start: at(0), end: at(60) });
}

#[test]
fn a_new_parent_cuts_at_once_and_stale_shares_stay_weak_shares() {
    let mut tracker = tracker();
    mine(&mut tracker, A, 0..50, 0);
    tracker.see_parent(B, None, at(10));
    mine(&mut tracker, A, 50..250, 11);
    tracker.tick(at(70));
    let reports = checked(&mut tracker);
    assert_eq!(reports[0].report().interval.end, at(10));
    let second = reports[1].report();
    assert_eq!((second.parent, second.header()), (B, None));
    assert!(second.weak_shares.len() > 5);
}

#[test]
fn a_share_submitted_again_is_reported_once() {
    let mut tracker = tracker();
    for minute in 0..2 {
        mine(&mut tracker, A, 0..1, 60 * minute);
        mine(&mut tracker, A, 0..1, 60 * minute);
        tracker.tick(at(60 * minute + 60));
    }
    let counts: Vec<usize> =
        checked(&mut tracker).iter().map(|r| r.report().headers().count()).collect();
    assert_eq!(counts, [1, 0]);
}

#[test]
fn an_interval_without_a_share_reports_the_share_target() {
    let mut tracker = tracker();
    let target = Target::from_share_difficulty(512.0).unwrap();
    tracker.see_parent(A, Some(target), at(0));
    tracker.tick(at(60));
    assert_eq!(checked(&mut tracker)[0].report().lowest, Lowest::Above(target));
}

#[test]
fn a_flood_of_weak_shares_is_split_into_reports_that_fit() {
    let mut tracker = tracker();
    let shares = mine(&mut tracker, A, 0..10_000, 0);
    tracker.close(at(1));
    let reports = checked(&mut tracker);
    let reported: usize = reports.iter().map(|signed| signed.report().headers().count()).sum();
    assert_eq!(reports.len(), 3);
    assert_eq!(reported, shares.iter().filter(|share| tracker.network.is_weak(share)).count());
}

#[test]
fn it_follows_a_pool_back_to_an_earlier_parent() {
    let mut tracker = tracker();
    mine(&mut tracker, A, 0..10, 0);
    tracker.see_parent(B, None, at(1));
    for minute in 1..4 {
        mine(&mut tracker, A, 10 * minute..10 * minute + 10, u64::from(60 * minute));
        tracker.tick(at(u64::from(60 * minute + 1)));
    }
    let parents: Vec<BlockId> = checked(&mut tracker).iter().map(|r| r.report().parent).collect();
    assert_eq!(parents, [A, B, B, A]);
}

#[test]
fn a_clock_that_goes_back_never_makes_intervals_overlap() {
    let mut tracker = tracker();
    mine(&mut tracker, A, 0..10, 100);
    mine(&mut tracker, B, 0..10, 50);
    tracker.close(at(40));
    assert_eq!(checked(&mut tracker).len(), 2);
}

#[test]
fn it_stops_reporting_when_the_pool_falls_silent() {
    let mut tracker = tracker();
    tracker.see_parent(A, None, at(0));
    for minute in 1..30 {
        tracker.tick(at(60 * minute));
    }
    assert_eq!(checked(&mut tracker).len(), 11);
}

#[test]
fn only_shares_with_the_current_link_compete_for_the_minimum() {
    let mut tracker = tracker();
    let add = |tracker: &mut Tracker, commitment: Commitment, nonces: std::ops::Range<u32>| {
        let input = [&[1, 0, 0, 0, 1][..], &[0; 32], &[0xff; 4]].concat();
        let coinbase = [&input[..], &commitment.to_full_bytes()].concat();
        let root = merkle_root(&coinbase, &[]);
        let proof = || CoinbaseProof { coinbase: coinbase.clone(), branch: Vec::new() };
        let shares: Vec<Header> = nonces.map(|nonce| share(A, root, nonce)).collect();
        for share in &shares {
            tracker.add(share, None, Some(&proof), at(0));
        }
        shares.into_iter().min_by_key(Header::hash).unwrap()
    };
    let old = tracker.commitment(A);
    add(&mut tracker, old, 0..5);
    tracker.tick(at(60));
    let new = tracker.commitment(A);
    let held_over = add(&mut tracker, old, 5..1000);
    let current = add(&mut tracker, new, 0..3);
    tracker.tick(at(120));

    let second = checked(&mut tracker).remove(1);
    assert!(held_over.hash() < current.hash());
    assert_eq!((second.level(), second.report().header()), (Level::Committed, Some(&current)));
    assert!(second.report().weak_shares.contains(&held_over));

    let lowest = add(&mut tracker, new, 1000..2000);
    tracker.tick(at(180));
    let Lowest::Above(claimed) = checked(&mut tracker)[0].report().lowest else { panic!() };
    assert!(!claimed.is_met_by(lowest.hash()));
    assert!(claimed.to_fraction() > 0.999 * lowest.hash().to_fraction());
}
