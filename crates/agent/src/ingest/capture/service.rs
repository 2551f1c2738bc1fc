//! A running capture. One thread reads packets. Another keeps time and saves the sessions, so that
//! a slow disk loses no packet and a quiet input holds nothing up.

use std::cell::RefCell;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use hashbeat_verifier::{Supervisor, UnixTime};
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};

use super::clock::LATEST;
use super::container::Frame;
use super::error::CaptureError;
use super::observer::Observer;
use super::pace::{Moment, Pace};
use super::saved::{SESSIONS_FILE, Sessions};
use super::segment::Link;
use super::source::{Sink, Source};
use crate::capture_metrics::Standing;
use crate::recorder::{BACKLOG_POLL, Recorder};
use crate::{CaptureConfig, CaptureSource};

const TICK: Duration = Duration::from_millis(100);
/// A new session is saved after this long for each connection, since all are written together.
const SAVE_DELAY: Duration = Duration::from_millis(1);
/// The sessions are saved at least this often, which keeps their sequence numbers fresh.
const LONGEST_SAVE_DELAY: Duration = Duration::from_secs(30);
/// A coverage that swings around its limit is logged no more often than this.
const LOG_PERIOD: Duration = Duration::from_secs(600);
/// Packets that run this far ahead of the time that reading them takes are a recording.
const RECORDING: Duration = Duration::from_secs(60);
/// More packets than this of one moment bear its stamp out.
const MAX_DOUBTED: usize = 64;
/// How long stopping waits for the disk.
const STOP_TIMEOUT: Duration = Duration::from_secs(5);

type End = Option<Result<(), Arc<CaptureError>>>;

/// It stops when dropped.
#[derive(Debug)]
pub(crate) struct Capture {
    end: watch::Receiver<End>,
    stop: mpsc::Sender<()>,
    stopped: oneshot::Receiver<()>,
}

impl Capture {
    pub(crate) fn start(
        config: &CaptureConfig,
        interval: Duration,
        data_dir: &Path,
        recorder: &Arc<Recorder>,
        supervisor: &Supervisor,
    ) -> Result<Self, CaptureError> {
        let source = Source::open(config)?;
        let path = data_dir.join("sessions");
        let saved = SESSIONS_FILE.read(&path).unwrap_or_else(|error| {
            let effect = "miners that are connected count once they reconnect";
            tracing::warn!(%error, ?path, "cannot read the saved sessions, so {effect}");
            None
        });
        let saved: Sessions = saved.unwrap_or_default();
        let ports: Vec<String> = config.ports.iter().map(u16::to_string).collect();
        let (ports, sessions) = (ports.join(", "), saved.connections.len());
        tracing::info!(sessions, "capturing Stratum on port {ports} from {}", config.source);
        let is_recording = config.source.is_recording();

        let observer =
            Observer::new(config, interval, Arc::clone(recorder), saved, UnixTime::now());
        let was_reporting = observer.show().reporting;
        if was_reporting && config.min_coverage > 0.0 {
            tracing::info!("resuming the last run's reports, with no wait for the coverage");
        }
        let observer = Arc::new(Mutex::new(observer));
        let keeper = Keeper {
            observer: Arc::clone(&observer),
            recorder: Arc::clone(recorder),
            path,
            is_recording,
            was_reporting,
            warned: None,
        };
        let (has_ended, end) = watch::channel(None);
        let (stop, stopping) = mpsc::channel();
        let keep = move || keeper.run(&stopping);
        let stopped = supervisor.thread("capture timer", keep).map_err(CaptureError::Thread)?;
        let is_stamped = !matches!(config.source, CaptureSource::Interface(_));
        let pace = is_stamped.then(|| Pace::new(is_recording, recorder.last_end()).into());
        let reader = Reader {
            observer,
            recorder: Arc::clone(recorder),
            started: Instant::now(),
            is_file: is_recording,
            pace,
            doubted: RefCell::default(),
        };
        // Nothing waits for this one to end: a read from a pipe cannot be interrupted.
        let read = move || {
            let end = source.pour_into(&reader);
            reader.settle_doubt(|_| true);
            _ = has_ended.send(Some(end.map_err(Arc::new)));
        };
        supervisor.thread("capture reader", read).map_err(CaptureError::Thread)?;
        Ok(Self { end, stop, stopped })
    }

    /// Resolves when the input has ended or failed.
    pub(crate) async fn ended(&self) -> Result<(), Arc<CaptureError>> {
        let end = self.end.clone().wait_for(Option::is_some).await.ok().and_then(|end| end.clone());
        match end {
            Some(end) => end,
            // The reader has panicked, which the supervisor tells of.
            None => std::future::pending().await,
        }
    }

    /// Records what has been read, and saves the sessions.
    pub(crate) async fn stop(self) {
        drop(self.stop);
        _ = tokio::time::timeout(STOP_TIMEOUT, self.stopped).await;
    }
}

/// Hands the observer each frame, and the recorder its time.
struct Reader {
    observer: Arc<Mutex<Observer>>,
    recorder: Arc<Recorder>,
    started: Instant,
    /// There is none for an interface, whose packets have the time at which they are read.
    pace: Option<RefCell<Pace>>,
    is_file: bool,
    doubted: RefCell<Option<Doubted>>,
}

