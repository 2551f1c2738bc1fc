//! What an agent can be told.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use hashbeat_verifier::node::Address;
use hashbeat_verifier::{Chain, Interval, Network, Secret, SecretKey, Stream};

const MIN_INTERVAL: Duration = Duration::from_millis(100);
const USUAL_MAX_CONNECTIONS: NonZeroUsize = NonZeroUsize::new(50_000).expect("it is not zero");
const USUAL_MAX_CAPTURED: NonZeroUsize = NonZeroUsize::new(100_000).expect("it is not zero");

/// The settings of an [`Agent`](crate::Agent).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// The network that the pool mines on.
    pub network: Network,
    /// The pool's report key. All its front ends may share one.
    pub key: SecretKey,
    /// Where the state and the outbox are kept. One agent uses it at a time.
    pub data_dir: PathBuf,
    /// Which front end this is, from 0 to 63. Each agent with the same key needs its own.
    pub stream: u8,
    /// The time between reports while the parent block stays the same.
    pub interval: Duration,
    /// Whether work commits to the nonce chain. This publishes one coinbase with each report.
    pub commit: bool,
    /// Where to accept gossip peers. With none, the agent only dials out.
    pub listen: Vec<Address>,
    /// The relays and subscribers to publish to.
    pub peers: Vec<Address>,
    /// Passive capture, if the pool uses it.
    pub capture: Option<CaptureConfig>,
    /// The Stratum relay, if the pool uses it.
    pub stratum: Option<StratumConfig>,
    /// Where to serve the share input, the report feed, metrics and health.
    pub http: Option<SocketAddr>,
    /// What a client must show to send shares or read metrics. Without one, only this user and
    /// root may send shares.
    pub token: Option<Secret>,
    /// A file that gets one JSON line for each published report.
    pub report_log: Option<PathBuf>,
    /// Set by a caller that could not read the key, and has put a stand-in there. The agent then
    /// relays its miners, signs nothing, and says so in its health.
    pub lacks_key: bool,
    /// The same for the token. Reports go on, and the health says that the private routes are shut.
    pub lacks_token: bool,
}

impl Config {
    /// Returns the defaults: stream 0, a report every 60 s, linked, and no addresses.
    pub fn new(network: Network, key: SecretKey, data_dir: impl Into<PathBuf>) -> Self {
        Self {
            network,
            key,
            data_dir: data_dir.into(),
            stream: 0,
            interval: Duration::from_secs(60),
            commit: false,
            listen: Vec::new(),
            peers: Vec::new(),
            capture: None,
            stratum: None,
            http: None,
            token: None,
            report_log: None,
            lacks_key: false,
            lacks_token: false,
        }
    }

    /// Says which setting is out of range, if one is.
    pub(crate) fn check(&self) -> Result<(), &'static str> {
        if self.stream > Stream::MAX_INDEX {
            return Err("the stream must be from 0 to 63");
        }
        check_interval(self.interval)?;
        if let Some(capture) = &self.capture {
            if self.stratum.is_some() {
                return Err(
                    "a capture and a Stratum relay each need an agent of its own, with its \
                            own --stream and --data-dir",
                );
            }
            capture.check(self.network)?;
        }
        match &self.stratum {
            Some(_) if self.network.chain() != Chain::Bitcoin => {
                Err("the Stratum relay is for Bitcoin's networks; on other chains use the share \
                     input")
            }
            Some(stratum) => stratum.check(),
            None => Ok(()),
        }
    }
}

pub(crate) fn check_interval(interval: Duration) -> Result<(), &'static str> {
    let is_in_range = (MIN_INTERVAL..=Interval::MAX).contains(&interval);
    if is_in_range { Ok(()) } else { Err("the interval must be from 0.1 to 3600 seconds") }
}

/// Where a capture gets its packets.
#[derive(Debug, Clone, PartialEq, Eq, strum::Display)]
pub enum CaptureSource {
    /// A file or named pipe, in pcap or pcapng.
    #[strum(to_string = "{0:?}")]
    File(PathBuf),
    /// The same on standard input, as from `tcpdump -U -w -`.
    #[strum(to_string = "standard input")]
    StandardInput,
    /// A network interface, or `any`. It needs Linux and `CAP_NET_RAW`.
    #[strum(to_string = "the interface {0:?}")]
    Interface(String),
}

