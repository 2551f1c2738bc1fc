//! The connections that a capture follows: which one a segment belongs to, when one is forgotten,
//! and what all of them may cost.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use hashbeat_verifier::Work;

use super::connection::{Connection, Findings, Sight};
use super::other_pools::OwnAddresses;
use super::reassembly::{self, Sequences};
use super::saved::{Ends, SavedConnection};
use super::segment::Segment;
use crate::capture_metrics::{CaptureMetrics, Miss};
use crate::ingest::stratum::Side;

/// Pools send a job at least once a minute.
const IDLE_LIMIT: Duration = Duration::from_secs(900);
/// For a connection that has closed, or on which no miner has spoken, such as a port scan's.
const SHORT_IDLE_LIMIT: Duration = Duration::from_secs(10);
const SWEEP_PERIOD: Duration = Duration::from_secs(5);
/// What all connections may hold in segments and unfinished lines, beyond `SMALL_BUFFER` each.
const MAX_BUFFERED: usize = 256 << 20;
const SMALL_BUFFER: usize = 4096;

pub(super) struct Table {
    /// In ascending order.
    ports: Vec<u16>,
    max_connections: usize,
    connections: HashMap<Ends, Box<Connection>>,
    /// Those of an earlier run that have sent nothing yet.
    saved: HashMap<Ends, SavedConnection>,
    own_addresses: OwnAddresses,
    load: Load,
    next_sweep: Duration,
}

/// Sums over the connections.
#[derive(Default)]
struct Load {
    buffered: usize,
    waiting: usize,
    /// Earliest first.
    alarms: VecDeque<(Duration, Ends)>,
}

impl Load {
    fn add(
        &mut self,
        ends: Ends,
        connection: &mut Connection,
        now: Duration,
        found: &mut Findings,
    ) {
        let buffered = connection.buffered();
        if buffered > SMALL_BUFFER && self.buffered + buffered > MAX_BUFFERED {
            connection.shed(found);
        }
        self.buffered += connection.buffered();
        self.waiting += usize::from(connection.tcp.is_waiting());
        self.alarms.extend(connection.tcp.set_alarm(now).map(|due| (due, ends)));
    }

    fn remove(&mut self, connection: &Connection) {
        self.buffered -= connection.buffered();
        self.waiting -= usize::from(connection.tcp.is_waiting());
    }
}

impl Table {
    pub(super) fn new(
        ports: &[u16],
        max_connections: usize,
        saved: Vec<(Ends, SavedConnection)>,
    ) -> Self {
        let mut ports = ports.to_vec();
        ports.sort_unstable();
        Self {
            ports,
            max_connections,
            connections: HashMap::new(),
            saved: saved.into_iter().take(max_connections).collect(),
            own_addresses: OwnAddresses::default(),
            load: Load::default(),
            next_sweep: SWEEP_PERIOD,
        }
    }

    /// Returns the segment's connection and sender, if one of its ends is a captured port.
    pub(super) fn place(&self, segment: &Segment<'_>) -> Option<(Ends, Side)> {
        let to_pool = (Ends { miner: segment.from, pool: segment.to }, Side::Miner);
        let from_pool = (Ends { miner: segment.to, pool: segment.from }, Side::Pool);
        let is_captured = |port| self.ports.binary_search(&port).is_ok();
        match (is_captured(segment.to.port()), is_captured(segment.from.port())) {
            (false, false) => None,
            (true, false) => Some(to_pool),
            (false, true) => Some(from_pool),
            // The miner's own port happens to be one of ours, and only a handshake can tell.
            (true, true) if segment.is_syn && segment.ack.is_some() => Some(from_pool),
            (true, true) => [to_pool, from_pool].into_iter().find(|(ends, _)| {
                self.connections.contains_key(ends) || self.saved.contains_key(ends)
            }),
        }
    }

    pub(super) fn take(
        &mut self,
        (ends, side): (Ends, Side),
        segment: &Segment<'_>,
        now: Duration,
        found: &mut Findings,
        metrics: &CaptureMetrics,
    ) {
        if segment.is_syn {
            // Only the pool's answer shows that a connection was made. It has both numbers.
            if let (Side::Pool, Some(ack)) = (side, segment.ack)
                && !self.is_other_pool((ends, side), segment, metrics)
            {
                self.open(ends, [ack, segment.sequence.wrapping_add(1)], now, found, metrics);
            }
            return;
        }
        match self.change(ends, now, found, |known, found| known.push(side, segment, found)) {
            Some(Ok(())) => return,
            Some(Err(_)) => self.forget(ends, found),
            None => {}
        }
        let Some(ack) = segment.ack.filter(|_| !segment.payload.is_empty() && !segment.is_reset)
        else {
            return;
        };
        if self.is_other_pool((ends, side), segment, metrics) {
            return;
        }
        if self.connections.len() >= self.max_connections {
            found.unseen[Miss::NoRoom as usize] += u64::from(side == Side::Miner);
            return;
        }
        let seen = match side {
            Side::Miner => [segment.sequence, ack],
            Side::Pool => [ack, segment.sequence],
        };
        let saved = self.saved.remove(&ends).filter(|old| reassembly::is_near(old.sequences, seen));
        match saved {
            Some(_) => metrics.connections_resumed.inc(),
            None => metrics.connections_joined_late.inc(),
        };
        let mut connection = Connection::joined(seen, saved);
        _ = connection.push(side, segment, found);
        self.insert(ends, connection, now, found);
    }

