//! Starting and stopping the parts of an agent.

use std::collections::HashSet;
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use hashbeat_verifier::Supervisor;
use hashbeat_verifier::http::Server;
use hashbeat_verifier::node::feed;
use hashbeat_verifier::node::{self, Archive, Node};
use hashbeat_verifier::{BindError, BlockId, Commitment, Stream, UnixTime};
use tokio::runtime::Handle;
use tokio::sync::{oneshot, watch};
use tokio::task::JoinSet;

use crate::ingest::capture::{Capture, CaptureError};
use crate::ingest::http;
use crate::ingest::proxy::StratumProxy;
use crate::publish::{Outbox, Publisher, peer_identity, report_log};
use crate::recorder::Recorder;
use crate::tracker::{Tail, Tracker, run};
use crate::{Config, Share};

/// How often stopping looks whether the publisher is still getting on.
const STOP_POLL: Duration = Duration::from_secs(1);
/// How long the last report gets to leave, once it is queued.
const LINGER: Duration = Duration::from_millis(200);

/// How long miners wait at an open port for the disk, and then `/health` for the peer key.
const MINERS_PATIENCE: Duration = Duration::from_secs(3);
const PEER_KEY_PATIENCE: Duration = Duration::from_secs(10);

const HUNG_DISK: &str = "the disk does not answer, or did not at the start";
const NO_IDENTITY: &str = "its peer id lasts only for this run; the log says why";

