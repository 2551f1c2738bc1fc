//! The whole node against the truth, over seeded histories with two or three faults each.
//!
//! `scripts/truth` runs many more than the tests do.

mod history;
mod plot;
mod profit;

use std::time::Duration;

use rayon::prelude::*;

use super::seeds;
use crate::Rule;

/// The default policy's.
const RISK_LIMIT: f64 = 0.001;
const DAY: Duration = Duration::from_secs(24 * 3600);

#[test]
fn the_risk_rule_holds_against_the_truth() {
    judge(Rule::Risk, 200, DAY);
}

#[test]
fn the_value_rule_holds_against_the_truth() {
    judge(Rule::Value, 100, 2 * DAY);
}

/// docs/results.md states the `longest_wait` of an honest payment after the last fault.
fn judge(rule: Rule, count: u64, longest_wait: Duration) {
    let play = |seed| (seed, history::play(seed, rule));
    let all: Vec<_> = seeds(0..count).into_par_iter().map(play).collect();
    let outcomes = || all.iter().map(|(_, (_, outcome))| outcome);
    let breaking = |is_wrong: &dyn Fn(&history::Outcome) -> bool| {
        Vec::from_iter(all.iter().filter(|(_, (_, outcome))| is_wrong(outcome)))
    };

    let chances: Vec<f64> = outcomes().filter_map(|outcome| outcome.reversal).collect();
    let count = chances.len() as f64;
    let mean = chances.iter().sum::<f64>() / count;
    let squares: f64 = chances.iter().map(|chance| (chance - mean).powi(2)).sum();
    let error = (squares / (count - 1.0) / count).sqrt();
    let mut waits: Vec<Duration> = outcomes().filter_map(|outcome| outcome.honest_wait).collect();
    waits.sort_unstable();
    let hours = [50, 99, 100].map(|at| waits[(waits.len() - 1) * at / 100].as_secs_f64() / 3600.0);
    let ended_at_once = breaking(&|outcome| outcome.was_ended_at_once);
    let ended_for_nothing = breaking(&|outcome| outcome.was_ended_for_nothing);
    let slow = breaking(&|outcome| outcome.honest_wait > Some(longest_wait));
    println!(
        "{} histories under the {rule} rule. {count} attacks win {:.4}% of the time, with a standard error of {:.4}%. \
         {} releases were ended at once, and {} for nothing. {} honest payments waited {hours:.1?} \
         hours after the last fault: the median, the 99th percentile and the longest.",
        all.len(),
        100.0 * mean,
        100.0 * error,
        ended_at_once.len(),
        ended_for_nothing.len(),
        waits.len(),
    );

    let tries = Vec::from_iter(outcomes().filter_map(|outcome| Some(outcome.profit?.of_trying)));
    let paying = breaking(&|outcome| outcome.profit.is_some_and(|profit| profit.best > 1e-9));
    if rule == Rule::Value {
        let mean = tries.iter().sum::<f64>() / tries.len() as f64;
        println!(
            "{} attackers had orders released by cost. Trying earns {mean:.2} block rewards on \
             average, and {} could have gained by any strategy.",
            tries.len(),
            paying.len(),
        );
        assert!(5 * tries.len() > all.len() && mean < 0.0);
    }
    assert!(paying.is_empty(), "attacks on releases by cost pay: {paying:?}");

    let risky = breaking(&|outcome| outcome.reversal > Some(0.01));
    assert!(mean + 2.0 * error <= RISK_LIMIT, "attacks win too often: {risky:?}");
    assert!(ended_at_once.is_empty(), "ended by what the node knew: {ended_at_once:?}");
    assert!(slow.is_empty(), "held too long: {slow:?}");
    // The test for a loss runs all the time, at a level of one in ten thousand.
    assert!(
        ended_for_nothing.len() <= all.len() / 1000,
        "ended for nothing: {ended_for_nothing:?}"
    );
}
