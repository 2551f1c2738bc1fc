//! The verdict's first three laws, and that time is no lever, on seeded histories.

use std::time::Duration;

use hashbeat_verifier::{Header, Interval, Route, Secret};
use rand::{RngExt, SeedableRng};
use strum::VariantArray;

use super::miners::{BITS, Mined, Miners, Random, Signer, hash};
use super::node::{Node, PRE_WINDOW, payment_in};
use super::wire::Wire;
use crate::live::payment::PaymentState;
use crate::live::reports::Source;
use crate::{Basis, Probability, Verdict};

/// How many of the four pools report, and how many of those are listed.
const ADOPTIONS: [(usize, usize); 6] = [(4, 4), (4, 2), (4, 0), (2, 2), (2, 0), (0, 0)];

/// Each adoption with some seeds. With an odd seed, the first pool leaves at the payment.
fn cases() -> impl Iterator<Item = (u64, usize, usize)> {
    (0..24).map(|seed| (seed, ADOPTIONS[seed as usize / 4].0, ADOPTIONS[seed as usize / 4].1))
}

/// Returns the rounds up to the payment's parent, and eight from there on.
fn history(miners: &mut Miners, seed: u64) -> (Vec<Mined>, Vec<Mined>) {
    let before = miners.mine_many(PRE_WINDOW + 2);
    miners.powers[0] *= (1 - seed % 2) as f64;
    (before, miners.mine_many(8))
}

pub(super) fn figures(verdict: &Verdict) -> Vec<f64> {
    let risks = Basis::VARIANTS.iter().map(|basis| verdict.risk.on(*basis));
    let shares =
        risks.chain([verdict.missing, verdict.reporting, verdict.seen]).map(Probability::get);
    shares.chain([verdict.seconds, f64::from(verdict.release)]).collect()
}

#[track_caller]
pub(super) fn assert_same(found: &[f64], expected: &[f64], seed: u64) {
    let is_same = |(a, b): (&f64, &f64)| (a - b).abs() <= 1e-9 * a.abs().max(1e-3);
    assert!(found.iter().zip(expected).all(is_same), "seed {seed}: {found:?} is not {expected:?}");
}

#[test]
fn only_work_moves_a_verdict() {
    for (seed, reporting, listed) in cases() {
        let mut miners = Miners::new(seed, reporting);
        let [mut control, mut tested] = [(); 2].map(|()| Node::new(&miners, listed, |_| {}));
        let mut wire = Wire::new(seed);
        (wire.resign, wire.reorders) = (0.5, true);
        let (before, after) = history(&mut miners, seed);
        for (index, mined) in before.iter().chain(&after).enumerate() {
            control.play(mined);
            tested.play(&wire.carry(mined));
            if index >= before.len() {
                // A while later too, when claimed times could matter.
                let [expected, found] = [&mut control, &mut tested].map(|node| {
                    node.wait(1);
                    let rate = node.estimate();
                    let rates = [rate.low, rate.hash_rate, rate.high]
                        .map(|rate| rate.to_hashes_per_second());
                    [figures(&node.verdict(after[0].header.id())), rates.into()].concat()
                });
                assert_same(&found, &expected, seed);
            }
        }
        let accepted = |node: &Node| {
            node.engine().read(|state, _| state.reports.outcomes.get("accepted").copied())
        };
        assert!(accepted(&tested) > accepted(&control), "no re-signed report got in");
    }
}

#[test]
fn losing_reports_never_lowers_the_risk_and_a_restart_changes_nothing() {
    let mut raised = 0;
    for (seed, reporting, listed) in cases() {
        let mut miners = Miners::new(seed, reporting);
        let [mut control, mut tested] = [(); 2].map(|()| Node::new(&miners, listed, |_| {}));
        let (before, after) = history(&mut miners, seed);
        control.play_all(&before);
        tested.play_all(&before);
        let (mut wire, mut random) = (Wire::new(seed), Random::seed_from_u64(seed));
        (wire.drop, wire.delay) = (random.random::<f64>().powi(3), random.random::<f64>().powi(3));
        let (cut_at, block) = (random.random_range(0..16), after[0].header.id());
        for (index, mined) in after.iter().enumerate() {
            control.play(mined);
            tested.has_peer = index < cut_at;
            tested.play(&wire.carry(mined));
            let found = tested.verdict(block);
            if random.random_bool(0.3) {
                tested.restart();
                assert_same(&figures(&tested.verdict(block)), &figures(&found), seed);
            }
            let whole = control.verdict(block);
            for basis in [Basis::Standard, Basis::Worst] {
                let (found, whole) = (found.risk.on(basis).get(), whole.risk.on(basis).get());
                assert!(
                    found >= whole * (1.0 - 1e-9),
                    "seed {seed}, {basis}: {found} is under {whole}"
                );
                raised += usize::from(found > 1.1 * whole);
            }
        }
    }
    assert!(raised > 50, "{raised}");
}

