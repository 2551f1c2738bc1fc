//! One miner's connection: move the bytes first, then read a copy.

use std::io::{self, ErrorKind};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::sync::watch;
use tokio::time::timeout;

use super::extranonce::{ExtranonceRewriter, UnreadableJob};
use super::handshake;
use crate::StratumConfig;
use crate::ingest::stratum::lines::{Lines, Piece};
use crate::ingest::stratum::{LineError, Notice, Session};
use crate::recorder::Recorder;
use crate::warnings::Warning;

/// For the PROXY header and for reaching the pool, and for one side to finish after the other.
const TIMEOUT: Duration = Duration::from_secs(10);
const CHUNK: usize = 2048;

/// What all connections share.
#[derive(Debug)]
pub(super) struct Context {
    pub(super) config: StratumConfig,
    pub(super) recorder: Arc<Recorder>,
    /// Whether new connections reserve room for a commitment.
    pub(super) may_reserve: AtomicBool,
    pub(super) stopping: watch::Receiver<()>,
}

pub(super) async fn run(mut miner: TcpStream, context: Arc<Context>) {
    // Boxed, so that what setting up needs is freed before the long life of the connection.
    let opening = handshake::open(&mut miner, &context.config, &context.recorder.metrics);
    let opened = Box::pin(timeout(TIMEOUT, opening)).await;
    // While other miners work, one that does not is its own fault or a port scan.
    let warn_if_idle = |warning: &Warning| {
        if context.recorder.is_idle() {
            warning.raise();
        }
    };
    let metrics = &context.recorder.metrics;
    let Ok(Ok((mut pool, early))) = opened else {
        metrics.connections_failed.inc();
        if matches!(opened, Ok(Err(error)) if error.kind() == ErrorKind::InvalidData) {
            warn_if_idle(&metrics.warnings.no_proxy_header);
        }
        return;
    };
    let reserves = context.may_reserve.load(Ordering::Relaxed);
    let connection = Connection {
        context: &context,
        session: Mutex::default(),
        rewriter: reserves.then(Mutex::default),
        has_miner_spoken: AtomicBool::new(false),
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
    if connection.has_miner_spoken.load(Ordering::Relaxed) {
        warn_if_idle(&metrics.warnings.no_job);
    }
}

/// The two directions run in one task, so the locks are never contended.
struct Connection<'a> {
    context: &'a Context,
    /// Follows the conversation as the miner sees it.
    session: Mutex<Session>,
    /// Without one, bytes are passed on as they come. With one, whole lines are.
    rewriter: Option<Mutex<ExtranonceRewriter>>,
    has_miner_spoken: AtomicBool,
}