/// Why an agent could not start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// A setting is out of range.
    #[error("{0}")]
    Setting(&'static str),
    /// The data folder is in use, unreadable or another network's.
    #[error("cannot use the data folder {0:?}: {1}")]
    DataDir(PathBuf, io::Error),
    /// The report log cannot be written.
    #[error("cannot write the report log {0:?}: {1}")]
    ReportLog(PathBuf, io::Error),
    /// The Stratum port cannot be opened.
    #[error("cannot listen for miners on {0}: {1}; choose another --stratum-listen address")]
    Stratum(SocketAddr, io::Error),
    /// The HTTP port cannot be opened.
    #[error(transparent)]
    Http(#[from] BindError),
    /// The gossip node cannot start.
    #[error(transparent)]
    Node(#[from] node::StartError),
    /// The system gives no more threads.
    #[error("cannot start a thread: {0}")]
    Thread(io::Error),
    /// The capture cannot start, as when its file or interface cannot be opened.
    #[error(transparent)]
    Capture(#[from] CaptureError),
}

/// A running agent. Dropping it stops it without reporting the interval in progress.
#[derive(Debug)]
pub struct Agent {
    recorder: Arc<Recorder>,
    node: Node,
    capture: Option<Capture>,
    proxy: Option<StratumProxy>,
    server: Option<Server>,
    supervisor: Supervisor,
    relay_supervisor: Supervisor,
    _tasks: JoinSet<()>,
    stop_publisher: watch::Sender<()>,
    publisher_stopped: oneshot::Receiver<()>,
}

impl Agent {
    /// Starts an agent on the current Tokio runtime.
    ///
    /// # Errors
    /// If a setting is out of range, or the data folder or a port cannot be used. An agent with a
    /// Stratum relay needs only its miners' ports: it goes on without the rest, and its health says
    /// what is missing.
    pub async fn start(config: Config) -> Result<Self, StartError> {
        config.check().map_err(StartError::Setting)?;
        let Config { network, key, data_dir, .. } = config;
        let mut setbacks = Setbacks { relays: config.stratum.is_some(), problems: Vec::new() };
        let unusable = |error| StartError::DataDir(data_dir.clone(), error);
        let sockets = config.stratum.as_ref().map(StratumProxy::bind).transpose();
        let sockets = sockets.map_err(|(address, error)| StartError::Stratum(address, error))?;

        // The publisher goes on trying these two, and tells the health route.
        let mut outbox = Outbox::new(&data_dir, network);
        let open_outbox = move || outbox.open().map(|()| outbox);
        let log = config.report_log.clone();
        let open_log = move || log.map_or(Ok(()), |path| report_log::open(&path).map(drop));
        let outbox = setbacks.on_disk(MINERS_PATIENCE, open_outbox).await.and_then(|found| found);
        let outbox = outbox.or_else(|error| {
            // The attempt that hangs may hold the folder's lock, so later ones give another cause.
            let problem = (error.kind() == io::ErrorKind::TimedOut).then_some(HUNG_DISK);
            setbacks.bear(unusable(error), problem).map(|()| Outbox::new(&data_dir, network))
        })?;
        let log = setbacks.on_disk(MINERS_PATIENCE, open_log).await.and_then(|found| found);
        let log_error = config.report_log.clone().zip(log.err());
        let is_log_failing = log_error.is_some();
        if let Some((path, error)) = log_error {
            setbacks.bear(StartError::ReportLog(path, error), None)?;
        }

        let stream = Stream { key: key.pool_key(), index: config.stream };
        let last_stream = outbox.last().map(|last| last.stream);
        if let Some(before) = last_stream.filter(|last| last.key != stream.key && !config.lacks_key)
        {
            tracing::info!("the data folder was last used with another key, {}", before.key);
        }
        let sequence = run::first_sequence(outbox.next_sequence(), UnixTime::now());
        let tail = outbox.last().filter(|last| last.stream == stream).map(Tail::of);
        let tracker = Tracker::new(network, stream, config.interval, sequence, tail);
        let commits = config.commit && !config.lacks_key;
        let recorder = Arc::new(Recorder::new(tracker, network, commits));
        recorder.metrics.log_failing.set(is_log_failing.into());
        if config.lacks_key {
            recorder.withhold();
            setbacks.problems.push("nothing is reported, because the key cannot be read");
        }
        if config.lacks_token {
            let problem =
                "the share input and the metrics are shut, because the token cannot be read";
            setbacks.problems.push(problem);
        }

        let relay_supervisor = Supervisor::default();
        let proxy = config.stratum.zip(sockets).map(|(stratum, sockets)| {
            StratumProxy::serve(sockets, &stratum, &recorder, &relay_supervisor)
                .map_err(|error| StartError::Stratum(stratum.ports[0].0, error))
        });
        let proxy = proxy.transpose()?;

        let has_peers = !config.peers.is_empty();
        let mut gossip = node::Config::new(network);
        (gossip.listen, gossip.peers, gossip.stream) = (config.listen, config.peers, Some(stream));
        // Nobody dials an agent that does not listen, so its peer id need not last.
        if !gossip.listen.is_empty() {
            let (data_dir, last) = (data_dir.clone(), last_stream.map(|last| last.index));
            let find = move || peer_identity::folder(&data_dir, stream.index, last);
            match setbacks.on_disk(PEER_KEY_PATIENCE, find).await.and_then(|found| found) {
                Ok(folder) => gossip.data_dir = Some(folder),
                Err(error) => setbacks.bear(unusable(error), Some(NO_IDENTITY))?,
            }
        }
        let node = start_node(gossip, outbox.archive(), &mut setbacks).await?;

        let supervisor = Supervisor::default();
        let mut tasks = JoinSet::new();
        tasks.spawn(supervisor.clone().follow(node.ended()));

        // Before the share input opens, since a capture withholds reports at first.
        let start = |own| Capture::start(own, config.interval, &data_dir, &recorder, &supervisor);
        let capture = config.capture.as_ref().map(start).transpose()?;
        let mut server = None;
        if let Some(address) = config.http {
            let public =
                http::public(&recorder, &supervisor).merge(feed::routes(network, outbox.archive()));
            let private = http::private(&recorder, network.chain());
            match Server::start(address, public, private, config.token).await {
                Ok(started) => {
                    tasks.spawn(supervisor.clone().follow(started.ended()));
                    server = Some(started);
                }
                Err(error @ BindError::NeedsToken(_)) => return Err(error.into()),
                Err(error) => setbacks.bear(error.into(), None)?,
            }
        }
        *recorder.metrics.start_problems.lock() = setbacks.problems;
        tasks.spawn(supervisor.clone().follow(relay_supervisor.ended()));
        tasks.spawn(supervisor.clone().task("interval timer", cut_on_time(Arc::clone(&recorder))));
        let (stop_publisher, stop) = watch::channel(());
        let publisher = Publisher {
            recorder: Arc::clone(&recorder),
            key,
            outbox,
            node: node.clone(),
            report_log: config.report_log,
            has_peers,
            relays: proxy.is_some(),
            delivery: Default::default(),
            reception: Default::default(),
            logged: HashSet::new(),
        };
        let runtime = Handle::current();
        let publish = move || publisher.run(&runtime, stop);
        let publisher_stopped =
            supervisor.thread("publisher", publish).map_err(StartError::Thread)?;
        Ok(Self {
            recorder,
            node,
            capture,
            proxy,
            server,
            supervisor,
            relay_supervisor,
            _tasks: tasks,
            stop_publisher,
            publisher_stopped,
        })
    }

    /// Records a share. It returns at once, whatever the state of the disk and the network.
    pub fn submit(&self, share: &Share) {
        self.recorder.submit(share);
    }

    /// Records a share from a source that can wait, such as a file. If shares come faster than
    /// their reports are stored, it waits rather than lose one, unless the disk has stopped.
    pub async fn submit_in_turn(&self, share: &Share) {
        self.recorder.submit_in_turn(share).await;
    }

    /// Says that a source of shares has ended. If the agent then stops within a second of the
    /// interval's start, its shares were a saved file's, and none is signed as the lowest.
    pub fn end_input(&self) {
        self.recorder.end_input();
    }

    /// Says that the pool is making a job on `parent`, and returns what its coinbase should hold
    /// in committed mode. The commitment changes with each report.
    ///
    /// A pool that never calls this still reports: a new parent then shows in its first share.
    pub fn begin_job(&self, parent: BlockId) -> Commitment {
        self.recorder.begin_job(parent).0
    }

    /// Returns each place where the Stratum relay listens, in the order of its settings.
    pub fn stratum_addresses(&self) -> &[SocketAddr] {
        self.proxy.as_ref().map_or(&[], StratumProxy::addresses)
    }

    /// Returns where HTTP is served.
    pub fn http_address(&self) -> Option<SocketAddr> {
        self.server.as_ref().map(Server::address)
    }

    /// Returns a view of the gossip connections.
    pub fn gossip(&self) -> watch::Receiver<node::Status> {
        self.node.status()
    }

    /// Resolves with the cause if one of the agent's threads or tasks ends early, as by a panic.
    ///
    /// The other parts go on, so miners are still relayed, but reports may have stopped. Call
    /// [`Agent::stop`], which loses no share, and start a new agent.
    pub fn ended(&self) -> impl Future<Output = String> + Send + use<> {
        self.supervisor.ended()
    }

    /// Like [`Agent::ended`], for the threads of the Stratum relay alone.
    pub fn relay_ended(&self) -> impl Future<Output = String> + Send + use<> {
        self.relay_supervisor.ended()
    }

    /// Resolves when the capture's input has ended, and never if there is no capture. Then call
    /// [`Agent::stop`], which reports what was read.
    ///
    /// # Errors
    /// If the input is damaged, or could not be read.
    pub async fn capture_ended(&self) -> Result<(), Arc<CaptureError>> {
        match &self.capture {
            Some(capture) => capture.ended().await,
            None => std::future::pending().await,
        }
    }

    /// Passes on what miners have sent, reports the interval in progress, and stops. An agent
    /// with no Stratum relay first gives its peers up to a minute to take the reports that wait.
    pub async fn stop(mut self) {
        drop(self.server);
        if let Some(proxy) = self.proxy {
            proxy.stop().await;
        }
        if let Some(capture) = self.capture {
            capture.stop().await;
        }
        self.recorder.close();
        drop(self.stop_publisher);
        while tokio::time::timeout(STOP_POLL, &mut self.publisher_stopped).await.is_err() {
            if self.recorder.is_publisher_stuck() {
                tracing::error!("the disk does not answer, so the last reports are lost");
                break;
            }
        }
        tokio::time::sleep(LINGER).await;
    }
}

/// What failed at the start. Only an agent that relays miners goes on after it.
struct Setbacks {
    relays: bool,
    problems: Vec<&'static str>,
}

impl Setbacks {
    /// Runs a job that a disk can hold up for ever. An agent that relays gives it up in the end.
    async fn on_disk<T: Send + 'static>(
        &self,
        patience: Duration,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> io::Result<T> {
        let (done, result) = oneshot::channel();
        std::thread::Builder::new().name("start".into()).spawn(move || _ = done.send(job()))?;
        let patience = if self.relays { patience } else { Duration::MAX };
        let result = tokio::time::timeout(patience, result).await.ok().and_then(Result::ok);
        result.ok_or_else(|| io::Error::new(io::ErrorKind::TimedOut, "the disk does not answer"))
    }

    /// Notes a failure, with what the health route should say of it for the rest of the run.
    fn bear(&mut self, error: StartError, problem: Option<&'static str>) -> Result<(), StartError> {
        if !self.relays {
            return Err(error);
        }
        tracing::error!("{error}; miners are relayed all the same");
        self.problems.extend(problem);
        Ok(())
    }
}

async fn start_node(
    mut gossip: node::Config,
    archive: Arc<dyn Archive>,
    setbacks: &mut Setbacks,
) -> Result<Node, StartError> {
    loop {
        let (config, archive, runtime) = (gossip.clone(), Arc::clone(&archive), Handle::current());
        let start = Node::start(config, archive, None);
        let started = if gossip.data_dir.is_some() {
            let started =
                setbacks.on_disk(PEER_KEY_PATIENCE, move || runtime.block_on(start)).await;
            started.unwrap_or_else(|error| Err(node::StartError::Identity(error)))
        } else {
            start.await
        };
        let error = match started {
            Ok(node) => return Ok(node),
            Err(error) => error,
        };
        let problem = match error {
            node::StartError::Identity(_) if gossip.data_dir.take().is_some() => NO_IDENTITY,
            node::StartError::Listen { .. } => {
                gossip.listen.clear();
                "it could not listen for peers; the log says why"
            }
            _ => return Err(error.into()),
        };
        setbacks.bear(error.into(), Some(problem))?;
    }
}

async fn cut_on_time(recorder: Arc<Recorder>) {
    let mut cuts = recorder.cuts();
    loop {
        let wait = recorder.tick();
        _ = tokio::time::timeout(wait, cuts.changed()).await;
    }
}
