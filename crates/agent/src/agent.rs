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
use hashbeat_verifier::node::{self, Node};
use hashbeat_verifier::{BindError, BlockId, Commitment, Stream, UnixTime};
use tokio::runtime::Handle;
use tokio::sync::{oneshot, watch};
use tokio::task::JoinSet;

use crate::ingest::capture::{Capture, CaptureError};
use crate::ingest::http;
use crate::ingest::proxy::StratumProxy;
use crate::publish::{Outbox, Publisher, report_log};
use crate::recorder::Recorder;
use crate::tracker::Tracker;
use crate::{Config, Share};

/// How long stopping waits for the disk.
const STOP_TIMEOUT: Duration = Duration::from_secs(5);
/// How long the last report gets to leave, once it is queued.
const LINGER: Duration = Duration::from_millis(200);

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
    _tasks: JoinSet<()>,
    stop_publisher: watch::Sender<()>,
    publisher_stopped: oneshot::Receiver<()>,
}

impl Agent {
    /// Starts an agent on the current Tokio runtime.
    ///
    /// # Errors
    /// If a setting is out of range, or the data folder or a port cannot be used.
    pub async fn start(config: Config) -> Result<Self, StartError> {
        config.check().map_err(StartError::Setting)?;
        let Config { network, key, data_dir, .. } = config;
        let now = UnixTime::now();
        let outbox = Outbox::open(&data_dir, network, now)
            .map_err(|error| StartError::DataDir(data_dir.clone(), error))?;
        if let Some(path) = &config.report_log {
            report_log::open(path).map_err(|error| StartError::ReportLog(path.clone(), error))?;
        }
        let stream = Stream { key: key.pool_key(), index: config.stream };
        if let Some(before) = outbox.last_key().filter(|before| *before != stream.key) {
            tracing::warn!("the data folder was last used with another key, {before}");
        }
        let sequence = outbox.next_sequence();
        let tail = outbox.tail(stream);
        let tracker = Tracker::new(network, stream, config.interval, sequence, tail);
        let recorder = Arc::new(Recorder::new(tracker, network, config.commit));

        let mut gossip = node::Config::new(network);
        gossip.listen = config.listen;
        gossip.peers = config.peers;
        gossip.data_dir = Some(data_dir.clone());
        let node = Node::start(gossip, outbox.archive(), None).await?;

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
            let started = Server::start(address, public, private, config.token).await?;
            tasks.spawn(supervisor.clone().follow(started.ended()));
            server = Some(started);
        }
        let proxy = config.stratum.map(|stratum| {
            StratumProxy::start(&stratum, &recorder, &supervisor)
                .map_err(|(address, error)| StartError::Stratum(address, error))
        });
        let proxy = proxy.transpose()?;

        tasks.spawn(supervisor.clone().task("interval timer", cut_on_time(Arc::clone(&recorder))));
        let (stop_publisher, stop) = watch::channel(());
        let publisher = Publisher {
            recorder: Arc::clone(&recorder),
            key,
            outbox,
            node: node.clone(),
            report_log: config.report_log,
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
            _tasks: tasks,
            stop_publisher,
            publisher_stopped,
        })
    }

    /// Records a share. It returns at once, whatever the state of the disk and the network.
    pub fn submit(&self, share: &Share) {
        self.recorder.submit(share);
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

    /// Passes on what miners have sent, reports the interval in progress, and stops.
    pub async fn stop(self) {
        drop(self.server);
        if let Some(proxy) = self.proxy {
            proxy.stop().await;
        }
        if let Some(capture) = self.capture {
            capture.stop().await;
        }
        self.recorder.close();
        drop(self.stop_publisher);
        _ = tokio::time::timeout(STOP_TIMEOUT, self.publisher_stopped).await;
        tokio::time::sleep(LINGER).await;
    }
}

async fn cut_on_time(recorder: Arc<Recorder>) {
    let mut cuts = recorder.cuts();
    loop {
        let wait = recorder.tick();
        _ = tokio::time::timeout(wait, cuts.changed()).await;
    }
}
