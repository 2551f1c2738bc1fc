//! The options that name a file of headers, and what is known beside it.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Args;
use hashbeat_subscriber::{Blocks, Evidence, PoolList, headers};
use hashbeat_verifier::{BlockId, Chain, Network};

use crate::output::{note, progress};
use crate::report_file;

/// The blocks between two changes of Bitcoin's or Litecoin's difficulty.
const RETARGET: u64 = 2016;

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
        if let Some(height) = self.first_height {
            check_first_height(&blocks, height.into())?;
            blocks.set_first_height(height.into());
        }
        if self.no_ommers {
            blocks.clear_stale();
        }
        if let Some(path) = &self.stale {
            let added = read_input(path, |input| Ok(headers::read_stale(input, &mut blocks)?))?;
            note(format!("{added} of the stale blocks fork from these headers"));
        }
        let reports = match &self.reports {
            Some(path) => report_file::read_verified(path, &blocks)?,
            None => Vec::new(),
        };
        let network = reports.first().map_or(Network::BITCOIN, |first| first.report().network);
        let pools = read_pool_lists(&self.pool_list, network)?;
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
        for report in &reports {
            evidence.add(report);
        }
        Ok(evidence)
    }
}

/// A wrong height would give every label to the wrong block, so it is checked where it can be.
fn check_first_height(blocks: &Blocks, given: u64) -> Result<()> {
    if let Some(stated) = blocks.height(0).filter(|stated| *stated != given) {
        note(format!("the file begins at height {stated}, and --first-height overrides that"));
    }
    let retargets: Vec<u64> = (1..)
        .zip(blocks.best().windows(2))
        .filter(|(_, pair)| pair[0].work() != pair[1].work())
        .map(|(index, _)| index)
        .collect();
    // Test networks and other chains change their difficulty at other blocks too.
    let is_regular = matches!(blocks.chain(), Chain::Bitcoin | Chain::Litecoin)
        && retargets.windows(2).all(|pair| (pair[1] - pair[0]).is_multiple_of(RETARGET));
    let Some(&index) = retargets.first().filter(|_| is_regular) else { return Ok(()) };
    let [before, after] =
        [index - 1, index].map(|at| blocks.best()[at as usize].work().to_hashes());
    if (0.24..4.1).contains(&(after / before)) && !(given + index).is_multiple_of(RETARGET) {
        let fitting = (given + index + RETARGET / 2) / RETARGET * RETARGET;
        bail!(
            "--first-height cannot be {given}: the difficulty changes {index} blocks in, and does \
             so only at multiples of {RETARGET}; the nearest height that fits is {}",
            fitting.max(index.next_multiple_of(RETARGET)) - index
        );
    }
    Ok(())
}

pub(crate) fn read_headers(path: &Path, chain: Chain) -> Result<Blocks> {
    let bar = progress("checking headers", None);
    let loaded = read_input(path, |input| {
        Ok(headers::read_with_progress(input, chain, |count| bar.inc(count))?)
    });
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
        let added = pools.add_file(path, network).map_err(|error| anyhow!("{error}"));
        added.with_context(|| format!("cannot use the pool list {}", path.display()))?;
    }
    Ok(pools)
}
