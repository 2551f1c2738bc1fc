//! The listener, on threads of its own so that gossip and the disk cannot hold up a miner.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use hashbeat_verifier::internal::Supervisor;
use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;
use tokio::sync::{oneshot, watch};
use tokio::task::JoinSet;

use super::connection::{self, Context};
use crate::StratumConfig;
use crate::recorder::Recorder;

/// Room for a whole farm to reconnect at once.
const BACKLOG: i32 = 8192;
/// How long stopping waits for the pool's last answers to reach the miners.
const DRAIN: Duration = Duration::from_secs(2);

/// A running proxy. It stops when dropped.
#[derive(Debug)]
pub(crate) struct StratumProxy {
    address: SocketAddr,
    stop: watch::Sender<()>,
    stopped: oneshot::Receiver<()>,
}

impl StratumProxy {
    pub(crate) fn start(
        config: StratumConfig,
        recorder: Arc<Recorder>,
        supervisor: &Supervisor,
    ) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(config.listen), Type::STREAM, None)?;
        socket.set_reuse_address(cfg!(unix))?;
        socket.set_nonblocking(true)?;
        socket.bind(&config.listen.into())?;
        socket.listen(BACKLOG)?;
        let listener = std::net::TcpListener::from(socket);
        let address = listener.local_addr()?;

        let mut builder = match config.threads.get() {
            1 => tokio::runtime::Builder::new_current_thread(),
            _ => tokio::runtime::Builder::new_multi_thread(),
        };
        let runtime = builder.worker_threads(config.threads.get()).enable_all().build()?;
        let listener = {
            let _entered = runtime.enter();
            TcpListener::from_std(listener)?
        };
        tracing::info!("relaying miners from {address} to {}", config.upstream);

        let (stop, stopping) = watch::channel(());
        let (has_stopped, stopped) = oneshot::channel();
        let may_reserve = AtomicBool::new(recorder.commits());
        let context = Context { config, recorder, may_reserve, stopping };
        supervisor.thread("Stratum listener", move || {
            runtime.block_on(accept(listener, Arc::new(context)));
            _ = has_stopped.send(());
        })?;
        Ok(Self { address, stop, stopped })
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.address
    }

    pub(crate) async fn stop(self) {
        drop(self.stop);
        _ = self.stopped.await;
    }
}

async fn accept(listener: TcpListener, context: Arc<Context>) {
    let mut stopping = context.stopping.clone();
    let mut connections = JoinSet::new();
    loop {
        let has_room = connections.len() < context.config.max_connections.get();
        tokio::select! {
            accepted = listener.accept(), if has_room => match accepted {
                Ok((miner, _)) => {
                    connections.spawn(connection::run(miner, Arc::clone(&context)));
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a miner; is the open-file limit too low?");
                    tokio::time::sleep(Duration::from_millis(250)).await;
                }
            },
            Some(_) = connections.join_next() => {}
            _ = stopping.changed() => break,
        }
        context.recorder.metrics.connections.set(connections.len() as i64);
    }
    drop(listener);
    let drained = async { while connections.join_next().await.is_some() {} };
    _ = tokio::time::timeout(DRAIN, drained).await;
}
