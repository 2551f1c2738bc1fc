//! The first three laws for merge-mined shares, and that `simulate` and `merged` agree with the node.

use std::collections::HashMap;

use hashbeat_verifier::{AuxHeader, BlockId, Header, MinerAddress};
use rand::SeedableRng;

use super::agreement::record;
use super::laws::{assert_same, figures};
use super::merge_mining::{DIFFICULTY, MergedNode, commit, extend, half_merging};
use super::miners::{BITS, Mined, Miners, Random, hash};
use super::node::{Node, PRE_WINDOW, payment_in};
use crate::headers::rootstock::read_block;
use crate::live::orders::WatchRequest;
use crate::risk::{Past, Round, Timing};
use crate::simulate::merchant::{History, Merchant};
use crate::stand_in::{Quirks, RootstockBlock, RootstockChain, Rskj};
use crate::stats::Count;
use crate::window::Merged;
use crate::{Basis, Estimator, PoolList, WhenCutOff, headers};

/// Returns the rounds up to the payment's parent, and some from there on, without the first pool
/// if that `leaves`.
fn history(miners: &mut Miners, leaves: bool, after: usize) -> (Vec<Mined>, Vec<Mined>) {
    let before = miners.mine_many(PRE_WINDOW + 1);
    miners.powers[0] *= f64::from(!leaves);
    (before, miners.mine_many(after))
}

fn without_uncle_calls() -> Quirks {
    Quirks { lacks_uncle_calls: true, ..Quirks::default() }
}

/// Adds what blocks list to the shares on each Bitcoin block, without the node's help.
fn list(shares: &mut HashMap<BlockId, Merged>, blocks: &[RootstockBlock], has_uncles: bool) {
    let parent = |header: &AuxHeader| header.verify().unwrap().bitcoin_header().unwrap().parent();
    let one = Count::of(1, DIFFICULTY as f64);
    for block in blocks {
        let unread_uncles = if has_uncles { 0 } else { block.uncles.len() as u64 };
        *shares.entry(parent(&block.header)).or_default() +=
            Merged { all: one, main: one, unread_uncles };
        for uncle in block.uncles.iter().filter(|_| has_uncles) {
            shares.entry(parent(uncle)).or_default().all += one;
        }
    }
}

/// Returns the depth at which the shop hears of the release, after checking each step against
/// `simulate`'s rule.
fn play(seed: u64, leaves: bool, reporting: usize, has_uncles: bool) -> Option<usize> {
    let mut miners = half_merging(seed, reporting);
    let start = Timing::prompt(Timing::seconds(miners.now));
    let mut merged = MergedNode::new(&miners, 1, |_| {});
    merged.endpoints[0].set_quirks(if has_uncles {
        Quirks::default()
    } else {
        without_uncle_calls()
    });
    let (before, after) = history(&mut miners, leaves, 16);
    merged.play_all(&before);
    let mut shares = HashMap::new();
    before.iter().for_each(|mined| list(&mut shares, &mined.rootstock, has_uncles));
    let txid = payment_in(&after[0].header);
    merged.node.watch(WatchRequest::new(txid));
    (1..=after.len()).find(|depth| {
        merged.play(&after[depth - 1]);
        list(&mut shares, &after[depth - 1].rootstock, has_uncles);
        let round = |mined: &Mined| Round {
            merged: shares.get(&mined.header.parent()).copied().unwrap_or_default(),
            ..record(mined, 4, true)
        };
        let mut past = Past::default();
        past.push(start, &round(&before[0]));
        let rounds = before[1..].iter().map(round).collect();
        let history = History { past, first: round(&before[0]).timing, rounds };
        let mut merchant = Merchant::new(&history, &merged.node.config.policy, None).unwrap();
        let steps =
            after[..*depth].iter().map(|mined| merchant.see(&round(mined), Default::default()));
        let simulated = steps.fold(false, |_, step| step.unwrap());
        let is_released = merged.node.told(txid).contains(&"watch.release".into());
        assert_eq!(is_released, simulated, "seed {seed} at {depth}");
        is_released
    })
}