#[test]
fn hash_power_that_was_seen_counts_whatever_hole_the_pre_window_has() {
    for (seed, heard) in [(1, 0..42), (3, 30..42), (5, 10..30), (7, 20..35)] {
        let mut miners = Miners::new(seed, 4);
        let mut node = Node::new(&miners, 4, |_| {});
        let (before, after) = history(&mut miners, seed);
        for (index, mined) in before.iter().enumerate() {
            let reports = if heard.contains(&index) { mined.reports.clone() } else { Vec::new() };
            node.play(&Mined { reports, ..mined.clone() });
        }
        node.play_all(&after);
        let verdict = node.verdict(after[0].header.id());
        assert!(verdict.missing.get() > 0.2 && !verdict.release, "{heard:?}: {verdict:?}");
    }
}

/// Returns the answer for a payment that is `depth` deep by the end of the next rounds.
fn pay(node: &mut Node, miners: &mut Miners, depth: usize) -> crate::live::Payment {
    let rounds = miners.mine_many(depth);
    node.play_all(&rounds);
    node.wait(3);
    node.check(payment_in(&rounds[0].header))
}

#[test]
fn a_cut_holds_payments_and_says_so_until_the_lost_reports_have_left_the_pre_window() {
    for require_seen in [0.0, 0.5] {
        let mut miners = Miners::new(2, 4);
        let mut node = Node::new(&miners, 4, |config| {
            config.policy.require_seen = Probability::saturating(require_seen)
        });
        node.play_all(&miners.mine_many(PRE_WINDOW));
        assert_eq!(pay(&mut node, &mut miners, 12).state, PaymentState::Release);

        node.has_peer = false;
        let held = pay(&mut node, &mut miners, 12);
        assert!(
            held.state == PaymentState::Waiting && held.reason.contains("gossip is lost"),
            "{held:?}"
        );
        assert!(
            node.alerts().contains("Payments are held until its reports are back"),
            "{}",
            node.alerts()
        );

        node.play_all(&miners.mine_many(PRE_WINDOW));
        let later = pay(&mut node, &mut miners, 12);
        assert_eq!(later.is_released(), require_seen == 0.0, "{later:?}");
        assert_eq!(
            later.reason.contains("until reports show 50%"),
            require_seen > 0.0,
            "{later:?}"
        );
        assert_eq!(node.alerts().contains("--require-seen"), require_seen > 0.0);
    }
}

#[test]
fn a_history_that_was_read_in_part_is_not_judged_until_the_rest_comes() {
    let mut miners = Miners::new(4, 4);
    let mut node = Node::new(&miners, 0, |config| config.feeds = vec![Secret::new("feed")]);
    node.has_peer = false;
    let rounds = miners.mine_many(PRE_WINDOW + 20);
    node.play_all(&rounds);
    let txid = payment_in(&rounds[PRE_WINDOW + 8].header);
    let fetch = |node: &mut Node, rounds: &[Mined], is_whole: bool| {
        let intake = node.engine().intake(Some(Source::Feed(0)));
        for bytes in rounds.iter().flat_map(|mined| &mined.reports) {
            _ = intake.receive(bytes, Route::CatchUp);
        }
        node.engine().feed_polled(0, intake.generation(), is_whole);
        node.wait(11);
        node.wait(11);
        node.check(txid)
    };
    assert!(fetch(&mut node, &[], false).is_released(), "it has never had a report");
    // These are all from before the payment's pre-window.
    let held = fetch(&mut node, &rounds[..5], false);
    assert!(held.state == PaymentState::Waiting && held.reason.contains("only a part"), "{held:?}");
    node.restart();
    assert_eq!(fetch(&mut node, &[], false).reason, held.reason);
    assert!(node.alerts().contains("only a part"));
    assert!(fetch(&mut node, &rounds, true).is_released());
}

