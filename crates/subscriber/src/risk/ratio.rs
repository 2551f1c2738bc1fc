//! The paper's ratio rule, of the `min-hash` and `moments` methods.

use super::baseline::{Assessment, Baseline};
use crate::channel::Channel;
use crate::stats::race::ratio_rule;
use crate::units::Bounded;
use crate::window::Window;
use crate::{Basis, Error, Probability, estimate};

/// Takes the fall from the usual hash rate to that of the post-window as mining in secret.
pub(crate) fn assess_by_ratio(
    baseline: &Baseline,
    post: &Window,
    depth: u32,
    attacker: Probability,
    basis: Basis,
) -> Result<Assessment, Error> {
    let estimator = &baseline.estimator;
    let mut rate = estimate::reported_rate(post, estimator);
    if baseline.has_unreported {
        let mut blocks = estimate::unreported_blocks(post, estimator.method);
        // Blocks can share a second, but the equation allows at most one for each interval.
        blocks.seconds = blocks.seconds.max(4.0 * blocks.hashes.len() as f64).max(1.0);
        let unreported = match basis {
            Basis::Worst | Basis::Best => blocks.bounded_rate(estimator.bounds, estimator.level()),
            _ => blocks.rate().map(|value| Bounded { value, ..Bounded::default() }),
        };
        rate = rate + unreported.ok_or(Error::TooFast)?;
    }
    let (now, usual) = match basis {
        Basis::Worst => (rate.low, baseline.rate.high),
        Basis::Best => (rate.high, baseline.rate.low),
        Basis::Standard | Basis::Estimate => (rate.value, baseline.rate.value),
    };
    let mut missing =
        if usual > 0.0 { (1.0 - now / usual).max(0.0) } else { f64::from(basis != Basis::Best) };
    // Silent blocks do not stand in for reports that have stopped, unless they prove the work.
    let lost = baseline.proven_loss(Channel::Reports, post, 0.0);
    if basis != Basis::Worst && lost > missing {
        let worst = assess_by_ratio(baseline, post, depth, attacker, Basis::Worst)?;
        missing = lost.min(worst.missing).max(missing);
    }
    let risk = ratio_rule(missing, depth, attacker.get());
    Ok(Assessment { missing, credited: now * post.seconds(), risk })
}