#[test]
fn simulate_releases_at_the_same_depth_as_a_node_that_follows_rootstock() {
    let (mut honest, mut attacked) = (Vec::new(), Vec::new());
    for (seed, (reporting, has_uncles)) in
        (0..18).zip([(0, true), (0, false), (2, true)].into_iter().cycle())
    {
        honest.push(play(seed, false, reporting, has_uncles));
        attacked.push(play(100 + seed, true, reporting, has_uncles));
    }
    let held = |depths: &[Option<usize>]| depths.iter().filter(|depth| depth.is_none()).count();
    assert!(held(&honest) <= 3 && held(&attacked) >= 12, "{honest:?} {attacked:?}");
}

#[test]
fn a_backfill_reaches_the_totals_of_the_file_and_a_pool_that_leaves_holds_the_payment() {
    let mut miners = half_merging(1, 0);
    let mut merged = MergedNode::new(&miners, 1, |config| {
        config.pools.add_merge_miner(MinerAddress::from_bytes([0; 20]), "Leaver");
    });
    let mut blocks_alone = Node::new(&miners, 0, |_| {});
    let (before, after) = history(&mut miners, true, 9);
    for mined in before.iter().chain(&after) {
        merged.node.play(mined);
        merged.publish(&mined.rootstock);
        blocks_alone.play(mined);
    }
    let txid = payment_in(&after[0].header);
    assert!(blocks_alone.check(txid).is_released());
    assert!(merged.node.check(txid).reason.contains("still being fetched"));

    merged.wait(1);
    let file: String =
        merged.endpoints[0].export().iter().map(|block| format!("{block}\n")).collect();
    let run = headers::rootstock::read_rootstock(file.as_bytes()).unwrap();
    let summary = run.summary(&PoolList::default(), &Estimator::default());
    let (all, pools) = merged.node.engine().read(|state, _| {
        state.reports.evidence.merged_rates(usize::MAX, usize::MAX, &Estimator::default()).unwrap()
    });
    assert_eq!((all.headers, all.work), (summary.headers, summary.work));
    let uncles: usize =
        before.iter().flat_map(|mined| &mined.rootstock).map(|block| block.uncles.len()).sum();
    assert!(uncles > 100 && summary.missing_uncles == 0 && pools[0].name == "Leaver", "{uncles}");
    assert_eq!(merged.endpoints[0].calls(), summary.headers);

    let held = merged.node.check(txid);
    assert!(!held.is_released() && held.reason.contains("or left Rootstock"), "{held:?}");
    assert!(held.reason.contains("merged shares from Rootstock show"), "{held:?}");
}

#[test]
fn losing_shares_after_a_payment_never_lowers_the_risk_and_a_restart_changes_nothing() {
    let mut raised = 0;
    for seed in 0..12 {
        let mut miners = half_merging(seed, [0, 2, 4][seed as usize % 3]);
        let mut control = MergedNode::new(&miners, 1, |_| {});
        // Its second endpoint gives every share again.
        let mut tested = MergedNode::new(&miners, 2, |_| {});
        let (before, after) = history(&mut miners, seed % 2 == 1, 8);
        // An uncle may be listed a round late, and one from before the payment is not to be lost.
        let (before, later) = ([&before[..], &after[..2]].concat(), &after[2..]);
        control.play_all(&before);
        tested.play_all(&before);
        let block = after[0].header.id();
        assert_same(
            &figures(&tested.node.verdict(block)),
            &figures(&control.node.verdict(block)),
            seed,
        );
        let quirks = match seed % 4 {
            0 => without_uncle_calls(),
            1 => Quirks { null_at: (0..10_000).step_by(7).collect(), ..Quirks::default() },
            _ => Quirks { is_limiting: true, ..Quirks::default() },
        };
        tested.endpoints.iter().for_each(|endpoint| endpoint.set_quirks(quirks.clone()));
        for mined in later {
            control.play(mined);
            tested.play(mined);
            let (found, whole) = (tested.node.verdict(block), control.node.verdict(block));
            for basis in [Basis::Standard, Basis::Worst] {
                let (found, whole) = (found.risk.on(basis).get(), whole.risk.on(basis).get());
                assert!(found >= whole * (1.0 - 1e-9), "seed {seed}, {basis}: {found}, {whole}");
                raised += usize::from(found > 1.1 * whole);
            }
            let calls = control.endpoints[0].calls();
            control.restart();
            assert!(!control.node.verdict(block).release, "no endpoint has been tried");
            control.follow();
            assert_same(&figures(&control.node.verdict(block)), &figures(&whole), seed);
            assert_eq!(control.endpoints[0].calls(), calls + 1);
        }
        let found = tested.node.verdict(block);
        tested.restart();
        tested.follow();
        assert_same(&figures(&tested.node.verdict(block)), &figures(&found), seed);
    }
    assert!(raised > 30, "{raised}");
}

