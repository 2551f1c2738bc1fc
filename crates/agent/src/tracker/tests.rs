use hashbeat_verifier::{
    Chain, Ledger, Level, Lowest, SecretKey, SignedReport, VerifyError, merkle_root,
};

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
        tracker.add(Found::bare(share), at(now));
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
    tracker.begin_job(B, at(10));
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
    tracker.see_job(A, None, target, at(0));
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
    tracker.begin_job(B, at(1));
    for minute in 1..4 {
        mine(&mut tracker, A, 10 * minute..10 * minute + 10, u64::from(60 * minute));
        tracker.tick(at(u64::from(60 * minute + 1)));
    }
    let parents: Vec<BlockId> = checked(&mut tracker).iter().map(|r| r.report().parent).collect();
    assert_eq!(parents, [A, B, A, A]);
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
    tracker.begin_job(A, at(0));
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
            tracker.add(Found { proof: Some(&proof), ..Found::bare(share) }, at(0));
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

fn parents(tracker: &mut Tracker) -> Vec<BlockId> {
    checked(tracker).iter().map(|signed| signed.report().parent).collect()
}

/// Gives `miners` of them a job on `to`.
fn give(tracker: &mut Tracker, miners: u32, from: Option<BlockId>, to: BlockId, now: u64) {
    (0..miners).for_each(|_| tracker.see_job(to, from, Target::MAX, at(now)));
}

#[test]
fn it_goes_back_once_most_miners_are_sent_back_and_not_for_a_slow_one() {
    let mut tracker = tracker();
    give(&mut tracker, 10, None, A, 0);
    give(&mut tracker, 9, Some(A), B, 10);
    // The tenth gets an old job late, and a new miner at a slow port gets one too.
    give(&mut tracker, 1, Some(A), A, 11);
    give(&mut tracker, 1, None, A, 11);
    give(&mut tracker, 3, Some(B), A, 12);
    assert_eq!(tracker.parent(), Some(B));
    give(&mut tracker, 1, Some(B), A, 12);
    assert_eq!((tracker.parent(), tracker.parents()), (Some(A), vec![B, A]));
    // One that is slow to reach B does not take the pool there again.
    give(&mut tracker, 5, Some(B), A, 12);
    give(&mut tracker, 1, Some(A), B, 13);
    tracker.close(at(20));
    assert_eq!(parents(&mut tracker), [A, B, A]);
}

#[test]
fn no_amount_of_stale_shares_takes_it_back() {
    let mut tracker = tracker();
    give(&mut tracker, 1, None, A, 0);
    give(&mut tracker, 1, Some(A), B, 1);
    for second in 2..200 {
        let header = share(A, [0; 32], second);
        tracker.add(Found { standing: Standing::Stale, ..Found::bare(&header) }, at(second.into()));
        tracker.tick(at(second.into()));
    }
    assert_eq!(parents(&mut tracker), [A, B, B, B]);
}

#[test]
fn a_straggler_on_a_block_never_seen_costs_no_lowest_hash() {
    let mut tracker = tracker();
    mine(&mut tracker, B, 0..10, 0);
    mine(&mut tracker, A, 0..1, 10);
    let shares = mine(&mut tracker, B, 10..50, 11);
    mine(&mut tracker, B, 50..51, 16);
    assert_eq!(tracker.parent(), Some(B));
    tracker.close(at(20));
    let reports = checked(&mut tracker);
    assert!(reports.iter().all(|signed| signed.report().parent == B));
    assert_eq!(reports[1].report().header(), shares.iter().min_by_key(|share| share.hash()));
}

#[test]
fn fed_shares_take_it_back_even_while_some_stay_on_the_block_that_was_left() {
    let mut tracker = tracker();
    mine(&mut tracker, A, 0..10, 0);
    // The stale shares that follow a new block change nothing.
    mine(&mut tracker, B, 0..1, 10);
    mine(&mut tracker, A, 10..300, 11);
    for second in 12..60 {
        let (most, few) = if second < 40 { (B, A) } else { (A, B) };
        mine(&mut tracker, few, 1000 * second..1000 * second + 1, second.into());
        mine(&mut tracker, most, 1000 * second..1000 * second + 9, second.into());
        assert_eq!(tracker.parent(), Some(if second < 45 { B } else { A }), "{second}");
    }
    tracker.close(at(60));
    assert_eq!(parents(&mut tracker), [A, B, A]);
}