impl CaptureSource {
    /// Tells whether it is a saved file, whose packets are not live.
    pub(crate) fn is_recording(&self) -> bool {
        matches!(self, Self::File(path) if path.is_file())
    }
}

/// The settings of passive capture, which reads Stratum V1 from copies of the pool's packets.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct CaptureConfig {
    /// Where the packets come from.
    pub source: CaptureSource,
    /// The pool's Stratum ports.
    pub ports: Vec<u16>,
    /// How many connections are followed. The shares of further ones lower the coverage.
    pub max_connections: NonZeroUsize,
    /// Reports start once this fraction of the shares is rebuilt. Until then, shares from the
    /// agent's other sources are not reported either.
    pub min_coverage: f64,
}

impl CaptureConfig {
    /// Returns the defaults: 100,000 connections, and reports from a coverage of 0.9.
    pub fn new(source: CaptureSource, ports: impl Into<Vec<u16>>) -> Self {
        Self { source, ports: ports.into(), max_connections: USUAL_MAX_CAPTURED, min_coverage: 0.9 }
    }

    pub(crate) fn check(&self, network: Network) -> Result<(), &'static str> {
        if network.chain() != Chain::Bitcoin {
            Err("capture is for Bitcoin's networks; on other chains use the share input")
        } else if self.ports.is_empty() {
            Err("a capture needs the pool's Stratum port, such as --capture-port 3333")
        } else if !(0.0..=1.0).contains(&self.min_coverage) {
            Err("the least coverage must be from 0 to 1")
        } else {
            Ok(())
        }
    }
}

/// The settings of the Stratum V1 relay.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct StratumConfig {
    /// Each address at which miners connect, with its upstream: a Stratum port of the pool, as
    /// `host:port`.
    pub ports: Vec<(SocketAddr, String)>,
    /// Whether each connection starts with a PROXY protocol header, of version 1 or 2.
    pub proxy_in: bool,
    /// Whether to give the pool each miner's address in a version 1 PROXY header.
    pub proxy_out: bool,
    /// How many miners may be connected, at all ports together, if the open-file limit has room.
    /// Further ones are hung up on, so that they go to their backup pool.
    pub max_connections: NonZeroUsize,
    /// How many threads relay. They do nothing else.
    pub threads: NonZeroUsize,
}

impl StratumConfig {
    /// Returns the defaults: no PROXY protocol, 50,000 connections and a thread for each core.
    pub fn new(ports: impl Into<Vec<(SocketAddr, String)>>) -> Self {
        Self {
            ports: ports.into(),
            proxy_in: false,
            proxy_out: false,
            max_connections: USUAL_MAX_CONNECTIONS,
            threads: std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN),
        }
    }

    fn check(&self) -> Result<(), &'static str> {
        if self.ports.is_empty() {
            return Err("the Stratum relay needs a port, such as --stratum-listen 0.0.0.0:3334");
        }
        for (_, upstream) in &self.ports {
            let port = upstream.rsplit_once(':').and_then(|(_, port)| port.parse::<u16>().ok());
            let port =
                port.ok_or("the Stratum upstream must be host:port, such as 127.0.0.1:3333")?;
            let is_here = |own: IpAddr| match upstream.parse::<SocketAddr>() {
                Ok(pool) => pool.ip() == own || (own.is_unspecified() && pool.ip().is_loopback()),
                Err(_) => {
                    upstream.starts_with("localhost:")
                        && (own.is_unspecified() || own.is_loopback())
                }
            };
            if self.ports.iter().any(|(listen, _)| port == listen.port() && is_here(listen.ip())) {
                return Err(
                    "the Stratum upstream is the relay's own address; give the pool's port",
                );
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn localhost_is_the_relay_itself_only_where_it_listens_on_loopback() {
        for (listen, is_own) in [("0.0.0.0:1", true), ("127.0.0.1:1", true), ("192.0.2.5:1", false)]
        {
            let config = StratumConfig::new([(listen.parse().unwrap(), "localhost:1".into())]);
            assert_eq!(config.check().is_err(), is_own, "{listen}");
        }
    }
}
