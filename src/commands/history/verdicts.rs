//! The views of one block's risk, and of every block's release depth.

use anyhow::Result;
use hashbeat_subscriber::{Basis, Bounds, Evidence, Method, Policy, Risk, Verdict};
use hashbeat_subscriber::{Depths, releases};
use hashbeat_verifier::BlockId;
use strum::VariantArray;

use crate::options::ValueArg;
use crate::output;
use crate::output::plot::{Plot, Scale};
use crate::output::table::{Cell, Table};

/// The paper's bootstrap is slow, so about this many blocks are judged by it.
const BOOTSTRAP_SAMPLE: usize = 2000;
const RISK_DEPTHS: u32 = 30;

pub(super) fn risks(evidence: &Evidence, block: BlockId, policy: &Policy) -> Result<(Table, Plot)> {
    let deepest = evidence.verdict_at_depth(block, None, policy)?.depth;
    let verdicts = (1..=deepest.min(RISK_DEPTHS))
        .map(|depth| evidence.verdict_at_depth(block, Some(depth), policy))
        .collect::<Result<Vec<_>, _>>()?;
    let minutes = |verdict: &Verdict| verdict.seconds / 60.0;
    let title = format!(
        "Risk of block …{} ({}, {} method)",
        &block.to_string()[52..],
        output::rule_of(policy),
        policy.estimator.method
    );
    let mut table = Table::new(
        &title,
        &["depth", "minutes", "standard", "estimate", "worst", "best", "nakamoto", "rosenfeld"],
    );
    for verdict in &verdicts {
        let Risk { standard, estimate, worst, best, .. } = verdict.risk;
        let risks = [standard, estimate, worst, best, verdict.nakamoto, verdict.rosenfeld];
        let mut row = vec![verdict.depth.into(), minutes(verdict).into()];
        row.extend(risks.map(Cell::from));
        table.push(row);
    }
    let axis = ("minutes since the parent block", Scale::Number);
    let mut plot = Plot::new(title, axis, ("risk", Scale::LogPercent));
    for basis in Basis::VARIANTS {
        plot.curve(basis, verdicts.iter().map(|at| (minutes(at), at.risk.on(*basis).get())));
    }
    plot.curve("limit", verdicts.iter().map(|at| (minutes(at), policy.risk_limit.get())));
    Ok((table, plot))
}

pub(super) fn depths(
    evidence: &Evidence,
    policy: &Policy,
    value: ValueArg,
) -> Result<(Table, Plot)> {
    let value = value.along(evidence.blocks(), policy)?;
    let length = evidence.blocks().best().len();
    let method = policy.estimator.method;
    let title = format!(
        "Depth of release at a limit of {} ({}, {method} method)",
        policy.risk_limit,
        output::rule_of(policy)
    );
    let mut table = Table::new(
        &title,
        &["basis", "blocks", "p50", "p90", "p99", "before_six", "after_six", "held"],
    );
    let mut plot = Plot::of_depths(title);
    let step = |basis: &Basis| {
        let is_bounded = matches!(basis, Basis::Worst | Basis::Best);
        let is_slow = method != Method::Work && policy.estimator.bounds == Bounds::Paper;
        if is_bounded && is_slow { length.div_ceil(BOOTSTRAP_SAMPLE) } else { 1 }
    };
    let bar = output::progress(
        "judging blocks",
        Some(Basis::VARIANTS.iter().map(|basis| (length / step(basis)) as u64).sum()),
    );
    for basis in Basis::VARIANTS {
        let mut policy = *policy;
        policy.basis = *basis;
        let depths: Depths = match releases(evidence, &policy, &value, step(basis), &|| bar.inc(1))
        {
            // A short file may end before the worst case releases anything.
            Err(_) if *basis == Basis::Worst => continue,
            found => found?.into_iter().map(|(_, release)| Some(release?.depth)).collect(),
        };
        let [p50, p90, p99] = Cell::percentiles(&depths);
        let [before_six, after_six, held] =
            [depths.released_by(5), 1.0 - depths.released_by(6), depths.held()].map(Cell::chance);
        let blocks = depths.total().into();
        table.push([Cell::text(basis), blocks, p50, p90, p99, before_six, after_six, held]);
        plot.depth_curve(basis, &depths);
    }
    plot.six_block_rule();
    Ok((table, plot))
}
