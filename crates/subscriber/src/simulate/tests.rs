//! The wait that a verdict expects, against the one that is then simulated.

use super::merchant::{CutOff, Merchant};
use super::world::{Conduct, World};
use super::{Scenario, Trials};
use crate::depths::Depths;
use crate::{Method, Policy, Probability, Rule};

/// Returns the median of the time that was left over the time that was expected, at depth 3. The
/// attacker has `left` for good.
fn error(rule: Rule, adoption: f64, left: f64) -> f64 {
    let scenario = Scenario { adoption: Probability::saturating(adoption), ..Scenario::equal(10) };
    let (world, policy) =
        (World::new(&scenario, Method::Work, &[left.max(1e-6)]), Policy::new(rule));
    let ratios = Trials { count: 100, seed: 1, progress: &|| () }.run(|random| {
        let history = world.history(random, &policy, Conduct::HONEST, Conduct::HONEST);
        let (mut merchant, mut now, mut expected) =
            (Merchant::new(&history, &policy, None)?, 0.0, None);
        for depth in 1..=Depths::LIMIT {
            if merchant.see(&world.round(random, &mut now, Conduct::AWAY), CutOff::default())? {
                break;
            }
            if depth == 3 {
                let wait = merchant.case(now, CutOff::default())?.expected_wait(policy.risk_limit);
                expected = Some((now, wait.map_or(f64::INFINITY, |wait| wait.seconds)));
            }
        }
        Ok(expected.map_or(0.0, |(then, seconds)| (now - then) / seconds))
    });
    let mut ratios = ratios.unwrap();
    ratios.sort_by(f64::total_cmp);
    ratios[ratios.len() / 2]
}

#[test]
fn the_expected_wait_is_near_the_simulated_one_under_attack_too() {
    let mut errors = Vec::new();
    for rule in [Rule::Risk, Rule::Value] {
        for (adoption, left) in [(0.0, 0.0), (1.0, 0.0), (1.0, 0.2), (1.0, 0.3), (1.0, 0.4)] {
            errors.push((rule, adoption, left, error(rule, adoption, left)));
        }
    }
    println!("{errors:.2?}");
    assert!(errors.iter().all(|(.., error)| (0.67..1.5).contains(error)), "{errors:.2?}");
}