#[test]
fn a_lone_late_share_in_an_empty_interval_does_not_take_it_back() {
    let mut tracker = tracker();
    mine(&mut tracker, A, 0..1, 0);
    mine(&mut tracker, B, 0..1, 1);
    tracker.tick(at(61));
    mine(&mut tracker, A, 1..2, 100);
    tracker.tick(at(121));
    tracker.close(at(122));
    assert_eq!(parents(&mut tracker), [A, B, B, B]);
}

/// Adds shares whose coinbase ends in `end`, and returns the lowest.
fn mine_with(tracker: &mut Tracker, end: &[u8], count: u32, could_renew: bool) -> Header {
    let coinbase = [&[1, 0, 0, 0, 1][..], &[0; 32], &[0xff; 4], &[0; 30], end].concat();
    let proof = || CoinbaseProof { coinbase: coinbase.clone(), branch: Vec::new() };
    let shares = (0..count).map(|nonce| share(A, merkle_root(&coinbase, &[]), nonce));
    let add = |share: &Header| {
        tracker.add(Found { proof: Some(&proof), could_renew, ..Found::bare(share) }, at(0));
    };
    shares.inspect(add).min_by_key(Header::hash).unwrap()
}

#[test]
fn a_share_from_a_connection_without_commitments_can_be_the_lowest() {
    let mut tracker = tracker();
    let tag = tracker.commitment(A).to_short_bytes();
    let committed = mine_with(&mut tracker, &tag, 1, true);
    let plain = mine_with(&mut tracker, &[], 500, true);
    tracker.tick(at(60));
    assert!(plain.hash() < committed.hash() && !tracker.take_missed_commitment());
    assert_eq!(checked(&mut tracker)[0].report().header(), Some(&plain));
}

#[test]
fn an_old_link_loses_the_header_only_if_the_miner_could_have_had_the_new_one() {
    for could_renew in [true, false] {
        let mut tracker = tracker();
        tracker.begin_job(A, at(0));
        let old = tracker.commitment(A).to_short_bytes();
        tracker.tick(at(60));
        let lowest = mine_with(&mut tracker, &old, 20, could_renew);
        tracker.tick(at(120));
        assert_eq!(checked(&mut tracker)[1].report().header(), (!could_renew).then_some(&lowest));
    }
}

const YEARS: u64 = 5 * 365 * 86_400;
const TODAY: u64 = 1_800_000_000;

/// Runs for ten minutes with a share each second, and returns each report's start and length.
fn under_clock(header_time: Option<u64>, system: impl Fn(u64) -> u64) -> Vec<(u64, u64)> {
    let mut tracker = tracker();
    let mut clock = clock::Clock::new(UnixTime::from_secs(system(0)));
    clock.header_time = header_time.map(UnixTime::from_secs);
    for second in 0..=610 {
        let (now, step) =
            clock.read(Duration::from_secs(second), UnixTime::from_secs(system(second)));
        step.into_iter().for_each(|step| tracker.follow(step));
        tracker.tick(now);
        tracker.add(Found::bare(&share(A, [0; 32], second as u32)), now);
    }
    let intervals = tracker.take_finished().into_iter().map(|report| report.interval);
    intervals.map(|interval| (interval.start.to_secs(), interval.duration().as_secs())).collect()
}

#[test]
fn reports_go_on_at_the_right_time_once_a_wrong_clock_is_corrected() {
    let right = under_clock(None, |second| TODAY + second);
    assert_eq!(right.len(), 10);
    for wrong in [TODAY + YEARS, TODAY - YEARS, 0, TODAY + 1000] {
        for header_time in [None, Some(TODAY)] {
            let found = under_clock(header_time, |second| {
                second + if second < 150 { wrong } else { TODAY }
            });
            assert_eq!((found.len(), &found[2..]), (10, &right[2..]), "{wrong}");
        }
    }
}

#[test]
fn a_leap_of_the_clock_that_the_headers_deny_is_ignored() {
    for wrong in [TODAY + YEARS, TODAY - YEARS] {
        let system = |second| second + if (150..400).contains(&second) { wrong } else { TODAY };
        let found = under_clock(Some(TODAY), system);
        assert_eq!(found.len(), 10);
        assert!(
            found.iter().all(|(start, length)| start - TODAY < 600 && *length == 60),
            "{found:?}"
        );
    }
}

