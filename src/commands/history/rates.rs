//! The views of hash rate over time.

use std::collections::BTreeMap;

use anyhow::Result;
use hashbeat_subscriber::{Blocks, Estimate, Estimator, Evidence, HashRate};

use crate::output::plot::{Plot, Point, Scale};
use crate::output::table::{Cell, Table};
use crate::output::{counted, coverage, note};

const POOLS_PLOTTED: usize = 7;

pub(super) fn of_network(
    evidence: &Evidence,
    window: usize,
    estimator: &Estimator,
) -> Result<(Table, Plot)> {
    let blocks = evidence.blocks();
    // A window in which no time passes is left out, unless there is no other.
    let estimate = |last| Some((last, evidence.estimate_at(last, window, estimator).ok()?));
    let found: Vec<(usize, Estimate)> = window_ends(blocks, window).filter_map(estimate).collect();
    if found.is_empty() {
        evidence.estimate(window, estimator)?;
    }
    let timeless = window_ends(blocks, window).count() - found.len();
    if timeless > 0 {
        note(format!("leaving out {} in which no time passes", counted(timeless, "window")));
    }
    let title = format!(
        "Hash rate over {} ({} method, {} bounds)",
        counted(window, "block"),
        estimator.method,
        coverage(estimator.alpha),
    );
    let mut table =
        Table::new(&title, &["height", "time", "hash_rate", "low", "high", "by_difficulty"]);
    let [mut rates, mut lows, mut highs, mut implied] = [const { Vec::new() }; 4];
    for (last, Estimate { hash_rate, low, high, .. }) in found {
        let by_difficulty = implied_rate(blocks, last, window);
        let [height, time] = place(blocks, last);
        table.push([height, time, hash_rate.into(), low.into(), high.into(), by_difficulty.into()]);
        rates.push(point(blocks, last, hash_rate));
        lows.push(point(blocks, last, low));
        highs.push(point(blocks, last, high));
        implied.push(point(blocks, last, by_difficulty));
    }
    let mut plot = Plot::new(title, ("", Scale::Date), ("", Scale::Rate));
    plot.band(lows, highs);
    plot.curve("estimate, with bounds", rates);
    plot.curve("implied by difficulty", implied);
    Ok((table, plot))
}

/// Shows the `chosen` pools, or all if none is.
pub(super) fn of_pools(
    evidence: &Evidence,
    chosen: &[String],
    window: usize,
    estimator: &Estimator,
) -> Result<(Table, Plot)> {
    let blocks = evidence.blocks();
    if !chosen.is_empty() {
        // This refuses a name that no pool has.
        evidence.group_at(chosen, usize::MAX, usize::MAX, &Estimator::default())?;
    }
    let is_chosen =
        |name: &str| chosen.is_empty() || chosen.iter().any(|one| one.eq_ignore_ascii_case(name));
    let mut title =
        format!("Pools over {} ({} method)", counted(window, "block"), estimator.method);
    let mut table =
        Table::new(&title, &["height", "time", "pool", "hash_rate", "low", "high", "blocks_found"]);
    let mut curves: BTreeMap<String, Vec<Point>> = BTreeMap::new();
    for last in window_ends(blocks, window) {
        let pools = evidence.pools_at(last, window, estimator)?;
        for pool in pools.into_iter().filter(|pool| is_chosen(&pool.name)) {
            let Estimate { hash_rate, low, high, blocks_found, .. } = pool.estimate;
            let [height, time] = place(blocks, last);
            let [rate, low, high] = [hash_rate, low, high].map(Cell::from);
            table.push([
                height,
                time,
                Cell::text(&pool.name),
                rate,
                low,
                high,
                blocks_found.into(),
            ]);
            curves.entry(pool.name).or_default().push(point(blocks, last, hash_rate));
        }
    }
    let mut curves: Vec<_> = curves.into_iter().collect();
    let total = |points: &[Point]| points.iter().map(|(_, rate)| rate).sum::<f64>();
    curves.sort_by(|(_, a), (_, b)| total(b).total_cmp(&total(a)));
    if curves.len() > POOLS_PLOTTED {
        title += &format!(": the largest {POOLS_PLOTTED} of {}", curves.len());
    }
    let mut plot = Plot::new(title, ("", Scale::Date), ("", Scale::Rate));
    for (name, points) in curves.into_iter().take(POOLS_PLOTTED) {
        plot.curve(name, points);
    }
    Ok((table, plot))
}

/// Returns the last index of each window, oldest first. The newest ends with the last header.
fn window_ends(blocks: &Blocks, window: usize) -> impl Iterator<Item = usize> {
    (window..blocks.best().len()).rev().step_by(window).rev()
}

/// Returns the rate at which the window's blocks would have come on schedule.
fn implied_rate(blocks: &Blocks, last: usize, window: usize) -> HashRate {
    let in_window = &blocks.best()[last + 1 - window..=last];
    let work: f64 = in_window.iter().map(|block| block.work().to_hashes()).sum();
    HashRate::from_hashes_per_second(work / window as f64 / blocks.chain().spacing().as_secs_f64())
}

fn place(blocks: &Blocks, index: usize) -> [Cell; 2] {
    let time = jiff::Timestamp::from_second(blocks.best()[index].time().to_secs() as i64).ok();
    [blocks.height(index).into(), time.map(Cell::text).into()]
}

fn point(blocks: &Blocks, index: usize, rate: HashRate) -> Point {
    (blocks.best()[index].time().to_secs() as f64, rate.to_hashes_per_second())
}
