//! What the client makes of peers that agree, disagree, lie, stall and flood.

use bitcoin::block::Header;
use bitcoin::p2p::ServiceFlags;
use bitcoin::p2p::message::NetworkMessage;
use bitcoin::p2p::message_blockdata::Inventory;
use hashbeat_verifier::BlockId;

use super::mock::{MockPeer, after, grind};
use super::rig::{Rig, found, named};
use crate::live::backend::p2p::fault::{Fault, HeaderFault};
use crate::live::backend::p2p::header_chain::{MAX_SIDE, RECENT};
use crate::live::backend::p2p::params::work_of;
use crate::live::backend::p2p::peer_set::{ASTRAY, SPREAD, Supplier};
use crate::live::backend::p2p::plan::Plan;

fn rivals(rig: &Rig) -> Vec<BlockId> {
    rig.set.chain.rivals().iter().map(|rival| rival.id).collect()
}

#[test]
fn many_peers_do_not_each_send_the_whole_chain() {
    let peer = MockPeer::with(20_000);
    let mut rig = Rig::connect(found(4), &[&peer; 4]);
    (0..3).for_each(|_| assert!(rig.round()));
    rig.assert_unknown("headers are being fetched: 4000 of about 20000 (20%)");
    rig.pass(3);
    rig.assert_follows(&peer);
    assert!(rig.faults.is_empty() && rig.bytes < 81 * 27_000, "{}", rig.bytes);
    assert_eq!(rig.set.chain.first_height() as usize, 20_001 - RECENT);
}

#[test]
fn an_announced_block_is_fetched_at_once_and_the_others_get_time_to_catch_up() {
    let peer = MockPeer::with(10);
    let mut rig = Rig::start(found(3), &[&peer; 3]);
    rig.peers[0].mine(1, 0);
    let first = rig.peers[0].clone();
    rig.send(0, NetworkMessage::Inv(vec![Inventory::Block(first.tip().into())]));
    rig.pass(0);
    rig.assert_follows(&first);
    rig.pass(SPREAD.as_secs() - 1);
    rig.assert_follows(&first);

    // The others never take the block, which may be invalid. None is dropped for that.
    rig.pass(2 * ASTRAY.as_secs());
    rig.assert_unknown("disagree: 1 on the chain with most work, 0 on a rival branch and 2 behind");
    assert_eq!(rig.faults, []);
}

#[test]
fn peers_from_seeds_need_a_quorum_and_one_named_peer_is_enough() {
    let peer = MockPeer::with(10);
    let mut rig = Rig::start(found(8), &[&peer; 2]);
    rig.assert_unknown("too few Bitcoin peers answer (2 of the 3 needed)");
    rig.add(&peer);
    rig.pass(0);
    rig.assert_follows(&peer);

    // The second named peer gets a moment to disagree.
    let mut rig = Rig::connect(named(2), &[&peer]);
    rig.pass(1);
    rig.assert_unknown("still being asked");
    rig.pass(5);
    rig.assert_follows(&peer);
}

#[test]
fn a_split_gives_unknown_while_it_is_level_or_most_peers_are_on_the_lighter_side() {
    let ours = MockPeer::with(12);
    let mut rig = Rig::start(named(3), &[&ours, &ours.fork(10, 2)]);
    rig.assert_unknown("disagree: 1 on the chain with most work, 1 on a rival");
    assert_eq!((rig.set.chain.tip().id, rivals(&rig)), (ours.tip(), vec![rig.peers[1].tip()]));

    rig.peers[1].mine(1, 1);
    rig.pass(10);
    rig.assert_follows(&rig.peers[1]);
    assert_eq!(rivals(&rig), [ours.tip()]);

    rig.add(&ours);
    rig.pass(0);
    rig.assert_unknown("1 on the chain with most work, 2 on a rival");
    rig.peers[1].mine(5, 1);
    rig.pass(10);
    rig.assert_follows(&rig.peers[1]);
}

