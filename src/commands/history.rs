//! `hashbeat history`.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use clap::ValueEnum;
use hashbeat_subscriber::internal::release_depths;
use hashbeat_subscriber::{
    Basis, Block, Estimate, Evidence, HashRate, Method, Policy, Probability,
};
use hashbeat_verifier::BlockId;

use crate::options::{BlockName, FileArgs, PolicyArgs};
use crate::output::plot::{Plot, Scale};
use crate::output::table::{Cell, Table};
use crate::output::{self, Output};

/// The bootstrap is slow, so the depths of the paper's methods come from about this many blocks.
const BOOTSTRAP_SAMPLE: usize = 2000;
const RISK_DEPTHS: u32 = 30;
const POOLS_PLOTTED: usize = 7;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
enum View {
    /// The hash rate over time, beside the rate that the difficulty implies
    Rate,
    /// Each pool's hash rate over time. It needs --labels or --reports
    Pools,
    /// One block's risk against time. It needs --block
    Risk,
    /// The depth at which payments were released, beside the six-block rule
    Depth,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Format {
    Table,
    Csv,
    Json,
    Svg,
}

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    file: FileArgs,
    /// What to show [default: all that the input allows; for CSV and SVG, risk, pools or rate]
    #[arg(long, value_enum)]
    view: Option<View>,
    /// How to show it
    #[arg(long, value_enum, default_value = "table")]
    format: Format,
    /// How many blocks each hash rate covers
    #[arg(long, default_value_t = 120, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    window: u32,
    /// The block whose risk to follow, by hash or height
    #[arg(long, value_name = "HASH")]
    block: Option<BlockName>,
    #[command(flatten)]
    policy: PolicyArgs,
}

pub(crate) fn run(args: &Args, output: Output) -> Result<()> {
    let evidence = args.file.load()?;
    let policy = args.policy.resolve();
    let window =
        (args.window as usize).min(evidence.blocks().best().len().saturating_sub(1)).max(1);
    let draw = |view| match view {
        View::Rate => rates(&evidence, window, &policy),
        View::Pools => pool_rates(&evidence, window, &policy),
        View::Risk => risks(
            &evidence,
            args.block.context("the risk view needs --block")?.find(evidence.blocks())?,
            &policy,
        ),
        View::Depth => depths(&evidence, &policy),
    };
    let extras = [args.block.map(|_| View::Risk), args.file.labels.as_ref().map(|_| View::Pools)];
    let main = args.view.or(extras[0]).or(extras[1]).unwrap_or(View::Rate);
    let format = if output.json { Format::Json } else { args.format };
    let (table, plot) = draw(main)?;
    match format {
        Format::Csv => output::print(table.to_csv()?),
        Format::Svg => output::print(plot.to_svg()?.trim_end()),
        Format::Table | Format::Json => {
            let mut tables = BTreeMap::from([(main, table)]);
            let others = extras.into_iter().flatten().chain([View::Rate, View::Depth]);
            for view in others.filter(|view| args.view.is_none() && *view != main) {
                match draw(view) {
                    Ok((table, _)) => _ = tables.insert(view, table),
                    Err(error) => output::note(format!("leaving out a table: {error}")),
                }
            }
            let text: Vec<String> = tables.values().map(Table::to_string).collect();
            Output { json: format == Format::Json }.result(&tables, text.join("\n\n"))
        }
    }
}

/// Returns the last index of each window, oldest first. The windows do not overlap.
fn window_ends(evidence: &Evidence, window: usize) -> Vec<usize> {
    let mut ends: Vec<usize> =
        (window..evidence.blocks().best().len()).rev().step_by(window).collect();
    ends.reverse();
    ends
}

fn seconds(block: &Block) -> f64 {
    block.time().to_secs() as f64
}

fn place(evidence: &Evidence, index: usize) -> [Cell; 2] {
    let time = jiff::Timestamp::from_second(seconds(&evidence.blocks().best()[index]) as i64).ok();
    [evidence.blocks().height(index).into(), time.map(Cell::text).into()]
}

fn rate_cells(estimate: &Estimate) -> [Cell; 3] {
    [estimate.hash_rate, estimate.low, estimate.high].map(Cell::from)
}

fn rates(evidence: &Evidence, window: usize, policy: &Policy) -> Result<(Table, Plot)> {
    let blocks = evidence.blocks();
    let estimator = &policy.estimator;
    let ends = window_ends(evidence, window);
    let found: Vec<(usize, Estimate)> = ends
        .iter()
        .filter_map(|last| Some((*last, evidence.estimate_at(*last, window, estimator).ok()?)))
        .collect();
    if found.is_empty() {
        evidence.estimate(window, estimator)?;
    }
    let implied = |last: usize| {
        let work: f64 = blocks.best()[last + 1 - window..=last]
            .iter()
            .map(|block| block.work().to_hashes())
            .sum();
        HashRate::from_hashes_per_second(
            work / window as f64 / blocks.chain().spacing().as_secs_f64(),
        )
    };
    let coverage = Probability::saturating(1.0 - 2.0 * estimator.alpha.get());
    let title =
        format!("Hash rate over {window} blocks ({} method, {coverage} bounds)", estimator.method);
    let mut table =
        Table::new(&title, &["height", "time", "hash_rate", "low", "high", "by_difficulty"]);
    for (last, estimate) in &found {
        table.push(
            place(evidence, *last)
                .into_iter()
                .chain(rate_cells(estimate))
                .chain([implied(*last).into()]),
        );
    }
    let points = |rate: &dyn Fn(usize, &Estimate) -> HashRate| -> Vec<(f64, f64)> {
        found
            .iter()
            .map(|(last, estimate)| {
                (seconds(&blocks.best()[*last]), rate(*last, estimate).to_hashes_per_second())
            })
            .collect()
    };
    let mut plot = Plot::new(title, ("", Scale::Date), ("", Scale::Rate));
    plot.band(
        points(&|_, estimate| estimate.low).into_iter(),
        points(&|_, estimate| estimate.high).into_iter(),
    );
    plot.curve("estimate, with bounds", points(&|_, estimate| estimate.hash_rate));
    plot.curve("implied by difficulty", points(&|last, _| implied(last)));
    Ok((table, plot))
}

