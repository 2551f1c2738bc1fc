//! `hashbeat check`, `hashbeat wait` and `hashbeat unwatch`.

use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::Result;
use hashbeat_subscriber::Probability;
use hashbeat_subscriber::live::{Payment, PaymentState};
use hashbeat_verifier::Txid;
use hashbeat_verifier::internal::printable;
use serde_json::{Value, json};

use super::{Client, Connection, Request, UNKNOWN};
use crate::options;
use crate::output::{self, Output};

pub(crate) const EXIT_CODES: &str =
    "Exit codes: 0 release, 1 error, 2 bad usage, 3 not yet, 4 withdrawn, 5 unknown.";
const POLL: Duration = Duration::from_millis(500);

#[derive(Debug, clap::Args)]
pub(crate) struct PaymentArgs {
    /// The payment's transaction id
    txid: Txid,
    /// The highest risk at which to release [default: the subscriber's]. A stricter watch stands
    #[arg(
        long,
        env = "HASHBEAT_RISK_LIMIT",
        value_name = "RISK",
        value_parser = options::risk_limit
    )]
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

    fn connect(&self) -> Result<Client> {
        let by_loss = self.acceptable_loss.zip(self.amount).map(|(loss, amount)| loss / amount);
        if let Some(limit) = self.risk_limit.or(by_loss.and_then(|ratio| ratio.try_into().ok())) {
            options::warn_if_loose(limit);
        }
        self.connection.open()
    }

    fn fetch(&self, client: &Client) -> Result<Payment> {
        let query: Vec<_> = self.limits().map(|(name, value)| (name, value.to_string())).collect();
        client.ask(&format!("payments/{}", self.txid), &Request::Get(&query))
    }
}

pub(crate) fn check(args: &PaymentArgs, output: Output) -> Result<ExitCode> {
    conclude(&args.fetch(&args.connect()?)?, output)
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
    let client = args.payment.connect()?;
    let mut order = json!({ "txid": args.payment.txid });
    for (name, value) in args.payment.limits() {
        order[name] = value.into();
    }
    let mut latest: Result<Payment> = Ok(client.ask("watches", &Request::Post(&order))?);
    let started = Instant::now();
    let mut shown = None;
    loop {
        let position = latest.as_ref().ok().map(|payment| (payment.state, payment.depth));
        if matches!(position, Some((PaymentState::Release | PaymentState::Withdrawn, _)))
            || args.timeout.is_some_and(|limit| started.elapsed() >= limit)
        {
            return conclude(&latest?, output);
        }
        // A subscriber that restarts keeps the watch, so an error here is waited out.
        if shown.replace(position) != Some(position) {
            output::note(latest.as_ref().map_or_else(ToString::to_string, summary));
        }
        std::thread::sleep(POLL);
        latest = args.payment.fetch(&client);
    }
}

#[derive(Debug, clap::Args)]
pub(crate) struct UnwatchArgs {
    /// The payment's transaction id
    txid: Txid,
    /// Delete only the order with this label [default: all of the payment's orders]
    #[arg(long)]
    label: Option<String>,
    #[command(flatten)]
    connection: Connection,
}

pub(crate) fn unwatch(args: &UnwatchArgs, output: Output) -> Result<()> {
    let route = format!("watches/{}", args.txid);
    let label = args.label.as_deref().map(|label| ("label", label));
    let answer: Value = args.connection.open()?.ask(&route, &Request::Delete(label))?;
    let scope = if label.is_some() { " under that label" } else { "" };
    output.result(&answer, format!("{} is no longer watched{scope}", args.txid))
}

fn summary(payment: &Payment) -> String {
    format!("{}: {}", payment.state, printable(&payment.reason, 500))
}

fn conclude(payment: &Payment, output: Output) -> Result<ExitCode> {
    let details =
        payment.verdict.as_ref().map(|verdict| format!("\n{}", output::verdict_details(verdict)));
    output.result(payment, summary(payment) + &details.unwrap_or_default())?;
    Ok(ExitCode::from(match payment.state {
        PaymentState::Release => 0,
        PaymentState::Unseen | PaymentState::Unconfirmed | PaymentState::Waiting => 3,
        PaymentState::Withdrawn => 4,
        _ => UNKNOWN,
    }))
}
