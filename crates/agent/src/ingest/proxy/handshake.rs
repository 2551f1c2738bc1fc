//! Opening a miner's way to the pool, with the PROXY protocol on either side.

use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::proxy_header::{self, Ends, Parsed};
use crate::metrics::Metrics;

/// For the PROXY header, and again for reaching the pool.
const TIMEOUT: Duration = Duration::from_secs(10);
const KEEPALIVE: Duration = Duration::from_secs(120);

/// Where one port's miners are passed on to.
#[derive(Debug)]
pub(super) struct Upstream {
    pub(super) address: String,
    pub(super) proxy_in: bool,
    pub(super) proxy_out: bool,
    /// Whether the last connection to it failed.
    pub(super) is_down: AtomicBool,
}

pub(super) struct Opened {
    pub(super) pool: TcpStream,
    /// What the miner sent after its PROXY header.
    pub(super) early: Vec<u8>,
    /// The miner's.
    pub(super) address: IpAddr,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Failure {
    NoProxyHeader,
    Other,
}

impl From<io::Error> for Failure {
    fn from(_: io::Error) -> Self {
        Self::Other
    }
}

pub(super) async fn open(
    miner: &mut TcpStream,
    upstream: &Upstream,
    metrics: &Metrics,
) -> Result<Opened, Failure> {
    let mut early = Vec::new();
    let mut ends = (miner.peer_addr()?, miner.local_addr()?);
    if upstream.proxy_in {
        let read = timeout(TIMEOUT, read_proxy_header(miner, &mut early)).await;
        ends = read.or(Err(Failure::Other))??.unwrap_or(ends);
    }
    let mut pool = connect(upstream, metrics).await?;
    for socket in [&*miner, &pool] {
        socket.set_nodelay(true)?;
        SockRef::from(socket).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
    }
    if upstream.proxy_out {
        pool.write_all(proxy_header::format(ends).as_bytes()).await?;
    }
    Ok(Opened { pool, early, address: ends.0.ip() })
}

async fn connect(upstream: &Upstream, metrics: &Metrics) -> io::Result<TcpStream> {
    let Upstream { address, is_down, .. } = upstream;
    let connected = timeout(TIMEOUT, TcpStream::connect(address)).await;
    let connected = connected.unwrap_or_else(|_| Err(ErrorKind::TimedOut.into()));
    match (&connected, is_down.swap(connected.is_err(), Ordering::Relaxed)) {
        (Ok(_), true) => {
            metrics.pool_down.dec();
            tracing::info!("the pool can be reached again at {address}");
        }
        (Err(error), false) => {
            metrics.pool_down.inc();
            let remedy = match error.kind() {
                ErrorKind::AddrNotAvailable => "no local port is free; widen ip_local_port_range",
                _ => "check --stratum-upstream",
            };
            tracing::error!(%error, "cannot reach the pool at {address}; {remedy}");
        }
        _ => {}
    }
    connected
}

async fn read_proxy_header(
    miner: &mut TcpStream,
    bytes: &mut Vec<u8>,
) -> Result<Option<Ends>, Failure> {
    loop {
        match proxy_header::parse(bytes) {
            Parsed::Header(len, ends) => {
                bytes.drain(..len);
                return Ok(ends);
            }
            Parsed::Incomplete if miner.read_buf(bytes).await? > 0 => {}
            Parsed::Incomplete => return Err(Failure::Other),
            Parsed::Invalid => return Err(Failure::NoProxyHeader),
        }
    }
}
