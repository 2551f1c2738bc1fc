//! The listeners, which open each miner's way to the pool and deal it to a relay thread.
//!
//! They have a thread of their own, so that gossip and the disk cannot hold up a miner.

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::task::Poll;
use std::time::Duration;

use hashbeat_verifier::Supervisor;
use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Builder;
use tokio::sync::{Semaphore, oneshot, watch};
use tokio::task::JoinSet;

use super::connection::{Connection, Port};
use super::handshake::{self, Failure, Upstream};
use super::orders::{Handle, Seat};
use super::worker::Worker;
use crate::StratumConfig;
use crate::recorder::Recorder;

/// Room for a whole farm to reconnect at once.
const BACKLOG: i32 = 8192;
/// How long stopping waits for the pool's last answers to reach the miners.
const DRAIN: Duration = Duration::from_secs(2);
/// More than any machine holds, and few enough for a semaphore.
const MAX_SEATS: u32 = 1 << 28;
/// Files that miners may not take, so that reports, peers and HTTP have some. A low limit keeps a
/// quarter.
const RESERVED_FILES: u64 = 1024;

/// A running proxy. It stops when dropped.
#[derive(Debug)]
pub(crate) struct StratumProxy {
    addresses: Vec<SocketAddr>,
    stop: watch::Sender<()>,
    /// One for each relay thread.
    stopped: Vec<oneshot::Receiver<()>>,
}

impl StratumProxy {
    /// Opens the miners' ports. Whoever connects waits there until they are served.
    ///
    /// Fails with the address that could not be opened.
    pub(crate) fn bind(
        config: &StratumConfig,
    ) -> Result<Vec<std::net::TcpListener>, (SocketAddr, io::Error)> {
        let bind = |&(address, _): &_| bind(address).map_err(|error| (address, error));
        config.ports.iter().map(bind).collect()
    }

    pub(crate) fn serve(
        sockets: Vec<std::net::TcpListener>,
        config: &StratumConfig,
        recorder: &Arc<Recorder>,
        supervisor: &Supervisor,
    ) -> io::Result<Self> {
        let addresses =
            sockets.iter().map(|own| own.local_addr()).collect::<io::Result<Vec<_>>>()?;
        let threads =
            (0..config.threads.get()).map(|_| Worker::start(Arc::clone(recorder), supervisor));
        let (threads, stopped): (Vec<_>, Vec<_>) = threads.collect::<io::Result<_>>()?;
        let clients = Arc::default();
        let port = |(_, pool): &(_, String)| {
            let (proxy_in, proxy_out) = (config.proxy_in, config.proxy_out);
            let is_down = AtomicBool::new(false);
            Arc::new(Port {
                upstream: Upstream { address: pool.clone(), proxy_in, proxy_out, is_down },
                may_reserve: AtomicBool::new(recorder.commits),
                clients: Arc::clone(&clients),
            })
        };

        let runtime = Builder::new_current_thread().enable_all().build()?;
        let listeners = {
            let _entered = runtime.enter();
            sockets.into_iter().map(TcpListener::from_std).collect::<io::Result<Vec<_>>>()
        };
        let listeners = match listeners {
            Ok(listeners) => listeners,
            Err(error) => {
                runtime.shutdown_background();
                return Err(error);
            }
        };
        let acceptor = Acceptor {
            ports: listeners.into_iter().zip(config.ports.iter().map(port)).collect(),
            threads: threads.into_iter().map(Arc::new).collect(),
            seats: seats(config),
            recorder: Arc::clone(recorder),
        };
        for (address, (_, pool)) in addresses.iter().zip(&config.ports) {
            tracing::info!("relaying miners from {address} to {pool}");
        }
        let (stop, stopping) = watch::channel(());
        supervisor.thread("Stratum listener", move || runtime.block_on(acceptor.run(stopping)))?;
        Ok(Self { addresses, stop, stopped })
    }

    pub(crate) fn addresses(&self) -> &[SocketAddr] {
        &self.addresses
    }

    pub(crate) async fn stop(self) {
        drop(self.stop);
        for thread in self.stopped {
            _ = thread.await;
        }
    }
}

