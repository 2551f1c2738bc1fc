//! Opening a miner's way to the pool, with the PROXY protocol on either side.

use std::io::{self, ErrorKind};
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::proxy_header::{self, Ends, Parsed};
use crate::StratumConfig;
use crate::metrics::Metrics;

const KEEPALIVE: Duration = Duration::from_secs(120);

/// Connects to the pool. Also returns what the miner sent after its PROXY header.
pub(super) async fn open(
    miner: &mut TcpStream,
    config: &StratumConfig,
    metrics: &Metrics,
) -> io::Result<(TcpStream, Vec<u8>)> {
    let mut early = Vec::new();
    let forwarded =
        if config.proxy_in { read_proxy_header(miner, &mut early).await? } else { None };
    let connected = TcpStream::connect(&config.upstream).await;
    let was_down = metrics.pool_down.set(connected.is_err().into()) == 1;
    match &connected {
        Ok(_) if was_down => tracing::info!("the pool can be reached again"),
        Err(error) if !was_down => {
            let remedy = match error.kind() {
                ErrorKind::AddrNotAvailable => "no local port is free; widen ip_local_port_range",
                _ => "check --stratum-upstream",
            };
            tracing::error!(%error, "cannot reach the pool at {}; {remedy}", config.upstream);
        }
        _ => {}
    }
    let mut pool = connected?;
    for socket in [&*miner, &pool] {
        socket.set_nodelay(true)?;
        SockRef::from(socket).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
    }
    if config.proxy_out {
        let ends = forwarded.unwrap_or((miner.peer_addr()?, miner.local_addr()?));
        pool.write_all(proxy_header::format(ends).as_bytes()).await?;
    }
    Ok((pool, early))
}

async fn read_proxy_header(miner: &mut TcpStream, bytes: &mut Vec<u8>) -> io::Result<Option<Ends>> {
    loop {
        match proxy_header::parse(bytes) {
            Parsed::Header(len, ends) => {
                bytes.drain(..len);
                return Ok(ends);
            }
            Parsed::Incomplete if miner.read_buf(bytes).await? > 0 => {}
            Parsed::Incomplete => return Err(ErrorKind::UnexpectedEof.into()),
            Parsed::Invalid => return Err(ErrorKind::InvalidData.into()),
        }
    }
}
