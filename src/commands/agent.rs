//! `hashbeat agent`.

mod capture;
mod dry_run;

use std::io;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use hashbeat_agent::{Agent, Config, Share, StratumConfig, read_shares};
use hashbeat_verifier::{Chain, Network, Secret, SecretKey};
use tokio::sync::mpsc;

use self::capture::CaptureArgs;
use super::{daemon, keys};
use crate::options::{self, GossipArgs};
use crate::output::{self, Output};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The pool's report key, from `hashbeat keygen`
    #[arg(long, value_name = "FILE", required_unless_present = "dry_run")]
    key: Option<PathBuf>,
    /// Where to keep the state and unsent reports
    #[arg(long, value_name = "DIR", required_unless_present = "dry_run")]
    data_dir: Option<PathBuf>,
    /// bitcoin, testnet3, testnet4, signet or regtest. A private chain may add a weak factor:
    /// signet/64. The share input also takes litecoin, dogecoin and ethereum
    #[arg(long, value_name = "NAME", required_unless_present = "dry_run")]
    network: Option<Network>,
    /// Which of the pool's front ends this is, from 0 to 63
    #[arg(long, default_value_t = 0, value_name = "N")]
    stream: u8,
    /// The time between reports
    #[arg(long, default_value = "60", value_name = "SECS", value_parser = options::seconds)]
    interval: Duration,
    /// Commit the work to the nonce chain. This publishes one coinbase with each report
    #[arg(long)]
    commit: bool,
    /// Append each published report to this file, as a JSON line
    #[arg(long, value_name = "FILE")]
    report_log: Option<PathBuf>,
    #[command(flatten)]
    gossip: GossipArgs,
    #[command(flatten)]
    capture: CaptureArgs,

    /// Where miners connect. Repeat it to serve several ports
    #[arg(
        long,
        value_delimiter = ',',
        value_name = "ADDR",
        help_heading = "Stratum relay",
        value_parser = options::socket_address
    )]
    stratum_listen: Vec<SocketAddr>,
    /// The pool's own Stratum port, as host:port. Give one for each --stratum-listen, in order
    #[arg(long, value_delimiter = ',', value_name = "ADDR", help_heading = "Stratum relay")]
    stratum_upstream: Vec<String>,
    /// Expect a PROXY protocol header from each miner's connection
    #[arg(long, help_heading = "Stratum relay")]
    proxy_in: bool,
    /// Send the pool a PROXY protocol header with each miner's address
    #[arg(long, help_heading = "Stratum relay")]
    proxy_out: bool,
    /// How many miners may be connected. Further ones are hung up on, and go to their backup pool
    #[arg(long, default_value = "50000", value_name = "N", help_heading = "Stratum relay")]
    max_connections: NonZeroUsize,
    /// How many threads relay [default: one for each core]
    #[arg(long, value_name = "N", help_heading = "Stratum relay")]
    stratum_threads: Option<NonZeroUsize>,

    /// Serve the share input, the report feed, metrics and health, such as on 127.0.0.1:8340
    #[arg(
        long,
        value_name = "ADDR",
        help_heading = "Share input",
        value_parser = options::socket_address
    )]
    http: Option<SocketAddr>,
    /// A file with the token that clients must show. Without one, only this user and root may send
    /// shares, from this machine
    #[arg(long, value_name = "FILE", help_heading = "Share input")]
    token_file: Option<PathBuf>,
    /// Read shares from standard input, one a line
    #[arg(long, help_heading = "Share input")]
    stdin: bool,
}

impl Args {
    fn resolve(self) -> Result<Config> {
        let (Some(network), Some(key), Some(data_dir)) = (self.network, self.key, self.data_dir)
        else {
            bail!("the agent needs --key, --data-dir and --network");
        };
        let relays = !self.stratum_listen.is_empty();
        let key = keys::read(&key);
        let token = options::read_secret("--token-file", self.token_file.as_deref());
        let (lacks_key, lacks_token) = (key.is_err(), token.is_err());
        let key = match key {
            Err(error) if relays => {
                tracing::error!("{error:#}; miners are relayed, but nothing is reported");
                SecretKey::generate()?
            }
            key => key?,
        };
        let token = match token {
            Err(error) if relays => {
                tracing::error!("{error:#}; the share input and the metrics are shut");
                // Nobody knows this token.
                Some(Secret::new(SecretKey::generate()?.pool_key().to_string()))
            }
            token => token?,
        };
        let mut config = Config::new(network, key, data_dir);
        (config.token, config.lacks_key, config.lacks_token) = (token, lacks_key, lacks_token);
        config.capture = self.capture.resolve()?;
        ensure!(
            config.capture.is_none() || !self.stdin,
            "an agent that captures cannot also read shares by --stdin; send them by --http"
        );
        ensure!(
            config.capture.is_none() || !self.commit || self.http.is_some(),
            "a capture cannot change the work, so --commit needs --http, where the pool gets the \
             commitment for its coinbase"
        );
        config.stream = self.stream;
        config.interval = self.interval;
        config.commit = self.commit;
        config.listen = self.gossip.listen;
        config.peers = self.gossip.peer;
        config.http = self.http;
        config.report_log = self.report_log;
        config.stratum = stratum_ports(self.stratum_listen, &self.stratum_upstream)?;
        if let Some(stratum) = &mut config.stratum {
            stratum.proxy_in = self.proxy_in;
            stratum.proxy_out = self.proxy_out;
            stratum.max_connections = self.max_connections;
            stratum.threads = self.stratum_threads.unwrap_or(stratum.threads);
        }
        ensure!(
            config.capture.is_some()
                || config.stratum.is_some()
                || config.http.is_some()
                || self.stdin,
            "the agent needs shares: give --capture and --capture-port, or --stratum-listen and \
             --stratum-upstream, or --http, or --stdin"
        );
        Ok(config)
    }
}

