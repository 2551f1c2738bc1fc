//! `hashbeat estimate` and `hashbeat risk`.

use anyhow::Result;
use hashbeat_subscriber::Method;

use crate::options::{BlockName, EstimatorArgs, FileArgs, PolicyArgs};
use crate::output::{self, Output};

#[derive(Debug, clap::Args)]
pub(crate) struct EstimateArgs {
    #[command(flatten)]
    file: FileArgs,
    /// How many of the last blocks to cover
    #[arg(long, default_value_t = 120, value_name = "N")]
    window: usize,
    /// Estimate only this pool. Repeat it for a group
    #[arg(long, value_name = "NAME")]
    pool: Vec<String>,
    #[command(flatten)]
    estimator: EstimatorArgs,
}

pub(crate) fn estimate(args: &EstimateArgs, output: Output) -> Result<()> {
    let evidence = args.file.load()?;
    let estimator = args.estimator.resolve();
    let estimate = match args.pool.as_slice() {
        [] => evidence.estimate(args.window, &estimator)?,
        names => evidence.group_at(names, usize::MAX, args.window, &estimator)?,
    };
    if (estimate.blocks as usize) < args.window {
        output::note(format!(
            "the headers cover only {} blocks of the {} asked for",
            estimate.blocks, args.window
        ));
    }
    if estimator.method == Method::MinHash && estimate.reports == 0 {
        output::note(
            "there are no reports in the window, so min-hash is moments alone; give --reports and --pool-list",
        );
    }
    output.result(
        &estimate,
        format!("{}\n{}", output::rate_with_bounds(&estimate), output::basis_of(&estimate)),
    )
}

#[derive(Debug, clap::Args)]
pub(crate) struct RiskArgs {
    #[command(flatten)]
    file: FileArgs,
    /// The block that holds the payment, by hash or height
    #[arg(long, value_name = "HASH")]
    block: BlockName,
    /// Judge as of when it had this many confirmations [default: as of the last header]
    #[arg(long, value_name = "Z")]
    depth: Option<u32>,
    #[command(flatten)]
    policy: PolicyArgs,
}

pub(crate) fn risk(args: &RiskArgs, output: Output) -> Result<()> {
    let evidence = args.file.load()?;
    let verdict = evidence.verdict_at_depth(
        args.block.find(evidence.blocks())?,
        args.depth,
        &args.policy.resolve(),
    )?;
    let word = if verdict.release { "release" } else { "wait" };
    output.result(
        &verdict,
        format!("{word}: {}\n{}", verdict.reason, output::verdict_details(&verdict)),
    )
}
