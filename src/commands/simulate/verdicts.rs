//! Experiments on verdicts: release depths, attacks, and the consistency check.

use anyhow::{Result, ensure};
use hashbeat_subscriber::rosenfeld;
use hashbeat_subscriber::simulate::{Attack, Scenario, Strategy, Trials};
use hashbeat_subscriber::{Basis, Bounds, Estimator, Inconsistency, Method, Policy, Probability};

use super::{AttackerArgs, Findings, SUBSIDY, WorldArgs};
use crate::output::plot::{Plot, Scale};
use crate::output::table::{Cell, Table};
use crate::output::{note, rule_of};

const USUALLY_HIDDEN: Probability = Probability::saturating(0.4);
pub(super) const LEAVERS: [f64; 9] = [0.1, 0.127, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45];
/// In minutes.
pub(super) const OUTAGES: [u32; 2] = [10, 60];

fn setting(args: &WorldArgs, policy: &Policy) -> String {
    let Policy { estimator: Estimator { method, .. }, basis, .. } = policy;
    let list = if args.unlisted { ", no key listed" } else { "" };
    let drift =
        if args.drift.get() > 0.0 { format!(", {} drift", args.drift) } else { String::new() };
    let merged = args.merged.filter(|_| *method == Method::Work).map_or(String::new(), |share| {
        let uncles = if args.no_uncles { " without uncles" } else { "" };
        let unseen = if args.unseen { ", the attacker unseen" } else { "" };
        format!(", {share} merge-mining{uncles}{unseen}")
    });
    let order = args.value.value_sat.map(|sat| format!(", {sat} satoshis")).unwrap_or_default();
    let rule = rule_of(policy) + &order;
    match method {
        Method::Moments => format!("{rule}, {method} method, {basis} basis, blocks alone"),
        _ => format!(
            "{rule}, {method} method, {basis} basis, {} reporting{list}{merged}{drift}",
            args.adoption
        ),
    }
}

pub(super) fn depth(trials: Trials<'_>, args: &WorldArgs) -> Result<Findings> {
    let policy = args.policy();
    let depths = trials.release_depths(&args.scenario(), &policy)?;
    let title = format!("Release depth on an honest chain ({})", setting(args, &policy));
    let mut table = Table::new(&title, &["p50", "p90", "p99", "held"]);
    let mut plot = Plot::of_depths(title);
    let [p50, p90, p99] = Cell::percentiles(&depths);
    table.push([p50, p90, p99, Cell::chance(depths.held())]);
    plot.depth_curve(policy.basis, &depths);
    plot.six_block_rule();
    Ok(Findings { table, plot: Some(plot) })
}

pub(super) fn outage(trials: Trials<'_>, args: &WorldArgs) -> Result<Findings> {
    let policy = args.policy();
    ensure!(
        policy.estimator.method == Method::Work,
        "outages are simulated only for --method work"
    );
    ensure!(args.merged.is_none(), "outages are simulated only for reports; leave out --merged");
    let title = format!("The seconds that an outage adds to the wait ({})", setting(args, &policy));
    let mut table = Table::new(title, &["outage_minutes", "delayed", "mean", "p99"]);
    for minutes in OUTAGES {
        let cost = trials.outage(&args.scenario(), &policy, f64::from(60 * minutes))?;
        let [mean, p99] = [cost.mean, cost.p99].map(|seconds| (seconds.round() as u32).into());
        table.push([minutes.into(), cost.delayed.into(), mean, p99]);
    }
    Ok(Findings { table, plot: None })
}

pub(super) fn reports(trials: Trials<'_>) -> Result<Findings> {
    let title = "Release depth by min-hash, with ten equal pools";
    let mut table = Table::new(title, &["reports_a_block", "basis", "p50", "p90", "p99"]);
    let mut plot = Plot::of_depths(title);
    for reports in [1_u32, 5, 10] {
        let scenario = Scenario { interval: 600.0 / f64::from(reports), ..Scenario::equal(10) };
        for (label, basis, bounds) in [
            ("best", Basis::Best, Bounds::Standard),
            ("estimate", Basis::Estimate, Bounds::Standard),
            ("worst, Chernoff", Basis::Worst, Bounds::Standard),
            ("worst, exact", Basis::Worst, Bounds::Exact),
        ] {
            let mut policy = Policy::default();
            policy.estimator = Estimator { bounds, ..Estimator::new(Method::MinHash) };
            policy.basis = basis;
            let depths = trials.release_depths(&scenario, &policy)?;
            let [p50, p90, p99] = Cell::percentiles(&depths);
            table.push([reports.into(), label.into(), p50, p90, p99]);
            if basis != Basis::Best && bounds == Bounds::Standard {
                plot.depth_curve(format!("{reports} a block: {basis}"), &depths);
            }
        }
    }
    Ok(Findings { table, plot: Some(plot) })
}