fn pool_rates(evidence: &Evidence, window: usize, policy: &Policy) -> Result<(Table, Plot)> {
    let title = format!("Pools over {window} blocks ({} method)", policy.estimator.method);
    let mut table =
        Table::new(&title, &["height", "time", "pool", "hash_rate", "low", "high", "blocks_found"]);
    let mut curves: BTreeMap<String, Vec<(f64, f64)>> = BTreeMap::new();
    for last in window_ends(evidence, window) {
        for pool in evidence.pools_at(last, window, &policy.estimator)? {
            let name = pool.name.as_str().into();
            let found = pool.estimate.blocks_found.into();
            table.push(
                place(evidence, last)
                    .into_iter()
                    .chain([name])
                    .chain(rate_cells(&pool.estimate))
                    .chain([found]),
            );
            let point = (
                seconds(&evidence.blocks().best()[last]),
                pool.estimate.hash_rate.to_hashes_per_second(),
            );
            curves.entry(pool.name).or_default().push(point);
        }
    }
    let mut curves: Vec<_> = curves.into_iter().collect();
    let total = |points: &[(f64, f64)]| points.iter().map(|(_, rate)| rate).sum::<f64>();
    curves.sort_by(|(_, a), (_, b)| total(b).total_cmp(&total(a)));
    let mut plot = Plot::new(title, ("", Scale::Date), ("", Scale::Rate));
    for (name, points) in curves.into_iter().take(POOLS_PLOTTED) {
        plot.curve(name, points);
    }
    Ok((table, plot))
}

fn risks(evidence: &Evidence, block: BlockId, policy: &Policy) -> Result<(Table, Plot)> {
    let deepest = evidence.verdict_at_depth(block, None, policy)?.depth;
    let verdicts = (1..=deepest.min(RISK_DEPTHS))
        .map(|depth| evidence.verdict_at_depth(block, Some(depth), policy));
    let verdicts = verdicts.collect::<Result<Vec<_>, _>>()?;
    let title =
        format!("Risk of block …{} ({} method)", &block.to_string()[52..], policy.estimator.method);
    let mut table = Table::new(
        &title,
        &["depth", "minutes", "standard", "estimate", "worst", "best", "nakamoto", "rosenfeld"],
    );
    for verdict in &verdicts {
        let risks = Basis::ALL
            .iter()
            .map(|basis| verdict.risk.on(*basis))
            .chain([verdict.nakamoto, verdict.rosenfeld]);
        table.push(
            [verdict.depth.into(), (verdict.seconds / 60.0).into()]
                .into_iter()
                .chain(risks.map(Cell::from)),
        );
    }
    let mut plot = Plot::new(
        title,
        ("minutes since the parent block", Scale::Number),
        ("risk", Scale::LogPercent),
    );
    for basis in Basis::ALL {
        plot.curve(
            basis,
            verdicts.iter().map(|verdict| (verdict.seconds / 60.0, verdict.risk.on(*basis).get())),
        );
    }
    plot.curve(
        "limit",
        verdicts.iter().map(|verdict| (verdict.seconds / 60.0, policy.risk_limit.get())),
    );
    Ok((table, plot))
}

fn depths(evidence: &Evidence, policy: &Policy) -> Result<(Table, Plot)> {
    let length = evidence.blocks().best().len();
    let method = policy.estimator.method;
    let title = format!("Depth at which the risk fell to {} ({method} method)", policy.risk_limit);
    let mut table = Table::new(
        &title,
        &["basis", "blocks", "p50", "p90", "p99", "before_six", "after_six", "held"],
    );
    let mut plot = Plot::of_depths(title);
    let step = |basis: &Basis| {
        let bootstraps = method != Method::Work && matches!(basis, Basis::Worst | Basis::Best);
        if bootstraps { length.div_ceil(BOOTSTRAP_SAMPLE) } else { 1 }
    };
    let bar = output::progress(
        "judging blocks",
        Some(Basis::ALL.iter().map(|basis| (length / step(basis)) as u64).sum()),
    );
    for basis in Basis::ALL {
        let mut policy = *policy;
        policy.basis = *basis;
        let depths = match release_depths(evidence, &policy, step(basis), &|| bar.inc(1)) {
            // A short file may end before the worst case releases anything.
            Err(_) if *basis == Basis::Worst => continue,
            found => found?,
        };
        let quantiles = [0.5, 0.9, 0.99].map(|share| depths.quantile(share).into());
        let shares = [depths.released_by(5), 1.0 - depths.released_by(6), depths.held()];
        table.push(
            [Cell::text(basis), depths.total().into()]
                .into_iter()
                .chain(quantiles)
                .chain(shares.map(Cell::chance)),
        );
        plot.depth_curve(basis, &depths);
    }
    plot.curve("six-block rule", [(6.0, 0.0), (6.0, 1.0)]);
    Ok((table, plot))
}