#[test]
fn hiding_shares_before_a_payment_gains_no_more_than_blocks_alone() {
    for seed in 0..8 {
        let mut miners = half_merging(seed, 0);
        let mut merged = MergedNode::new(&miners, 1, |_| {});
        let mut blocks_alone = Node::new(&miners, 0, |_| {});
        // No pool, or only the first, merge-mines before. Afterwards all that are left do.
        miners.merging.pools = seed as usize % 2;
        let mut rounds = miners.mine_many(PRE_WINDOW + 1);
        (miners.merging.pools, miners.powers[0]) = (4, 0.0);
        rounds.extend(miners.mine_many(8));
        for (index, mined) in rounds.iter().enumerate() {
            merged.play(mined);
            blocks_alone.play(mined);
            if index > PRE_WINDOW {
                let block = rounds[PRE_WINDOW + 1].header.id();
                let [found, alone] =
                    [&merged.node, &blocks_alone].map(|node| node.verdict(block).risk);
                // Only work that is really proven may do better.
                let least = alone.standard.get().min(found.worst.get());
                assert!(found.standard.get() >= least * (1.0 - 1e-9), "seed {seed}: {found:?}");
            }
        }
    }
}

#[test]
fn the_same_hashing_in_reports_and_on_rootstock_counts_once() {
    let mut miners = half_merging(3, 2);
    let mut both = MergedNode::new(&miners, 1, |_| {});
    let mut reports_alone = Node::new(&miners, 4, |_| {});
    let (before, after) = history(&mut miners, true, 20);
    for mined in before.iter().chain(&after) {
        both.play(mined);
        reports_alone.play(mined);
    }
    let [both, alone] = [&both.node, &reports_alone].map(|node| node.verdict(after[0].header.id()));
    assert!(both.merge_mining.get() > 0.35 && both.reason.contains(", and reports"), "{both:?}");
    // Adding them would double the 20% that is left, and the 30% that is gone.
    for (both, alone) in [(both.seen, alone.seen), (both.missing, alone.missing)] {
        assert!((both.get() - alone.get()).abs() < 0.05, "{both} {alone}");
    }
}

#[test]
fn a_gap_is_charged_what_it_could_hide_until_any_endpoint_gives_it() {
    let mut miners = half_merging(4, 0);
    let rounds = miners.mine_many(PRE_WINDOW + 14);
    let (block, later) = (rounds[PRE_WINDOW + 1].header.id(), miners.mine_many(8));
    let number =
        rounds[20..].iter().flat_map(|mined| &mined.rootstock).next().unwrap().header.number();
    let wide = || (number..number + 60).step_by(2).collect();
    for (quirks, rule, refusal, reason) in [
        (
            Quirks { null_at: [number].into(), ..Quirks::default() },
            WhenCutOff::Hold,
            "null",
            "within",
        ),
        (Quirks { null_at: wide(), ..Quirks::default() }, WhenCutOff::Hold, "null", "only a part"),
        (
            Quirks { lists_false_uncles: true, ..Quirks::default() },
            WhenCutOff::Hold,
            "uncles-not-listed",
            "only a part",
        ),
        (
            Quirks { lies_at: wide(), ..Quirks::default() },
            WhenCutOff::BlocksAlone,
            "bad-proof",
            "goes without it",
        ),
    ] {
        let [mut control, mut tested] = [1, 2].map(|count| {
            MergedNode::new(&half_merging(4, 0), count, |config| config.policy.when_cut_off = rule)
        });
        tested.endpoints[0].set_quirks(quirks);
        tested.endpoints[1].set_quirks(Quirks { is_limiting: true, ..Quirks::default() });
        control.play_all(&rounds);
        tested.play_all(&rounds);
        let (found, whole) = (tested.node.verdict(block), control.node.verdict(block));
        let is_held = reason == "only a part";
        assert!(
            whole.release && found.release != is_held && found.reason.contains(reason),
            "{found:?}"
        );
        assert!(found.risk.standard >= whole.risk.standard || rule == WhenCutOff::BlocksAlone);
        assert_eq!(tested.node.alerts().contains("have not been read"), is_held, "{reason}");
        assert!(tested.refusals().contains(&refusal));

        tested.endpoints[1].set_quirks(Quirks::default());
        for merged in [&mut control, &mut tested] {
            merged.play_all(&later);
        }
        assert_same(
            &figures(&tested.node.verdict(block)),
            &figures(&control.node.verdict(block)),
            4,
        );
    }
}