/// Pairs each port with its upstream.
fn stratum_ports(listen: Vec<SocketAddr>, upstreams: &[String]) -> Result<Option<StratumConfig>> {
    match (listen.len(), upstreams.len()) {
        (0, 1..) | (1.., 0) => {
            bail!("the Stratum relay needs both --stratum-listen and --stratum-upstream")
        }
        (ports, pools) => ensure!(
            ports == pools,
            "there are {ports} of --stratum-listen and {pools} of --stratum-upstream; give one \
             upstream for each port, in the same order"
        ),
    }
    let pools = upstreams.iter().map(|pool| pool.trim().trim_start_matches("stratum+tcp://"));
    let ports: Vec<_> = listen.into_iter().zip(pools.map(str::to_owned)).collect();
    Ok((!ports.is_empty()).then(|| StratumConfig::new(ports)))
}

pub(crate) fn run(args: Args, output: Output) -> Result<()> {
    if args.capture.dry_run {
        if args.commit {
            output::note(
                "a dry run leaves out --commit, with which a report may also hold one coinbase",
            );
        }
        let capture = args.capture.resolve()?;
        let capture = capture.context("--dry-run needs --capture or --capture-interface")?;
        return dry_run::run(
            capture,
            args.network.unwrap_or(Network::BITCOIN),
            args.interval,
            output,
        );
    }
    let reads_stdin = args.stdin;
    let config = args.resolve()?;
    let chain = config.network.chain();
    let has_other_source =
        config.capture.is_some() || config.stratum.is_some() || config.http.is_some();
    let level = if config.commit { "committed" } else { "linked" };
    let started = format!(
        "reporting on {} as key {}, stream {}, {level}",
        config.network,
        config.key.pool_key(),
        config.stream
    );
    let reports = !config.lacks_key;
    let is_alone = config.peers.is_empty() && config.listen.is_empty() && config.http.is_none();
    daemon::run(|stop| async move {
        let agent = Agent::start(config).await.map_err(daemon::flatten)?;
        if reports {
            tracing::info!("{started}");
        }
        if is_alone {
            tracing::warn!(
                "there is no --peer, --listen or --http, so reports stay in the data folder"
            );
        }
        let input = async {
            if reads_stdin {
                submit_standard_input(&agent, chain).await?;
            }
            // The end of standard input stops the agent only if that is its one source.
            // The end of a capture always does.
            if has_other_source {
                agent.capture_ended().await.map_err(daemon::flatten)?;
            }
            Ok(())
        };
        let result = until_the_end(&agent, input, stop).await;
        // Even after a failure, so that what the miners have sent still reaches the pool.
        tracing::info!("stopping");
        agent.stop().await;
        result
    })
}

/// Waits for a reason to stop. It is an error if some part of the agent has ended early, but a
/// Stratum relay outlasts every other part.
async fn until_the_end(
    agent: &Agent,
    input: impl Future<Output = Result<()>>,
    stop: impl Future<Output = ()>,
) -> Result<()> {
    let reporting = async {
        let result = tokio::select! {
            biased;
            cause = agent.ended() => Err(anyhow!(cause)),
            result = input => result,
        };
        match result {
            Err(error) if !agent.stratum_addresses().is_empty() => {
                tracing::error!("{error:#}; miners are still relayed, but reports need a restart");
                std::future::pending().await
            }
            result => result,
        }
    };
    tokio::select! {
        biased;
        cause = agent.relay_ended() => Err(anyhow!(cause)),
        result = reporting => result,
        () = stop => Ok(()),
    }
}

async fn submit_standard_input(agent: &Agent, chain: Chain) -> Result<()> {
    let (sender, mut shares) = mpsc::channel(1024);
    let reader = tokio::task::spawn_blocking(move || read_standard_input(chain, &sender));
    while let Some(share) = shares.recv().await {
        agent.submit_in_turn(&share).await;
    }
    agent.end_input();
    reader.await?.context("cannot read standard input")
}

/// Bad lines are logged ever more rarely, so that a pool's whole log cannot flood ours.
fn read_standard_input(chain: Chain, shares: &mpsc::Sender<Share>) -> io::Result<()> {
    let mut refused = 0_u64;
    read_shares(io::stdin().lock(), chain, |line, share| match share {
        Ok(share) => _ = shares.blocking_send(share),
        Err(error) => {
            refused += 1;
            if refused.is_power_of_two() {
                tracing::warn!(refused, "line {line} of standard input: {error}");
            }
        }
    })
}

#[cfg(test)]
mod tests;
