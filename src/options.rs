//! Options that several commands share, and what they resolve to.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Args;
use hashbeat_subscriber::live::RpcConfig;
use hashbeat_subscriber::{
    Basis, Blocks, Bounds, Estimator, Evidence, Method, Policy, PoolList, Probability, headers,
};
use hashbeat_verifier::http::Secret;
use hashbeat_verifier::node::Multiaddr;
use hashbeat_verifier::{BlockId, Chain, Network};

use crate::commands::verify;
use crate::output::{note, progress};

#[derive(Debug, Clone, Args)]
pub(crate) struct EstimatorArgs {
    /// What to estimate from: work, min-hash or moments
    #[arg(long, default_value = "work")]
    pub(crate) method: Method,
    /// How to bound the paper's methods: standard, exact (min-hash) or paper (moments)
    #[arg(long, default_value = "standard")]
    bounds: Bounds,
    /// The chance that each one-sided bound is wrong [default: 1% for work, otherwise 5%]
    #[arg(long, value_parser = alpha)]
    alpha: Option<Probability>,
}

impl EstimatorArgs {
    pub(crate) fn resolve(&self) -> Estimator {
        let mut estimator = Estimator::new(self.method);
        estimator.bounds = self.bounds;
        estimator.alpha = self.alpha.unwrap_or(estimator.alpha);
        estimator
    }
}

#[derive(Debug, Clone, Args)]
pub(crate) struct PolicyArgs {
    #[command(flatten)]
    estimator: EstimatorArgs,
    /// Which risk decides: standard, estimate, worst or best
    #[arg(long, default_value = "standard")]
    basis: Basis,
    /// The highest risk at which to release
    #[arg(long, default_value = "0.1%", value_name = "RISK")]
    risk_limit: Probability,
    /// The share of hash power that is always assumed to attack
    #[arg(long, default_value = "12.7%", value_name = "SHARE")]
    assume_attacker: Probability,
    /// How many blocks before the payment give the usual hash rate
    #[arg(long, default_value_t = 100, value_name = "BLOCKS", value_parser = clap::value_parser!(u16).range(2..=2016))]
    pre_window: u16,
}

impl PolicyArgs {
    pub(crate) fn resolve(&self) -> Policy {
        let mut policy = Policy::default();
        policy.estimator = self.estimator.resolve();
        policy.basis = self.basis;
        policy.risk_limit = self.risk_limit;
        policy.attacker = self.assume_attacker;
        policy.pre_window = self.pre_window.into();
        warn_if_loose(policy.risk_limit);
        policy
    }
}

/// `0.1` is easily typed for `0.1%`.
pub(crate) fn warn_if_loose(limit: Probability) {
    if limit.get() >= 0.05 {
        note(format!(
            "the risk limit is {limit}; without a % sign, a limit is a number from 0 to 1"
        ));
    }
}

/// A block's hash, or its height.
#[derive(Debug, Clone, Copy)]
pub(crate) enum BlockName {
    Hash(BlockId),
    Height(u32),
}

impl std::str::FromStr for BlockName {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let by_height = |_| {
            text.parse()
                .map(Self::Height)
                .or(Err("expected a block hash of 64 hex digits, or a height"))
        };
        text.parse().map(Self::Hash).or_else(by_height)
    }
}

impl BlockName {
    pub(crate) fn find(self, blocks: &Blocks) -> Result<BlockId> {
        match self {
            Self::Hash(id) => Ok(id),
            Self::Height(height) => {
                let first = blocks
                    .height(0)
                    .context("the headers do not say their heights; give --first-height")?;
                let block = u64::from(height)
                    .checked_sub(first)
                    .and_then(|index| blocks.best().get(index as usize));
                Ok(block.with_context(|| format!("no header has height {height}"))?.id())
            }
        }
    }
}

#[derive(Debug, Args)]
pub(crate) struct GossipArgs {
    /// Where to accept peers, such as /ip4/0.0.0.0/tcp/8338. May be repeated
    #[arg(long, value_name = "MULTIADDR", value_delimiter = ',', value_parser = multiaddr)]
    pub(crate) listen: Vec<Multiaddr>,
    /// A peer to stay connected to, such as /dns/relay.example/tcp/8338. May be repeated
    #[arg(long, value_name = "MULTIADDR", value_delimiter = ',', value_parser = multiaddr)]
    pub(crate) peer: Vec<Multiaddr>,
}

#[derive(Debug, Args)]
pub(crate) struct RpcArgs {
    /// Bitcoin Core's RPC address [default: the network's usual port on 127.0.0.1]
    #[arg(long, value_name = "URL")]
    rpc_url: Option<String>,
    /// Core's cookie file, or a file that holds user:password
    #[arg(long, visible_alias = "rpc-password-file", value_name = "FILE")]
    rpc_cookie: PathBuf,
}

impl RpcArgs {
    pub(crate) fn resolve(&self, network: Network) -> Result<RpcConfig> {
        let port = match network.name() {
            "testnet3" => 18332,
            "testnet4" => 48332,
            "signet" => 38332,
            "regtest" => 18443,
            _ => 8332,
        };
        let url = self.rpc_url.clone().unwrap_or(format!("http://127.0.0.1:{port}"));
        ensure!(
            !url.contains('@'),
            "--rpc-url must not hold a password: put user:password in a file, and give --rpc-cookie"
        );
        Ok(RpcConfig { url, credentials: self.rpc_cookie.clone() })
    }
}

