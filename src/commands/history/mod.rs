//! `hashbeat history`.

mod backtest;
mod rates;
mod verdicts;

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use hashbeat_subscriber::Rule;
use serde_json::json;

use super::estimate::{NO_POOLS, note_if_short};
use crate::options::{BlockName, FileArgs, PolicyArgs, ValueArg};
use crate::output::table::Table;
use crate::output::{self, Output};

const USUAL_WINDOW: u32 = 120;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
enum View {
    /// The hash rate over time, beside the rate that the difficulty implies
    Rate,
    /// Each pool's hash rate over time. It needs --labels or --reports
    Pools,
    /// One block's risk against time. It needs --block
    Risk,
    /// The depth at which payments were released, beside the six-block rule
    Depth,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Format {
    Table,
    Csv,
    Json,
    Svg,
}

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    file: FileArgs,
    /// What to show [default: all that the input allows; for CSV and SVG, risk, pools or rate]
    #[arg(long, value_enum)]
    view: Option<View>,
    /// How to show it
    #[arg(long, value_enum, default_value = "table")]
    format: Format,
    /// How many blocks each hash rate covers. The windows do not overlap [default: 120]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    window: Option<u32>,
    /// Show only this pool in the pools view. May be repeated
    #[arg(long, value_name = "NAME")]
    pool: Vec<String>,
    /// The block whose risk to follow, by hash or height
    #[arg(long, value_name = "HASH")]
    block: Option<BlockName>,
    /// Make the depth view a backtest: the wait in minutes, beside that for so many confirmations
    #[arg(long, value_name = "Z", value_parser = clap::value_parser!(u32).range(1..))]
    against: Option<u32>,
    #[command(flatten)]
    value: ValueArg,
    #[command(flatten)]
    policy: PolicyArgs,
}

impl Args {
    /// Returns the views to show, the main one first.
    fn views(&self) -> Vec<View> {
        if let Some(view) = self.view.or(self.against.map(|_| View::Depth)) {
            return vec![view];
        }
        let mut views = Vec::new();
        views.extend(self.block.map(|_| View::Risk));
        views.extend(self.file.names_pools().then_some(View::Pools));
        views.extend([View::Rate, View::Depth]);
        if matches!(self.format, Format::Csv | Format::Svg) {
            views.truncate(1);
        }
        views
    }

    /// Refuses options that contradict each other, and notes those that have no effect.
    fn check(&self, views: &[View], output: Output) -> Result<()> {
        ensure!(
            !output.json || matches!(self.format, Format::Table | Format::Json),
            "--json and --format ask for different forms; give one of them"
        );
        let wants_pools = views.contains(&View::Pools) || !self.pool.is_empty();
        ensure!(!wants_pools || self.file.names_pools(), NO_POOLS);
        for (flag, is_given, users) in [
            ("--block", self.block.is_some(), &[View::Risk][..]),
            ("--against", self.against.is_some(), &[View::Depth]),
            ("--value-sat", self.value.value_sat.is_some(), &[View::Depth]),
            ("--pool", !self.pool.is_empty(), &[View::Pools]),
            ("--window", self.window.is_some(), &[View::Rate, View::Pools]),
        ] {
            if is_given && !users.iter().any(|view| views.contains(view)) {
                output::note(format!("{flag} has no effect on this view"));
            }
        }
        Ok(())
    }
}

pub(crate) fn run(args: &Args, output: Output) -> Result<()> {
    let views = args.views();
    args.check(&views, output)?;
    let policy = args.policy.resolve(Rule::Risk);
    let evidence = args.file.load(policy.estimator.method)?;
    let asked = args.window.unwrap_or(USUAL_WINDOW) as usize;
    let window = asked.min(evidence.blocks().best().len().saturating_sub(1)).max(1);
    if args.window.is_some() {
        note_if_short(window, asked);
    }
    let mut document = json!({});
    let mut draw = |view: View| match view {
        View::Rate => rates::of_network(&evidence, window, &policy.estimator),
        View::Pools => rates::of_pools(&evidence, &args.pool, window, &policy.estimator),
        View::Risk => {
            let block = args.block.context("the risk view needs --block")?;
            verdicts::risks(&evidence, block.find(evidence.blocks())?, &policy)
        }
        View::Depth => match args.against {
            None => verdicts::depths(&evidence, &policy, args.value),
            Some(depth) => {
                let (table, plot, figures) =
                    backtest::against(&evidence, &policy, args.value, depth)?;
                document = figures;
                Ok((table, plot))
            }
        },
    };
    let (table, plot) = draw(views[0])?;
    match args.format {
        Format::Csv => return output::print(table.to_csv()?),
        Format::Svg => return output::print(plot.to_svg()?.trim_end()),
        Format::Table | Format::Json => {}
    }
    let mut tables = BTreeMap::from([(views[0], table)]);
    for view in &views[1..] {
        match draw(*view) {
            Ok((table, _)) => _ = tables.insert(*view, table),
            Err(error) => output::note(format!("leaving out a table: {error}")),
        }
    }
    let text: Vec<String> = tables.values().map(Table::to_string).collect();
    for (view, table) in json!(tables).as_object().into_iter().flatten() {
        document[view] = table.clone();
    }
    if tables.contains_key(&View::Depth) || tables.contains_key(&View::Risk) {
        (document["rule"], document["attacker"]) = (json!(policy.rule), json!(policy.attacker));
    }
    Output { json: output.json || args.format == Format::Json }.result(&document, text.join("\n\n"))
}
