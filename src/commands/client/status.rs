//! `hashbeat status` and `hashbeat pools`.

use std::collections::BTreeMap;
use std::process::ExitCode;

use anyhow::Result;
use hashbeat_subscriber::{Basis, Estimate, MergedRate, Method, PoolEstimate, Probability, Rule};
use hashbeat_verifier::text::printable;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::{Connection, Request, UNKNOWN};
use crate::options::one_of;
use crate::output::table::{Cell, Table};
use crate::output::{self, Output};

/// The parts of the subscriber's answers that are shown to people.
#[derive(Deserialize)]
struct Status {
    network: String,
    problem: Option<String>,
    height: Option<u64>,
    tip: Option<String>,
    hash_rate: Option<Estimate>,
    hears_gossip: bool,
    expects_gossip: bool,
    peers: u64,
    feeds: u64,
    /// Only the outcomes that some report has had.
    reports: BTreeMap<String, u64>,
    rootstock: Option<Rootstock>,
    policy: Policy,
    watches: u64,
    invoices: u64,
    pending_webhooks: Option<u64>,
    alerts: Vec<Alert>,
}

#[derive(Deserialize)]
struct Rootstock {
    hears: bool,
    whole: bool,
    rate: Option<MergedRate>,
}

impl Rootstock {
    fn line(&self) -> String {
        let state = match (self.hears, self.whole) {
            (false, _) => "no endpoint gives new blocks",
            (true, false) => "read in part",
            (true, true) => "followed",
        };
        let proof = |MergedRate { headers, hash_rate, low, high, .. }: &MergedRate| {
            let (rate, low, high) = ((*hash_rate)?, (*low)?, (*high)?);
            Some(format!("{headers} merged shares prove {rate} ({low} to {high})"))
        };
        let proof = self.rate.as_ref().and_then(proof);
        format!("{state}; {}", proof.as_deref().unwrap_or("no merged share counts yet"))
    }
}

#[derive(Deserialize)]
struct Policy {
    rule: Rule,
    tests_cost: bool,
    basis: Basis,
    attacker: Probability,
    assumes_largest_pool: bool,
    risk_limit: Probability,
}

#[derive(Deserialize)]
struct Alert {
    kind: String,
    message: String,
}

impl Status {
    fn lines(&self) -> Vec<(&'static str, String)> {
        let Self { peers, feeds, watches, invoices, .. } = self;
        let accepted = self.reports.get("accepted").unwrap_or(&0);
        let verdicts = match &self.problem {
            Some(problem) => format!("unknown: {problem}"),
            None => "available".into(),
        };
        let mut lines = vec![("Network", self.network.clone()), ("Verdicts", verdicts)];
        if let (Some(height), Some(tip)) = (self.height, &self.tip) {
            lines.push(("Tip", format!("{height} {tip}")));
        }
        if let Some(rate) = &self.hash_rate {
            let text = format!("{}; {}", output::rate_with_bounds(rate), output::basis_of(rate));
            lines.push(("Hash rate", text));
        }
        let gossip = if self.hears_gossip {
            format!("peers: {peers}; feeds: {feeds}; reports accepted since the start: {accepted}")
        } else if self.expects_gossip {
            "no peer or feed is reachable".into()
        } else if self.rootstock.is_some() {
            "none; --peer or --feed would add pools' reports".into()
        } else {
            "blocks alone; --peer or --feed would add pools' reports, and --rootstock merged shares"
                .into()
        };
        let Policy { rule, tests_cost, basis, attacker, assumes_largest_pool, risk_limit } =
            self.policy;
        let more = if assumes_largest_pool { " or the largest pool" } else { "" };
        let cost = if tests_cost { "once an attack would lose money, or " } else { "" };
        let policy = format!(
            "the {rule} rule: release {cost}at a risk of {risk_limit} on the {basis} basis, assuming an attacker of \
             {attacker}{more}"
        );
        let pending = self.pending_webhooks.unwrap_or(0);
        lines.push(("Gossip", gossip));
        lines.extend(self.rootstock.as_ref().map(|rootstock| ("Rootstock", rootstock.line())));
        lines.push(("Policy", policy));
        lines.push((
            "Watches",
            format!("{watches}; invoices: {invoices}; webhooks waiting: {pending}"),
        ));
        // The line on verdicts says that one already.
        let alerts = self.alerts.iter().filter(|alert| alert.kind != "node");
        lines.extend(alerts.map(|alert| ("Alert", alert.message.clone())));
        lines
    }
}

pub(crate) fn status(connection: &Connection, output: Output) -> Result<ExitCode> {
    let client = connection.open()?;
    let mut document: Map<String, Value> = client.get("status")?;
    document.extend(client.get::<Map<String, Value>>("alerts")?);
    document.insert("hash_rate".into(), json!(client.get::<Estimate>("hashrate").ok()));
    let status = Status::deserialize(&document)?;
    let line = |(name, value): (&str, String)| format!("{name:<10} {}", printable(&value, 500));
    let text: Vec<String> = status.lines().into_iter().map(line).collect();
    output.result(&document, text.join("\n"))?;
    Ok(ExitCode::from(if status.problem.is_none() { 0 } else { UNKNOWN }))
}

#[derive(Debug, clap::Args)]
pub(crate) struct PoolsArgs {
    /// How many blocks to cover [default: the subscriber's]
    #[arg(long, value_name = "BLOCKS")]
    window: Option<usize>,
    /// What to estimate from [default: the subscriber's]
    #[arg(long, ignore_case = true, value_parser = one_of::<Method>())]
    method: Option<Method>,
    #[command(flatten)]
    connection: Connection,
}

pub(crate) fn pools(args: &PoolsArgs, output: Output) -> Result<()> {
    let mut query = Vec::new();
    query.extend(args.window.map(|window| ("window", window.to_string())));
    query.extend(args.method.map(|method| ("method", method.to_string())));
    let answer: Value = args.connection.open()?.ask("pools", &Request::Get(&query))?;
    let mut text = pool_table(&Vec::deserialize(&answer["pools"])?).to_string();
    let merged = Option::<Vec<MergedRate>>::deserialize(&answer["merged"])?.unwrap_or_default();
    if !merged.is_empty() {
        let title = "What merged shares from Rootstock prove of the same hash power";
        text += &format!("\n\n{}", output::merged_pools(title, &merged));
    }
    output.result(&answer, text)
}

fn pool_table(pools: &[PoolEstimate]) -> Table {
    let title = pools
        .first()
        .map_or_else(String::new, |pool| format!("Pools ({})", output::basis_of(&pool.estimate)));
    let mut table = Table::new(
        title,
        &["pool", "hash_rate", "low", "high", "blocks_found", "reports", "level", "consistency"],
    );
    for PoolEstimate { name, estimate, inconsistency, .. } in pools {
        let consistency = inconsistency.map_or("ok".into(), |found| found.to_string());
        table.push([
            name.as_str().into(),
            estimate.hash_rate.into(),
            estimate.low.into(),
            estimate.high.into(),
            estimate.blocks_found.into(),
            estimate.reports.into(),
            estimate.level.map(Cell::text).into(),
            (estimate.shares > 0).then_some(consistency).map(Cell::Text).into(),
        ]);
    }
    table
}
