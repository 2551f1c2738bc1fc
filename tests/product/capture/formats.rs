//! Each way that a capture can be written, and inputs that are no capture.

use std::io::Read;

use hashbeat_verifier::Network;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use super::traffic::{Traffic, busy_pool};
use super::{dry_run, in_hex, read, rehearse, reported};
use crate::support::packets::{Flow, Format, Link};
use crate::support::seeded;

#[test]
fn every_format_and_link_type_gives_the_same_reports() {
    let Traffic { packets, shares, .. } = busy_pool();
    let usual = rehearse(packets);
    assert_eq!((&reported(&usual), usual.standing.coverage), (shares, Some(1.0)));
    assert_eq!((usual.counts.gaps, usual.counts.lines_unparsed), (0, 0));
    for link in Link::ALL {
        for variant in 0..8 {
            let [is_pcapng, is_big_endian, has_nanoseconds] =
                [1, 2, 4].map(|bit| variant & bit > 0);
            let format =
                Format { link, is_pcapng, is_big_endian, has_nanoseconds, ..Format::USUAL };
            assert_eq!(read(&format.write(packets)).reports, usual.reports, "{format:?}");
        }
    }
}

#[test]
fn one_capture_may_follow_another_and_come_a_byte_at_a_time() {
    struct Trickle<'a>(&'a [u8]);
    impl Read for Trickle<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
            self.0.read(&mut buffer[..1])
        }
    }
    let Traffic { packets, shares, .. } = busy_pool();
    let next_generation = Format { is_pcapng: true, link: Link::Cooked2, ..Format::USUAL };
    let formats = [Format::USUAL, Format::USUAL, next_generation, next_generation, Format::USUAL];
    let parts = packets.chunks(packets.len().div_ceil(formats.len())).zip(formats);
    let joined: Vec<u8> = parts.flat_map(|(part, format)| format.write(part)).collect();
    let dry_run = dry_run(|_| {});
    dry_run.read_from(Trickle(&joined)).unwrap();
    assert_eq!(&reported(&dry_run.finish()), shares);
}

#[test]
fn a_capture_that_was_cut_off_gives_what_it_has() {
    let Traffic { packets, shares, .. } = busy_pool();
    for is_pcapng in [false, true] {
        let capture = Format { is_pcapng, ..Format::USUAL }.write(packets);
        assert_eq!(&reported(&read(&capture[..capture.len() - 9])), shares);
    }
}

#[test]
fn a_short_snapshot_length_counts_as_packet_loss() {
    let found = read(&Format { snap_len: 256, ..Format::USUAL }.write(&busy_pool().packets));
    assert!(found.counts.packets_truncated > 0 && found.counts.shares == 0);
    assert!(found.counts.gaps > 0);
    assert_eq!(found.counts.shares_missed["packet_loss"], busy_pool().shares.len() as u64);
}

#[test]
fn what_is_no_capture_is_refused_with_its_cause() {
    let header = Format::USUAL.header();
    let radio = [&header[..20], &[105, 0, 0, 0]].concat();
    let huge = [&header[..], &[0; 8], &[0xff; 8]].concat();
    let mut uneven = Format { is_pcapng: true, ..Format::USUAL }.header();
    *uneven.last_mut().unwrap() = 1;
    for (input, cause) in [
        (&b""[..], "is empty"),
        (b"12:00:00.000000 IP 192.0.2.7.50000 > 192.0.2.1.3333: Flags [S]\n", "`-U -w -`"),
        (&header[..10], "neither pcap nor pcapng"),
        (&[0x1f, 0x8b, 8, 0, 0, 0, 0, 0], "compressed"),
        (&radio, "link type 105"),
        (&huge, "at byte 24: a record is over 1 MiB"),
        (&uneven, "at byte 68: a pcapng block is not valid"),
    ] {
        let error = dry_run(|_| {}).read_from(input).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn no_damage_panics_or_gives_a_wrong_header(
        is_pcapng: bool,
        link in select(&Link::ALL[..]),
        edits in prop::collection::vec((any::<Index>(), any::<bool>(), any::<u8>()), 1..8),
    ) {
        let Traffic { packets, shares, .. } = busy_pool();
        let mut capture = Format { link, is_pcapng, ..Format::USUAL }.write(&packets[..100]);
        for (place, is_early, byte) in edits {
            let at = place.index(if is_early { 400 } else { capture.len() });
            capture[at] = byte;
        }
        let dry_run = dry_run(|_| {});
        _ = dry_run.read_from(&capture[..]);
        // A damaged difficulty can be so low that any hash meets it, which is then no weak share.
        let found = dry_run.finish();
        let headers = found.reports.iter().flat_map(|report| report.headers());
        prop_assert!(in_hex(headers.filter(|one| Network::REGTEST.is_weak(one))).is_subset(shares));
    }
}

#[test]
fn this_machines_own_shares_at_another_pool_are_left_out() {
    let mut traffic = Traffic::default();
    let own = traffic.join();
    traffic.mine(&[own], 3);
    let (mut packets, shares) = traffic.take();
    // With its port under the pool's, the packets that leave are the miner's.
    let ends = ["192.0.2.1:1025", "203.0.113.9:3333"].map(|end| end.parse().unwrap());
    let outward = traffic.join_as(Flow { ends, next: [0; 2] }, &[]);
    traffic.mine(&[outward], 3);
    packets.extend(traffic.take().0);
    for link in [Link::Cooked, Link::Cooked2] {
        let found = read(&Format { link, ..Format::USUAL }.write(&packets));
        assert_eq!((&reported(&found), found.standing.coverage), (&shares, Some(1.0)));
    }
}
