//! A capture that only shows what it understood and would publish. It needs no key, opens no port
//! and writes nothing. Its reports go by the packets' times, as a live agent's would have.

use std::collections::BTreeSet;
use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use hashbeat_verifier::{Network, Report, SecretKey, Stream, UnixTime};
use parking_lot::Mutex;
use serde::Serialize;
use strum::VariantArray;

use super::clock::LATEST;
use super::container::Frame;
use super::error::CaptureError;
use super::observer::Observer;
use super::saved::Sessions;
use super::segment::Segment;
use super::source::{self, Sink, Source};
use crate::CaptureConfig;
use crate::capture_metrics::{Miss, Standing};
use crate::config::check_interval;
use crate::recorder::Recorder;
use crate::tracker::Tracker;
use crate::warnings::{WRONG_NETWORK, is_on_wrong_network};

/// A dry run keeps this many reports, and counts the rest.
const MAX_REPORTS: usize = 2400;
/// It names so many ports that carry shares and are not captured.
const MAX_OTHER_PORTS: usize = 8;

/// What a dry run found.
#[derive(Debug)]
pub struct Rehearsal {
    /// What was understood.
    pub counts: Counts,
    /// The coverage at the end.
    pub standing: Standing,
    /// Other mistakes in the pool's set-up.
    pub warnings: Vec<String>,
    /// What would be published, under a stand-in key.
    pub reports: Vec<Report>,
    /// How many later reports there were.
    pub reports_left_out: usize,
}

/// The totals of a dry run. Each is also a metric, where it is described.
#[derive(Debug, Serialize)]
#[expect(missing_docs, reason = "the metrics have the same names")]
pub struct Counts {
    pub packets: u64,
    pub packets_ignored: u64,
    pub packets_unreadable: u64,
    pub packets_truncated: u64,
    pub gaps: u64,
    pub connections_opened: u64,
    pub connections_joined_late: u64,
    pub lines_unparsed: u64,
    pub shares: u64,
    pub shares_unknown_job: u64,
    pub shares_above_target: u64,
    pub shares_missed: std::collections::BTreeMap<&'static str, u64>,
}

/// One thread may read while another finishes.
pub struct DryRun {
    config: CaptureConfig,
    state: Mutex<State>,
}

struct State {
    observer: Observer,
    recorder: Arc<Recorder>,
    time: UnixTime,
    reports: Vec<Report>,
    reports_left_out: usize,
    other_ports: BTreeSet<u16>,
}

impl DryRun {
    /// Takes the settings that an agent would.
    ///
    /// # Errors
    /// If one is out of range.
    pub fn new(
        config: CaptureConfig,
        network: Network,
        interval: Duration,
    ) -> Result<Self, &'static str> {
        check_interval(interval)?;
        config.check(network)?;
        let time = UnixTime::default();
        let stream = Stream { key: SecretKey::from_seed([0; 32]).pool_key(), index: 0 };
        let tracker = Tracker::new(network, stream, interval, 0, None);
        let recorder = Arc::new(Recorder::new(tracker, network, false));
        recorder.set_time(time);
        let observer =
            Observer::new(&config, interval, Arc::clone(&recorder), Sessions::default(), time);
        let (reports, other_ports) = Default::default();
        let state = State { observer, recorder, time, reports, reports_left_out: 0, other_ports };
        Ok(Self { config, state: Mutex::new(state) })
    }

    /// Reads the configured source, until it ends or [`Self::finish`] is called.
    ///
    /// # Errors
    /// If it cannot be opened or read. What came before the fault still counts.
    pub fn read(&self) -> Result<(), CaptureError> {
        Source::open(&self.config)?.pour_into(&self.state)
    }

    /// Reads `input` in place of the configured source.
    ///
    /// # Errors
    /// As for [`Self::read`].
    pub fn read_from(&self, input: impl Read) -> Result<(), CaptureError> {
        source::pour(input, Duration::ZERO, &self.state)
    }

    /// Ends the interval in progress, and sums up.
    pub fn finish(&self) -> Rehearsal {
        let mut state = self.state.lock();
        state.observer.finish();
        state.recorder.close();
        state.collect();
        let (reports, reports_left_out) =
            (std::mem::take(&mut state.reports), state.reports_left_out);
        let metrics = &state.recorder.metrics;
        let capture = &metrics.capture;
        let missed = |miss: &Miss| (miss.into(), capture.shares_missed[*miss as usize].get());
        let counts = Counts {
            packets: capture.packets.get(),
            packets_ignored: capture.packets_ignored.get(),
            packets_unreadable: capture.packets_unreadable.get(),
            packets_truncated: capture.packets_truncated.get(),
            gaps: capture.gaps.get(),
            connections_opened: capture.connections_opened.get(),
            connections_joined_late: capture.connections_joined_late.get(),
            lines_unparsed: metrics.lines_unparsed.get(),
            shares: metrics.shares.get(),
            shares_unknown_job: metrics.shares_unknown_job.get(),
            shares_above_target: metrics.shares_above_target.get(),
            shares_missed: Miss::VARIANTS.iter().map(missed).collect(),
        };
        let mut warnings: Vec<_> = metrics.warnings.problems().map(String::from).collect();
        warnings.extend(reports.iter().any(is_on_wrong_network).then(|| WRONG_NETWORK.into()));
        let left_out =
            |port| format!("miners send shares to port {port}; add it to --capture-port");
        warnings.extend(state.other_ports.iter().map(left_out));
        Rehearsal { counts, standing: state.observer.show(), warnings, reports, reports_left_out }
    }
}

impl State {
    /// Ends each interval that is due by `time`, at the moment when it is due.
    fn advance_to(&mut self, time: UnixTime) {
        self.observer.settle();
        while self.time < time {
            let wait = self.recorder.tick().max(Duration::from_millis(1));
            self.time = if self.recorder.is_idle() { time } else { time.min(self.time + wait) };
            self.recorder.set_time(self.time);
            self.collect();
        }
        self.recorder.tick();
    }

    /// Notes the port of a segment that was ignored, if it submits a share.
    fn note_other_port(&mut self, segment: &Segment<'_>) {
        if self.other_ports.len() < MAX_OTHER_PORTS
            && memchr::memmem::find(segment.payload, b"\"mining.submit\"").is_some()
        {
            self.other_ports.insert(segment.to.port());
        }
    }

    fn collect(&mut self) {
        for report in self.recorder.take_finished() {
            if self.reports.len() < MAX_REPORTS {
                self.reports.push(report);
            } else {
                self.reports_left_out += 1;
            }
        }
    }
}

impl Sink for Mutex<State> {
    fn frame(&self, frame: Frame<'_>) {
        let mut state = self.lock();
        if let Some(time) = frame.time.map(|time| time.min(LATEST)).filter(|new| *new > state.time)
        {
            state.advance_to(time);
        }
        if let Some(ignored) = state.observer.frame(frame) {
            state.note_other_port(&ignored);
        }
    }

    fn pause(&self) -> bool {
        let mut state = self.lock();
        state.observer.settle();
        state.collect();
        !state.observer.has_finished()
    }
}
