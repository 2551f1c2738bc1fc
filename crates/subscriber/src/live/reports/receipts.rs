//! What became of each stream's reports, so that a pool can see that it is heard.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use hashbeat_verifier::node::Receipt;
use hashbeat_verifier::{Blame, Network, PoolKey, SignedReport, Stream, UnixTime, VerifyError};

use super::live_runs::LiveRuns;

/// Keys are free, so past this the stream that has gone longest with none accepted is forgotten.
const MAX_STREAMS: usize = 4096;
/// The gate refuses most reports before it checks their signature. So that no flood gains by it,
/// only this many refused ones are checked and noted in a period.
const CHECKS: u32 = 500;
const CHECK_PERIOD: Duration = Duration::from_secs(10);

#[derive(Debug, Default)]
pub(crate) struct StreamRecord {
    /// How many reports were accepted, and refused for each reason.
    pub(crate) outcomes: BTreeMap<&'static str, u64>,
    /// The last to come is last.
    pub(crate) latest: VecDeque<Receipt>,
    /// The highest sequence number so far, and the latest start that was not in the future.
    newest: Option<(u64, UnixTime)>,
    runs: LiveRuns,
    accepted_at: Option<UnixTime>,
    heard_at: UnixTime,
}

#[derive(Debug, Default)]
pub(crate) struct Receipts {
    streams: BTreeMap<Stream, StreamRecord>,
    period_start: UnixTime,
    checks: u32,
}

impl Receipts {
    /// Notes an accepted report, and tells whether it shows two live agents on its stream.
    pub(super) fn accept(&mut self, signed: &SignedReport, now: UnixTime) -> bool {
        let record = self.note(signed, Receipt::ACCEPTED, now);
        record.accepted_at = Some(now);
        record.runs.add(signed.report().sequence, signed.report().interval)
    }

    /// Notes a refusal, unless the report is known already or its key did not sign it.
    pub(super) fn refuse(
        &mut self,
        bytes: &[u8],
        network: Network,
        why: &VerifyError,
        now: UnixTime,
    ) {
        let is_invalid =
            why.blame() == Blame::Sender && !matches!(why, VerifyError::WrongTarget { .. });
        if is_invalid || *why == VerifyError::Duplicate {
            return;
        }
        if !(self.period_start..self.period_start + CHECK_PERIOD).contains(&now) {
            (self.period_start, self.checks) = (now, 0);
        }
        if self.checks < CHECKS {
            self.checks += 1;
            if let Ok(signed) = SignedReport::check(bytes, network) {
                self.note(&signed, why.code(), now);
            }
        }
    }

    fn note(
        &mut self,
        signed: &SignedReport,
        outcome: &'static str,
        now: UnixTime,
    ) -> &mut StreamRecord {
        let report = signed.report();
        if self.streams.len() >= MAX_STREAMS && !self.streams.contains_key(&report.stream) {
            self.make_room();
        }
        let record = self.streams.entry(report.stream).or_default();
        let (id, sequence, start) = (signed.id(), report.sequence, report.interval.start);
        let receipt = Receipt { id, sequence, start, outcome: outcome.into() };
        // Anybody can send a key's old reports again, so the refusal of those is not noted.
        let is_new = record
            .newest
            .is_none_or(|(highest, latest)| sequence > highest || (latest < start && start <= now));
        let (highest, latest) = record.newest.unwrap_or_default();
        record.newest = Some((highest.max(sequence), latest.max(start.min(now))));
        let counts = is_new || outcome == Receipt::ACCEPTED;
        if counts && !record.latest.contains(&receipt) {
            *record.outcomes.entry(outcome).or_default() += 1;
            record.latest.retain(|earlier| earlier.id != id);
            record.latest.push_back(receipt);
            record.latest.drain(..record.latest.len().saturating_sub(Receipt::PER_STREAM));
        }
        record.heard_at = now;
        record
    }

    /// Forgets an eighth at once, so that a flood of fresh keys costs little for each.
    fn make_room(&mut self) {
        let rank = |(stream, record): (&Stream, &StreamRecord)| {
            (record.accepted_at, record.heard_at, *stream)
        };
        let mut ranked: Vec<_> = self.streams.iter().map(rank).collect();
        for (.., stream) in ranked.select_nth_unstable(MAX_STREAMS / 8).0 {
            self.streams.remove(stream);
        }
    }

    pub(crate) fn of_stream(&self, stream: Stream) -> Vec<Receipt> {
        self.streams.get(&stream).into_iter().flat_map(|record| record.latest.clone()).collect()
    }

    pub(crate) fn of_key(&self, key: PoolKey) -> impl Iterator<Item = (&Stream, &StreamRecord)> {
        self.streams.range(Stream { key, index: 0 }..=Stream { key, index: Stream::MAX_INDEX })
    }
}