#[test]
fn a_header_whose_bits_are_no_target_is_a_block_of_rootstock_and_no_share() {
    let (miners, mut random) = (Miners::new(7, 0), Random::seed_from_u64(7));
    let mut merged = MergedNode::new(&miners, 1, |_| {});
    let like = hash(miners.tip.id(), miners.now, BITS, &mut random);
    let block = extend(&mut RootstockChain::default(), &like, 1, &mut random);
    let mut bytes = block.header.as_bytes().to_vec();
    let bits = bytes.windows(4).rposition(|bytes| bytes == BITS.to_le_bytes()).unwrap();
    bytes[bits..bits + 4].fill(0);
    merged.publish(&[RootstockBlock { header: AuxHeader::from_rlp(&bytes).unwrap(), ..block }]);
    merged.wait(11);
    let standings = merged.node.engine().read(|state, _| Vec::from_iter(state.merged.standings()));
    assert_eq!((standings, merged.refusals()), (vec![("wrong-target", 1)], vec![]));
}

#[test]
fn an_outage_holds_payments_and_says_so_and_is_made_up_for_afterwards() {
    let mut miners = half_merging(5, 0);
    let mut merged = MergedNode::new(&miners, 1, |_| {});
    let (before, after) = history(&mut miners, false, 14);
    merged.play_all(&before);
    merged.endpoints[0].set_quirks(Quirks { is_limiting: true, ..Quirks::default() });
    merged.play_all(&after);
    let txid = payment_in(&after[0].header);
    let held = merged.node.check(txid);
    assert!(held.reason.contains("no Rootstock endpoint gives new blocks"), "{held:?}");
    assert!(merged.node.alerts().contains("the endpoint: it limits our calls"));
    let calls = merged.endpoints[0].calls();
    (0..60).for_each(|_| merged.wait(10));
    assert!(merged.endpoints[0].calls() <= calls + 2, "it does not back off");

    merged.endpoints[0].set_quirks(Quirks::default());
    merged.wait(600);
    assert!(merged.node.verdict(after[0].header.id()).risk.standard.get() < 0.001);
    miners.now = merged.node.now();
    merged.play_all(&miners.mine_many(7));
    assert!(merged.node.check(txid).is_released());
}

#[test]
fn old_shares_are_kept_as_totals_and_a_fall_raises_an_alert_that_names_the_pool() {
    let mut miners = half_merging(6, 0);
    let mut merged = MergedNode::new(&miners, 1, |config| {
        config.pools.add_merge_miner(MinerAddress::from_bytes([0; 20]), "Leaver");
    });
    let rounds = miners.mine_many(3 * PRE_WINDOW + 10);
    merged.play_all(&rounds);
    assert_eq!(merged.node.alerts(), "");
    let all: usize =
        rounds.iter().flat_map(|mined| &mined.rootstock).map(|block| 1 + block.uncles.len()).sum();
    let held =
        |merged: &MergedNode| merged.node.engine().read(|state, _| state.merged.held().headers);
    let (block, kept) = (rounds[PRE_WINDOW + 1].header.id(), held(&merged));
    let found = merged.node.verdict(block);
    assert!(found.merge_mining.get() > 0.35 && (kept as usize) < all * 3 / 4, "{kept} of {all}");
    merged.restart();
    merged.follow();
    assert_same(&figures(&merged.node.verdict(block)), &figures(&found), 6);
    assert_eq!(held(&merged), kept);

    miners.powers[0] = 0.0;
    merged.play_all(&miners.mine_many(6));
    assert!(merged.node.alerts().contains("those of Leaver"), "{}", merged.node.alerts());
}

