//! `hashbeat simulate`.

mod accuracy;
mod bandwidth;
mod run;
mod verdicts;

use std::path::PathBuf;

use anyhow::{Context, Result};
use bitcoin::Amount;
use clap::builder::ArgPredicate;
use hashbeat_subscriber::simulate::{Scenario, Strategy, Trials};
use hashbeat_subscriber::{Policy, Probability, Rule};
use serde_json::{Value, json};

use crate::options::{PolicyArgs, ValueArg, one_of};
use crate::output::plot::Plot;
use crate::output::table::Table;
use crate::output::{self, Output};

/// The simulated chain's block reward, as Bitcoin's is from 2024 to 2028.
const SUBSIDY: Amount = Amount::from_sat(312_500_000);

#[derive(Debug, clap::Args)]
pub(crate) struct RunArgs {
    /// How many trials each figure comes from [default: 10000; 1000 for attacks, leaving and coverage]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    trials: Option<u32>,
    /// Decides every random draw
    #[arg(long, default_value_t = 1, value_name = "S")]
    seed: u64,
    /// Write a plot to this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

#[derive(Debug, clap::Args)]
pub(crate) struct WorldArgs {
    /// The share of hash power that reports. With --merged the default is 0
    #[arg(long, default_value = "1", value_name = "A")]
    #[arg(default_value_if("merged", ArgPredicate::IsPresent, "0"))]
    adoption: Probability,
    /// The share of hash power that merge-mines Rootstock. An attacker is among it
    #[arg(long, value_name = "SHARE")]
    merged: Option<Probability>,
    /// Put the attacker outside the hash power that merge-mines
    #[arg(long, requires = "merged")]
    unseen: bool,
    /// For `depth`: this share of the hash power stops merge-mining at the payment, and mines on
    #[arg(long, value_name = "SHARE", requires = "merged", conflicts_with = "unseen")]
    leave_rootstock: Option<Probability>,
    /// Give the merchant Rootstock's main chain alone, as an endpoint without the uncle calls may
    #[arg(long, requires = "merged")]
    no_uncles: bool,
    /// Use twenty pools as unequal as Bitcoin's, in place of ten equal ones
    #[arg(long)]
    skewed: bool,
    /// The seconds between a pool's reports
    #[arg(
        long,
        default_value_t = 60,
        value_name = "SECS",
        value_parser = clap::value_parser!(u16).range(1..=3600)
    )]
    interval: u16,
    /// Give the merchant no list of the pools' keys
    #[arg(long)]
    unlisted: bool,
    /// How far the hash rate after the payment is off, as one standard deviation, such as 5%
    #[arg(long, default_value = "0", value_name = "SHARE")]
    drift: Probability,
    #[command(flatten)]
    policy: PolicyArgs,
    #[command(flatten)]
    value: ValueArg,
    #[command(flatten)]
    run: RunArgs,
}

impl WorldArgs {
    /// Here the largest pool is known, and need not be measured.
    fn policy(&self) -> Policy {
        let (mut policy, pools) = (self.policy.resolve(Rule::Risk), self.scenario().pools);
        let largest = pools.iter().copied().fold(0.0, f64::max) / pools.iter().sum::<f64>();
        if policy.assumes_largest_pool {
            policy.attacker = Probability::saturating(largest.max(policy.attacker.get()));
        }
        policy
    }

    fn scenario(&self) -> Scenario {
        let mut scenario = if self.skewed { Scenario::skewed() } else { Scenario::equal(10) };
        scenario.adoption = self.adoption;
        scenario.interval = self.interval.into();
        scenario.is_listed = !self.unlisted;
        scenario.drift = self.drift;
        scenario.merged = self.merged.unwrap_or_default();
        scenario.leaving_rootstock = self.leave_rootstock.unwrap_or_default();
        scenario.is_attacker_unseen = self.unseen;
        scenario.value = self.value.in_rewards(SUBSIDY);
        scenario.has_uncles = !self.no_uncles;
        scenario
    }
}

#[derive(Debug, clap::Args)]
pub(crate) struct AttackerArgs {
    /// The attacker's share of the hash power
    #[arg(long, value_name = "Q", value_parser = attacker)]
    attacker: Probability,
    /// The part of its shares that it hides, under hide-shares and hide-shares-long [default: 40%]
    #[arg(long, value_name = "PART")]
    hidden: Option<Probability>,
    /// How long before the payment's parent block the eclipses cut the merchant off
    #[arg(long, default_value_t = 0, value_name = "SECS")]
    cut_before: u32,
    #[command(flatten)]
    world: WorldArgs,
}

