//! One relay thread. In each round it reads all the sockets that are ready, passes all of that on,
//! and only then parses it and hashes the shares together. So no miner waits while another's line
//! is parsed, and the processor keeps each step's code at hand.
//!
//! It polls its sockets itself, which takes about a tenth less CPU than a task for each connection.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbeat_verifier::Supervisor;
use mio::{Events, Interest, Poll, Token, Waker};
use parking_lot::Mutex;
use slab::Slab;
use tokio::sync::oneshot;

use super::connection::{Connection, Context};
use super::orders::{Handle, Orders, Seat};
use crate::ingest::record;
use crate::ingest::stratum::{Batch, Event, Side};
use crate::recorder::Recorder;

/// When one direction ends, the other may still hold a share or its answer. It gets this long.
const LINGER: Duration = Duration::from_secs(10);
/// How much one flow may read in a round.
const CHUNK: usize = 8192;
/// How many events, and how many flows, one round serves.
const ROUND: usize = 128;
/// A round also ends when it has no room for another chunk in this many bytes.
const ROUND_BYTES: usize = 16 * CHUNK;
const ORDERS: Token = Token(usize::MAX);

/// One flow's part in a round.
struct Turn {
    key: usize,
    side: Side,
    /// Where its bytes are in the round's buffer, or `None` if the sender has ended.
    read: Option<Range<usize>>,
}

struct Served {
    connection: Connection,
    is_queued: [bool; 2],
    /// Set once a direction has ended.
    deadline: Option<Instant>,
    _seat: Seat,
}

pub(super) struct Worker {
    poll: Poll,
    orders: Arc<Mutex<Orders>>,
    /// A wake-up is lost if the last of its waker goes before it is seen.
    _waker: Arc<Waker>,
    context: Context,
    served: Slab<Served>,
    /// The flows that have something to do, with their connections, which may have gone.
    queue: VecDeque<(usize, Side)>,
    /// Deadlines in order, with their connections, which may have gone.
    lingering: VecDeque<(Instant, usize)>,
}

impl Worker {
    /// Starts a thread. Also returns what resolves when it has ended.
    pub(super) fn start(
        recorder: Arc<Recorder>,
        supervisor: &Supervisor,
    ) -> io::Result<(Handle, oneshot::Receiver<()>)> {
        let poll = Poll::new()?;
        let waker = Arc::new(Waker::new(poll.registry(), ORDERS)?);
        let handle = Handle { orders: Arc::default(), waker: Arc::clone(&waker) };
        let worker = Self {
            poll,
            orders: Arc::clone(&handle.orders),
            _waker: waker,
            context: Context { recorder, batch: Batch::default(), is_stopping: false },
            served: Slab::new(),
            queue: VecDeque::new(),
            lingering: VecDeque::new(),
        };
        let own = supervisor.clone();
        let ended = supervisor.thread("Stratum relay", move || {
            if let Err(error) = worker.run() {
                own.fail(format!("the Stratum relay cannot wait for its sockets: {error}"));
            }
        })?;
        Ok((handle, ended))
    }