/// The frames of a moment whose stamp may be wrong.
struct Doubted {
    stamp: UnixTime,
    frames: Vec<(Option<Link>, Vec<u8>)>,
}

impl Reader {
    fn follow(&self, stamp: UnixTime) {
        let see = |pace: &RefCell<Pace>| {
            pace.borrow_mut().see(stamp.min(LATEST), self.started.elapsed(), UnixTime::now())
        };
        let Some(moment) = self.pace.as_ref().and_then(see) else { return };
        let mut observer = self.observer.lock();
        // The shares that wait to be hashed belong to the time before.
        observer.settle();
        observer.is_past = moment == Moment::Past;
        drop(observer);
        match moment {
            Moment::Live(late) => self.recorder.follow_live(late),
            Moment::Recorded(time) => self.recorder.follow_recording(time, self.is_file),
            Moment::Past => {}
        }
        while self.recorder.is_backlogged() {
            std::thread::sleep(BACKLOG_POLL);
        }
    }

    /// Hands on the frames in doubt, at their own time if that `is_true`.
    fn settle_doubt(&self, is_true: impl FnOnce(UnixTime) -> bool) {
        let Some(Doubted { stamp, frames }) = self.doubted.take() else { return };
        let time = is_true(stamp).then_some(stamp);
        time.into_iter().for_each(|stamp| self.follow(stamp));
        for (link, bytes) in &frames {
            self.observer.lock().frame(Frame { link: *link, time, bytes });
        }
    }
}

impl Sink for Reader {
    fn frame(&self, frame: Frame<'_>) {
        if let Some((pace, stamp)) = self.pace.as_ref().zip(frame.time)
            && pace.borrow_mut().is_new(stamp)
        {
            self.settle_doubt(|doubted| Pace::bears_out(stamp, doubted));
            if pace.borrow().doubts(stamp) {
                self.doubted.replace(Some(Doubted { stamp, frames: Vec::new() }));
            } else {
                self.follow(stamp);
            }
        }
        let mut doubted = self.doubted.borrow_mut();
        let Some(Doubted { frames, .. }) = &mut *doubted else {
            self.observer.lock().frame(frame);
            return;
        };
        frames.push((frame.link, frame.bytes.to_vec()));
        if frames.len() > MAX_DOUBTED {
            drop(doubted);
            self.settle_doubt(|_| true);
        }
    }

    fn pause(&self) -> bool {
        let mut observer = self.observer.lock();
        observer.settle();
        !observer.has_finished()
    }
}

struct Keeper {
    observer: Arc<Mutex<Observer>>,
    recorder: Arc<Recorder>,
    path: PathBuf,
    is_recording: bool,
    was_reporting: bool,
    warned: Option<Instant>,
}

impl Keeper {
    fn run(mut self, stopping: &mpsc::Receiver<()>) {
        let [started, mut counted, mut saved] = [Instant::now(); 3];
        while stopping.recv_timeout(TICK) == Err(mpsc::RecvTimeoutError::Timeout) {
            let mut observer = self.observer.lock();
            observer.tick(TICK);
            let standing = observer.show();
            let connections = u32::try_from(observer.connections()).unwrap_or(u32::MAX);
            let delay = (SAVE_DELAY * connections).min(LONGEST_SAVE_DELAY);
            if counted.elapsed() >= delay / 10 {
                observer.count_connections();
                counted = Instant::now();
            }
            let delay = if observer.has_changed() { delay } else { LONGEST_SAVE_DELAY };
            drop(observer);
            self.log(&standing);
            if saved.elapsed() >= delay {
                self.save();
                saved = Instant::now();
            }
        }
        self.observer.lock().finish();
        let standing = self.observer.lock().show();
        match &standing.problem {
            Some(problem) if !standing.reporting => {
                tracing::warn!("nothing was reported: {problem}");
            }
            _ => self.log(&standing),
        }
        // A recording may also come through a pipe.
        self.is_recording |= self.observer.lock().span() > 2 * started.elapsed() + RECORDING;
        self.save();
    }

    fn log(&mut self, standing: &Standing) {
        if standing.reporting && !std::mem::replace(&mut self.was_reporting, true) {
            tracing::info!("the capture sees enough to report");
            self.warned = None;
        }
        if let Some(problem) = standing.problem.as_ref().filter(|_| standing.is_low)
            && self.warned.is_none_or(|warned| warned.elapsed() >= LOG_PERIOD)
        {
            tracing::warn!("{problem}");
            self.warned = Some(Instant::now());
        }
    }

    fn save(&self) {
        let mut sessions = self.observer.lock().save(UnixTime::now());
        if self.is_recording {
            // Its coverage says nothing of what the next run will see.
            sessions.reported_at_ms = 0;
        }
        let written = SESSIONS_FILE.write(&self.path, &sessions);
        let was_failing = self.recorder.metrics.capture.save_failing.set(written.is_err().into());
        if let (Err(error), 0) = (written, was_failing) {
            let effect = "after a restart, miners count once they reconnect";
            tracing::error!(%error, path = ?self.path, "cannot save the sessions, so {effect}");
        }
    }
}
