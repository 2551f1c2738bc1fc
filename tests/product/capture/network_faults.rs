//! What networks and captures do to packets.

use std::collections::HashMap;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use hashbeat_agent::{Agent, Config, StratumConfig};
use hashbeat_verifier::{Network, SecretKey};
use proptest::prelude::*;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::command::logged;
use super::traffic::{Traffic, busy_pool};
use super::{Headers, PORTS, dry_run, rehearse, reported};
use crate::support::packets::{ACK, Flow, Format, MINER, POOL, Packet, RST, SYN};
use crate::support::{block_on, seeded};

/// Sends the packets' bytes through the Stratum relay, and returns what it reports.
fn through_relay(packets: &[Packet]) -> Headers {
    let folder = tempfile::tempdir().unwrap();
    let pool = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut config = Config::new(Network::REGTEST, SecretKey::from_seed([1; 32]), folder.path());
    let upstream = pool.local_addr().unwrap().to_string();
    config.stratum = Some(StratumConfig::new([("127.0.0.1:0".parse().unwrap(), upstream)]));
    config.report_log = Some(folder.path().join("log"));
    let agent = block_on(Agent::start(config)).unwrap();
    let mut connections = HashMap::new();
    for packet in packets.iter().filter(|packet| !packet.payload.is_empty()) {
        let side = usize::from(PORTS.contains(&packet.from.port()));
        let sockets = connections.entry([packet.from, packet.to][side]).or_insert_with(|| {
            let miner = TcpStream::connect(agent.stratum_addresses()[0]).unwrap();
            miner.set_nodelay(true).unwrap();
            (miner, None)
        });
        if side == MINER {
            sockets.0.write_all(&packet.payload).unwrap();
        }
        let at_pool = sockets.1.get_or_insert_with(|| pool.accept().unwrap().0);
        if side == POOL {
            at_pool.set_nodelay(true).unwrap();
            at_pool.write_all(&packet.payload).unwrap();
        }
        let receiver = if side == MINER { at_pool } else { &mut sockets.0 };
        receiver.read_exact(&mut vec![0; packet.payload.len()]).unwrap();
    }
    drop(connections);
    block_on(agent.stop());
    logged(folder.path())
}

/// Cuts segments to at most `longest` bytes, repeats some with other cuts, delays each by up to
/// `delay` microseconds, and loses a share of them.
fn mangle(packets: &[Packet], seed: u64, longest: usize, delay: u64, loss: f64) -> Vec<Packet> {
    let mut random = StdRng::seed_from_u64(seed);
    let mut mangled = Vec::new();
    for packet in packets {
        for _ in 0..if random.random_bool(0.2) { 2 } else { 1 } {
            let (mut start, len) = (0, packet.payload.len());
            loop {
                let end = len.min(start + random.random_range(1..=longest));
                let micros = packet.micros + random.random_range(0..=delay);
                if !random.random_bool(loss) {
                    mangled.push(Packet { micros, ..packet.part(start..end) });
                }
                start = end;
                if start == len {
                    break;
                }
            }
        }
    }
    mangled.sort_by_key(|packet| packet.micros);
    mangled
}

#[test]
fn cut_repeated_and_reordered_segments_give_the_relays_headers_and_lost_ones_no_wrong_one() {
    let Traffic { packets, shares, .. } = busy_pool();
    let relays = through_relay(packets);
    assert_eq!(&relays, shares);
    let longest = prop_oneof![2..10_usize, 10..600_usize];
    let faults = (any::<u64>(), longest, 0..1_500_000_u64, 0.001..0.1);
    let with_loss = std::cell::Cell::new((0, 0));
    proptest!(seeded(150), |((seed, longest, delay, loss) in faults)| {
        let whole = rehearse(&mangle(packets, seed, longest, delay, 0.0));
        prop_assert_eq!(&reported(&whole), &relays);
        let counts = &whole.counts;
        prop_assert_eq!((counts.shares, counts.gaps, counts.lines_unparsed), (48, 0, 0));

        let lossy = reported(&rehearse(&mangle(packets, seed, longest, delay, loss)));
        prop_assert!(lossy.is_subset(&relays));
        let (kept, all) = with_loss.get();
        with_loss.set((kept + lossy.len(), all + relays.len()));
    });
    let (kept, all) = with_loss.get();
    assert!(all / 4 < kept && kept < all, "{kept} of {all}");
}

