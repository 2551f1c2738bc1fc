//! Experiments on estimates: their accuracy, and the coverage of their bounds.

use anyhow::Result;
use hashbeat_subscriber::simulate::{HASH_RATE, Scenario, Trials};
use hashbeat_subscriber::{Bounds, Estimate, Estimator, Method, Probability};

use super::Findings;
use crate::output::plot::{Plot, Scale};
use crate::output::table::{Cell, Table};

fn ratio(estimate: &Estimate) -> f64 {
    estimate.hash_rate.to_hashes_per_second() / HASH_RATE.to_hashes_per_second()
}

fn mean_error(estimates: &[Estimate]) -> f64 {
    estimates.iter().map(|estimate| (ratio(estimate) - 1.0).abs()).sum::<f64>()
        / estimates.len() as f64
}

pub(super) fn min_hash(trials: Trials<'_>) -> Result<Findings> {
    let columns = &["reports", "p5", "p50", "p95", "mean_error"];
    spread(trials, Method::MinHash, columns, [40, 240, 480, 720], 60.0)
}

pub(super) fn moments(trials: Trials<'_>) -> Result<Findings> {
    let columns = &["seconds", "p5", "p50", "p95", "mean_error"];
    spread(trials, Method::Moments, columns, [100, 500, 1000, 5000], 1.0)
}

/// Each window's length is in a `unit` of so many seconds.
fn spread(
    trials: Trials<'_>,
    method: Method,
    columns: &'static [&'static str],
    windows: [u32; 4],
    unit: f64,
) -> Result<Findings> {
    let title = format!("The {method} estimate over the true hash rate");
    let mut table = Table::new(&title, columns);
    let mut plot = Plot::new(
        title,
        ("estimate over truth", Scale::Number),
        ("trials at or below", Scale::Percent),
    );
    let (scenario, estimator) = (Scenario::equal(1), Estimator::new(method));
    for name in windows {
        let estimates =
            trials.estimates_over_time(&scenario, &estimator, unit * f64::from(name))?;
        let mut ratios: Vec<f64> = estimates.iter().map(ratio).collect();
        ratios.sort_by(f64::total_cmp);
        let at = |share: f64| ratios[((ratios.len() - 1) as f64 * share).round() as usize];
        let [p5, p50, p95] = [0.05, 0.5, 0.95].map(|share| at(share).into());
        table.push([name.into(), p5, p50, p95, mean_error(&estimates).into()]);
        let curve = (1..200).map(|step| f64::from(step) / 200.0).map(|share| (at(share), share));
        plot.curve(format!("{name} {}", columns[0]), curve.filter(|(ratio, _)| *ratio <= 4.0));
    }
    Ok(Findings { table, plot: Some(plot) })
}

pub(super) fn adoption(trials: Trials<'_>) -> Result<Findings> {
    let title = "Mean error over 5,000 s, as ten equal pools adopt reports every 15 s";
    let mut table = Table::new(title, &["pools_reporting", "min_hash", "work"]);
    let mut curves = [Method::MinHash, Method::Work].map(|method| (method, Vec::new()));
    for pools in 0..=10_u32 {
        let adoption = Probability::saturating(f64::from(pools) / 10.0);
        let scenario = Scenario { adoption, interval: 15.0, ..Scenario::equal(10) };
        let mut row = vec![pools.into()];
        for (method, curve) in &mut curves {
            let estimator = Estimator::new(*method);
            let error = mean_error(&trials.estimates_over_time(&scenario, &estimator, 5000.0)?);
            row.push(Cell::chance(error));
            curve.push((pools.into(), error));
        }
        table.push(row);
    }
    let mut plot =
        Plot::new(title, ("pools that report", Scale::Number), ("mean error", Scale::Percent));
    for (method, curve) in curves {
        plot.curve(method, curve);
    }
    Ok(Findings { table, plot: Some(plot) })
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Window {
    /// One pool's reports.
    Reports(u32),
    /// Blocks of the skewed pools, with this share of them reporting.
    Blocks(u32, f64),
}

pub(super) const COVERAGE_CASES: [(Method, Bounds, Window); 22] = {
    use Bounds::{Exact, Paper, Standard};
    use Method::{MinHash, Moments, Work};
    use Window::{Blocks, Reports};
    [
        (MinHash, Standard, Reports(1)),
        (MinHash, Standard, Reports(2)),
        (MinHash, Standard, Reports(40)),
        (MinHash, Standard, Blocks(6, 0.5)),
        (MinHash, Standard, Blocks(6, 1.0)),
        (MinHash, Exact, Reports(1)),
        (MinHash, Exact, Reports(40)),
        (MinHash, Exact, Blocks(1, 1.0)),
        (MinHash, Exact, Blocks(6, 1.0)),
        (Moments, Standard, Blocks(1, 0.0)),
        (Moments, Standard, Blocks(8, 0.0)),
        (Moments, Standard, Blocks(100, 0.0)),
        (Moments, Paper, Blocks(8, 0.0)),
        (Moments, Paper, Blocks(100, 0.0)),
        (Work, Standard, Blocks(1, 0.0)),
        (Work, Standard, Blocks(8, 0.0)),
        (Work, Standard, Blocks(100, 0.0)),
        (Work, Standard, Blocks(8, 0.5)),
        (Work, Standard, Blocks(100, 0.5)),
        (Work, Standard, Blocks(1, 1.0)),
        (Work, Standard, Blocks(8, 1.0)),
        (Work, Standard, Blocks(100, 1.0)),
    ]
};

pub(super) fn coverage(trials: Trials<'_>) -> Result<Findings> {
    let columns = &["method", "bounds", "window", "reporting", "stated", "low_holds", "high_holds"];
    let mut table = Table::new("How often each one-sided bound holds", columns);
    for (method, bounds, window) in COVERAGE_CASES {
        let estimator = Estimator { bounds, ..Estimator::new(method) };
        let (label, reporting, estimates) = match window {
            Window::Reports(count) => {
                let (scenario, seconds) = (Scenario::equal(1), 60.0 * f64::from(count));
                let estimates = trials.estimates_over_time(&scenario, &estimator, seconds)?;
                (format!("{count} reports"), 1.0, estimates)
            }
            Window::Blocks(count, reporting) => {
                let adoption = Probability::saturating(reporting);
                let scenario = Scenario { adoption, ..Scenario::skewed() };
                let estimates = trials.estimates_over_blocks(&scenario, &estimator, count)?;
                (format!("{count} blocks"), reporting, estimates)
            }
        };
        let share = |holds: fn(&&Estimate) -> bool| {
            estimates.iter().filter(holds).count() as f64 / estimates.len() as f64
        };
        let shares = [
            reporting,
            1.0 - estimator.alpha.get(),
            share(|found| found.low <= HASH_RATE),
            share(|found| found.high >= HASH_RATE),
        ];
        table.push(
            [Cell::text(method), Cell::text(bounds), Cell::Text(label)]
                .into_iter()
                .chain(shares.map(Cell::chance)),
        );
    }
    Ok(Findings { table, plot: None })
}
