//! The value rule from the command line: its table, its backtest and its simulations.

use serde_json::Value;

use crate::support::process::{assert_fails, hashbeat, json_of};
use crate::support::shared;

fn run(arguments: &str) -> Value {
    json_of(&mut hashbeat(arguments))
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

#[test]
fn safe_value_prints_the_published_table() {
    let rows = &run("safe-value --height 890000")["rows"];
    for (depth, bitcoins) in [(1, 0.033), (2, 0.127), (3, 0.29), (6, 1.22), (12, 5.25)] {
        let row = &rows[depth - 1];
        let is_near = (number(&row["safe_value_sat"]) / 1e8 / bitcoins - 1.0).abs() < 0.02;
        assert!(row["depth"] == depth && is_near, "{row}");
    }
    let alone = run("safe-value --victims 1");
    assert!((number(&alone["rows"][23]["safe_value"]) - 0.7 * 24.0).abs() < 1e-9);
    assert_eq!(run("safe-value --assume-attacker 33%")["rows"][23]["safe_value_sat"], 0);
    assert_fails(&mut hashbeat("safe-value --network regtest"), "--height");
}

#[test]
#[ignore = "needs HASHBEAT_SHARED"]
fn on_real_blocks_a_small_order_waits_about_as_long_as_for_one_confirmation() {
    for name in ["885785-890324", "822528-830592", "685440-687516"] {
        let file = shared(&format!("data/bitcoin/mainnet-{name}.bin"));
        let order = "--view depth --against 1 --rule value --value-sat 50000";
        let found = run(&format!("history --headers {} {order}", file.display()));
        for at in ["p50", "p90"] {
            let ratio = number(&found["minutes"][at]) / number(&found["against_minutes"][at]);
            assert!((1.0..=1.15).contains(&ratio), "{name}: {found}");
        }
    }
}

#[test]
#[ignore = "needs HASHBEAT_SHARED"]
fn risk_keeps_the_papers_rule_unless_it_is_asked_for_the_other() {
    let file = shared("data/bitcoin/mainnet-885785-890324.bin");
    let risk =
        format!("risk --headers {} --first-height 885785 --block 886000 --depth 1", file.display());
    let paper = run(&risk);
    assert!(paper["rule"] == "risk" && paper["attacker"] == 0.127 && paper["release"] == false);
    let [small, large] =
        [3_000_000, 4_000_000].map(|sat| run(&format!("{risk} --rule value --value-sat {sat}")));
    assert!(
        small["attacker"] == 0.3 && small["released_by"] == "cost" && large["release"] == false
    );
    assert_fails(&mut hashbeat(&format!("{risk} --value-sat 1")), "--rule value");
}

#[test]
fn honest_releases_by_risk_take_a_median_of_16_blocks_at_most_and_9_if_all_report() {
    for (adoption, depths) in [(0, 14..=16), (1, 8..=9)] {
        let found =
            run(&format!("simulate depth --rule value --trials 2000 --adoption {adoption}"));
        assert!(depths.contains(&found["p50"].as_u64().unwrap()), "{found}");
    }
}

#[test]
fn a_patient_eclipse_beats_only_the_risk_rule_and_loses_money_on_a_small_order() {
    let attack =
        "simulate attack --attacker 0.3 --strategy eclipse-chain --cut-before 172800 --trials 200";
    assert!(number(&run(attack)["success_rate"]) > 0.99);
    assert!(number(&run(&format!("{attack} --rule value"))["success_rate"]) <= 0.001);
    let small = run(&format!("{attack} --rule value --value-sat 3000000"));
    assert!(
        number(&small["success_rate"]) > 0.9 && number(&small["mean_profit"]) < -50.0,
        "{small}"
    );
}

#[test]
fn an_attack_pays_on_a_large_order_only_under_the_risk_rule() {
    let attack = "simulate attack --attacker 0.3 --adoption 0 --value-sat 50000000000 --trials 300";
    let [by_risk, by_value] = ["risk", "value"].map(|rule| run(&format!("{attack} --rule {rule}")));
    assert!(number(&by_risk["mean_profit"]) > 0.0 && number(&by_value["mean_profit"]) < 0.0);
}
