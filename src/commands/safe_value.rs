//! `hashbeat safe-value`.

use anyhow::{Context, Result, ensure};
use bitcoin::Amount;
use hashbeat_subscriber::{Policy, Probability, Rule, SafeValues};
use hashbeat_verifier::{ChainParams, Network, UnixTime};
use serde_json::json;

use crate::options::VictimsArg;
use crate::output::table::{Cell, Table};
use crate::output::{self, Output};

const DEPTHS: u32 = 24;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The attacker's share of the hash power [default: 30%]
    #[arg(long, value_name = "SHARE")]
    assume_attacker: Option<Probability>,
    #[command(flatten)]
    victims: VictimsArg,
    /// The network whose block reward to use. A test network needs --height
    #[arg(long, default_value = "bitcoin", value_name = "NAME")]
    network: Network,
    /// The height of the payment's block [default: today's, by the date]
    #[arg(long)]
    height: Option<u64>,
}

pub(crate) fn run(args: &Args, output: Output) -> Result<()> {
    let params = args.network.params().context("only Bitcoin's block reward is known")?;
    ensure!(
        args.height.is_some() || !params.is_test_network(),
        "a test network's block reward does not follow from the date; give --height"
    );
    let by_date = || ChainParams::bitcoin_subsidy_at(UnixTime::now());
    let subsidy = args.height.map_or_else(by_date, |height| params.subsidy(height));
    let attacker = args.assume_attacker.unwrap_or(Policy::new(Rule::Value).attacker);
    let (solved, victims) = (SafeValues::against(attacker), args.victims.victims);
    let coins = |rewards: f64| Amount::from_sat((rewards * subsidy.to_sat() as f64) as u64);

    let title = format!(
        "What the cost test releases, against an attacker of {attacker} with {}",
        output::counted(victims, "victim")
    );
    let mut table = Table::new(title, &["confirmations", "safe_value", "an_attack_pays_from"]);
    let mut rows = Vec::new();
    for depth in 1..=DEPTHS {
        let (break_even, safe) =
            (solved.break_even(depth), solved.safe_value(depth) / f64::from(victims));
        let pays_from = match coins(break_even) {
            sum if sum > params.supply => "more than there is".into(),
            sum => sum.to_string(),
        };
        table.push([depth.into(), Cell::text(coins(safe)), Cell::text(pays_from)]);
        let sat = coins(safe).to_sat();
        rows.push(json!({ "depth": depth, "break_even": break_even, "safe_value": safe, "safe_value_sat": sat }));
    }
    let source =
        args.height.map_or("by today's date".into(), |height| format!("at height {height}"));
    let meaning = match solved.is_void() {
        true => {
            "An attacker of that size gains by selfish mining alone, so only the risk test applies."
        }
        false => {
            "Orders add up, so a safe value is for all that is released from one block on. It is \
 lower than what makes one attack pay, since an attacker can rob several merchants, split its \
 orders, or cut a merchant off."
        }
    };
    output.result(
        &json!({ "attacker": attacker, "victims": victims, "subsidy_sat": subsidy.to_sat(), "rows": rows }),
        format!("{table}\nThe subsidy is {subsidy}, {source}.\n{meaning}"),
    )
}