    fn run(mut self) -> io::Result<()> {
        let mut events = Events::with_capacity(ROUND);
        let mut buffer = vec![0; ROUND_BYTES];
        let mut turns = Vec::with_capacity(ROUND);
        let mut is_over = false;
        while !is_over {
            let timeout = self.close_overdue();
            let timeout = if self.queue.is_empty() { timeout } else { Some(Duration::ZERO) };
            match self.poll.poll(&mut events, timeout) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                polled => polled?,
            }
            for event in &events {
                match event.token() {
                    ORDERS => is_over |= self.take_orders(),
                    Token(token) => self.see(token / 2, Side::BOTH[token % 2], event),
                }
            }
            self.read_round(&mut buffer, &mut turns);
            self.finish_round(&buffer, &turns);
            turns.clear();
        }
        Ok(())
    }

    /// Gives a turn to each flow at the head of the queue, while `buffer` has room.
    fn read_round(&mut self, buffer: &mut [u8], turns: &mut Vec<Turn>) {
        let mut start = 0;
        while turns.len() < ROUND
            && let Some(room) = buffer.get_mut(start..start + CHUNK)
            && let Some((key, side)) = self.queue.pop_front()
        {
            // An entry that a closed connection left must not give its key's heir a second turn.
            if let Some(served) = self.served.get_mut(key)
                && std::mem::take(&mut served.is_queued[side as usize])
            {
                let length = served.connection.read(side, room);
                turns.push(Turn { key, side, read: length.map(|length| start..start + length) });
                start += length.unwrap_or(0);
            }
        }
    }

    fn finish_round(&mut self, buffer: &[u8], turns: &[Turn]) {
        let chunks = turns.iter().map(|turn| (turn, turn.read.clone().map(|at| &buffer[at])));
        for (&Turn { key, side, .. }, chunk) in chunks.clone() {
            self.step(key, |connection, context| connection.forward(side, chunk, context));
        }
        for (&Turn { key, side, .. }, chunk) in chunks {
            let chunk = chunk.unwrap_or_default();
            self.step(key, |connection, context| connection.follow(side, chunk, context));
        }
        // Last, since a connection with two turns may close after either.
        for &Turn { key, side, .. } in turns {
            self.settle(key, side);
        }
        self.flush();
    }

    /// Tells whether the thread should end.
    fn take_orders(&mut self) -> bool {
        let orders = std::mem::take(&mut *self.orders.lock());
        self.context.is_stopping |= orders.is_stopping;
        if orders.has_cut || orders.is_stopping {
            for (key, served) in &mut self.served {
                if orders.has_cut && served.connection.see_cut() {
                    served.enqueue(key, Side::Pool, &mut self.queue);
                }
                if orders.is_stopping {
                    served.connection.flows[Side::Miner as usize].wake(false);
                    served.enqueue(key, Side::Miner, &mut self.queue);
                }
            }
        }
        orders.connections.into_iter().for_each(|(connection, seat)| self.serve(connection, seat));
        orders.is_over
    }

    fn serve(&mut self, mut connection: Connection, seat: Seat) {
        let key = self.served.vacant_key();
        for side in [0, 1] {
            let (socket, both) =
                (&mut connection.sockets[side], Interest::READABLE | Interest::WRITABLE);
            if self.poll.registry().register(socket, Token(2 * key + side), both).is_err() {
                self.context.recorder.metrics.connections_failed.inc();
                return;
            }
        }
        connection.flows[Side::Miner as usize].wake(false);
        self.served.insert(Served {
            connection,
            is_queued: [false; 2],
            deadline: None,
            _seat: seat,
        });
        self.step(key, Connection::begin);
        self.settle(key, Side::Miner);
    }

    /// Queues the flows that an event of the socket of `side` lets go on.
    fn see(&mut self, key: usize, side: Side, event: &mio::event::Event) {
        let Some(served) = self.served.get_mut(key) else { return };
        // While a miner does not read, nothing reads the pool's socket to find that it was reset.
        if side == Side::Pool && event.is_error() {
            served.linger(key, &mut self.lingering);
        }
        let is_end_near = event.is_read_closed() || event.is_error();
        if event.is_readable() || is_end_near {
            served.connection.flows[side as usize].wake(is_end_near);
            served.enqueue(key, side, &mut self.queue);
        }
        if served.connection.flows[side.other() as usize].has_backlog() {
            served.enqueue(key, side.other(), &mut self.queue);
        }
    }

    /// Lets a connection `act`. A panic costs one miner its connection, and not all of the thread's.
    fn step(&mut self, key: usize, act: impl FnOnce(&mut Connection, &mut Context)) {
        let Some(Served { connection, .. }) = self.served.get_mut(key) else { return };
        if catch_unwind(AssertUnwindSafe(|| act(connection, &mut self.context))).is_err() {
            self.close(key);
        } else if self.context.batch.is_full() {
            self.flush();
        }
    }

    /// Sees to what a turn of the flow from `side` has left.
    fn settle(&mut self, key: usize, side: Side) {
        let Some(served) = self.served.get_mut(key) else { return };
        let flows = &served.connection.flows;
        if flows.iter().all(|flow| flow.has_ended()) {
            self.close(key);
        } else if flows[side as usize].can_read() {
            served.enqueue(key, side, &mut self.queue);
        } else if !flows[side as usize].is_open() {
            served.linger(key, &mut self.lingering);
        }
    }

    /// Returns how long it is until the next deadline.
    fn close_overdue(&mut self) -> Option<Duration> {
        loop {
            let (deadline, key) = *self.lingering.front()?;
            if self.served.get(key).is_some_and(|served| served.deadline == Some(deadline)) {
                match deadline.checked_duration_since(Instant::now()) {
                    None => self.close(key),
                    left => return left,
                }
            }
            self.lingering.pop_front();
        }
    }

    fn close(&mut self, key: usize) {
        self.flush();
        let mut served = self.served.remove(key);
        // A child process may hold a copy of a socket for a moment, and keep it registered.
        for socket in &mut served.connection.sockets {
            _ = self.poll.registry().deregister(socket);
        }
        // While other miners work, one that does not is its own fault or a port scan.
        let recorder = &self.context.recorder;
        if served.connection.has_miner_spoken && recorder.is_idle() {
            recorder.metrics.warnings.no_job.raise();
        }
    }

    /// Records all that has been read.
    fn flush(&mut self) {
        let Context { recorder, batch, .. } = &mut self.context;
        let record = |could_renew, event| match &event {
            Event::Share(share) => record::share(recorder, share, could_renew),
            other => record::event(recorder, other),
        };
        if !batch.is_empty() && catch_unwind(AssertUnwindSafe(|| batch.drain(record))).is_err() {
            *batch = Batch::default();
        }
    }
}

impl Served {
    fn linger(&mut self, key: usize, lingering: &mut VecDeque<(Instant, usize)>) {
        if self.deadline.is_none() {
            lingering.push_back((*self.deadline.insert(Instant::now() + LINGER), key));
        }
    }

    fn enqueue(&mut self, key: usize, side: Side, queue: &mut VecDeque<(usize, Side)>) {
        if !std::mem::replace(&mut self.is_queued[side as usize], true) {
            queue.push_back((key, side));
        }
    }
}