    /// Ends the waits that are over, and now and then forgets idle connections.
    pub(super) fn pass_time(&mut self, now: Duration, found: &mut Findings) {
        // The alarms of forgotten connections would pile up in a capture whose time stands still.
        while let Some(&(due, ends)) = self.load.alarms.front()
            && (due <= now || self.load.alarms.len() / 2 > self.max_connections)
        {
            self.load.alarms.pop_front();
            self.change(ends, now, found, |connection, found| connection.wake(due, found));
            if found.batch.is_full() {
                return;
            }
        }
        if now < self.next_sweep {
            return;
        }
        self.next_sweep = now + SWEEP_PERIOD;
        if now > IDLE_LIMIT {
            self.saved = HashMap::new();
        }
        let is_crowded = self.connections.len() > self.max_connections / 2;
        let is_over = |_: &Ends, connection: &mut Box<Connection>| {
            let is_brief = connection.tcp.is_closed() || (is_crowded && !connection.has_miner());
            now - connection.last_seen > if is_brief { SHORT_IDLE_LIMIT } else { IDLE_LIMIT }
        };
        for (_, mut connection) in self.connections.extract_if(is_over) {
            self.load.remove(&connection);
            connection.flush(found);
        }
    }

    /// Reads all that is held back, because the capture has ended.
    pub(super) fn flush(&mut self, found: &mut Findings) {
        // Those that have waited longest come first, as they would have.
        let waiting = std::mem::take(&mut self.load).alarms.into_iter().map(|(_, ends)| ends);
        for ends in waiting {
            self.connections.entry(ends).and_modify(|connection| connection.flush(found));
        }
        self.connections.values_mut().for_each(|connection| connection.flush(found));
    }

    pub(super) fn len(&self) -> usize {
        self.connections.len()
    }

    pub(super) fn is_any_waiting(&self) -> bool {
        self.load.waiting > 0
    }

    /// Counts the open connections, and those of them whose extranonce1 was missed.
    pub(super) fn census(&self) -> (usize, usize) {
        let open = || self.connections.values().filter(|one| !one.tcp.is_closed());
        let unknown = open().filter(|one| one.sight() != Sight::Whole && one.save().is_none());
        (open().count(), unknown.count())
    }

    /// Returns the work of one share from each miner that joined late, as far as that is known.
    pub(super) fn late_work(&self) -> Work {
        let each = self.connections.values().filter_map(|one| one.late_share_work());
        Work::from_hashes(each.map(Work::to_hashes).sum())
    }

    pub(super) fn save(&self) -> Vec<(Ends, SavedConnection)> {
        let open = self.connections.iter().filter(|(_, one)| !one.tcp.is_closed());
        let earlier = self.saved.iter().map(|(ends, saved)| (*ends, saved.clone()));
        open.filter_map(|(ends, one)| Some((*ends, one.save()?))).chain(earlier).collect()
    }

    /// Tells whether a segment that would begin a connection is of one to another pool.
    fn is_other_pool(
        &mut self,
        (ends, side): (Ends, Side),
        segment: &Segment<'_>,
        metrics: &CaptureMetrics,
    ) -> bool {
        let is_other = self.own_addresses.is_other_pool(ends, side, segment.is_outgoing);
        metrics.packets_of_other_pools.inc_by(is_other.into());
        is_other
    }

    fn open(
        &mut self,
        ends: Ends,
        first: Sequences,
        now: Duration,
        found: &mut Findings,
        metrics: &CaptureMetrics,
    ) {
        let take = |known: &mut Connection, found: &mut _| known.take_handshake(first, found);
        if self.change(ends, now, found, take) == Some(true) {
            return;
        }
        self.forget(ends, found);
        self.saved.remove(&ends);
        if self.connections.len() < self.max_connections {
            metrics.connections_opened.inc();
            self.insert(ends, Connection::opened(first), now, found);
        }
    }

    /// Runs `step` on a connection, if there is one, and keeps the sums right.
    fn change<T>(
        &mut self,
        ends: Ends,
        now: Duration,
        found: &mut Findings,
        step: impl FnOnce(&mut Connection, &mut Findings) -> T,
    ) -> Option<T> {
        let connection = self.connections.get_mut(&ends)?;
        self.load.remove(connection);
        let result = step(connection, found);
        connection.last_seen = now;
        self.load.add(ends, connection, now, found);
        Some(result)
    }

    fn insert(&mut self, ends: Ends, mut new: Connection, now: Duration, found: &mut Findings) {
        new.last_seen = now;
        self.load.add(ends, &mut new, now, found);
        self.connections.insert(ends, Box::new(new));
    }

    fn forget(&mut self, ends: Ends, found: &mut Findings) {
        if let Some(mut connection) = self.connections.remove(&ends) {
            self.load.remove(&connection);
            connection.flush(found);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_that_never_end_are_bounded_over_all_connections() {
        let mut table = Table::new(&[3333], 1000, Vec::new());
        let (mut found, metrics) = Default::default();
        // All but 100 KiB is taken already.
        let taken = MAX_BUFFERED - 100 * 1024;
        table.load.buffered = taken;
        for (port, len) in (50_000..).zip([30_000, 30_000, 30_000, 30_000, 3000, 30_000]) {
            let [pool, miner] = [3333, port].map(|port| ([192, 0, 2, 1], port).into());
            let ends = Ends { miner, pool };
            table.open(ends, [0; 2], Duration::ZERO, &mut found, &metrics);
            let segment = Segment {
                from: miner,
                to: pool,
                sequence: 0,
                ack: Some(0),
                is_syn: false,
                is_fin: false,
                is_reset: false,
                is_truncated: false,
                is_outgoing: None,
                payload: &vec![b'{'; len],
            };
            table.take((ends, Side::Miner), &segment, Duration::ZERO, &mut found, &metrics);
        }
        let held: usize = table.connections.values().map(|one| one.buffered()).sum();
        assert_eq!((held, table.load.buffered), (93_000, taken + 93_000));
    }
}