#[derive(Debug, clap::Subcommand)]
pub(crate) enum Experiment {
    /// The depth at which an honest payment is released
    #[command(after_help = "Example: hashbeat simulate depth --basis worst --adoption 0.5")]
    Depth(WorldArgs),
    /// How often one attack succeeds, and what it earns
    #[command(after_help = "Example: hashbeat simulate attack --attacker 0.3 --strategy \
                            stop-early --method min-hash")]
    Attack {
        /// What the attacker does. docs/results.md describes each
        #[arg(long, default_value = "leave", value_parser = one_of::<Strategy>())]
        strategy: Strategy,
        #[command(flatten)]
        args: AttackerArgs,
    },
    /// Every strategy against one method and basis
    #[command(after_help = "Example: hashbeat simulate attacks --attacker 0.3 --basis worst")]
    Attacks(AttackerArgs),
    /// Attackers of 10% to 45% who leave, beside the six-block rule
    #[command(after_help = "Example: hashbeat simulate leaving --svg leaving.svg")]
    Leaving(WorldArgs),
    /// What an honest outage of gossip, of ten minutes or an hour, adds to the wait
    #[command(after_help = "Example: hashbeat simulate outage --adoption 0.5")]
    Outage(WorldArgs),
    /// The paper's release depth at 1, 5 and 10 reports a block
    #[command(after_help = "Example: hashbeat simulate reports --svg reports.svg")]
    Reports(RunArgs),
    /// The paper's accuracy of min-hash from 40, 240, 480 and 720 reports
    #[command(after_help = "Example: hashbeat simulate accuracy --svg accuracy.svg")]
    Accuracy(RunArgs),
    /// The paper's accuracy of moments over 100, 500, 1,000 and 5,000 s
    #[command(after_help = "Example: hashbeat simulate moments --svg moments.svg")]
    Moments(RunArgs),
    /// The paper's error as pools adopt reports
    #[command(after_help = "Example: hashbeat simulate adoption --svg adoption.svg")]
    Adoption(RunArgs),
    /// How often each kind of bound holds
    #[command(after_help = "Example: hashbeat simulate coverage --trials 10000")]
    Coverage(RunArgs),
    /// How many blocks the consistency check needs
    #[command(after_help = "Example: hashbeat simulate detection")]
    Detection(RunArgs),
    /// The bytes that reports take, from their real encoding
    #[command(after_help = "Example: hashbeat simulate bandwidth --pools 1000")]
    Bandwidth {
        /// How many equal pools report
        #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u32).range(1..))]
        pools: u32,
    },
}

/// What an experiment found.
struct Findings {
    table: Table,
    plot: Option<Plot>,
}

/// How much work an experiment is: its usual trials for each figure, and its figures.
struct Size(u32, usize);

impl RunArgs {
    fn conduct(
        &self,
        Size(usual_trials, figures): Size,
        output: Output,
        experiment: impl FnOnce(Trials<'_>) -> Result<Findings>,
    ) -> Result<()> {
        let count = self.trials.unwrap_or(usual_trials);
        let seed = self.seed;
        let bar = output::progress("simulating", Some(figures as u64 * u64::from(count)));
        let Findings { table, plot } =
            experiment(Trials { count, seed, progress: &|| bar.inc(1) })?;
        drop(bar);
        if let Some(path) = &self.svg {
            let svg = plot.context("this experiment has no plot; leave out --svg")?.to_svg()?;
            std::fs::write(path, svg)
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        // An experiment with one result has its figures at the top level.
        let mut document = match json!(table) {
            Value::Array(mut rows) if rows.len() == 1 => rows.remove(0),
            rows => json!({ "results": rows }),
        };
        document["experiment"] = table.title().into();
        document["trials"] = count.into();
        document["seed"] = seed.into();
        let trials = output::counted(count, "trial");
        output.result(&document, format!("{table}\n{trials}, seed {seed}"))
    }
}

fn attacker(text: &str) -> Result<Probability, &'static str> {
    let parsed = text.parse().ok().filter(|share: &Probability| share.get() <= 0.99);
    parsed.ok_or("expected a share from 0 to 0.99, such as 0.3 or 30%")
}