#[test]
fn a_share_counts_once_on_a_known_block_with_the_right_target_whatever_rootstock_does() {
    let (miners, mut random) = (Miners::new(7, 0), Random::seed_from_u64(7));
    let mut merged = MergedNode::new(&miners, 1, |_| {});
    let (tip, now) = (miners.tip.id(), miners.now);
    let next = std::iter::repeat_with(|| hash(tip, now, BITS, &mut random))
        .find(Header::is_block)
        .unwrap();
    let mut chain = RootstockChain::default();
    let shares = [(tip, BITS, 8), (tip, 0x2001_ffff, 8), (next.id(), BITS, 8), (tip, BITS, 200)];
    let first = shares.map(|(parent, bits, difficulty)| {
        extend(&mut chain, &hash(parent, now, bits, &mut random), difficulty, &mut random)
    });
    merged.publish(&first);
    merged.wait(11);
    let standings = merged.node.engine().read(|state, _| Vec::from_iter(state.merged.standings()));
    assert_eq!(standings, [("counted", 2), ("unknown-parent", 1), ("wrong-target", 1)]);
    let work = merged.node.engine().read(|state, _| state.reports.evidence.merged_on(tip).all.work);
    assert!(
        (work - (8.0 + 256.0 / 16.0)).abs() < 0.01,
        "a lucky share is credited in full: {work}"
    );
    merged.node.connect(&next);
    assert_eq!(merged.shares_on(next.id()), 1);

    // Rootstock moves to another branch and back again. The work on both was done.
    let mut rival = RootstockChain::default();
    let second = [(); 5].map(|()| extend(&mut rival, &next, 8, &mut random));
    for branch in [&second[..], &first] {
        merged.publish(branch);
        merged.wait(11);
        assert_eq!(merged.shares_on(tip), 7);
        assert!(!merged.node.alerts().contains("have not been read"));
    }
}

#[test]
#[ignore = "needs HASHBEAT_SHARED"]
fn the_client_verifies_the_same_real_headers_and_work_as_the_file_reader() {
    let shared = std::env::var("HASHBEAT_SHARED").unwrap();
    for name in ["mainnet-4479841-4481393", "mainnet-2392650-2392750"] {
        let bytes = std::fs::read(format!("{shared}/data/merged/rootstock/{name}.rlp")).unwrap();
        let mut merged = MergedNode::new(&Miners::new(1, 0), 1, |_| {});
        merged.endpoints[0].set_quirks(without_uncle_calls());
        let mut rest = &bytes[..];
        while let [_, high, low, ..] = *rest {
            let header =
                rest.split_off(..3 + usize::from(u16::from_be_bytes([high, low]))).unwrap();
            let header = AuxHeader::from_rlp(header).unwrap();
            merged.publish(&[RootstockBlock { header, uncles: Vec::new() }]);
        }
        merged.follow();
        let run = headers::rootstock::read_rootstock(&bytes[..]).unwrap();
        let summary = run.summary(&PoolList::default(), &Estimator::default());
        let held = merged.node.engine().read(|state, _| state.merged.held());
        assert!(held.headers == summary.headers && (held.work / summary.work - 1.0).abs() < 1e-12);
        assert_eq!(merged.refusals(), ["null"], "only the blocks before the run are missing");
    }
}

#[test]
fn an_endpoint_that_is_still_syncing_does_not_vouch_for_what_another_lacks() {
    let mut miners = half_merging(8, 0);
    let mut merged = MergedNode::new(&miners, 2, |_| {});
    let rounds = miners.mine_many(PRE_WINDOW + 12);
    let blocks: Vec<_> = rounds.iter().flat_map(|mined| mined.rootstock.clone()).collect();
    merged.node.play_all(&rounds);
    blocks[..10].iter().for_each(|block| merged.endpoints[0].connect(block.clone()));
    blocks.iter().for_each(|block| merged.endpoints[1].connect(block.clone()));
    merged.endpoints[1]
        .set_quirks(Quirks { null_at: (200..240).step_by(2).collect(), ..Quirks::default() });
    merged.wait(1);
    let held = merged.node.verdict(rounds[PRE_WINDOW + 1].header.id());
    assert!(held.reason.contains("only a part"), "{held:?}");
}

