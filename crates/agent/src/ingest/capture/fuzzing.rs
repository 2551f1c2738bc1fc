//! Drives a whole capture with arbitrary bytes, for `cargo fuzz` and a property test.

use std::num::NonZeroUsize;
use std::time::Duration;

use hashbeat_verifier::Network;

use super::dry_run::DryRun;
use crate::{CaptureConfig, CaptureSource};

/// A pcap header for raw IP.
const HEADER: [u8; 24] = *b"\xd4\xc3\xb2\xa1\x02\0\x04\0\0\0\0\0\0\0\0\0\0\0\x04\0\x65\0\0\0";
const PORT: u16 = 3333;

/// Reads `bytes` as a capture file, and again as a script for segments, which gets past the
/// packet headers at once.
pub fn capture(bytes: &[u8]) {
    for input in [bytes, &scripted(bytes)] {
        let mut config = CaptureConfig::new(CaptureSource::StandardInput, [PORT]);
        config.max_connections = NonZeroUsize::MIN.saturating_add(2);
        config.min_coverage = if bytes.len().is_multiple_of(2) { 0.0 } else { 0.9 };
        let dry_run = DryRun::new(config, Network::REGTEST, Duration::from_secs(60))
            .expect("the settings are in range");
        _ = dry_run.read_from(input);
        let found = dry_run.finish();
        let headers = found.reports.iter().flat_map(|report| report.headers()).count();
        assert!(headers as u64 <= found.counts.shares, "each header comes from a share");
        assert!(found.standing.reporting || found.reports.is_empty());
    }
}

/// Each step is five bytes and then its payload: a connection, its side and the seconds that pass;
/// TCP's flags; how far the sequence and acknowledgment numbers are off; and the payload's length.
fn scripted(mut script: &[u8]) -> Vec<u8> {
    let mut capture = HEADER.to_vec();
    let (mut next, mut seconds) = ([[u32::MAX - 100; 2]; 4], 0_u32);
    while let Some(([who, flags, sequence_off, ack_off, len], rest)) = script.split_first_chunk() {
        let (payload, rest) = rest.split_at(rest.len().min(usize::from(*len)));
        script = rest;
        let (connection, side) = (usize::from(who & 3), usize::from(who >> 2 & 1));
        seconds = seconds.wrapping_add(u32::from(who >> 3).saturating_sub(16));
        let moved = |number: u32, off: u8| {
            number.wrapping_add_signed(i32::from(off as i8).pow(3) * i32::from(off as i8).abs())
        };
        let next = &mut next[connection];
        let numbers = [moved(next[side], *sequence_off), moved(next[1 - side], *ack_off)];
        next[side] = next[side].wrapping_add(payload.len() as u32 + u32::from(flags & 3 != 0));
        let mut ports = [PORT + connection as u16, PORT];
        ports.rotate_left(side);
        let size = 40 + payload.len() as u32;
        capture.extend([seconds, 0, size, size].map(u32::to_le_bytes).as_flattened());
        let hosts = [1 + side as u32, 2 - side as u32];
        let ip = [0x4500_0000 | size, 0, 0x4006_0000, hosts[0], hosts[1]];
        capture.extend(ip.map(u32::to_be_bytes).as_flattened());
        capture.extend(ports.map(u16::to_be_bytes).as_flattened());
        capture.extend(numbers.map(u32::to_be_bytes).as_flattened());
        capture.extend([0x50, *flags, 0, 0, 0, 0, 0, 0]);
        capture.extend(payload);
    }
    capture
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::select;

    const LINES: [&str; 6] = [
        "",
        "{\"id\":2,\"result\":[[],\"abcd\",4]}\n{\"method\":\"mining.set_difficulty\",\"params\":[1e-12]}\n",
        "{\"method\":\"mining.notify\",\"params\":[\"j\",\"0000000000000000000000000000000000000000000000000000000000000000\",\"aa\",\"bb\",[],\"20000000\",\"1d00ffff\",\"00000000\",true]}\n",
        "{\"id\":3,\"method\":\"mining.submit\",\"params\":[\"w\",\"j\",\"00112233\",\"00000001\",\"00000002\"]}\n",
        "PROXY TCP4 ",
        "{\"id\":",
    ];

    fn step() -> impl Strategy<Value = Vec<u8>> {
        let flags = prop_oneof![8 => Just(0x10), 1 => Just(0x12), 1 => any::<u8>()];
        let off = || prop_oneof![6 => Just(0), 1 => 250..=255_u8, 1 => 1..6_u8, 1 => any::<u8>()];
        (any::<u8>(), flags, off(), off(), select(&LINES[..])).prop_map(
            |(who, flags, a, b, line)| {
                [&[who, flags, a, b, line.len() as u8], line.as_bytes()].concat()
            },
        )
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 1500,
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            ..Default::default()
        })]

        #[test]
        fn no_segments_panic(steps in prop::collection::vec(step(), 0..120)) {
            super::capture(&steps.concat());
        }
    }
}