impl Connection<'_> {
    async fn miner_to_pool(
        &self,
        mut chunk: Vec<u8>,
        mut from: ReadHalf<'_>,
        mut to: WriteHalf<'_>,
    ) -> io::Result<()> {
        let mut lines = Lines::default();
        let mut outgoing = Lines::default();
        let mut stopping = self.context.stopping.clone();
        let mut stopped = pin!(stopping.changed());
        chunk.reserve_exact(CHUNK);
        loop {
            match &self.rewriter {
                None => to.write_all(&chunk).await?,
                Some(rewriter) => {
                    let restored = restore(&rewriter.lock(), &mut outgoing, &chunk);
                    to.write_all(&restored).await?;
                }
            }
            lines.feed(&chunk, |piece| self.read_from_miner(&piece));
            chunk.clear();
            // Reading comes first, so that stopping leaves no share behind in the socket.
            let read = tokio::select! {
                biased;
                read = from.read_buf(&mut chunk) => read.unwrap_or(0),
                _ = &mut stopped => 0,
            };
            if read == 0 {
                to.write_all(outgoing.rest()).await?;
                return to.shutdown().await;
            }
        }
    }

    async fn pool_to_miner(&self, mut from: ReadHalf<'_>, mut to: WriteHalf<'_>) -> io::Result<()> {
        let mut lines = Lines::default();
        let mut outgoing = Lines::default();
        let mut chunk = Vec::with_capacity(CHUNK);
        let mut cuts = self.context.recorder.cuts();
        loop {
            chunk.clear();
            let may_renew = self.rewriter.is_some() && !outgoing.is_in_junk();
            let rewritten = tokio::select! {
                biased;
                read = from.read_buf(&mut chunk) => match (read.unwrap_or(0), &self.rewriter) {
                    (0, _) => break,
                    (_, None) => None,
                    (_, Some(rewriter)) => {
                        match self.rewrite(&mut rewriter.lock(), &mut outgoing, &chunk) {
                            Ok(bytes) => Some(bytes),
                            Err(UnreadableJob) => break,
                        }
                    }
                },
                Ok(()) = cuts.changed(), if may_renew => self.renewed_job(),
            };
            let bytes = rewritten.as_deref().unwrap_or(&chunk);
            to.write_all(bytes).await?;
            lines.feed(bytes, |piece| self.read_from_pool(&piece));
        }
        to.write_all(outgoing.rest()).await?;
        to.shutdown().await
    }

    /// Returns what the miner should get for a chunk from the pool.
    fn rewrite(
        &self,
        rewriter: &mut ExtranonceRewriter,
        lines: &mut Lines,
        chunk: &[u8],
    ) -> Result<Vec<u8>, UnreadableJob> {
        let recorder = &self.context.recorder;
        let tag_for = |parent| recorder.commitment(parent).to_short_bytes();
        let was_without_room = rewriter.is_without_room();
        let mut bytes = Vec::new();
        let mut result = Ok(());
        lines.feed(chunk, |piece| {
            let (original, replacement) = match piece {
                Piece::Line(line) => (line, rewriter.for_miner(line, tag_for)),
                Piece::JunkStart(junk) | Piece::Junk(junk) => {
                    (junk, rewriter.pass_unread(junk).map(|()| None))
                }
            };
            match replacement {
                Ok(replacement) => bytes.extend(replacement.as_deref().unwrap_or(original)),
                Err(unreadable) => result = Err(unreadable),
            }
        });
        if rewriter.is_without_room() && !was_without_room {
            recorder.metrics.connections_without_room.inc();
        }
        if result.is_err() && self.context.may_reserve.swap(false, Ordering::Relaxed) {
            tracing::error!(
                "the pool sent a job that cannot be rewritten; miners reconnect and pass through \
                 uncommitted"
            );
        }
        result.map(|()| bytes)
    }

    /// Returns the current job under the new link, if the miner should have it.
    fn renewed_job(&self) -> Option<Vec<u8>> {
        let (parent, commitment) = self.context.recorder.current_commitment()?;
        self.rewriter.as_ref()?.lock().renew(parent, commitment.to_short_bytes())
    }

    fn read_from_miner(&self, piece: &Piece<'_>) {
        self.has_miner_spoken.store(true, Ordering::Relaxed);
        let Some(line) = self.line_in(piece) else { return };
        let recorder = &self.context.recorder;
        match self.session.lock().miner_line(line) {
            Ok(Some(share)) => {
                let is_committed =
                    self.rewriter.as_ref().is_some_and(|room| room.lock().is_reserving());
                let proof = || share.proof();
                recorder.record(&share.header, Some(share.target), is_committed.then_some(&proof));
            }
            Ok(None) => {}
            Err(LineError::Unparsed) => _ = recorder.metrics.lines_unparsed.inc(),
            Err(LineError::UnknownJob) => _ = recorder.metrics.shares_unknown_job.inc(),
            Err(LineError::AboveTarget) => _ = recorder.metrics.shares_above_target.inc(),
        }
    }

    fn read_from_pool(&self, piece: &Piece<'_>) {
        let Some(line) = self.line_in(piece) else { return };
        let recorder = &self.context.recorder;
        match self.session.lock().pool_line(line) {
            Ok(Some(Notice::Job { parent, target })) => recorder.see_job(parent, target),
            Ok(Some(Notice::Reconnect)) => _ = recorder.metrics.reconnects.inc(),
            Ok(None) => {}
            Err(_) => _ = recorder.metrics.lines_unparsed.inc(),
        }
    }

    /// Returns the piece if it is a whole line, and counts it if it starts a line of junk.
    fn line_in<'a>(&self, piece: &Piece<'a>) -> Option<&'a [u8]> {
        match piece {
            Piece::Line(line) => return Some(line),
            Piece::JunkStart(_) => _ = self.context.recorder.metrics.lines_unparsed.inc(),
            Piece::Junk(_) => {}
        }
        None
    }
}

/// Returns what the pool should get for a chunk from the miner.
fn restore(rewriter: &ExtranonceRewriter, lines: &mut Lines, chunk: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    lines.feed(chunk, |piece| match piece {
        Piece::Line(line) => bytes.extend(rewriter.for_pool(line).as_deref().unwrap_or(line)),
        Piece::JunkStart(junk) | Piece::Junk(junk) => bytes.extend(junk),
    });
    bytes
}