#[test]
fn a_peer_that_goes_back_on_a_block_no_longer_vouches_for_it() {
    let peer = MockPeer::with(30);
    for height in [29, 27, 3] {
        let mut rig = Rig::start(named(1), &[&peer]);
        rig.peers[0] = peer.fork(height, 0);
        rig.set.prompt_all(rig.now.steady);
        rig.pass(0);
        rig.assert_unknown("0 on the chain with most work");
    }
}

#[test]
fn a_peer_that_stalls_stops_counting_and_is_then_dropped() {
    let peer = MockPeer::with(10);
    let mut rig = Rig::start(named(1), &[&peer]);
    rig.peers[0].is_silent = true;
    rig.pass(10);
    rig.assert_unknown("(0 of the 1 needed); a peer stopped answering");
    assert_eq!(rig.faults, []);
    rig.pass(30);
    assert_eq!(rig.faults, [(0, Fault::Stalled)]);

    let mut rig = Rig::start(named(1), &[&rig.peers[0]]);
    rig.pass(30);
    assert_eq!(rig.faults, [(0, Fault::Stalled)]);
}

#[test]
fn a_lying_peer_is_dropped_and_the_honest_one_is_followed() {
    let honest = MockPeer::with(20);
    let mut liar = honest.clone();
    liar.push(grind(after(&honest.chain[20], 600), false));
    let mut rig = Rig::start(named(2), &[&liar, &honest]);
    assert_eq!(rig.faults, [(0, Fault::Header(21, HeaderFault::ProofOfWork))]);
    rig.assert_follows(&honest);

    rig.set.prompt_all(rig.now.steady);
    rig.set.poll(1, rig.now.steady).unwrap();
    rig.send(1, NetworkMessage::Headers(honest.fork(5, 3).chain[7..].to_vec()));
    rig.assert_unknown("a peer sent headers that do not connect");
}

/// Returns a plan whose network has its minimum work after 100 blocks, each of which is 2 hashes.
fn with_minimum_work() -> Plan {
    let mut plan = named(2);
    (plan.params.minimum_work, plan.params.minimum_work_by) = (work_of(202), 110);
    plan
}

#[test]
fn a_chain_below_the_minimum_work_gives_no_verdict() {
    let real = MockPeer::with(100);
    let mut rig = Rig::start(with_minimum_work(), &[&real.fork(0, 99)]);
    rig.assert_unknown("enough work; a peer is on a chain with too little work");
    rig.add(&real);
    rig.pass(0);
    rig.assert_follows(&real);
}

#[test]
fn an_endless_cheap_chain_is_cut_off_where_the_real_one_has_the_minimum_work() {
    let mut plan = with_minimum_work();
    plan.params.minimum_work = work_of(1 << 60);
    let mut rig = Rig::start(plan, &[&MockPeer::with(3000)]);
    assert_eq!(rig.faults, [(0, Fault::LowWork)]);
    assert_eq!(rig.set.chain.take_unsaved().unwrap().headers.len(), 111);
}

#[test]
fn a_branch_from_before_the_recent_headers_wins_only_by_its_work() {
    let first = MockPeer::with(12_000);
    let mut rig = Rig::start(named(3), &[&first]);
    let mut stored = rig.set.chain.take_unsaved().unwrap().headers;
    rig.add(&first.fork(2000, 5000));
    rig.pass(0);
    assert_eq!(rig.faults, [(1, Fault::LowWork)]);
    assert!(rivals(&rig).is_empty() && rig.set.chain.take_unsaved().is_none());
    rig.assert_follows(&first);

    // The first peer is asked first in each round, and may not lay its chain down again.
    let heavier = first.fork(7000, 5010);
    rig.add(&heavier);
    while rig.set.chain.tip().id == first.tip() {
        assert!(rig.round());
    }
    rig.assert_unknown("enough work");
    rig.set.prompt_all(rig.now.steady);
    rig.pass(3);
    rig.assert_follows(&heavier);
    let unsaved = rig.set.chain.take_unsaved().unwrap();
    stored.truncate(unsaved.from as usize);
    stored.extend(unsaved.headers);
    assert!(stored == heavier.chain.iter().map(super::mock::raw).collect::<Vec<_>>());
}