#[test]
fn no_bad_report_stops_the_rest_and_each_is_counted_with_its_cause() {
    for (seed, reporting, listed) in cases().step_by(3).filter(|(_, reporting, _)| *reporting > 0) {
        let mut miners = Miners::new(seed, reporting);
        let [mut control, mut tested] = [(); 2].map(|()| Node::new(&miners, listed, |_| {}));
        let (before, after) = history(&mut miners, seed);
        let mut random = Random::seed_from_u64(seed);
        for mined in before.iter().chain(&after) {
            let mut reports = mined.reports.clone();
            for bad in bad_reports(mined, &mut random) {
                reports.insert(random.random_range(0..=reports.len()), bad);
            }
            control.play(mined);
            tested.play(&Mined { reports, ..mined.clone() });
        }
        tested.restart();
        let block = after[0].header.id();
        assert_same(&figures(&tested.verdict(block)), &figures(&control.verdict(block)), seed);
        let next = miners.mine();
        tested.wait_until(next.time);
        tested.hear(&bad_reports(&next, &mut random));
        let causes =
            tested.engine().read(|state, _| Vec::from_iter(state.reports.outcomes.keys().copied()));
        assert_eq!(
            causes,
            ["bad-signature", "from-the-future", "malformed", "unknown-parent", "wrong-target"]
        );
    }
}

fn bad_reports(mined: &Mined, random: &mut Random) -> Vec<Vec<u8>> {
    let mut forged = mined.reports[0].clone();
    *forged.last_mut().unwrap() ^= 1;
    let parent = mined.header.parent();
    let mut free_share = |parent, bits| {
        std::iter::repeat_with(|| hash(parent, mined.time, bits, random))
            .find(Header::is_block)
            .unwrap()
    };
    let sign = |ahead: u64, share: Header| {
        let start = mined.time + Duration::from_secs(ahead);
        Signer::new(99).sign(
            share.parent(),
            Interval { start, end: start + Duration::from_secs(1) },
            vec![share],
        )
    };
    let unknown = free_share(parent, 0x203f_ffff).id();
    vec![
        forged,
        vec![0xff; 40],
        sign(0, free_share(parent, 0x203f_ffff)),
        sign(0, free_share(unknown, BITS)),
        sign(5000, mined.header.clone()),
    ]
}

#[test]
fn no_timestamp_after_the_parent_and_no_late_sighting_of_it_shortens_the_post_window() {
    for seed in 0..12 {
        let mut miners = Miners::new(seed, 4);
        let mut node = Node::new(&miners, 4, |_| {});
        let before = miners.mine_many(PRE_WINDOW + 2);
        let (parent, before) = before.split_last().unwrap();
        node.play_all(before);
        let mut random = Random::seed_from_u64(seed);
        let after: Vec<Mined> = (0..5)
            .map(|_| {
                miners.skew = [-3600, -280, 0, 7000][random.random_range(0..4)];
                miners.mine()
            })
            .collect();
        match seed % 3 {
            0 => [std::slice::from_ref(parent), &after]
                .iter()
                .for_each(|rounds| node.play_all(rounds)),
            // They come in a burst, to a node that is running or one that starts afterwards.
            route => {
                node.wait_until(miners.now);
                for mined in [parent].into_iter().chain(&after) {
                    node.chain.add(mined.header.clone(), Vec::new());
                }
                if route == 1 { node.turn() } else { node.restart() }
            }
        }
        let seconds = node.verdict(after[0].header.id()).seconds;
        let true_seconds = miners.now.since(parent.time).as_secs_f64();
        assert!(
            (true_seconds - 0.01..true_seconds + 1.0).contains(&seconds),
            "seed {seed}: {seconds}, {true_seconds}"
        );
    }
}

#[test]
fn a_parent_that_is_stamped_late_and_held_back_does_not_make_a_slow_branch_look_fast() {
    for (seed, reporting) in [(1, 4), (2, 4), (3, 0), (4, 0)] {
        let mut miners = Miners::new(seed, reporting);
        let mut node = Node::new(&miners, reporting, |_| {});
        node.play_all(&miners.mine_many(PRE_WINDOW + 2));
        // The attacker takes three hours over the parent and five blocks, and stamps all at the end.
        node.has_peer = false;
        node.wait(3 * 3600);
        let mut random = Random::seed_from_u64(seed);
        let (mut tip, mut branch) = (miners.tip.id(), Vec::new());
        for _ in 0..6 {
            let hashes = std::iter::repeat_with(|| hash(tip, node.now(), BITS, &mut random));
            let block = { hashes }.find(Header::is_block).unwrap();
            node.connect(&block);
            tip = block.id();
            branch.push(block);
        }
        assert_eq!(node.check(payment_in(&branch[1])).state, PaymentState::Waiting);
    }
}
