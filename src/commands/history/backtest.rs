//! The wait under a rule, beside that for a fixed number of confirmations.

use anyhow::Result;
use hashbeat_subscriber::{Evidence, Policy, releases};
use serde_json::{Value, json};

use crate::options::ValueArg;
use crate::output;
use crate::output::plot::{Plot, Scale};
use crate::output::table::{Cell, Table};

/// How many points draw each curve.
const POINTS: u32 = 200;

/// The minutes from each payment's parent block to its release, in order. A held one's are infinite.
struct Waits(Vec<f64>);

impl Waits {
    fn of(seconds: impl Iterator<Item = f64>) -> Self {
        let mut minutes = Vec::from_iter(seconds.map(|seconds| seconds / 60.0));
        minutes.sort_by(f64::total_cmp);
        Self(minutes)
    }

    fn quantile(&self, share: f64) -> Option<f64> {
        let rank = (share * self.0.len() as f64).ceil() as usize;
        self.0.get(rank.saturating_sub(1)).copied().filter(|minutes| minutes.is_finite())
    }
}

/// Returns the table, the plot, and the figures as JSON.
pub(super) fn against(
    evidence: &Evidence,
    policy: &Policy,
    value: ValueArg,
    depth: u32,
) -> Result<(Table, Plot, Value)> {
    let length = evidence.blocks().best().len();
    let bar = output::progress("judging blocks", Some(length as u64));
    let mut found =
        releases(evidence, policy, &value.along(evidence.blocks(), policy)?, 1, &|| bar.inc(1))?;
    found.retain(|(index, _)| index + depth as usize <= length);
    anyhow::ensure!(
        !found.is_empty(),
        "the headers end before any payment has {depth} confirmations"
    );
    let ours = Waits::of(found.iter().map(|(_, it)| it.map_or(f64::INFINITY, |it| it.seconds)));
    let fixed = Waits::of(found.iter().map(|(index, _)| evidence.seconds_to_depth(*index, depth)));

    let order =
        value.value_sat.map(|sat| format!(", for an order of {sat} satoshis")).unwrap_or_default();
    let title = format!("Minutes from a payment's parent block to its release{order}");
    let mut table = Table::new(&title, &["wait", "blocks", "p50", "p90", "p99"]);
    let axes = (("minutes", Scale::LogNumber), ("payments released", Scale::Percent));
    let (mut plot, mut figures) = (Plot::new(title, axes.0, axes.1), json!({}));
    for (key, name, waits) in [
        ("minutes", output::rule_of(policy), ours),
        ("against_minutes", output::counted(depth, "confirmation"), fixed),
    ] {
        let [p50, p90, p99] = [0.5, 0.9, 0.99].map(|share| waits.quantile(share));
        figures[key] = json!({ "p50": p50, "p90": p90, "p99": p99 });
        let tenths =
            [p50, p90, p99].map(|minutes| minutes.map(|it| (10.0 * it).round() / 10.0).into());
        table.push([Cell::text(&name), (found.len() as u64).into()].into_iter().chain(tenths));
        let shares = (1..=POINTS).map(|point| f64::from(point) / f64::from(POINTS));
        let points = shares.filter_map(|share| Some((waits.quantile(share)?, share)));
        plot.curve(name, points.filter(|(minutes, _)| *minutes >= 1.0));
    }
    Ok((table, plot, figures))
}
