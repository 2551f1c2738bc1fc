//! One miner's connection: move the bytes first, then read a copy.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::sync::watch;
use tokio::time::timeout;

use super::clients::Clients;
use super::extranonce::ExtranonceRewriter;
use super::handshake::{self, Failure, Opened, Upstream};
use super::rewriting::{Rewriting, UnreadableJob};
use super::worker::Worker;
use crate::ingest::stratum::{Conversation, Side};
use crate::warnings::Warning;

/// For one side to finish after the other.
const TIMEOUT: Duration = Duration::from_secs(10);
/// A miner that hangs up this soon may have refused what it was told.
const EARLY: Duration = Duration::from_secs(10);
const CHUNK: usize = 2048;

/// What all connections to one port share.
#[derive(Debug)]
pub(super) struct Port {
    pub(super) upstream: Upstream,
    /// Whether new connections reserve room for a commitment.
    pub(super) may_reserve: AtomicBool,
    pub(super) clients: Arc<Clients>,
    pub(super) stopping: watch::Receiver<()>,
}

pub(super) async fn run(miner: std::net::TcpStream, port: Arc<Port>, worker: Arc<Worker>) {
    let Ok(mut miner) = TcpStream::from_std(miner) else { return };
    let recorder = &worker.recorder;
    let metrics = &recorder.metrics;
    // While other miners work, one that does not is its own fault or a port scan.
    let warn_if_idle = |warning: &Warning| {
        if recorder.is_idle() {
            warning.raise();
        }
    };
    // Boxed, so that what setting up needs is freed before the long life of the connection.
    let Opened { mut pool, early, address } =
        match Box::pin(handshake::open(&mut miner, &port.upstream, metrics)).await {
            Ok(opened) => opened,
            Err(failure) => {
                metrics.connections_failed.inc();
                if failure == Failure::NoProxyHeader {
                    warn_if_idle(&metrics.warnings.no_proxy_header);
                }
                return;
            }
        };
    let rewriting = port.may_reserve.load(Ordering::Relaxed).then(|| {
        let rewriter = ExtranonceRewriter::new(Arc::clone(&port.clients), address);
        Box::new(Mutex::new(Rewriting::new(rewriter)))
    });
    let connection = Connection {
        port: &port,
        worker: &worker,
        conversation: Mutex::default(),
        rewriting,
        has_miner_spoken: AtomicBool::new(false),
        has_pool_left: AtomicBool::new(false),
    };
    let (from_miner, to_miner) = miner.split();
    let (from_pool, to_pool) = pool.split();
    let mut up = pin!(connection.miner_to_pool(early, from_miner, to_pool));
    let mut down = pin!(connection.pool_to_miner(from_pool, to_miner));
    // When one direction ends, the other may still hold a share or its answer.
    _ = tokio::select! {
        biased;
        _ = &mut up => timeout(TIMEOUT, down).await,
        _ = &mut down => timeout(TIMEOUT, up).await,
    };
    worker.flush();
    if connection.has_miner_spoken.load(Ordering::Relaxed) {
        warn_if_idle(&metrics.warnings.no_job);
    }
}

/// The two directions run in one task, so the locks are never contended.
struct Connection<'a> {
    port: &'a Port,
    worker: &'a Worker,
    /// Follows the connection as the pool sees it, which committed mode does not change.
    conversation: Mutex<Conversation>,
    /// Without it, bytes are passed on as they come. With it, whole lines are.
    rewriting: Option<Box<Mutex<Rewriting>>>,
    has_miner_spoken: AtomicBool,
    has_pool_left: AtomicBool,
}