#[test]
fn a_rival_counts_however_long_ago_it_forked() {
    let first = MockPeer::with(12_000);
    let mut rig = Rig::start(named(3), &[&first, &first]);
    let rival = first.fork(1000, 10_999);
    rig.add(&rival);
    rig.pass(0);
    assert_eq!((rivals(&rig), &rig.faults[..]), (vec![rival.tip()], &[][..]));
    rig.assert_follows(&first);
    // The node walks back along a rival as far as the recent heights go.
    let chain = &rig.set.chain;
    let kept = std::iter::successors(chain.get(rival.tip()), |header| chain.get(header.parent()));
    assert_eq!(kept.last().unwrap().height, chain.first_height());
}

#[test]
fn cheap_rivals_fill_bounded_memory_and_do_not_hide_a_better_chain() {
    let honest = MockPeer::with(3000);
    let mut rig = Rig::start(named(2), &[&honest, &honest]);
    for height in [10, 20, 30, 40] {
        rig.peers[1] = honest.fork(height, 2500);
        rig.pass(10);
    }
    assert_eq!(rig.set.chain.take_unsaved_rivals().unwrap().len(), MAX_SIDE);
    assert_eq!(rig.faults, [(1, Fault::LowWork)]);
    rig.peers[0] = honest.fork(2999, 2);
    rig.pass(10);
    rig.assert_follows(&rig.peers[0]);
}

#[test]
fn floods_of_chatter_or_of_known_headers_end_the_connection() {
    let peer = MockPeer::with(2500);
    let known: Vec<Header> = peer.chain[501..].to_vec();
    for (message, most) in [(NetworkMessage::Ping(1), 20_000), (NetworkMessage::Headers(known), 30)]
    {
        let mut rig = Rig::start(named(2), &[&peer, &peer]);
        for _ in 0..=most {
            rig.set.prompt_all(rig.now.steady);
            _ = rig.set.poll(0, rig.now.steady);
            rig.send(0, message.clone());
            // A full batch of old headers is no reason to think that a sync has begun.
            rig.assert_follows(&peer);
            _ = rig.set.poll(0, rig.now.steady);
            rig.send(0, NetworkMessage::Headers(Vec::new()));
        }
        assert_eq!(rig.faults, [(0, Fault::Flood)]);
    }
}

#[test]
fn a_found_peer_is_replaced_if_it_is_pruned_or_stays_behind() {
    let peer = MockPeer::with(10);
    let mut pruned = peer.clone();
    pruned.services = ServiceFlags::NETWORK_LIMITED;
    let mut rig = Rig::start(found(5), &[&peer, &peer, &peer, &peer.fork(5, 0), &pruned]);
    rig.pass(ASTRAY.as_secs());
    assert_eq!(rig.faults, [(4, Fault::NoBlocks), (3, Fault::Astray)]);
    rig.assert_follows(&peer);
}

#[test]
fn a_block_is_asked_only_of_a_peer_that_has_it() {
    let full = MockPeer::with(400);
    let mut pruned = full.clone();
    pruned.services = ServiceFlags::NETWORK_LIMITED;
    let rig = Rig::start(named(3), &[&pruned, &full.fork(390, 2), &full.fork(395, 0)]);
    let supplier = |height, tried: &[usize]| rig.set.supplier(full.id(height), tried);
    assert_eq!(supplier(113, &[]), Supplier::Slot(0));
    assert_eq!(supplier(112, &[]), Supplier::Slot(1));
    assert_eq!(supplier(391, &[0]), Supplier::Slot(2));
    assert_eq!(supplier(396, &[0]), Supplier::Nobody);

    // A named peer that is away may still have it.
    for (plan, expected) in [(named(1), Supplier::Pruned), (named(2), Supplier::Nobody)] {
        assert_eq!(Rig::start(plan, &[&pruned]).set.supplier(full.id(112), &[]), expected);
    }
}

#[test]
fn a_day_of_asking_a_quiet_peer_costs_little() {
    let peer = MockPeer::with(10_000);
    let mut rig = Rig::start(named(1), &[&peer]);
    rig.bytes = 0;
    rig.pass(86_400);
    rig.assert_follows(&peer);
    assert!((1_000_000..6_000_000).contains(&rig.bytes), "{}", rig.bytes);
}
