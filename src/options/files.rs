//! The options that name a file of headers, and what is known beside it.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use clap::Args;
use hashbeat_subscriber::headers::rootstock::{read_merge_miners, read_rootstock};
use hashbeat_subscriber::{Blocks, Evidence, Method, PoolList, PoolListError, headers};
use hashbeat_verifier::{BlockId, Chain, Network};

use super::{heights, one_of};
use crate::output::{counted, note, progress};
use crate::report_file;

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
        let height = match self {
            Self::Hash(id) => return Ok(id),
            Self::Height(height) => u64::from(height),
        };
        let first = blocks
            .height(0)
            .context("the headers do not say their heights; give --first-height")?;
        let last = first.saturating_add(blocks.best().len() as u64 - 1);
        ensure!(
            (first..=last).contains(&height),
            "no header has height {height}; they go from {first} to {last}"
        );
        Ok(blocks.best()[(height - first) as usize].id())
    }
}

/// A file of headers, and what may be known beside it.
#[derive(Debug, Args)]
pub(crate) struct FileArgs {
    /// The headers: raw, RLP, hex lines, CSV, TSV or JSON. Give - for standard input
    #[arg(long, value_name = "FILE")]
    headers: PathBuf,
    /// Their chain
    #[arg(long, default_value = "bitcoin", value_name = "NAME", ignore_case = true)]
    #[arg(value_parser = one_of::<Chain>())]
    chain: Chain,
    /// Headers of stale blocks, which count as work too
    #[arg(long, value_name = "FILE")]
    stale: Option<PathBuf>,
    /// Leave out ommers and any stale blocks among the headers, and count the chain alone
    #[arg(long)]
    no_ommers: bool,
    /// Saved reports to use as evidence, such as an agent's report log
    #[arg(long, value_name = "FILE")]
    reports: Option<PathBuf>,
    /// A table that gives each block's pool or coinbase_script, by height or hash
    #[arg(long, visible_alias = "coinbases", value_name = "FILE")]
    labels: Option<PathBuf>,
    /// A pool list in mempool's format, for coinbase tags and report keys. May be repeated
    #[arg(long, value_name = "FILE")]
    pool_list: Vec<PathBuf>,
    /// The height of the first header that is kept, where the file does not say
    #[arg(long, value_name = "HEIGHT")]
    first_height: Option<u32>,
}

impl FileArgs {
    /// Tells whether anything ties blocks or shares to pools.
    pub(crate) fn names_pools(&self) -> bool {
        self.labels.is_some() || self.reports.is_some()
    }

    pub(crate) fn load(&self, method: Method) -> Result<Evidence> {
        let mut blocks = read_headers(&self.headers, self.chain)?;
        heights::settle(&mut blocks, self.first_height.map(u64::from))?;
        if self.no_ommers {
            blocks.clear_stale();
        }
        if let Some(path) = &self.stale {
            add_stale(path, &mut blocks)?;
        }
        if !self.no_ommers {
            check_ommers(&blocks)?;
        }
        let reports = match &self.reports {
            Some(path) => report_file::read_verified(path, &blocks)?,
            None => Vec::new(),
        };
        let network = reports.first().map_or(Network::BITCOIN, |first| first.report().network);
        let pools = read_pool_lists(&self.pool_list, network)?;
        if let Some(path) = &self.labels {
            add_labels(path, &pools, &mut blocks)?;
        }
        if method == Method::MinHash && (reports.is_empty() || self.pool_list.is_empty()) {
            note("without --reports, and a --pool-list with their keys, min-hash is moments alone");
        }
        if !reports.is_empty() && reports.iter().all(|report| report.shares().next().is_none()) {
            note("no report has a weak share, so they add nothing to the work method");
        }
        let mut evidence = Evidence::new(blocks, pools);
        for report in &reports {
            evidence.add(report);
        }
        Ok(evidence)
    }
}

fn check_ommers(blocks: &Blocks) -> Result<()> {
    let missing = headers::missing_ommers(blocks);
    ensure!(
        missing == 0,
        "the ommers (uncles) of {} are not in the input, so rates would read low; add the answers \
         of eth_getUncleByBlockNumberAndIndex, or give --no-ommers to count the chain alone",
        counted(missing, "block"),
    );
    Ok(())
}

fn add_stale(path: &Path, blocks: &mut Blocks) -> Result<()> {
    let count = read_input(path, |input| Ok(headers::read_stale(input, blocks)?))?;
    note(format!("{} of the stale blocks fork from these headers", count.added));
    if count.without_header > 0 {
        note(format!(
            "leaving out {} without a header",
            counted(count.without_header, "stale row")
        ));
    }
    if count.without_parent > 0 {
        note(format!(
            "leaving out {} for which no parent fits: it is not in the input, or a field is wrong",
            counted(count.without_parent, "stale row")
        ));
    }
    Ok(())
}

fn add_labels(path: &Path, pools: &PoolList, blocks: &mut Blocks) -> Result<()> {
    let count = read_input(path, |input| Ok(headers::read_labels(input, pools, blocks)?))?;
    ensure!(
        count.named > 0,
        "no row of {} names the pool of any of these blocks; check the heights, and give \
         --pool-list for coinbase scripts",
        path.display()
    );
    note(format!("{} of {} blocks have a pool", count.named, blocks.best().len()));
    if count.elsewhere > 0 {
        note(format!("leaving out {} for other blocks", counted(count.elsewhere, "label")));
    }
    Ok(())
}

pub(crate) fn read_headers(path: &Path, chain: Chain) -> Result<Blocks> {
    let bar = progress("checking headers", None);
    let loaded = read_input(path, |input| {
        Ok(headers::read_with_progress(input, chain, |count| bar.inc(count))?)
    });
    bar.finish_and_clear();
    let is_rootstock =
        || path.is_file() && File::open(path).is_ok_and(|file| read_rootstock(file).is_ok());
    ensure!(
        loaded.is_ok() || !is_rootstock(),
        "{} holds Rootstock's headers; give it to `hashbeat merged`",
        path.display()
    );
    let loaded = loaded?;
    if loaded.before_gap > 0 {
        note(format!(
            "using the headers after the last zero-filled gap, and leaving out the {} before it",
            loaded.before_gap
        ));
    }
    if loaded.without_parent > 0 {
        note(format!(
            "leaving out {} at the oldest end, which cannot be checked without a parent's hash; \
             --first-height counts from the next",
            counted(loaded.without_parent, "row")
        ));
    }
    Ok(loaded.blocks)
}

pub(crate) fn read_input<T>(
    path: &Path,
    read: impl FnOnce(Box<dyn Read>) -> Result<T>,
) -> Result<T> {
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
        let added = add_pool_list(path, network, &mut pools);
        added.with_context(|| format!("cannot use the pool list {}", path.display()))?;
    }
    Ok(pools)
}

/// A file that is not JSON may be a table of Rootstock's miners.
fn add_pool_list(path: &Path, network: Network, pools: &mut PoolList) -> Result<()> {
    match pools.add_file(path, network) {
        Err(PoolListError::Format(_)) if read_merge_miners(File::open(path)?, pools)? > 0 => Ok(()),
        Err(error @ PoolListError::Format(_)) => Err(anyhow!(
            "{error}; a table of Rootstock's miners needs a `miner` and a `pool` column"
        )),
        added => added.map_err(|error| anyhow!("{error}")),
    }
}
