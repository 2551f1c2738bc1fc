//! `hashbeat estimate` and `hashbeat risk`.

use std::time::Duration;

use anyhow::{Result, ensure};
use hashbeat_subscriber::live::ReleasedBy;
use hashbeat_subscriber::{Estimate, Policy, Rule, SafeValues, Verdict};
use serde_json::json;

use crate::options::{BlockName, EstimatorArgs, FileArgs, PolicyArgs, ValueArg};
use crate::output::{self, Output};

pub(super) const NO_POOLS: &str = "nothing ties blocks to pools; give --labels, which may be the \
                                   header file itself, or --reports";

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
    ensure!(args.pool.is_empty() || args.file.names_pools(), NO_POOLS);
    let estimator = args.estimator.resolve();
    let evidence = args.file.load(estimator.method)?;
    let network = evidence.estimate(args.window, &estimator)?;
    note_if_short(network.blocks as usize, args.window);
    if args.pool.is_empty() {
        return output.result(&network, describe(&network));
    }

    let group = |names: &[String]| evidence.group_at(names, usize::MAX, args.window, &estimator);
    let estimate = group(&args.pool)?;
    let unknown = group(&["unknown".into()])?.blocks_found;
    ensure!(
        unknown < network.blocks_found || network.reports > 0,
        "no block in the window has a pool; check that the labels reach the last headers"
    );
    let mut document = json!(estimate);
    document["pools"] = json!(args.pool);
    document["blocks_without_pool"] = unknown.into();
    let text = format!(
        "{}\nFound by {}: {} of {}, and {unknown} have no known pool",
        describe(&estimate),
        args.pool.join(" and "),
        estimate.blocks_found,
        output::counted(network.blocks_found, "block"),
    );
    output.result(&document, text)
}

fn describe(estimate: &Estimate) -> String {
    format!("{}\n{}", output::rate_with_bounds(estimate), output::basis_of(estimate))
}

pub(super) fn note_if_short(covered: usize, asked: usize) {
    if covered < asked {
        let covered = output::counted(covered, "block");
        output::note(format!("the headers cover only {covered} of the {asked} asked for"));
    }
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
    #[command(flatten)]
    value: ValueArg,
}

pub(crate) fn risk(args: &RiskArgs, output: Output) -> Result<()> {
    let policy = args.policy.resolve(Rule::Risk);
    let evidence = args.file.load(policy.estimator.method)?;
    let blocks = evidence.blocks();
    let block = args.block.find(blocks)?;
    let mut verdict = evidence.verdict_at_depth(block, args.depth, &policy)?;
    let height = blocks.position(block).and_then(|index| blocks.height(index));
    let value = blocks.position(block).and_then(args.value.along(blocks, &policy)?);
    let released_by = match value {
        _ if verdict.release => Some(ReleasedBy::Risk),
        Some(value) => apply_cost_test(&mut verdict, value, &policy, blocks.chain().spacing()),
        None => None,
    };
    let outcome = if verdict.release { "release: " } else { "wait: " };
    let mut document = json!(verdict);
    document["released_by"] = json!(released_by);
    document["block"] = json!(block);
    document["height"] = json!(height);
    let text = format!(
        "{outcome}{}\n  Block     {}{block}\n{}{}",
        verdict.reason,
        height.map(|height| format!("{height} ")).unwrap_or_default(),
        match released_by {
            None =>
                output::wait_line(
                    verdict.expected_depth.map(u64::from),
                    verdict.expected_wait_seconds
                ) + "\n",
            Some(_) => String::new(),
        },
        output::verdict_details(&verdict),
    );
    output.result(&document, text)
}

/// Makes a verdict that the risk test holds into the one for an order of a `value`, in block rewards.
fn apply_cost_test(
    verdict: &mut Verdict,
    value: f64,
    policy: &Policy,
    spacing: Duration,
) -> Option<ReleasedBy> {
    if let Some(cause) = &verdict.suspension {
        verdict.reason = format!("The cost test is suspended: {cause}. {}", verdict.reason);
        return None;
    }
    verdict.release = verdict.safe_value >= Some(value);
    let by_cost =
        SafeValues::against(verdict.attacker).depth_for(value * f64::from(policy.victims));
    let by_cost = by_cost.map(|depth| depth.max(verdict.depth + u32::from(!verdict.release)));
    if let Some(depth) = by_cost.filter(|depth| verdict.expected_depth.is_none_or(|it| *depth < it))
    {
        verdict.expected_depth = Some(depth);
        verdict.expected_wait_seconds = Some((spacing * (depth - verdict.depth)).as_secs_f64());
    }
    verdict.release.then(|| {
        verdict.reason = "The cost test releases it: an attack on it would lose money.".into();
        ReleasedBy::Cost
    })
}