impl Connection<'_> {
    async fn miner_to_pool(
        &self,
        mut chunk: Vec<u8>,
        mut from: ReadHalf<'_>,
        mut to: WriteHalf<'_>,
    ) -> io::Result<()> {
        let opened = Instant::now();
        let mut stopping = self.port.stopping.clone();
        let mut stopped = pin!(stopping.changed());
        chunk.reserve_exact(CHUNK);
        loop {
            if !chunk.is_empty() {
                self.has_miner_spoken.store(true, Ordering::Relaxed);
            }
            let (restored, could_renew, is_unfit) = match &self.rewriting {
                None => (None, true, false),
                Some(rewriting) => self.rewrite(rewriting, |rewriting| {
                    let restored = rewriting.for_pool(&chunk, &self.conversation.lock());
                    (
                        Some(restored),
                        rewriting.rewriter.could_renew(),
                        rewriting.rewriter.is_unfit(),
                    )
                }),
            };
            let bytes = restored.as_deref().unwrap_or(&chunk);
            to.write_all(bytes).await?;
            self.worker.read(&mut self.conversation.lock(), Side::Miner, bytes, could_renew);
            if is_unfit {
                break;
            }
            chunk.clear();
            // Reading comes first, so that stopping leaves no share behind in the socket.
            let read = tokio::select! {
                biased;
                read = from.read_buf(&mut chunk) => read.unwrap_or(0),
                _ = &mut stopped => 0,
            };
            if read == 0 {
                break;
            }
        }
        let rest = self.rewriting.as_ref().map(|rewriting| {
            let mut rewriting = rewriting.lock();
            let has_hung_up = !self.has_pool_left.load(Ordering::Relaxed);
            rewriting.rewriter.leave(has_hung_up && opened.elapsed() < EARLY);
            rewriting.rest_for_pool()
        });
        to.write_all(&rest.unwrap_or_default()).await?;
        to.shutdown().await
    }

    async fn pool_to_miner(&self, mut from: ReadHalf<'_>, mut to: WriteHalf<'_>) -> io::Result<()> {
        let mut chunk = Vec::with_capacity(CHUNK);
        let ended = match &self.rewriting {
            Some(rewriting) => Box::pin(self.rewrite_pool(rewriting, chunk, from, &mut to)).await,
            None => loop {
                if from.read_buf(&mut chunk).await.unwrap_or(0) == 0 {
                    break Ok(());
                }
                to.write_all(&chunk).await?;
                self.worker.read(&mut self.conversation.lock(), Side::Pool, &chunk, true);
                chunk.clear();
            },
        };
        self.has_pool_left.store(true, Ordering::Relaxed);
        ended.and(to.shutdown().await)
    }

    /// Passes the pool's lines on with commitments, and the current job again under each new link.
    async fn rewrite_pool(
        &self,
        rewriting: &Mutex<Rewriting>,
        mut chunk: Vec<u8>,
        mut from: ReadHalf<'_>,
        to: &mut WriteHalf<'_>,
    ) -> io::Result<()> {
        let recorder = &self.worker.recorder;
        let tag_for = |parent| recorder.commitment(parent).to_short_bytes();
        let mut cuts = recorder.cuts();
        loop {
            chunk.clear();
            let may_renew = rewriting.lock().may_renew();
            let bytes = tokio::select! {
                biased;
                read = from.read_buf(&mut chunk) => {
                    if read.unwrap_or(0) == 0 {
                        break;
                    }
                    match self.rewrite(rewriting, |rewriting| rewriting.for_miner(&chunk, tag_for)) {
                        Ok(bytes) => bytes,
                        Err(UnreadableJob) => {
                            self.stop_reserving();
                            return Ok(());
                        }
                    }
                },
                Ok(()) = cuts.changed(), if may_renew => {
                    let Some((parent, commitment)) = recorder.current_commitment() else { continue };
                    let tag = commitment.to_short_bytes();
                    rewriting.lock().rewriter.renew(parent, tag).unwrap_or_default()
                }
            };
            to.write_all(&bytes).await?;
            self.worker.read(&mut self.conversation.lock(), Side::Pool, &chunk, true);
        }
        let rest = rewriting.lock().rest_for_miner();
        to.write_all(&rest).await
    }

    /// Runs `step`, and counts the connection if that leaves it without commitments.
    fn rewrite<T>(
        &self,
        rewriting: &Mutex<Rewriting>,
        step: impl FnOnce(&mut Rewriting) -> T,
    ) -> T {
        let mut rewriting = rewriting.lock();
        let was_passing = rewriting.rewriter.is_passing();
        let result = step(&mut rewriting);
        if rewriting.rewriter.is_passing() && !was_passing {
            self.worker.recorder.metrics.connections_without_room.inc();
        }
        result
    }

    fn stop_reserving(&self) {
        if self.port.may_reserve.swap(false, Ordering::Relaxed) {
            tracing::error!(
                "the pool sent a job that cannot be rewritten; miners reconnect and pass through \
                 uncommitted"
            );
        }
    }
}
