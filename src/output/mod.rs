//! Results go to standard output, as text or as one JSON document. All else goes to standard error.

mod axis;
pub(crate) mod plot;
pub(crate) mod table;

use std::fmt::Display;
use std::io::{self, Write};

use anyhow::Result;
use hashbeat_subscriber::MergedRate;
use hashbeat_subscriber::{Estimate, Policy, Probability, Risk, Verdict};
use hashbeat_verifier::text::printable;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

use self::table::{Cell, Table};

#[derive(Debug, Clone, Copy)]
pub(crate) struct Output {
    pub(crate) json: bool,
}

impl Output {
    /// Prints a command's result in the form that was asked for.
    pub(crate) fn result(self, value: &impl Serialize, text: impl Display) -> Result<()> {
        if self.json { print(serde_json::to_string_pretty(value)?) } else { print(text) }
    }

    /// Prints a step on the way to the result.
    pub(crate) fn step(self, text: impl Display) -> Result<()> {
        if self.json { Ok(writeln!(io::stderr(), "{text}")?) } else { print(text) }
    }
}

pub(crate) fn print(text: impl Display) -> Result<()> {
    Ok(writeln!(io::stdout().lock(), "{text}")?)
}

pub(crate) fn note(text: impl Display) {
    _ = writeln!(io::stderr(), "note: {text}");
}

/// Returns a bar that shows only on a terminal.
pub(crate) fn progress(message: &'static str, total: Option<u64>) -> ProgressBar {
    let template = if total.is_some() {
        "{msg} {wide_bar} {percent}% {eta}"
    } else {
        "{spinner} {msg}: {human_pos}"
    };
    let style = ProgressStyle::with_template(template).expect("the templates are valid");
    let bar = total.map_or_else(ProgressBar::no_length, ProgressBar::new);
    bar.with_style(style).with_message(message).with_finish(ProgressFinish::AndClear)
}

/// Returns a number with its noun, in the singular or the plural.
pub(crate) fn counted<N: Display + From<u8> + PartialEq>(number: N, noun: &str) -> String {
    let ending = if number == N::from(1) { "" } else { "s" };
    format!("{number} {noun}{ending}")
}

pub(crate) fn duration(seconds: f64) -> String {
    match seconds {
        ..120.0 => format!("{seconds:.1} s"),
        ..7200.0 => format!("{:.0} min", seconds / 60.0),
        ..172_800.0 => format!("{:.1} h", seconds / 3600.0),
        _ => format!("{:.1} days", seconds / 86_400.0),
    }
}

/// Returns how often both one-sided bounds hold.
pub(crate) fn coverage(alpha: Probability) -> Probability {
    Probability::saturating(1.0 - 2.0 * alpha.get())
}

/// Says what an estimate's window and bounds are.
pub(crate) fn basis_of(estimate: &Estimate) -> String {
    let Estimate { blocks, seconds, method, alpha, .. } = estimate;
    let coverage = coverage(*alpha);
    let blocks = counted(*blocks, "block");
    format!("{blocks}, {}, {method} method, {coverage} bounds", duration(*seconds))
}

pub(crate) fn rate_with_bounds(estimate: &Estimate) -> String {
    format!("{} ({} to {})", estimate.hash_rate, estimate.low, estimate.high)
}

pub(crate) fn merged_pools(title: &str, pools: &[MergedRate]) -> Table {
    let mut table = Table::new(title, &["pool", "hash_rate", "low", "high", "headers"]);
    for pool in pools {
        let [rate, low, high] = [pool.hash_rate, pool.low, pool.high].map(Cell::from);
        table.push([Cell::text(&pool.name), rate, low, high, pool.headers.into()]);
    }
    table
}

/// Returns the line that says how long an order will probably wait.
pub(crate) fn wait_line(depth: Option<u64>, seconds: Option<f64>) -> String {
    match depth.zip(seconds) {
        Some((depth, seconds)) => {
            let depth = counted(depth, "confirmation");
            format!("  Wait      probably {depth} in all, about {} more", duration(seconds))
        }
        None => "  Wait      no release is in sight at the present hash power".into(),
    }
}

/// Names a policy's rule and its attacker.
pub(crate) fn rule_of(policy: &Policy) -> String {
    let largest = if policy.assumes_largest_pool { " or the largest pool" } else { "" };
    format!("{} rule against {}{largest}", policy.rule, policy.attacker)
}

/// Returns the lines that go under a verdict's reason.
pub(crate) fn verdict_details(verdict: &Verdict) -> String {
    let Verdict { method, basis, pre_window, reporting, attacker, nakamoto, rosenfeld, .. } =
        verdict;
    let Risk { standard, estimate, worst, best, .. } = verdict.risk;
    let elapsed = duration(verdict.seconds);
    let merging = match verdict.merge_mining {
        share if share.get() > 0.0 => format!(", and {share} merge-mines"),
        _ => String::new(),
    };
    let mut lines = Vec::from([
        format!(
            "  Risk      standard {standard}, estimate {estimate}, worst {worst}, best {best}; \
             {basis} decides, under the {} rule",
            verdict.rule
        ),
        format!(
            "  Evidence  {elapsed} since the parent block, against the {pre_window} blocks \
             before; {method} method; {reporting} of hash power reports{merging}"
        ),
        format!(
            "  Compare   Nakamoto {nakamoto}, Rosenfeld {rosenfeld}, for an attacker of {attacker}"
        ),
    ]);
    lines.extend(verdict.largest_pool.as_ref().map(|pool| {
        format!(
            "  Largest   {} has {} of recent blocks; as the attacker, its risk is {}",
            printable(&pool.name, 60),
            pool.share,
            pool.risk
        )
    }));
    lines.push(format!("  Assumed   {}", printable(&verdict.assumptions, 500)));
    lines.join("\n")
}
