//! `status`, `pools`, `check` and `wait`: the commands that ask a running subscriber.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use hashbeat_subscriber::live::{Alert, Payment, State, Txid};
use hashbeat_subscriber::{Estimate, Method, PoolEstimate, Probability, printable};
use hashbeat_verifier::http;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::options;
use crate::output::{self, Output};

pub(crate) const USUAL_ADDRESS: &str = "127.0.0.1:8339";
pub(crate) const EXIT_CODES: &str =
    "Exit codes: 0 release, 1 error, 2 bad usage, 3 not yet, 4 withdrawn, 5 unknown.";
const UNKNOWN: u8 = 5;
const POLL: Duration = Duration::from_millis(500);

#[derive(Debug, clap::Args)]
pub(crate) struct Connection {
    /// The subscriber's HTTP address
    #[arg(long, visible_alias = "url", env = "HASHBEAT_HTTP", default_value = USUAL_ADDRESS, value_name = "ADDR")]
    http: String,
    /// A file with the subscriber's token
    #[arg(long, env = "HASHBEAT_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
}

impl Connection {
    /// Gets `path`, or posts to it if there is a body.
    fn ask<T: DeserializeOwned>(&self, path: &str, body: Option<&Value>) -> Result<T> {
        let scheme = if self.http.contains("://") { "" } else { "http://" };
        let url = format!("{scheme}{}/v1/{path}", self.http.trim_end_matches('/'));
        let token = options::read_secret(self.token_file.as_deref())?;
        let bearer = format!("Bearer {}", token.as_ref().map_or("", http::Secret::expose));
        let client = http::client(Duration::from_secs(30));
        let sent = match body {
            None => client.get(&url).header("authorization", bearer).call(),
            Some(body) => client
                .post(&url)
                .header("authorization", bearer)
                .content_type("application/json")
                .send(body.to_string()),
        };
        let origin = http::origin_of(&url);
        let mut response = sent.map_err(|error| {
            anyhow!("no subscriber answers at {origin} ({}); start `hashbeat subscribe`, or give its address with --http", http::cause_of(error))
        })?;
        let not_ours =
            || format!("what answers at {origin} is not a Hashbeat subscriber; check --http");
        let answer: Value = serde_json::from_slice(&response.body_mut().read_to_vec()?)
            .ok()
            .with_context(not_ours)?;
        match (response.status().as_u16(), answer["error"].as_str()) {
            (200, _) => serde_json::from_value(answer).with_context(not_ours),
            (401, Some(error)) => bail!("{error}; give --token-file"),
            (_, error) => bail!(error.map_or_else(not_ours, str::to_owned)),
        }
    }
}

pub(crate) fn status(connection: &Connection, output: Output) -> Result<ExitCode> {
    #[derive(Deserialize)]
    struct Alerts {
        alerts: Vec<Alert>,
    }
    let mut status: serde_json::Map<String, Value> = connection.ask("status", None)?;
    let Alerts { alerts } = connection.ask("alerts", None)?;
    let estimate: Option<Estimate> = connection.ask("hashrate", None).ok();
    status.extend([("alerts".into(), json!(alerts)), ("hash_rate".into(), json!(estimate))]);
    let status = Value::Object(status);

    let field =
        |name: &str| status[name].as_str().map_or_else(|| status[name].to_string(), str::to_owned);
    let is_healthy = status["healthy"] == true;
    let mut lines = vec![
        ("Network", field("network")),
        (
            "Verdicts",
            if is_healthy { "available".into() } else { format!("unknown: {}", field("problem")) },
        ),
    ];
    lines.extend(
        status["tip"].is_string().then(|| ("Tip", format!("{} {}", field("height"), field("tip")))),
    );
    lines.extend(estimate.map(|rate| {
        ("Hash rate", format!("{}; {}", output::rate_with_bounds(&rate), output::basis_of(&rate)))
    }));
    let gossip = format!(
        "{} peers, {} reports accepted since the start",
        field("peers"),
        status["reports"]["accepted"].as_u64().unwrap_or(0)
    );
    lines.push((
        "Gossip",
        if status["hears_gossip"] == true {
            gossip
        } else {
            "no peer or feed is reachable, so verdicts go by blocks alone".into()
        },
    ));
    let limit = Probability::deserialize(&status["policy"]["risk_limit"])?;
    lines.push(("Risk limit", limit.to_string()));
    lines.push((
        "Watches",
        format!("{}, with {} webhooks waiting", field("watches"), field("pending_webhooks")),
    ));
    lines.extend(
        alerts
            .into_iter()
            .filter(|alert| alert.kind != "node")
            .map(|alert| ("Alert", alert.message)),
    );
    let text: Vec<String> =
        lines.iter().map(|(name, value)| format!("{name:<10} {}", printable(value, 500))).collect();
    output.result(&status, text.join("\n"))?;
    Ok(ExitCode::from(if is_healthy { 0 } else { UNKNOWN }))
}

