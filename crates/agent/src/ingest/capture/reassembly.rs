//! One TCP connection's segments, put back in the order in which its two ends dealt with them.
//!
//! A segment waits for the bytes before it, and for those of the other side that it acknowledges,
//! so a share never comes before its job. Bytes that were acknowledged and still do not come were
//! dropped by the capture and will not be sent again, so they are given up as a gap.

use std::collections::VecDeque;
use std::time::Duration;

use super::segment::Segment;
use crate::ingest::stratum::Side;

/// How long acknowledged bytes may be late, and how long a connection that is joined on the way
/// waits for earlier segments.
pub(super) const PATIENCE: Duration = Duration::from_secs(2);
/// A sequence number further than this from the expected one is another connection's.
const WINDOW: i64 = 1 << 26;
/// What one connection may hold back. With more, it waits no longer.
const MAX_HELD_BYTES: usize = 256 * 1024;
/// What a held segment costs beyond its payload.
const OVERHEAD: usize = 96;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Piece<'a> {
    /// The next bytes that a side sent.
    Bytes(&'a [u8]),
    /// What follows does not continue what came before. So many more bytes are known to be lost.
    Gap(u64),
}

/// A segment that does not belong to the connection.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Stray;

/// The sequence number that each side sends next, the miner's first.
pub(super) type Sequences = [u32; 2];

/// Tells whether a connection that was at `before` can now be at `after`.
pub(super) fn is_near(before: Sequences, after: Sequences) -> bool {
    (0..2).all(|side| locate(before[side].into(), after[side]).is_some())
}

/// Turns a sequence number into a position that does not wrap, if it is near `next`.
fn locate(next: i64, sequence: u32) -> Option<i64> {
    let ahead = i64::from(sequence.wrapping_sub(next as u32) as i32);
    (ahead.abs() < WINDOW).then_some(next + ahead)
}

#[derive(Debug)]
struct Held {
    start: i64,
    /// How much of the other direction its sender had.
    ack: i64,
    bytes: Box<[u8]>,
}

/// The bytes of one side, by position.
#[derive(Debug)]
struct Direction {
    next: i64,
    /// By ascending start.
    held: VecDeque<Held>,
    acked: i64,
    /// Bytes before this are not waited for. They are still taken until later ones come, so a
    /// false acknowledgment loses nothing.
    given_up: i64,
    /// Lost bytes before this have been told of.
    told: i64,
    fin: Option<i64>,
}

impl Direction {
    fn at(sequence: u32) -> Self {
        let next = sequence.into();
        let never = i64::MIN;
        Self { next, held: VecDeque::new(), acked: next, given_up: never, told: never, fin: None }
    }

