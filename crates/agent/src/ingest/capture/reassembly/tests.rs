use super::Side::{Miner, Pool};
use super::*;

/// Both directions wrap after two bytes.
const FIRST: u32 = u32::MAX - 1;

/// Writes down the pool's bytes in capitals, and each gap's size in brackets.
struct Rig(Reassembly, String);

fn segment(at: u32, ack: u32, text: &str) -> Segment<'_> {
    let address = "127.0.0.1:1".parse().unwrap();
    Segment {
        from: address,
        to: address,
        sequence: FIRST.wrapping_add(at),
        ack: Some(FIRST.wrapping_add(ack)),
        is_syn: false,
        is_fin: false,
        is_reset: false,
        is_truncated: false,
        is_outgoing: None,
        payload: text.as_bytes(),
    }
}

impl Rig {
    fn opened() -> Self {
        Self(Reassembly::opened([FIRST; 2]), String::new())
    }

    fn with<T>(&mut self, step: impl FnOnce(&mut Reassembly, Take<'_>) -> T) -> T {
        step(&mut self.0, &mut |side, piece| match (side, piece) {
            (Miner, Piece::Bytes(bytes)) => self.1 += str::from_utf8(bytes).unwrap(),
            (Pool, Piece::Bytes(bytes)) => self.1 += &str::from_utf8(bytes).unwrap().to_uppercase(),
            (_, Piece::Gap(lost)) => self.1 += &format!("[{lost}]"),
        })
    }

    fn send(&mut self, side: Side, at: u32, ack: u32, text: &str) -> &str {
        self.with(|tcp, take| tcp.push(side, &segment(at, ack, text), take)).unwrap();
        &self.1
    }

    fn wait(&mut self) -> &str {
        if let Some(due) = self.0.set_alarm(Duration::ZERO) {
            self.with(|tcp, take| tcp.wake(due, take));
        }
        &self.1
    }
}

#[test]
fn repeats_overlaps_and_reordering_give_each_byte_once() {
    let mut rig = Rig::opened();
    assert_eq!(rig.send(Miner, 3, 0, "def"), "");
    assert_eq!(rig.send(Miner, 0, 0, "ab"), "ab");
    assert_eq!(rig.send(Miner, 0, 0, "ab"), "ab");
    assert_eq!(rig.send(Miner, 1, 0, "bcd"), "abcdef");
    assert_eq!(rig.0.held_bytes(), 0);
}

#[test]
fn a_segment_waits_for_what_it_acknowledges() {
    let mut rig = Rig::opened();
    assert_eq!(rig.send(Pool, 3, 5, "ok"), "");
    assert_eq!(rig.send(Miner, 0, 3, "share"), "");
    assert_eq!(rig.send(Pool, 0, 0, "job"), "JOBshareOK");
}

#[test]
fn segments_that_acknowledge_each_other_both_come() {
    let mut rig = Rig::opened();
    rig.send(Miner, 0, 2, "share");
    assert_eq!(rig.send(Pool, 0, 5, "ok"), "OKshare");
}

#[test]
fn a_hole_is_a_gap_only_once_it_is_acknowledged() {
    let mut rig = Rig::opened();
    rig.send(Miner, 4, 0, "ef");
    assert_eq!(rig.wait(), "", "the miner will send it again");
    assert_eq!(rig.send(Pool, 0, 6, ""), "");
    assert_eq!(rig.wait(), "[4]ef");
}

#[test]
fn a_false_acknowledgment_loses_no_byte_and_a_gap_is_counted_once() {
    let mut rig = Rig::opened();
    rig.send(Pool, 0, 1000, "");
    assert_eq!(rig.wait(), "[1000]");
    assert_eq!(rig.send(Miner, 0, 0, "ab"), "[1000]ab");
    assert_eq!(rig.send(Miner, 5, 0, "f"), "[1000]ab[0]f");
}

#[test]
fn a_fin_is_no_gap_and_only_an_exact_reset_closes() {
    let mut rig = Rig::opened();
    let last = Segment { is_fin: true, ..segment(0, 0, "ab") };
    rig.with(|tcp, take| tcp.push(Miner, &last, take)).unwrap();
    rig.send(Pool, 0, 3, "ok");
    assert_eq!(rig.wait(), "abOK");
    for (at, is_closed) in [(9, false), (2, true)] {
        let reset = Segment { is_reset: true, ack: None, ..segment(at, 0, "") };
        rig.with(|tcp, take| tcp.push(Pool, &reset, take)).unwrap();
        assert_eq!(rig.0.is_closed(), is_closed);
    }
}

#[test]
fn a_joined_connection_starts_at_its_earliest_segment() {
    let mut rig = Rig(Reassembly::joined([FIRST.wrapping_add(2), FIRST]), String::new());
    rig.send(Miner, 2, 0, "cd");
    assert_eq!(rig.send(Miner, 0, 0, "ab"), "");
    assert_eq!(rig.wait(), "abcd");
    assert_eq!(rig.with(|tcp, take| tcp.push(Miner, &segment(1 << 30, 0, "x"), take)), Err(Stray));
}

#[test]
fn what_is_held_is_bounded() {
    let mut rig = Rig::opened();
    for at in 1..=10_000 {
        rig.send(Miner, at, 0, "x");
        assert!(rig.0.held_bytes() <= MAX_HELD_BYTES);
    }
    assert_eq!(rig.1, format!("[1]{}", "x".repeat(10_000)));
}