#[derive(Debug, clap::Args)]
pub(crate) struct PoolsArgs {
    /// How many blocks to cover [default: the subscriber's]
    #[arg(long, value_name = "BLOCKS")]
    window: Option<usize>,
    /// What to estimate from: work, min-hash or moments [default: the subscriber's]
    #[arg(long)]
    method: Option<Method>,
    #[command(flatten)]
    connection: Connection,
}

pub(crate) fn pools(args: &PoolsArgs, output: Output) -> Result<()> {
    let query = [
        args.window.map(|window| format!("window={window}")),
        args.method.map(|method| format!("method={method}")),
    ];
    let answer: Value = args.connection.ask(
        &format!("pools?{}", query.into_iter().flatten().collect::<Vec<_>>().join("&")),
        None,
    )?;
    let pools: Vec<PoolEstimate> = serde_json::from_value(answer["pools"].clone())?;
    output.result(&answer, output::pool_table(&pools))
}

#[derive(Debug, clap::Args)]
pub(crate) struct PaymentArgs {
    /// The payment's transaction id
    #[arg(value_parser = |text: &str| text.trim().parse::<Txid>().or(Err("expected 64 hex digits")))]
    txid: Txid,
    /// The highest risk at which to release [default: the subscriber's]
    #[arg(long, value_name = "RISK", conflicts_with = "amount")]
    risk_limit: Option<Probability>,
    /// What the goods are worth, in any unit
    #[arg(long, requires = "acceptable_loss")]
    amount: Option<f64>,
    /// The expected loss that is acceptable, in the same unit
    #[arg(long, requires = "amount", value_name = "LOSS")]
    acceptable_loss: Option<f64>,
    #[command(flatten)]
    connection: Connection,
}

impl PaymentArgs {
    fn limits(&self) -> impl Iterator<Item = (&'static str, f64)> {
        let limits = [
            ("risk_limit", self.risk_limit.map(Probability::get)),
            ("amount", self.amount),
            ("acceptable_loss", self.acceptable_loss),
        ];
        limits.into_iter().filter_map(|(name, value)| Some((name, value?)))
    }

    fn fetch(&self) -> Result<Payment> {
        let query: Vec<String> =
            self.limits().map(|(name, value)| format!("{name}={value}")).collect();
        self.connection.ask(&format!("payments/{}?{}", self.txid, query.join("&")), None)
    }
}

pub(crate) fn check(args: &PaymentArgs, output: Output) -> Result<ExitCode> {
    args.risk_limit.into_iter().for_each(options::warn_if_loose);
    conclude(&args.fetch()?, output)
}

#[derive(Debug, clap::Args)]
pub(crate) struct WaitArgs {
    #[command(flatten)]
    payment: PaymentArgs,
    /// Give up after this long [default: never]
    #[arg(long, value_name = "SECS", value_parser = options::seconds)]
    timeout: Option<Duration>,
}

pub(crate) fn wait(args: &WaitArgs, output: Output) -> Result<ExitCode> {
    args.payment.risk_limit.into_iter().for_each(options::warn_if_loose);
    let mut watch = json!({ "txid": args.payment.txid });
    args.payment.limits().for_each(|(name, value)| watch[name] = value.into());
    let mut latest: Result<Payment> = Ok(args.payment.connection.ask("watches", Some(&watch))?);
    let started = Instant::now();
    let mut shown = None;
    loop {
        let position = latest.as_ref().ok().map(|payment| (payment.state, payment.depth));
        if matches!(position, Some((State::Release | State::Withdrawn, _)))
            || args.timeout.is_some_and(|limit| started.elapsed() >= limit)
        {
            return conclude(&latest?, output);
        }
        // A subscriber that restarts keeps the watch, so an error here is waited out.
        if shown.replace(position) != Some(position) {
            output::note(latest.as_ref().map_or_else(ToString::to_string, summary));
        }
        std::thread::sleep(POLL);
        latest = args.payment.fetch();
    }
}

fn summary(payment: &Payment) -> String {
    format!("{}: {}", payment.state, printable(&payment.reason, 500))
}

fn conclude(payment: &Payment, output: Output) -> Result<ExitCode> {
    let details =
        payment.verdict.as_ref().map(|verdict| format!("\n{}", super::estimate::details(verdict)));
    output.result(payment, summary(payment) + &details.unwrap_or_default())?;
    Ok(ExitCode::from(match payment.state {
        State::Release => 0,
        State::Unseen | State::Unconfirmed | State::Waiting => 3,
        State::Withdrawn => 4,
        _ => UNKNOWN,
    }))
}