#[test]
fn a_small_step_back_makes_no_overlap_and_no_pause() {
    let found = under_clock(None, |second| TODAY + second - if second < 150 { 0 } else { 600 });
    assert_eq!(found.len(), 10);
    assert!(found.windows(2).all(|pair| pair[0].0 + pair[0].1 <= pair[1].0), "{found:?}");
}

#[test]
fn after_a_step_back_reports_have_their_true_time_and_the_ledger_blames_nobody() {
    for back in [30, 899, 901, 1000, 1800, 3000, 5000] {
        let mut tracker = Tracker { interval: Duration::from_secs(1200), ..tracker() };
        let mut clock = clock::Clock::new(UnixTime::from_secs(TODAY));
        for second in (0..9000).step_by(10) {
            let system = UnixTime::from_secs(TODAY + second - if second < 3000 { 0 } else { back });
            let (now, step) = clock.read(Duration::from_secs(second), system);
            step.into_iter().for_each(|step| tracker.follow(step));
            tracker.tick(now);
            tracker.begin_job(A, now);
        }
        let reports = tracker.take_finished();
        let mut ledger = Ledger::default();
        for report in &reports {
            let signed = SignedReport::check(&report.sign(&key()), report.network).unwrap();
            let found = ledger.record(&signed);
            // The time that the wrong clock claimed comes again, and is nobody's fault.
            let is_repeated = back > 900 && matches!(found, Err(VerifyError::RunsOverlap { .. }));
            assert!(found.is_ok() || is_repeated, "{back}: {found:?}");
        }
        if back > 900 {
            assert_eq!(reports[2].interval.end.to_secs(), TODAY + 3600 - back);
        }
        let lengths = reports.iter().map(|one| one.interval.duration());
        assert_eq!(
            lengths.filter(|one| (1200..1220).contains(&one.as_secs())).count(),
            7,
            "{back}"
        );
    }
}

#[test]
fn runs_from_one_backup_share_no_slot_whether_or_not_it_is_ahead_of_the_clock() {
    for used in [0, 1000 * at(9000).to_millis(), u64::MAX] {
        let [first, second] = [0, 1].map(|second| run::first_sequence(used, at(second)));
        assert!(second >= first + Report::RUN_GAP && second < 1 << 53, "{used}");
        assert!(used == u64::MAX || first >= used + Report::RUN_GAP);
    }
}

#[test]
fn a_machine_that_is_restored_with_its_memory_signs_no_slot_again() {
    let [original, restored] = [0, 300].map(|away| {
        let mut tracker = tracker();
        tracker.begin_job(A, at(0));
        if away > 0 {
            tracker.follow(Step { from: at(10), to: at(10 + away) });
        }
        tracker.tick(at(60 + away));
        tracker.take_finished()[0].sequence
    });
    assert_eq!((original, restored), (7, 1000 * at(310).to_millis()));
}

#[test]
fn shares_that_were_not_found_in_the_interval_are_weak_shares_and_never_the_lowest() {
    let lowest = |tracker: &mut Tracker| -> Vec<bool> {
        checked(tracker).iter().map(|signed| signed.report().header().is_some()).collect()
    };
    let mut tracker = tracker();
    mine(&mut tracker, A, 0..10_000, 0);
    tracker.close(at(0));
    mine(&mut tracker, A, 10_000..10_010, 1);
    tracker.close(at(61));
    assert_eq!(lowest(&mut tracker), [false, false, false, true]);

    mine(&mut tracker, A, 20_000..20_010, 61);
    let mut later = share(A, [1; 32], 0).as_bytes().to_vec();
    later[68..72].copy_from_slice(&3600_u32.to_le_bytes());
    tracker.add(Found::bare(&Chain::Bitcoin.read(&later).unwrap()), at(61));
    tracker.close(at(121));
    mine(&mut tracker, A, 30_000..30_010, 121);
    tracker.end_input();
    tracker.close(at(121));
    assert_eq!(lowest(&mut tracker), [false, false]);
}

#[test]
fn the_time_waits_for_a_pipe_that_has_stalled_unless_shares_are_also_fed() {
    let mut clock = clock::Clock::new(at(0));
    clock.horizon = Some(Duration::from_secs(5));
    assert_eq!(clock.read(Duration::from_secs(66), at(66)), (at(5), None));
    clock.is_fed = true;
    assert_eq!(clock.read(Duration::from_secs(67), at(67)), (at(67), None));
}