#[test]
fn work_that_was_not_read_and_blocks_that_cost_nothing_end_no_release() {
    let every_other = Quirks { null_at: (0..10_000).step_by(2).collect(), ..Quirks::default() };
    for quirks in [None, Some(without_uncle_calls()), Some(every_other)] {
        let (mut miners, mut random) = (half_merging(9, 0), Random::seed_from_u64(9));
        miners.merging.pools = 4;
        let mut merged = MergedNode::new(&miners, 1, |_| {});
        let (before, after) = history(&mut miners, false, 12);
        merged.play_all(&[&before[..], &after].concat());
        let txid = payment_in(&after[0].header);
        merged.node.watch(WatchRequest::new(txid));
        merged.node.turn();
        let mut made_up = miners.merging.chain.clone();
        merged.endpoints[0].set_quirks(quirks.clone().unwrap_or_default());
        for mut mined in miners.mine_many(8) {
            if quirks.is_none() {
                mined.rootstock = vec![extend(&mut made_up, &mined.header, 1, &mut random)];
            }
            merged.play(&mined);
        }
        assert!(!merged.node.verdict(after[0].header.id()).release, "{quirks:?}");
        assert_eq!(merged.node.told(txid), ["watch.release"], "{quirks:?}");
    }
}

#[test]
fn a_delivered_release_is_ended_by_pools_that_leave_and_not_by_an_outage() {
    for leaves in [true, false] {
        let mut miners = half_merging(9, 0);
        miners.merging.pools = 4;
        let mut merged = MergedNode::new(&miners, 1, |_| {});
        merged.play_all(&miners.mine_many(PRE_WINDOW + 1));
        let first = miners.mine();
        let txid = payment_in(&first.header);
        merged.play(&first);
        merged.node.watch(WatchRequest::new(txid));
        while !merged.node.told(txid).contains(&"watch.release".into()) {
            assert!(merged.node.verdict(first.header.id()).depth < 30);
            merged.play(&miners.mine());
        }
        miners.powers[..2].fill(if leaves { 0.0 } else { 0.25 });
        merged.endpoints[0].set_quirks(Quirks { is_limiting: !leaves, ..Quirks::default() });
        merged.play_all(&miners.mine_many(6));
        let told = merged.node.told(txid);
        assert_eq!(told[told.len() - 1] != "watch.release", leaves, "{told:?}");
    }
}

#[test]
fn a_second_endpoints_free_blocks_with_uncles_hide_no_loss_and_make_none_up() {
    for has_left in [true, false] {
        let (mut miners, mut random) = (half_merging(9, 0), Random::seed_from_u64(9));
        miners.merging.pools = 4;
        let mut merged = MergedNode::new(&miners, 2, |_| {});
        let (before, after) = history(&mut miners, false, 12);
        merged.play_all(&[&before[..], &after].concat());
        let txid = payment_in(&after[0].header);
        merged.node.watch(WatchRequest::new(txid));
        merged.node.turn();
        let (liar, mut made_up) = (merged.endpoints.pop().unwrap(), RootstockChain::default());
        liar.set_quirks(without_uncle_calls());
        miners.powers[..2].fill(if has_left { 0.0 } else { 0.25 });
        for mined in miners.mine_many(6) {
            let like = hash(mined.header.parent(), mined.time, BITS, &mut random);
            // Each share on a job after the first is an uncle.
            for _ in 0..3 {
                let job = made_up.template(MinerAddress::from_bytes([9; 20]), 1, mined.time);
                for _ in 0..=AuxHeader::MAX_UNCLES {
                    let (header, proof) = commit(&job, &like, &mut random);
                    made_up
                        .submit(&job, &header, &proof)
                        .into_iter()
                        .for_each(|it| liar.connect(it));
                }
            }
            // It also gives the real uncles from before the payment as blocks.
            merged.play(&mined);
            let uncles = before.iter().flat_map(|it| &it.rootstock).flat_map(|it| &it.uncles);
            for header in uncles.take(if has_left { 0 } else { 150 }).cloned() {
                let block = read_block(&describe_alone(header)).unwrap();
                assert_eq!(merged.node.engine().add_rootstock(1, &block, true), Ok(false));
            }
        }
        assert_eq!(merged.node.told(txid).len(), 1 + usize::from(has_left));
    }
}

/// Returns a header in rskj's JSON.
fn describe_alone(header: AuxHeader) -> serde_json::Value {
    let endpoint = Rskj::default();
    endpoint.connect(RootstockBlock { header, uncles: Vec::new() });
    endpoint.export().remove(0)
}
