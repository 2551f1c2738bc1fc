//! The verdict's promises, by seeded simulation of the production estimators.

use serde_json::Value;

use crate::support::process::{hashbeat, json_of};

fn simulate(arguments: &str) -> Value {
    json_of(&mut hashbeat(&format!("simulate {arguments}")))
}

fn rows(arguments: &str) -> Vec<Value> {
    simulate(arguments)["results"].as_array().unwrap().clone()
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

/// Returns three standard errors of a share `p` measured in `trials`.
fn noise(p: f64, trials: f64) -> f64 {
    3.0 * (p * (1.0 - p) / trials).sqrt()
}

#[test]
fn release_depths_are_as_published() {
    for (arguments, expected) in [
        // 98.0% are released at depth 4, by a separate calculation too.
        ("--basis estimate", [4, 4, 5]),
        ("--basis standard", [5, 5, 6]),
        ("--basis worst", [5, 5, 6]),
        ("--adoption 0", [6, 8, 9]),
    ] {
        let found = simulate(&format!("depth --trials 3000 {arguments}"));
        assert_eq!(
            ["p50", "p90", "p99"].map(|name| found[name].as_u64().unwrap()),
            expected,
            "{arguments}"
        );
    }
}

#[test]
fn the_same_seed_gives_the_same_result_on_any_number_of_cores() {
    let run = |seed: u32, cores: &str| {
        json_of(
            hashbeat(&format!("simulate attack --attacker 0.2 --trials 50 --seed {seed}"))
                .env("RAYON_NUM_THREADS", cores),
        )["success_rate"]
            .clone()
    };
    assert!(run(1, "1") == run(1, "3") && run(1, "1") != run(2, "1"));
}

#[test]
fn an_attacker_who_leaves_stays_under_the_limit() {
    for arguments in [
        "--attacker 0.3",
        "--attacker 0.3 --basis worst --skewed",
        "--attacker 0.2",
        "--attacker 0.127 --adoption 0",
    ] {
        let rate = number(&simulate(&format!("attack --trials 1000 {arguments}"))["success_rate"]);
        assert!(rate > 0.0 && rate <= 0.001, "{arguments}: {rate}");
    }
    let unseen =
        number(&simulate("attack --trials 2000 --attacker 0.3 --adoption 0")["success_rate"]);
    assert!((0.08..0.10).contains(&unseen), "{unseen}");
}

#[test]
fn hiding_shares_for_the_pre_window_does_not_beat_the_worst_basis() {
    for hidden in [0.2, 0.5, 0.9] {
        let attack = "attack --attacker 0.3 --strategy hide-shares --basis worst --trials 300";
        let rate = number(&simulate(&format!("{attack} --hidden {hidden}"))["success_rate"]);
        assert!(rate > 0.0 && rate <= 0.001, "{hidden}: {rate}");
    }
}

#[test]
fn no_strategy_inflates_work_and_some_inflate_min_hash() {
    for row in rows("attacks --attacker 0.3 --basis worst --trials 600") {
        assert!(number(&row["overcredited"]) <= 0.01 + noise(0.01, 600.0), "{row}");
        assert!(number(&row["inflation"]) < 0.05, "{row}");
    }
    // The pool does 63% of its 30% and appears at 95%, which is 11% too much for the network.
    let stopper =
        simulate("attack --attacker 0.3 --strategy stop-early --method min-hash --trials 500");
    assert!((0.10..0.15).contains(&number(&stopper["inflation"])), "{stopper}");
}

#[test]
fn every_bound_covers_its_level_except_the_papers_bootstrap() {
    for row in rows("coverage --trials 500") {
        let stated = number(&row["stated"]);
        let least = number(&row["low_holds"]).min(number(&row["high_holds"]));
        assert_eq!(least >= stated - noise(stated, 500.0), row["bounds"] != "paper", "{row}");
    }
}

#[test]
fn accuracy_and_bandwidth_match_the_reference() {
    let accuracy = rows("accuracy --trials 3000");
    for (row, low, high) in [(0, 0.79, 1.32), (1, 0.90, 1.12), (3, 0.94, 1.06)] {
        assert!(
            (number(&accuracy[row]["p5"]) - low).abs() < 0.02
                && (number(&accuracy[row]["p95"]) - high).abs() < 0.03
        );
    }
    let bandwidth = rows("bandwidth");
    assert!(
        number(&bandwidth[1]["kb_a_second"]) <= 0.3 && number(&bandwidth[2]["kb_a_second"]) <= 0.7
    );
}