/// A file of headers, and what may be known beside it.
#[derive(Debug, Args)]
pub(crate) struct FileArgs {
    /// The headers: raw, RLP, hex lines, CSV, TSV or JSON. Give - for standard input
    #[arg(long, value_name = "FILE")]
    headers: PathBuf,
    /// Their chain: bitcoin, litecoin, dogecoin or ethereum
    #[arg(long, default_value = "bitcoin", value_name = "NAME")]
    chain: Chain,
    /// Headers of stale blocks, which count as work too
    #[arg(long, value_name = "FILE")]
    stale: Option<PathBuf>,
    /// Leave out ommers and any stale blocks among the headers
    #[arg(long)]
    no_ommers: bool,
    /// Saved reports to use as evidence, such as an agent's report log
    #[arg(long, value_name = "FILE")]
    reports: Option<PathBuf>,
    /// A table that gives each block's pool or coinbase_script, by height or hash
    #[arg(long, visible_alias = "coinbases", value_name = "FILE")]
    pub(crate) labels: Option<PathBuf>,
    /// A pool list in mempool's format, for coinbase tags and report keys. May be repeated
    #[arg(long, value_name = "FILE")]
    pool_list: Vec<PathBuf>,
    /// The height of the first header, where the file does not say
    #[arg(long, value_name = "HEIGHT")]
    first_height: Option<u32>,
}

impl FileArgs {
    pub(crate) fn load(&self) -> Result<Evidence> {
        let mut blocks = read_headers(&self.headers, self.chain)?;
        self.first_height.into_iter().for_each(|height| blocks.set_first_height(height.into()));
        if self.no_ommers {
            blocks.clear_stale();
        }
        if let Some(path) = &self.stale {
            let added = read_input(path, |input| Ok(headers::read_stale(input, &mut blocks)?))?;
            note(format!("{added} of the stale blocks fork from these headers"));
        }
        let reports = self
            .reports
            .as_deref()
            .map(|path| verify::read_verified(path, &blocks))
            .transpose()?
            .unwrap_or_default();
        let pools = read_pool_lists(
            &self.pool_list,
            reports.first().map_or(Network::BITCOIN, |first| first.report().network),
        )?;
        if let Some(path) = &self.labels {
            let named =
                read_input(path, |input| Ok(headers::read_labels(input, &pools, &mut blocks)?))?;
            ensure!(
                named > 0,
                "no row of {} names the pool of any of these blocks; check the heights, and give --pool-list for coinbase scripts",
                path.display()
            );
            note(format!("{named} of {} blocks have a pool", blocks.best().len()));
        }
        if !reports.is_empty() && reports.iter().all(|report| report.shares().next().is_none()) {
            note("no report has a weak share, so they add nothing to the work method");
        }
        let mut evidence = Evidence::new(blocks, pools);
        reports.iter().for_each(|report| evidence.add(report));
        Ok(evidence)
    }
}

pub(crate) fn read_headers(path: &Path, chain: Chain) -> Result<Blocks> {
    let bar = progress("checking headers", None);
    let loaded =
        read_input(path, |input| Ok(headers::read(input, chain, &|count| bar.inc(count))?));
    bar.finish_and_clear();
    let loaded = loaded?;
    if loaded.before_gap > 0 {
        note(format!(
            "using the headers after the last zero-filled gap, and leaving out the {} before it",
            loaded.before_gap
        ));
    }
    Ok(loaded.blocks)
}

fn read_input<T>(path: &Path, read: impl FnOnce(Box<dyn Read>) -> Result<T>) -> Result<T> {
    if path == Path::new("-") {
        return read(Box::new(io::stdin())).context("standard input");
    }
    File::open(path)
        .map_err(Into::into)
        .and_then(|file| read(Box::new(file)))
        .with_context(|| path.display().to_string())
}

pub(crate) fn read_pool_lists(paths: &[PathBuf], network: Network) -> Result<PoolList> {
    let mut pools = PoolList::default();
    for path in paths {
        let added = pools.add_file(path, network).map_err(|error| anyhow::anyhow!("{error}"));
        added.with_context(|| format!("cannot use the pool list {}", path.display()))?;
    }
    Ok(pools)
}

pub(crate) fn read_secret(path: Option<&Path>) -> Result<Option<Secret>> {
    let read = |path: &Path| {
        Secret::read(path).with_context(|| format!("cannot read the secret in {}", path.display()))
    };
    path.map(read).transpose()
}

pub(crate) fn seconds(text: &str) -> Result<Duration, &'static str> {
    let parsed = text
        .trim_end_matches('s')
        .parse()
        .ok()
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    parsed.ok_or("expected a number of seconds")
}

fn alpha(text: &str) -> Result<Probability, &'static str> {
    let parsed =
        text.parse().ok().filter(|alpha: &Probability| (1e-12..=0.25).contains(&alpha.get()));
    parsed.ok_or("expected a number from 1e-12 to 0.25")
}

fn multiaddr(text: &str) -> Result<Multiaddr, &'static str> {
    let parsed = text.parse().ok().filter(|address: &Multiaddr| address.iter().count() >= 2);
    parsed.ok_or("expected a multiaddress, such as /ip4/192.0.2.1/tcp/8338 or /dns/relay.example/udp/8338/quic-v1")
}