    /// Hands over what is new in a segment that starts at or before `next`.
    fn deliver(&mut self, start: i64, bytes: &[u8], take: impl FnOnce(Piece<'_>)) {
        if let Some(new @ [_, ..]) = bytes.get((self.next - start) as usize..) {
            self.next += new.len() as i64;
            take(Piece::Bytes(new));
        }
    }

    /// Steps over a FIN, and over bytes that were given up.
    fn skip(&mut self, take: impl FnOnce(Piece<'_>)) {
        self.next += i64::from(self.fin == Some(self.next));
        let resumes = self.held.front().map(|held| held.start);
        let end = self.given_up.min(resumes.unwrap_or(i64::MAX));
        let untold = end.saturating_sub(self.next.max(self.told));
        if untold > 0 || (resumes.is_some() && end > self.next) {
            take(Piece::Gap(untold.max(0) as u64));
            self.told = self.told.max(end);
            if resumes.is_some() {
                self.next = end;
            }
        }
    }

    /// Returns the position up to which nothing more is to come.
    fn reached(&self) -> i64 {
        if self.held.is_empty() { self.next.max(self.given_up) } else { self.next }
    }

    fn ready(&self) -> Option<&Held> {
        self.held.front().filter(|held| held.start <= self.next)
    }
}

#[derive(Debug)]
pub(super) struct Reassembly {
    directions: [Direction; 2],
    /// Whether it is decided where the two directions start.
    has_start: bool,
    /// When to give up, and on what.
    due: Option<(Duration, [i64; 2])>,
    held_bytes: usize,
    is_reset: bool,
}

impl Reassembly {
    /// Follows a connection from its handshake.
    pub(super) fn opened(first: Sequences) -> Self {
        let directions = first.map(Direction::at);
        Self { directions, has_start: true, due: None, held_bytes: 0, is_reset: false }
    }

    /// Follows a connection from some segment on the way.
    pub(super) fn joined(seen: Sequences) -> Self {
        Self { has_start: false, ..Self::opened(seen) }
    }

    /// Takes a handshake that was seen after later segments. Returns whether it was this
    /// connection's, and in time.
    pub(super) fn start_at(&mut self, first: Sequences) -> bool {
        if self.has_start || !is_near(first, self.sequences()) {
            return false;
        }
        for (direction, first) in self.directions.iter_mut().zip(first) {
            direction.next = locate(direction.next, first).unwrap_or(direction.next);
        }
        self.has_start = true;
        true
    }

    pub(super) fn push(
        &mut self,
        side: Side,
        segment: &Segment<'_>,
        take: Take<'_>,
    ) -> Result<(), Stray> {
        let [miner, pool] = &mut self.directions;
        let (own, other) = if side == Side::Miner { (miner, pool) } else { (pool, miner) };
        let start = locate(own.next, segment.sequence).ok_or(Stray)?;
        if segment.is_reset {
            // As in RFC 5961, only the exact number ends a connection.
            self.is_reset |= start == own.next || start == own.acked;
            return Ok(());
        }
        let ack = segment.ack.and_then(|ack| locate(other.next, ack)).ok_or(Stray)?;
        other.acked = other.acked.max(ack);
        let end = start + segment.payload.len() as i64;
        if segment.is_fin && !segment.is_truncated {
            own.fin = Some(end);
        }
        if !self.has_start && end > start {
            own.next = own.next.min(start);
        }
        if end > start.max(own.next) {
            if self.has_start && self.held_bytes == 0 && start <= own.next && ack <= other.reached()
            {
                own.deliver(start, segment.payload, |piece| take(side, piece));
            } else {
                let place = own.held.partition_point(|held| held.start <= start);
                own.held.insert(place, Held { start, ack, bytes: segment.payload.into() });
                self.held_bytes += segment.payload.len() + OVERHEAD;
            }
        }
        if self.held_bytes > MAX_HELD_BYTES {
            self.flush(take);
        } else if self.has_start {
            self.drain(take);
        }
        Ok(())
    }

    /// Begins to wait, if something is late and no wait has begun. Returns when to call
    /// [`Self::wake`].
    pub(super) fn set_alarm(&mut self, now: Duration) -> Option<Duration> {
        if self.due.is_some() || !self.is_waiting() {
            return None;
        }
        self.due = Some((now + PATIENCE, self.directions.each_ref().map(|one| one.acked)));
        Some(now + PATIENCE)
    }

    /// Gives up on what was acknowledged when the alarm was set, if that is long enough ago.
    pub(super) fn wake(&mut self, now: Duration, take: Take<'_>) {
        if let Some((_, acked)) = self.due.take_if(|(due, _)| *due <= now) {
            self.give_up(acked, take);
        }
    }

    /// Waits no longer for anything.
    pub(super) fn flush(&mut self, take: Take<'_>) {
        let last = |one: &Direction| one.acked.max(one.held.back().map_or(one.next, |h| h.start));
        self.give_up(self.directions.each_ref().map(last), take);
    }

    /// Tells whether the start is undecided, or acknowledged bytes have not been handed over.
    pub(super) fn is_waiting(&self) -> bool {
        !self.has_start || self.directions.iter().any(|one| one.acked > one.reached())
    }

    pub(super) fn is_closed(&self) -> bool {
        self.is_reset || self.directions.iter().all(|one| one.fin.is_some())
    }

    pub(super) fn held_bytes(&self) -> usize {
        self.held_bytes
    }

    pub(super) fn sequences(&self) -> Sequences {
        self.directions.each_ref().map(|one| one.reached() as u32)
    }

    fn give_up(&mut self, before: [i64; 2], take: Take<'_>) {
        for (direction, before) in self.directions.iter_mut().zip(before) {
            direction.given_up = direction.given_up.max(before);
        }
        self.has_start = true;
        self.drain(take);
    }

    /// Hands over all that need not wait.
    pub(super) fn drain(&mut self, take: Take<'_>) {
        loop {
            for side in Side::BOTH {
                self.directions[side as usize].skip(|piece| take(side, piece));
            }
            let Some(side) = self.whose_turn() else { return };
            let direction = &mut self.directions[side as usize];
            let Some(held) = direction.held.pop_front() else { return };
            if direction.held.is_empty() {
                direction.held = VecDeque::new();
            }
            self.held_bytes -= held.bytes.len() + OVERHEAD;
            direction.deliver(held.start, &held.bytes, |piece| take(side, piece));
        }
    }

    fn whose_turn(&self) -> Option<Side> {
        let ready = |side: Side| self.directions[side as usize].ready();
        let is_free = |side: &Side| {
            let other = &self.directions[side.other() as usize];
            ready(*side).is_some_and(|held| held.ack <= other.reached())
        };
        // A segment that was sent again can acknowledge its own answer. Then each waits for the
        // other, and a job does no harm by being early.
        let both_wait = || ready(Side::Miner).and(ready(Side::Pool)).map(|_| Side::Pool);
        Side::BOTH.into_iter().find(is_free).or_else(both_wait)
    }
}

/// Takes each side's pieces, in order.
pub(super) type Take<'a> = &'a mut dyn FnMut(Side, Piece<'_>);

#[cfg(test)]
mod tests;
