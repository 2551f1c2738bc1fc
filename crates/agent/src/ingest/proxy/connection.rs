//! One miner's connection: move the bytes first, then read a copy.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use mio::net::TcpStream;

use super::clients::Clients;
use super::extranonce::ExtranonceRewriter;
use super::flow::Flow;
use super::handshake::{Opened, Upstream};
use super::rewriting::{Rewriting, UnreadableJob};
use crate::ingest::stratum::{Batch, Conversation, Side};
use crate::recorder::Recorder;

/// A miner that hangs up this soon may have refused what it was told.
const EARLY: Duration = Duration::from_secs(10);

/// What all connections to one port share.
#[derive(Debug)]
pub(super) struct Port {
    pub(super) upstream: Upstream,
    /// Whether new connections reserve room for a commitment.
    pub(super) may_reserve: AtomicBool,
    pub(super) clients: Arc<Clients>,
}

/// What all connections of one thread share.
#[derive(Debug)]
pub(super) struct Context {
    pub(super) recorder: Arc<Recorder>,
    /// Each item's tag says whether its miner could be given a new link.
    pub(super) batch: Batch<bool>,
    pub(super) is_stopping: bool,
}

#[derive(Debug)]
pub(super) struct Connection {
    /// The socket of each [`Side`], and the flow that comes from it.
    pub(super) sockets: [TcpStream; 2],
    pub(super) flows: [Flow; 2],
    /// Follows the connection as the pool sees it, which committed mode does not change.
    conversation: Conversation,
    /// Without it, bytes are passed on as they come. With it, whole lines are.
    rewriting: Option<Box<Rewriting>>,
    /// Whether the link has changed since the miner was last offered it.
    is_renewal_due: bool,
    pub(super) has_miner_spoken: bool,
    /// What the miner sent with its PROXY header, until it is passed on.
    early: Vec<u8>,
    opened: Instant,
    port: Arc<Port>,
}

impl Connection {
    pub(super) fn new(
        miner: tokio::net::TcpStream,
        Opened { pool, early, address }: Opened,
        port: Arc<Port>,
    ) -> io::Result<Self> {
        let rewriter = || ExtranonceRewriter::new(Arc::clone(&port.clients), address);
        let reserves = port.may_reserve.load(Ordering::Relaxed);
        Ok(Self {
            sockets: [miner.into_std()?, pool.into_std()?].map(TcpStream::from_std),
            flows: Default::default(),
            conversation: Conversation::default(),
            rewriting: reserves.then(|| Box::new(Rewriting::new(rewriter()))),
            is_renewal_due: false,
            has_miner_spoken: false,
            early,
            opened: Instant::now(),
            port,
        })
    }

    /// Passes on what came before the connection was made.
    pub(super) fn begin(&mut self, context: &mut Context) {
        let early = std::mem::take(&mut self.early);
        self.pass_on(Side::Miner, &early, context);
        self.follow(Side::Miner, &early, context);
    }

    /// Notes a new link, and tells whether the miner may have to be sent it.
    pub(super) fn see_cut(&mut self) -> bool {
        self.is_renewal_due = self.rewriting.is_some();
        self.is_renewal_due
    }

    /// Reads what has come from `side`, unless older bytes are still held up. Returns how much,
    /// which may be nothing, or `None` once the sender has ended.
    pub(super) fn read(&mut self, side: Side, buffer: &mut [u8]) -> Option<usize> {
        let flow = &mut self.flows[side as usize];
        flow.catch_up(&self.sockets[side.other() as usize]);
        if flow.can_read() { flow.read(&self.sockets[side as usize], buffer) } else { Some(0) }
    }

    /// Passes on what [`Connection::read`] gave: some bytes, or the sender's end.
    pub(super) fn forward(&mut self, side: Side, chunk: Option<&[u8]>, context: &mut Context) {
        match chunk {
            Some([]) => {}
            Some(chunk) => self.pass_on(side, chunk, context),
            None => self.end(side, context),
        }
        // Reading comes first, so that stopping leaves no share behind in the socket.
        match side {
            _ if !self.flows[side as usize].is_idle() => {}
            Side::Miner if context.is_stopping => self.end(side, context),
            Side::Pool if self.is_renewal_due => self.renew(&context.recorder),
            _ => {}
        }
    }

    /// Parses bytes that were passed on as they came. Rewritten ones are parsed on their way,
    /// since they decide how the next are rewritten.
    pub(super) fn follow(&mut self, side: Side, chunk: &[u8], context: &mut Context) {
        if self.rewriting.is_none() {
            self.conversation.read(side, chunk, true, &mut context.batch);
        }
    }

    fn pass_on(&mut self, side: Side, chunk: &[u8], context: &mut Context) {
        self.has_miner_spoken |= side == Side::Miner && !chunk.is_empty();
        let (flow, to) = (&mut self.flows[side as usize], &self.sockets[side.other() as usize]);
        let Context { recorder, batch, .. } = context;
        let Some(rewriting) = &mut self.rewriting else { return flow.send(to, chunk) };
        let was_passing = rewriting.rewriter.is_passing();
        let tag_for = |parent| recorder.commitment(parent).to_short_bytes();
        let rewritten = match side {
            Side::Miner => Ok(rewriting.for_pool(chunk, &self.conversation)),
            Side::Pool => rewriting.for_miner(chunk, tag_for),
        };
        let rewriter = &rewriting.rewriter;
        if rewriter.is_passing() && !was_passing {
            recorder.metrics.connections_without_room.inc();
        }
        match rewritten {
            Ok(bytes) => {
                flow.send(to, &bytes);
                let at_pool = if side == Side::Miner { &bytes } else { chunk };
                self.conversation.read(side, at_pool, rewriter.could_renew(), batch);
                if side == Side::Miner && rewriter.is_unfit() {
                    self.end(side, context);
                }
            }
            Err(UnreadableJob) => {
                if self.port.may_reserve.swap(false, Ordering::Relaxed) {
                    tracing::error!(
                        "the pool sent a job that cannot be rewritten; miners reconnect and pass \
                         through uncommitted"
                    );
                }
                flow.end(to, &[]);
            }
        }
    }

    /// Sends the current job again under the new link, if the miner should have it.
    fn renew(&mut self, recorder: &Recorder) {
        let Some(rewriting) = self.rewriting.as_mut().filter(|own| own.may_renew()) else { return };
        self.is_renewal_due = false;
        if let Some((parent, commitment)) = recorder.current_commitment()
            && let Some(job) = rewriting.rewriter.renew(parent, commitment.to_short_bytes())
        {
            self.flows[Side::Pool as usize].send(&self.sockets[Side::Miner as usize], &job);
        }
    }

    /// Reads no more from `side`.
    fn end(&mut self, side: Side, context: &Context) {
        let is_first = self.flows[side.other() as usize].is_open() && !context.is_stopping;
        let rest = match (&mut self.rewriting, side) {
            (None, _) => Vec::new(),
            (Some(rewriting), Side::Pool) => rewriting.from_pool.take_rest(),
            (Some(rewriting), Side::Miner) => {
                rewriting.rewriter.leave(is_first && self.opened.elapsed() < EARLY);
                rewriting.from_miner.take_rest()
            }
        };
        self.flows[side as usize].end(&self.sockets[side.other() as usize], &rest);
    }
}