/// Returns how many miners may be connected. Each takes two files.
fn seats(config: &StratumConfig) -> u32 {
    #[cfg(unix)]
    let limit = rlimit::Resource::NOFILE.get_soft().unwrap_or(u64::MAX);
    #[cfg(not(unix))]
    let limit = u64::MAX;
    let own = 2 * config.threads.get() + config.ports.len();
    let room = (limit - RESERVED_FILES.min(limit / 4)).saturating_sub(own as u64) / 2;
    let wanted = config.max_connections.get() as u64;
    if room < wanted {
        tracing::info!("the limit of {limit} open files leaves room for {room} miners");
    }
    room.min(wanted).clamp(1, MAX_SEATS.into()) as u32
}

/// Returns a file to close when none is left, so that a miner can be accepted and hung up on.
fn spare_file() -> Option<Socket> {
    Socket::new(Domain::IPV4, Type::STREAM, None).ok()
}

fn bind(address: SocketAddr) -> io::Result<std::net::TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(cfg!(unix))?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

struct Acceptor {
    /// Both are rotated, so that each port and each thread has its turn.
    ports: Vec<(TcpListener, Arc<Port>)>,
    threads: Vec<Arc<Handle>>,
    seats: u32,
    recorder: Arc<Recorder>,
}

impl Acceptor {
    async fn run(mut self, mut stopping: watch::Receiver<()>) {
        let seats = Arc::new(Semaphore::new(self.seats as usize));
        let mut openings = JoinSet::new();
        let mut cuts = self.recorder.cuts();
        let mut spare = spare_file();
        loop {
            tokio::select! {
                accepted = self.accept() => match accepted {
                    Ok((miner, port)) => {
                        self.ports.rotate_left(1);
                        let Ok(permit) = Arc::clone(&seats).try_acquire_owned() else {
                            self.recorder.metrics.warnings.relay_full.raise();
                            continue;
                        };
                        let seat = Seat::new(permit, &self.recorder.metrics.connections);
                        let (thread, recorder) = (Arc::clone(&self.threads[0]), Arc::clone(&self.recorder));
                        openings.spawn(open(miner, port, seat, thread, recorder));
                        self.threads.rotate_left(1);
                    }
                    Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                    Err(_) => {
                        drop(spare);
                        self.turn_away().await;
                        spare = spare_file();
                    }
                },
                Ok(()) = cuts.changed(), if self.recorder.commits => {
                    self.threads.iter().for_each(|thread| thread.order(|orders| orders.has_cut = true));
                }
                Some(_) = openings.join_next() => {}
                _ = stopping.changed() => break,
            }
        }
        self.ports.clear();
        self.threads.iter().for_each(|thread| thread.order(|orders| orders.is_stopping = true));
        _ = tokio::time::timeout(DRAIN, seats.acquire_many(self.seats)).await;
        openings.shutdown().await;
    }

    /// Hangs up on the miner that could not be accepted, most likely for lack of a file.
    async fn turn_away(&self) {
        // A miner that has left by now leaves nobody to accept.
        match tokio::time::timeout(Duration::ZERO, self.accept()).await {
            Ok(Ok(_)) => self.recorder.metrics.warnings.relay_full.raise(),
            Ok(Err(_)) => {
                self.recorder.metrics.warnings.relay_full.raise();
                tokio::time::sleep(Duration::from_millis(250)).await;
            }
            Err(_) => {}
        }
    }

    /// Waits for a miner at any port.
    async fn accept(&self) -> io::Result<(TcpStream, Arc<Port>)> {
        let (accepted, port) = poll_fn(|context| {
            let mut polled = self.ports.iter().map(|(listener, port)| {
                listener.poll_accept(context).map(|accepted| (accepted, port))
            });
            polled.find(Poll::is_ready).unwrap_or(Poll::Pending)
        })
        .await;
        Ok((accepted?.0, Arc::clone(port)))
    }
}

async fn open(
    mut miner: TcpStream,
    port: Arc<Port>,
    seat: Seat,
    thread: Arc<Handle>,
    recorder: Arc<Recorder>,
) {
    let metrics = &recorder.metrics;
    let failure = match handshake::open(&mut miner, &port.upstream, metrics).await {
        Ok(opened) => match Connection::new(miner, opened, port) {
            Ok(connection) => {
                return thread.order(|orders| orders.connections.push((connection, seat)));
            }
            Err(error) => error.into(),
        },
        Err(failure) => failure,
    };
    metrics.connections_failed.inc();
    // While other miners work, one that does not is its own fault or a port scan.
    if failure == Failure::NoProxyHeader && recorder.is_idle() {
        metrics.warnings.no_proxy_header.raise();
    }
}
