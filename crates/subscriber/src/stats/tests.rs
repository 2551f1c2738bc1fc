//! The statistics against values computed separately with SciPy and NumPy, in `reference.json`.

use statrs::distribution::{Binomial, DiscreteCDF};

use super::consistency::{Inconsistency, Luck, hiding_shares};
use super::min_hash::{Minima, chernoff_high, chernoff_low};
use super::race::{nakamoto, race, ratio_rule, rosenfeld};
use super::{Count, bootstrap, gamma, moments};
use crate::Bounds;

fn rows<const N: usize>(name: &str) -> Vec<[f64; N]> {
    let all: serde_json::Value = serde_json::from_str(include_str!("reference.json")).unwrap();
    let rows: Vec<Vec<f64>> = serde_json::from_value(all[name].clone()).unwrap();
    assert!(rows.len() >= 5);
    rows.into_iter().map(|row| row.try_into().unwrap()).collect()
}

#[track_caller]
fn assert_close(found: f64, expected: f64) {
    assert!((found - expected).abs() <= 1e-8 * expected, "{found:e} is not {expected:e}");
}

#[test]
fn min_hash_bounds_match() {
    for [n, alpha, pi_low, pi_high, exact_low, exact_high] in rows("min_hash_bounds") {
        assert_close(chernoff_low(n, alpha), pi_low);
        assert_close(chernoff_high(n, alpha), pi_high);
        let mut minima = Minima::default();
        for _ in 0..n as u32 {
            minima += Minima::share(0.125, 8.0);
        }
        let chernoff = minima.rate(Bounds::Standard, alpha);
        let exact = minima.rate(Bounds::Exact, alpha);
        assert_close(chernoff.value, 1.0);
        assert_close(chernoff.low, 1.0 / (1.0 + pi_low));
        assert_close(chernoff.high, 1.0 + pi_high);
        assert_close(exact.low, exact_low);
        assert_close(exact.high, exact_high);
    }
}

#[test]
fn an_interval_without_a_share_adds_exposure_and_no_count() {
    let mut minima = Minima::share(0.001, 60.0);
    minima += Minima::above(0.004, 30.0);
    assert_close(minima.rate(Bounds::Exact, 0.05).value, 1.0 / 0.18);
}

#[test]
fn poisson_bounds_match() {
    for [count, alpha, low, high] in rows("poisson_bounds") {
        let bounded = Count::of(count as u64, 1e20).bounded(alpha, 1e20);
        assert_close(bounded.low, low * 1e20);
        assert_close(bounded.high, high * 1e20);
    }
}

#[test]
fn gamma_quantiles_have_no_step_where_the_series_takes_over() {
    for alpha in [0.25, 0.01, 1e-6, 1e-12] {
        assert_close(gamma::lower(2000.0 - 1e-9, alpha), gamma::lower(2000.0, alpha));
        assert_close(gamma::upper(2000.0 - 1e-9, alpha), gamma::upper(2000.0, alpha));
    }
}

#[test]
fn double_spend_figures_match() {
    for [q, z, expected_nakamoto, revised, expected_rosenfeld] in rows("double_spend") {
        assert_close(nakamoto(q, z as u32), expected_nakamoto);
        assert_close(ratio_rule(q, z as u32, 0.127), revised);
        assert_close(rosenfeld(q, z as u32), expected_rosenfeld);
    }
    for [hidden, z, q, risk] in rows("race") {
        assert_close(race(hidden, z as u32, q), risk);
    }
}

#[test]
fn the_race_is_a_probability_at_every_extreme() {
    for hidden in [0.0, 1e-300, 0.5, 9_999.0, 1e12, 1e300, f64::INFINITY] {
        for (depth, q) in
            [0, 1, 10_000].into_iter().flat_map(|z| [0.0, 1e-9, 0.127, 0.499].map(|q| (z, q)))
        {
            let risk = race(hidden, depth, q);
            assert!((0.0..=1.0).contains(&risk), "race({hidden}, {depth}, {q}) = {risk}");
            assert!(hidden < 1e12 || risk == 1.0);
        }
    }
}

#[test]
fn moments_roots_match() {
    for [mean, x] in rows("moments_root") {
        assert_close(moments::root(mean).unwrap(), x);
    }
    assert_eq!(moments::root(0.2985), None);
}

/// The reference is the sum's whole distribution, by Fourier transform.
#[test]
fn the_poisson_bootstrap_finds_the_quantiles_of_its_sum() {
    for [blocks, alpha, low, high] in rows("bootstrap") {
        // Evenly spaced hashes would put the sums on a lattice, which real ones are not.
        let hash = |index| ((f64::from(index) + 0.5) / blocks).powf(0.9);
        let hashes: Vec<f64> = (0..blocks as u32).map(hash).collect();
        let found = bootstrap::poisson(&hashes, alpha);
        // In standard deviations. Few blocks are resampled, with a standard error of 0.02.
        let tolerance = if blocks < 10.0 { 0.06 } else { 0.01 } * (blocks / 3.0).sqrt();
        assert!(
            (found.0 - low).abs().max((found.1 - high).abs()) < tolerance,
            "{blocks}: {found:?}"
        );
    }
}

#[test]
fn no_bootstrap_of_zero_or_one_block_has_zero_width() {
    for (hashes, bounds) in [vec![], vec![0.4]]
        .into_iter()
        .flat_map(|h| [(h.clone(), Bounds::Standard), (h, Bounds::Paper)])
    {
        let sample = moments::Sample { hashes, block_work: 1e6, seconds: 600.0 };
        let rate = sample.bounded_rate(bounds, 0.05).unwrap();
        assert!(rate.high > rate.value && rate.low == 0.0, "{rate:?}");
    }
}

#[test]
fn consistency_fails_exactly_where_the_binomial_tail_is_under_its_level() {
    let binomial = Binomial::new(1.0 / 1024.0, 30_720).unwrap();
    for blocks in 1..80 {
        let expected = match (binomial.cdf(blocks) < 5e-5, binomial.sf(blocks - 1) < 5e-5) {
            (true, _) => Some(Inconsistency::HiddenBlocks),
            (_, true) => Some(Inconsistency::HiddenShares),
            _ => None,
        };
        assert_eq!(
            Luck { shares: 30_720, blocks, expected_blocks: 30.0 }.check(),
            expected,
            "{blocks}"
        );
    }
}

#[test]
fn blocks_spread_over_small_keys_are_caught_together() {
    let luck =
        |shares: u64, blocks| Luck { shares, blocks, expected_blocks: shares as f64 / 1024.0 };
    assert_eq!(luck(20, 1).check(), None);
    let keys = (0..30).map(|key| (key, luck(20, 1))).chain([(99, luck(71_680, 70))]);
    assert_eq!(hiding_shares(keys), (0..30).collect::<Vec<_>>());
}
