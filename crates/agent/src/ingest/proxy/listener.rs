//! The listeners, on threads of their own so that gossip and the disk cannot hold up a miner.
//!
//! A connection stays on the thread that it is dealt to, so its messages are recorded in order.

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::task::Poll;
use std::time::Duration;

use hashbeat_verifier::internal::Supervisor;
use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::sync::{oneshot, watch};
use tokio::task::JoinSet;

use super::connection::{self, Port};
use super::handshake::Upstream;
use super::worker::Worker;
use crate::StratumConfig;
use crate::recorder::Recorder;

/// Room for a whole farm to reconnect at once.
const BACKLOG: i32 = 8192;
/// How long stopping waits for the pool's last answers to reach the miners.
const DRAIN: Duration = Duration::from_secs(2);

/// A running proxy. It stops when dropped.
#[derive(Debug)]
pub(crate) struct StratumProxy {
    addresses: Vec<SocketAddr>,
    stop: watch::Sender<()>,
    stopped: oneshot::Receiver<()>,
}

impl StratumProxy {
    /// Fails with the address that could not be served.
    pub(crate) fn start(
        config: &StratumConfig,
        recorder: &Arc<Recorder>,
        supervisor: &Supervisor,
    ) -> Result<Self, (SocketAddr, io::Error)> {
        let bind = |(address, _)| bind(address).map_err(|error| (address, error));
        let sockets = config.ports().map(bind).collect::<Result<_, _>>()?;
        Self::serve(sockets, config, recorder, supervisor).map_err(|error| (config.listen, error))
    }

    fn serve(
        sockets: Vec<std::net::TcpListener>,
        config: &StratumConfig,
        recorder: &Arc<Recorder>,
        supervisor: &Supervisor,
    ) -> io::Result<Self> {
        let (stop, stopping) = watch::channel(());
        let (has_stopped, stopped) = oneshot::channel();
        let (runtime, worker) = new_thread(recorder)?;
        let mut acceptor = Acceptor {
            ports: Vec::new(),
            threads: vec![(runtime.handle().clone(), worker)],
            max_connections: config.max_connections.get(),
            running: watch::Sender::new(()),
        };
        let outcome = acceptor.prepare(sockets, config, &stopping, supervisor);
        // A runtime may not be dropped on another's thread, so even a failure goes to its own.
        let is_ready = outcome.is_ok();
        supervisor.thread("Stratum listener", move || {
            if is_ready {
                runtime.block_on(acceptor.run(stopping));
            }
            _ = has_stopped.send(());
        })?;
        Ok(Self { addresses: outcome?, stop, stopped })
    }

    pub(crate) fn addresses(&self) -> &[SocketAddr] {
        &self.addresses
    }

    pub(crate) async fn stop(self) {
        drop(self.stop);
        _ = self.stopped.await;
    }
}

fn bind(address: SocketAddr) -> io::Result<std::net::TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(cfg!(unix))?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

/// Returns what one more thread needs.
fn new_thread(recorder: &Arc<Recorder>) -> io::Result<(Runtime, Arc<Worker>)> {
    let worker = Arc::new(Worker::new(Arc::clone(recorder)));
    let sleeper = Arc::clone(&worker);
    let mut builder = Builder::new_current_thread();
    Ok((builder.enable_all().on_thread_park(move || sleeper.flush()).build()?, worker))
}

/// Deals new connections to the threads in turn. It runs on the first of them.
struct Acceptor {
    ports: Vec<(TcpListener, Arc<Port>)>,
    threads: Vec<(Handle, Arc<Worker>)>,
    max_connections: usize,
    /// The other threads end when it is dropped.
    running: watch::Sender<()>,
}

impl Acceptor {
    /// Starts the other threads and takes the sockets. Returns their addresses.
    fn prepare(
        &mut self,
        sockets: Vec<std::net::TcpListener>,
        config: &StratumConfig,
        stopping: &watch::Receiver<()>,
        supervisor: &Supervisor,
    ) -> io::Result<Vec<SocketAddr>> {
        let (own, worker) = self.threads[0].clone();
        for _ in 1..config.threads.get() {
            let (runtime, worker) = new_thread(&worker.recorder)?;
            self.threads.push((runtime.handle().clone(), worker));
            let mut running = self.running.subscribe();
            supervisor.thread("Stratum relay", move || _ = runtime.block_on(running.changed()))?;
        }
        let _entered = own.enter();
        let clients = Arc::default();
        let mut addresses = Vec::new();
        for (socket, (_, pool)) in sockets.into_iter().zip(config.ports()) {
            let address = socket.local_addr()?;
            let port = Port {
                upstream: Upstream {
                    address: pool.to_owned(),
                    proxy_in: config.proxy_in,
                    proxy_out: config.proxy_out,
                    is_down: AtomicBool::new(false),
                },
                may_reserve: AtomicBool::new(worker.recorder.commits()),
                clients: Arc::clone(&clients),
                stopping: stopping.clone(),
            };
            self.ports.push((TcpListener::from_std(socket)?, Arc::new(port)));
            addresses.push(address);
            tracing::info!("relaying miners from {address} to {pool}");
        }
        Ok(addresses)
    }

    async fn run(mut self, mut stopping: watch::Receiver<()>) {
        let mut connections = JoinSet::new();
        let recorder = Arc::clone(&self.threads[0].1.recorder);
        loop {
            tokio::select! {
                accepted = accept(&self.ports), if connections.len() < self.max_connections => {
                    match accepted {
                        Ok((miner, port)) => {
                            let (thread, worker) = &self.threads[0];
                            let connection = connection::run(miner, port, Arc::clone(worker));
                            connections.spawn_on(connection, thread);
                            self.threads.rotate_left(1);
                            self.ports.rotate_left(1);
                        }
                        Err(error) => {
                            tracing::warn!(%error, "cannot accept a miner; is the open-file limit too low?");
                            tokio::time::sleep(Duration::from_millis(250)).await;
                        }
                    }
                }
                Some(_) = connections.join_next() => {}
                _ = stopping.changed() => break,
            }
            recorder.metrics.connections.set(connections.len() as i64);
        }
        self.ports.clear();
        let drained = async { while connections.join_next().await.is_some() {} };
        _ = tokio::time::timeout(DRAIN, drained).await;
        connections.shutdown().await;
        self.threads.iter().for_each(|(_, worker)| worker.flush());
    }
}

/// Waits for a miner at any port.
async fn accept(
    ports: &[(TcpListener, Arc<Port>)],
) -> io::Result<(std::net::TcpStream, Arc<Port>)> {
    let (accepted, port) = poll_fn(|context| {
        let ready = ports.iter().find_map(|(listener, port)| match listener.poll_accept(context) {
            Poll::Ready(accepted) => Some((accepted, port)),
            Poll::Pending => None,
        });
        ready.map_or(Poll::Pending, Poll::Ready)
    })
    .await;
    Ok((accepted?.0.into_std()?, Arc::clone(port)))
}
