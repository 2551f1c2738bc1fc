//! The thread that keeps a connection in each slot, and stores the headers that come.

use std::cell::RefCell;
use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::join_all;
use hashbeat_verifier::backoff;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use super::dial::{self, AddressBook};
use super::fault::Fault;
use super::header_file::HeaderFile;
use super::hub::Hub;
use super::plan::{Origin, PeerAddress, Plan};
use super::wire;
use crate::live::clock::{Clock, SystemClock};

/// How often timeouts, and the order to stop, are looked for.
const TICK: Duration = Duration::from_millis(200);
const LOG_PROGRESS_EVERY: Duration = Duration::from_secs(3);
const READ_AT_ONCE: usize = 256 << 10;
/// A connection that lasted this long starts the pauses afresh.
const LASTING: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub(crate) struct Connections {
    hub: Arc<Hub>,
    plan: Plan,
    /// `None` once a write has failed.
    file: RefCell<Option<HeaderFile>>,
    addresses: RefCell<AddressBook>,
}

impl Connections {
    pub(super) fn new(hub: Arc<Hub>, file: HeaderFile) -> Self {
        let plan = hub.lock().plan.clone();
        Self { hub, plan, file: RefCell::new(Some(file)), addresses: RefCell::default() }
    }

    /// Dials the peers, and talks to them until `is_stopping`. It blocks.
    pub(crate) fn run(self, is_stopping: impl Fn() -> bool) -> io::Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        runtime.block_on(async {
            tokio::select! {
                _ = join_all((0..self.plan.origins.len()).map(|slot| self.fill(slot))) => {}
                () = self.report_until(is_stopping) => {}
            }
        });
        // A look-up of a name cannot be cancelled, and is not waited for.
        runtime.shutdown_background();
        Ok(())
    }

    async fn report_until(&self, is_stopping: impl Fn() -> bool) {
        let (mut logged, mut was_ready) = (Instant::now(), false);
        while !is_stopping() {
            let now = Instant::now();
            let (progress, is_ready, height) = self.hub.update(|peers| {
                (peers.progress(now), peers.readiness(now).is_ok(), peers.chain.tip().height)
            });
            if let Some(progress) = progress.filter(|_| now - logged >= LOG_PROGRESS_EVERY) {
                tracing::info!("fetching Bitcoin's headers: {progress}");
                logged = now;
            }
            if is_ready && !std::mem::replace(&mut was_ready, true) {
                tracing::info!("Bitcoin's headers are checked up to block {height}");
            }
            sleep(TICK).await;
        }
    }

    /// Keeps a peer in a slot, with a pause that doubles after each failure.
    async fn fill(&self, slot: usize) -> Infallible {
        let origin = &self.plan.origins[slot];
        let (mut failures, mut last_fault) = (0, None);
        loop {
            let began = Instant::now();
            let mut name = match origin {
                Origin::Named(address) => address.to_string(),
                Origin::Seed(seed) => format!("from {seed}"),
            };
            let dialled = timeout(self.plan.timing.timeout, self.dial(slot)).await;
            let fault = match dialled.unwrap_or(Err(Fault::Unreachable("timed out".into()))) {
                Ok((address, stream)) => {
                    name = address.to_string();
                    let Err(fault) = self.talk(slot, &name, stream).await;
                    fault
                }
                Err(fault) => fault,
            };
            self.addresses.borrow_mut().release(slot, &fault);
            self.hub.update(|peers| peers.disconnect(slot, fault.clone(), Instant::now()));
            self.save();
            if began.elapsed() >= LASTING {
                (failures, last_fault) = (0, None);
            }
            if last_fault.as_ref() != Some(&fault) {
                tracing::warn!("the Bitcoin peer {name} {fault}");
            }
            // The merchant's own node may only be restarting.
            let most = if self.plan.is_named() && !fault.is_misbehaviour() { 4 } else { 64 };
            let first = self.plan.timing.redial;
            sleep(backoff(first, most * first, failures)).await;
            (failures, last_fault) = (failures + 1, Some(fault));
        }
    }

    async fn dial(&self, slot: usize) -> Result<(PeerAddress, TcpStream), Fault> {
        let address = match &self.plan.origins[slot] {
            Origin::Named(address) => address.clone(),
            Origin::Seed(seed) => {
                let offered = dial::look_up(seed, self.plan.proxy).await?;
                let ip = self.addresses.borrow_mut().claim(slot, &offered);
                let ip = ip.ok_or(Fault::Unreachable("the seed offers no new range".into()))?;
                SocketAddr::new(ip, self.plan.params.port).into()
            }
        };
        let stream = dial::connect(&address, self.plan.proxy).await?;
        Ok((address, stream))
    }

    async fn talk(
        &self,
        slot: usize,
        name: &str,
        mut stream: TcpStream,
    ) -> Result<Infallible, Fault> {
        let magic = self.plan.params.magic;
        self.hub.update(|peers| peers.connect(slot, rand::random(), SystemClock.now()));
        // It holds at most one unfinished message and one read.
        let mut buffer = Vec::new();
        let mut hung_up = Fault::Unwelcoming;
        loop {
            let messages = self.hub.lock().poll(slot, Instant::now())?.into_iter();
            let bytes: Vec<u8> = messages.flat_map(|sent| wire::encode(magic, sent)).collect();
            let written = timeout(self.plan.timing.timeout, stream.write_all(&bytes)).await;
            written.or(Err(Fault::Stalled))?.map_err(|_| hung_up.clone())?;
            // The peer prepares its next batch meanwhile.
            self.save();

            buffer.reserve_exact(READ_AT_ONCE);
            tokio::select! {
                read = stream.read_buf(&mut buffer) => if !matches!(read, Ok(1..)) {
                    return Err(hung_up);
                },
                () = self.hub.bells[slot].notified() => {}
                () = sleep(TICK) => {}
            }
            let mut used = 0;
            while let Some(message) = wire::decode(magic, &buffer[used..])? {
                used += message.1;
                self.hub.update(|peers| peers.receive(slot, message, SystemClock.now()))?;
                if std::mem::replace(&mut hung_up, Fault::Closed) == Fault::Unwelcoming {
                    tracing::info!("connected to the Bitcoin peer {name}");
                }
            }
            buffer.drain(..used);
            // A peer that never pauses must not keep the others from their turn.
            tokio::task::yield_now().await;
        }
    }

    /// The files only save time, so the chain is followed on if they cannot be written.
    fn save(&self) {
        let (best, rivals) = {
            let chain = &mut self.hub.lock().chain;
            (chain.take_unsaved(), chain.take_unsaved_rivals())
        };
        let mut open = self.file.borrow_mut();
        let Some(file) = open.as_mut() else { return };
        let saved = rivals.map_or(Ok(()), |rivals| file.save_rivals(&rivals));
        if let Err(error) = saved.and_then(|()| best.map_or(Ok(()), |best| file.save(&best))) {
            tracing::warn!("headers cannot be stored ({error}); the next start fetches them again");
            *open = None;
        }
    }
}

impl Drop for Connections {
    fn drop(&mut self) {
        self.hub.close();
    }
}