#[test]
fn a_lost_packet_costs_only_the_shares_that_needed_it() {
    let mut traffic = Traffic::default();
    let miner = traffic.join();
    let early = traffic.share(miner);
    traffic.job(miner, "second", 1);
    let on_second = traffic.share(miner);
    traffic.job(miner, "third", 1);
    traffic.mine(&[miner], 40);
    let Traffic { packets, shares, .. } = &traffic;
    let first = |text: &str| packets.iter().position(|packet| packet.holds(text)).unwrap();
    for (case, place, lost) in [
        ("the SYN", 0, None),
        ("its answer", 1, None),
        ("the login", first("authorize"), None),
        ("a share", first("submit"), Some(&early)),
        ("a share's answer", first("\"result\":true"), None),
        ("a job", first("second"), Some(&on_second)),
    ] {
        let mut expected = shares.clone();
        expected.retain(|share| Some(share) != lost);
        let whole = &packets[place];
        // The packet is lost whole, or only its middle is.
        let len = whole.payload.len();
        for kept in [vec![], vec![whole.part(0..len / 3), whole.part(len / 2..len)]] {
            let found = rehearse(&[&packets[..place], &kept, &packets[place + 1..]].concat());
            assert_eq!(reported(&found), expected, "{case}");
            assert_eq!(found.counts.gaps, u64::from(len > 0), "{case}");
            let missed = found.counts.shares_missed["packet_loss"];
            assert!(lost.is_none() || missed == 1, "{case}: {missed}");
        }
    }
}

#[test]
fn one_direction_alone_is_named_as_the_cause() {
    for side in [MINER, POOL] {
        let mut packets = busy_pool().packets.clone();
        packets.retain(|packet| PORTS.contains(&packet.from.port()) == (side == POOL));
        let dry_run = dry_run(|config| config.min_coverage = 0.9);
        dry_run.read_from(&Format::USUAL.write(&packets)[..]).unwrap();
        let found = dry_run.finish();
        assert!(found.reports.is_empty());
        assert!(found.standing.problem.unwrap().contains("both directions"), "{side}");
    }
}

#[test]
fn a_proxy_header_is_skipped_however_it_is_cut() {
    let mut traffic = Traffic::default();
    let binary = b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c\xc0\0\x02\x01\xc0\0\x02\x02\0\x05\x0d\x05";
    let text = b"PROXY TCP4 192.0.2.1 192.0.2.2 5 3333\r\n";
    let miners = [traffic.join_after(binary), traffic.join_after(text)];
    traffic.mine(&miners, 1);
    for longest in [1, 1000] {
        let found = rehearse(&mangle(&traffic.packets, 0, longest, 0, 0.0));
        assert_eq!((&reported(&found), found.counts.lines_unparsed), (&traffic.shares, 0));
    }
}

#[test]
fn a_reused_port_is_a_new_connection_even_if_its_handshake_is_lost() {
    let mut traffic = Traffic::default();
    let first = traffic.join();
    traffic.share(first);
    let second = traffic.join_again(first);
    traffic.share(second);
    assert_eq!(reported(&rehearse(&traffic.packets)), traffic.shares);
    traffic.packets.retain(|packet| packet.flags & SYN == 0);
    assert_eq!(reported(&rehearse(&traffic.packets)), traffic.shares);
}

#[test]
fn after_a_close_even_the_same_sequence_numbers_are_a_new_connection() {
    let mut traffic = Traffic::default();
    let ends = ["192.0.2.7:50000", "192.0.2.1:3333"].map(|end| end.parse().unwrap());
    for _ in 0..2 {
        let miner = traffic.join_as(Flow { ends, next: [0; 2] }, &[]);
        traffic.share(miner);
        traffic.leave(miner);
    }
    assert_eq!(reported(&rehearse(&traffic.packets)), traffic.shares);
}

#[test]
fn a_miner_may_call_from_a_port_that_the_pool_also_has() {
    let mut traffic = Traffic::default();
    let ends = ["192.0.2.7:4444", "192.0.2.1:3333"].map(|end| end.parse().unwrap());
    let miner = traffic.join_as(Flow { ends, next: [0; 2] }, &[]);
    traffic.share(miner);
    assert_eq!(reported(&rehearse(&traffic.packets)), traffic.shares);
}