pub(super) fn attacks(
    trials: Trials<'_>,
    args: &AttackerArgs,
    strategies: &[Strategy],
) -> Result<Findings> {
    let policy = args.world.policy();
    let hides =
        |strategy: &Strategy| matches!(strategy, Strategy::HideShares | Strategy::HideSharesLong);
    if args.hidden.is_some() && !strategies.iter().any(hides) {
        note("--hidden has no effect on this strategy; give --strategy hide-shares");
    }
    let hidden = args.hidden.unwrap_or(USUALLY_HIDDEN);
    let title = format!("An attacker of {} ({})", args.attacker, setting(&args.world, &policy));
    let columns = &[
        "strategy",
        "success_rate",
        "standard_error",
        "mean_profit",
        "at_same_power",
        "inflation",
        "overcredited",
        "p50",
        "held",
    ];
    let order = args.world.value.value_sat.map_or(SUBSIDY, bitcoin::Amount::from_sat);
    let unit = format!("Profit is in block rewards of {SUBSIDY}, on an order of {order}");
    let mut table = Table::new(format!("{title}. {unit}"), columns);
    let mut plot = Plot::of_depths(title);
    for strategy in strategies {
        let attack = Attack {
            strategy: *strategy,
            power: args.attacker,
            hidden,
            cut_before: args.cut_before.into(),
        };
        let outcome = trials.attack(&args.world.scenario(), &policy, attack)?;
        table.push([
            Cell::text(strategy),
            outcome.success_rate.into(),
            Cell::chance(outcome.standard_error),
            outcome.mean_profit.into(),
            outcome.success_rate_at_same_power.into(),
            Cell::Change(outcome.inflation),
            outcome.overcredit_rate.into(),
            outcome.depths.quantile(0.5).into(),
            Cell::chance(outcome.depths.held()),
        ]);
        plot.depth_curve(strategy, &outcome.depths);
    }
    Ok(Findings { table, plot: Some(plot) })
}

pub(super) fn leaving(trials: Trials<'_>, args: &WorldArgs) -> Result<Findings> {
    let policy = args.policy();
    let title = format!("An attacker who leaves ({})", setting(args, &policy));
    let mut table = Table::new(
        &title,
        &["attacker", "success_rate", "standard_error", "six_blocks", "p50", "held"],
    );
    let mut ours = Vec::new();
    let mut six_blocks = Vec::new();
    for power in LEAVERS.map(Probability::saturating) {
        let attack = Attack {
            strategy: Strategy::Leave,
            power,
            hidden: Probability::default(),
            cut_before: 0.0,
        };
        let outcome = trials.attack(&args.scenario(), &policy, attack)?;
        let rate = outcome.success_rate;
        let habit = rosenfeld(power, 6);
        let error = Cell::chance(outcome.standard_error);
        table.push([
            power.into(),
            rate.into(),
            error,
            habit.into(),
            outcome.depths.quantile(0.5).into(),
            Cell::chance(outcome.depths.held()),
        ]);
        ours.push((power.get(), rate.get()));
        six_blocks.push((power.get(), habit.get()));
    }
    let mut plot = Plot::new(
        title,
        ("attacker's share of the hash power", Scale::Percent),
        ("double spends that succeed", Scale::LogPercent),
    );
    plot.curve("Hashbeat", ours);
    plot.curve("six confirmations", six_blocks);
    plot.curve("limit", LEAVERS.map(|power| (power, policy.risk_limit.get())));
    Ok(Findings { table, plot: Some(plot) })
}

pub(super) fn detection(trials: Trials<'_>) -> Findings {
    let title = "The network's blocks until the consistency check catches a pool";
    let mut table = Table::new(
        title,
        &["finding", "pool", "part_hidden", "p50", "p90", "p99", "missed_in_1008"],
    );
    let mut plot = Plot::new(title, ("blocks", Scale::LogNumber), ("caught", Scale::Percent));
    for (finding, parts) in [
        (Inconsistency::HiddenShares, [0.25, 0.5, 0.9]),
        (Inconsistency::HiddenBlocks, [0.25, 0.5, 1.0]),
    ] {
        for (power, part) in
            [0.1, 0.3].into_iter().flat_map(|power| parts.map(|part| (power, part)))
        {
            let [power, part] = [power, part].map(Probability::saturating);
            let delays = trials.detection_delays(power, finding, part);
            let [p50, p90, p99] = Cell::percentiles(&delays);
            let missed = Cell::chance(delays.held());
            table.push([Cell::text(finding), power.into(), part.into(), p50, p90, p99, missed]);
            if power.get() > 0.2 {
                plot.depth_curve(format!("{power} pool, {part} {finding}"), &delays);
            }
        }
    }
    Findings { table, plot: Some(plot) }
}
