//! One relay thread. In each round it passes on all that is ready, and then hashes those shares
//! together before it sleeps.
//!
//! It polls its sockets itself, which takes about a tenth less CPU than a task for each connection.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbeat_verifier::internal::Supervisor;
use mio::{Events, Interest, Poll, Token, Waker};
use parking_lot::Mutex;
use prometheus_client::metrics::gauge::Gauge;
use slab::Slab;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use super::connection::{Connection, Context};
use crate::ingest::record;
use crate::ingest::stratum::{Batch, Event, Side};
use crate::recorder::Recorder;

/// When one direction ends, the other may still hold a share or its answer. It gets this long.
const LINGER: Duration = Duration::from_secs(10);
const CHUNK: usize = 8192;
/// How many sockets, and how many queued flows, one round serves.
const ROUND: usize = 128;
const ORDERS: Token = Token(usize::MAX);

/// One of the places for a connection, which is counted until it is dropped.
#[derive(Debug)]
pub(super) struct Seat {
    count: Gauge,
    _permit: OwnedSemaphorePermit,
}

impl Seat {
    pub(super) fn new(permit: OwnedSemaphorePermit, count: &Gauge) -> Self {
        count.inc();
        Self { count: count.clone(), _permit: permit }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.count.dec();
    }
}

/// What a thread has been told since it last looked.
#[derive(Debug, Default)]
pub(super) struct Orders {
    pub(super) connections: Vec<(Connection, Seat)>,
    /// There is a new link.
    pub(super) has_cut: bool,
    /// Pass on what miners have sent, and take no more from them.
    pub(super) is_stopping: bool,
    is_over: bool,
}

/// A running thread. It drops its connections and ends when this is dropped.
#[derive(Debug)]
pub(super) struct Handle {
    orders: Arc<Mutex<Orders>>,
    waker: Arc<Waker>,
}

impl Handle {
    /// Also returns what resolves when the thread has ended.
    pub(super) fn start(
        recorder: &Arc<Recorder>,
        supervisor: &Supervisor,
    ) -> io::Result<(Self, oneshot::Receiver<()>)> {
        let poll = Poll::new()?;
        let waker = Arc::new(Waker::new(poll.registry(), ORDERS)?);
        let handle = Self { orders: Arc::default(), waker: Arc::clone(&waker) };
        let recorder = Arc::clone(recorder);
        let worker = Worker {
            poll,
            orders: Arc::clone(&handle.orders),
            _waker: waker,
            context: Context { recorder, batch: Batch::default(), is_stopping: false },
            buffer: vec![0; CHUNK],
            served: Slab::new(),
            queue: VecDeque::new(),
            lingering: VecDeque::new(),
        };
        let (has_ended, ended) = oneshot::channel();
        let own = supervisor.clone();
        supervisor.thread("Stratum relay", move || {
            if let Err(error) = worker.run() {
                own.fail(format!("the Stratum relay cannot wait for its sockets: {error}"));
            }
            _ = has_ended.send(());
        })?;
        Ok((handle, ended))
    }

    pub(super) fn order(&self, give: impl FnOnce(&mut Orders)) {
        give(&mut self.orders.lock());
        _ = self.waker.wake();
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.order(|orders| orders.is_over = true);
    }
}

struct Served {
    connection: Connection,
    is_queued: [bool; 2],
    /// Set once a direction has ended.
    deadline: Option<Instant>,
    _seat: Seat,
}

struct Worker {
    poll: Poll,
    orders: Arc<Mutex<Orders>>,
    /// A wake-up is lost if the last of its waker goes before it is seen.
    _waker: Arc<Waker>,
    context: Context,
    buffer: Vec<u8>,
    served: Slab<Served>,
    /// The flows that have more to do without a further event.
    queue: VecDeque<(usize, Side)>,
    /// Deadlines in order, with their connections, which may have gone.
    lingering: VecDeque<(Instant, usize)>,
}

impl Worker {
    fn run(mut self) -> io::Result<()> {
        let mut events = Events::with_capacity(ROUND);
        let mut is_over = false;
        while !is_over {
            let timeout = self.close_overdue();
            match self.poll.poll(
                &mut events,
                if self.queue.is_empty() { timeout } else { Some(Duration::ZERO) },
            ) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                polled => polled?,
            }
            let mut has_orders = false;
            for event in &events {
                match event.token() {
                    ORDERS => has_orders = true,
                    Token(token) => self.see(token / 2, Side::BOTH[token % 2], event),
                }
            }
            // Afterwards, or a new connection could get the key, and the events, of a closed one.
            is_over = has_orders && self.take_orders();
            for _ in 0..self.queue.len().min(ROUND) {
                if let Some((key, side)) = self.queue.pop_front()
                    && let Some(served) = self.served.get_mut(key)
                {
                    served.is_queued[side as usize] = false;
                    self.pump(key, side);
                }
            }
            self.flush();
        }
        Ok(())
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
        self.step(key, Side::Miner, |connection, _, context| connection.begin(context));
    }

    /// Acts on an event of the socket of `side`.
    fn see(&mut self, key: usize, side: Side, event: &mio::event::Event) {
        let Some(served) = self.served.get_mut(key) else { return };
        // While a miner does not read, nothing reads the pool's socket to find that it was reset.
        if side == Side::Pool && event.is_error() {
            served.linger(key, &mut self.lingering);
        }
        let connection = &mut served.connection;
        let is_backed_up = connection.flows[side.other() as usize].has_backlog();
        let is_end_near = event.is_read_closed() || event.is_error();
        if event.is_readable() || is_end_near {
            connection.flows[side as usize].wake(is_end_near);
            self.pump(key, side);
        }
        if is_backed_up {
            self.pump(key, side.other());
        }
    }

    fn pump(&mut self, key: usize, side: Side) {
        self.step(key, side, |connection, buffer, context| connection.pump(side, buffer, context));
    }

    /// Lets a connection `act` on what comes from `side`, and then sees to what that leaves.
    fn step(
        &mut self,
        key: usize,
        side: Side,
        act: impl FnOnce(&mut Connection, &mut [u8], &mut Context),
    ) {
        let Some(served) = self.served.get_mut(key) else { return };
        // A panic costs one miner its connection, and not all of the thread's.
        let acted = catch_unwind(AssertUnwindSafe(|| {
            act(&mut served.connection, &mut self.buffer, &mut self.context);
        }));
        let flows = &served.connection.flows;
        if acted.is_err() || flows.iter().all(|flow| flow.has_ended()) {
            return self.close(key);
        }
        if flows[side as usize].can_read() {
            served.enqueue(key, side, &mut self.queue);
        } else if !flows[side as usize].is_open() {
            served.linger(key, &mut self.lingering);
        }
        if self.context.batch.is_full() {
            self.flush();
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
        served
            .connection
            .sockets
            .iter_mut()
            .for_each(|socket| _ = self.poll.registry().deregister(socket));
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
