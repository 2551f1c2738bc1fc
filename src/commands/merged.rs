//! `hashbeat merged`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use hashbeat_subscriber::headers::rootstock::{MergedSummary, MergedWindow, read_rootstock};
use hashbeat_subscriber::{Estimator, HashRate};
use hashbeat_verifier::Network;
use serde_json::json;

use crate::options;
use crate::output::plot::{Plot, Point, Scale};
use crate::output::table::{Cell, Table};
use crate::output::{self, Output, counted};

const POOLS_PLOTTED: usize = 6;

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Format {
    Table,
    Json,
    Svg,
}

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// Rootstock blocks and uncles, in RLP or as eth_getBlockByNumber gives them. Give - for
    /// standard input
    file: PathBuf,
    /// A pool list with `rootstock` addresses, or a table of `miner` and `pool`. May be repeated
    #[arg(long, value_name = "FILE")]
    pool_list: Vec<PathBuf>,
    /// How many minutes each hash rate over time covers. The windows do not overlap
    #[arg(long, default_value_t = 60, value_name = "MINUTES")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    window: u32,
    /// Take a file that lacks uncles or blocks, and show only the work that it proves
    #[arg(long, visible_alias = "no-ommers")]
    partial: bool,
    /// How to show it
    #[arg(long, value_enum, default_value = "table")]
    format: Format,
}

pub(crate) fn run(args: &Args, output: Output) -> Result<()> {
    ensure!(!output.json || args.format != Format::Svg, "give --json or --format svg, not both");
    let pools = options::read_pool_lists(&args.pool_list, Network::BITCOIN)?;
    let run = options::read_input(&args.file, |input| Ok(read_rootstock(input)?))?;
    let estimator = Estimator::default();
    let summary = run.summary(&pools, &estimator);
    let windows = run.windows(Duration::from_secs(60) * args.window, &pools, &estimator);
    check_gaps(&summary, args.partial)?;
    let title = format!(
        "Merge-mined hash rate over {} ({} bounds)",
        output::duration(summary.seconds.min(60.0 * f64::from(args.window))),
        output::coverage(summary.alpha),
    );
    if args.format == Format::Svg {
        return output::print(plot(title, &summary, &windows).to_svg()?);
    }
    let mut over_time = Table::new(title, &["until", "hash_rate", "low", "high", "headers"]);
    let mut document = json!(summary);
    let mut points = Vec::new();
    for MergedWindow { end, all, pools } in &windows {
        let until = jiff::Timestamp::from_second(end.to_secs() as i64)?.to_string();
        let [rate, low, high] = [all.hash_rate, all.low, all.high].map(Cell::from);
        over_time.push([Cell::text(&until), rate, low, high, all.headers.into()]);
        points.push(json!({ "until": until, "all": all, "pools": pools }));
    }
    document["windows"] = points.into();
    let mut parts =
        vec![totals(&summary), output::merged_pools("Pools", &summary.pools).to_string()];
    parts.extend((windows.len() > 1).then(|| over_time.to_string()));
    Output { json: output.json || args.format == Format::Json }
        .result(&document, parts.join("\n\n"))
}

fn check_gaps(summary: &MergedSummary, are_allowed: bool) -> Result<()> {
    for (count, noun) in [(summary.missing_uncles, "uncle"), (summary.missing_blocks, "block")] {
        if count > 0 {
            let gap = format!("the file lacks {}, so the rate reads low", counted(count, noun));
            ensure!(are_allowed, "{gap}; add what is missing, or give --partial");
            output::note(gap);
        }
    }
    Ok(())
}

fn totals(summary: &MergedSummary) -> String {
    let MergedSummary { headers, work, seconds, missing_uncles, .. } = *summary;
    let proven = format!("{}, {work:.4e} hashes", counted(headers, "header"));
    let (Some(rate), Some(low), Some(high)) = (summary.hash_rate, summary.low, summary.high) else {
        return format!("Proven     {proven}. No time passes, so there is no rate");
    };
    let (span, coverage) = (output::duration(seconds), output::coverage(summary.alpha));
    let mut text = format!(
        "Proven     {proven}\nHash rate  {rate} ({low} to {high}); {span}, {coverage} bounds"
    );
    if let Some(weighted) = summary.hash_rate_by_uncle_counts.filter(|_| missing_uncles > 0) {
        let uncles = counted(missing_uncles, "missing uncle");
        text += &format!("\nUnproven   {weighted}, weighting for the {uncles}");
    }
    text
}

fn plot(title: String, summary: &MergedSummary, windows: &[MergedWindow]) -> Plot {
    let curve = |rate: &dyn Fn(&MergedWindow) -> Option<HashRate>| -> Vec<Point> {
        let point = |window: &MergedWindow| {
            (window.end.to_secs() as f64, rate(window).map_or(0.0, HashRate::to_hashes_per_second))
        };
        windows.iter().map(point).collect()
    };
    let mut plot = Plot::new(title, ("", Scale::Date), ("", Scale::Rate));
    plot.band(curve(&|window| window.all.low), curve(&|window| window.all.high));
    plot.curve("all, with bounds", curve(&|window| window.all.hash_rate));
    for pool in summary.pools.iter().take(POOLS_PLOTTED) {
        let own = |window: &MergedWindow| {
            window.pools.iter().find(|own| own.name == pool.name)?.hash_rate
        };
        plot.curve(pool.name.chars().take(20).collect::<String>(), curve(&own));
    }
    plot
}