#[test]
fn packets_that_the_pool_refused_change_nothing() {
    let Traffic { packets, .. } = busy_pool();
    // A stranger sends what a pool would, with a job on a block of its own.
    let mut stranger = Traffic::default();
    let ends = ["192.0.2.1:22", "198.51.100.9:3333"].map(|end| end.parse().unwrap());
    let target = stranger.join_as(Flow { ends, next: [0; 2] }, &[]);
    stranger.job(target, "false", 9);
    stranger.packets.retain(|packet| packet.from == ends[POOL]);

    let mut noisy = Vec::new();
    for (index, packet) in packets.iter().enumerate() {
        let blind = |flags, ahead: u32| Packet {
            flags,
            sequence: packet.sequence.wrapping_add(ahead),
            ..packet.clone()
        };
        noisy.extend([packet.clone(), blind(SYN, 77), blind(RST, 5000)]);
        noisy.extend(PORTS.contains(&packet.to.port()).then(|| blind(ACK, 1 << 30)).filter(|_| {
            // Before the pool's answer to a SYN there is no connection to be foreign to.
            packet.flags != SYN
        }));
        let false_one = index.checked_sub(100).and_then(|index| stranger.packets.get(index));
        noisy.extend(false_one.map(|one| Packet { micros: packet.micros, ..one.clone() }));
    }
    assert_eq!(rehearse(&noisy).reports, rehearse(packets).reports);
}

#[test]
fn little_is_kept_of_a_pool_side_that_no_miner_has_spoken_to() {
    let mut traffic = Traffic::default();
    traffic.coinbase_start = vec![1; 20_000];
    let miner = traffic.join();
    traffic.job(miner, "past the limit", 1);
    traffic.share(miner);
    assert_eq!(rehearse(&traffic.packets).counts.shares, 1);
    let is_greeting = |packet: &Packet| packet.holds("subscribe") || packet.holds("authorize");
    for packet in traffic.packets.iter_mut().filter(|packet| is_greeting(packet)) {
        packet.payload.fill(b'\n');
    }
    assert_eq!(rehearse(&traffic.packets).counts.shares, 0);
}

#[test]
fn a_connection_that_closed_or_fell_silent_makes_room() {
    for (has_left, minutes, rebuilt) in [(true, 1, 2), (false, 1, 1), (false, 17, 2)] {
        let mut traffic = Traffic::default();
        let first = traffic.join();
        traffic.share(first);
        if has_left {
            traffic.leave(first);
        }
        let mut packets = traffic.take().0;
        let second = traffic.join();
        traffic.share(second);
        let later = |packet: &Packet, minutes: u64| Packet {
            micros: packet.micros + minutes * 60_000_000,
            ..packet.clone()
        };
        // The second miner's SYN is repeated each minute, which keeps the capture's time going.
        packets.extend((1..minutes).map(|minute| later(&traffic.packets[0], minute)));
        packets.extend(traffic.packets.iter().map(|packet| later(packet, minutes)));
        let dry_run = dry_run(|config| config.max_connections = 1.try_into().unwrap());
        dry_run.read_from(&Format::USUAL.write(&packets)[..]).unwrap();
        assert_eq!(dry_run.finish().counts.shares, rebuilt, "{has_left} {minutes}");
    }
}

#[test]
fn connections_over_the_limit_and_encrypted_ones_count_against_the_coverage() {
    let dry_run = dry_run(|config| config.max_connections = 2.try_into().unwrap());
    dry_run.read_from(&Format::USUAL.write(&busy_pool().packets)[..]).unwrap();
    let counts = dry_run.finish().counts;
    assert!(counts.shares == 24 && counts.shares_missed["no_room"] >= 24, "{counts:?}");

    let mut packets = busy_pool().packets.clone();
    packets.iter_mut().flat_map(|packet| &mut packet.payload).for_each(|byte| *byte ^= 0x95);
    let found = rehearse(&packets);
    assert!(found.counts.shares_missed["unreadable"] > 0 && found.standing.coverage == Some(0.0));
}
