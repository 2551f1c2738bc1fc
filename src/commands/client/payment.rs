//! `hashbeat invoice`, `check`, `wait` and `unwatch`.

use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use hashbeat_subscriber::Probability;
use serde_json::{Value, json};

use super::answer::Answer;
use super::target::Target;
use super::{Client, Connection, Refused, Request};
use crate::options;
use crate::output::{self, Output};

const POLL: Duration = Duration::from_millis(500);
const NOT_AN_INVOICE: &str =
    "an address is no invoice yet; make one with `hashbeat invoice`, and give its id";

#[derive(Debug, clap::Args)]
pub(crate) struct LimitArgs {
    /// The highest risk at which to release [default: the subscriber's]. A stricter watch stands
    #[arg(long, env = "HASHBEAT_RISK_LIMIT", value_name = "RISK", value_parser = options::risk_limit)]
    risk_limit: Option<Probability>,
    /// What the goods are worth, in any unit. It sets a limit, and does not check what was paid
    #[arg(long)]
    amount: Option<f64>,
    /// The expected loss that is acceptable, in the same unit
    #[arg(long, value_name = "LOSS")]
    acceptable_loss: Option<f64>,
    /// What a transaction pays for the order, so that the cost test can release it. It does not check
    /// what was paid
    #[arg(long, value_name = "SAT")]
    value_sat: Option<u64>,
}

impl LimitArgs {
    fn given(&self) -> impl Iterator<Item = (&'static str, Value)> {
        let limits = [
            ("risk_limit", self.risk_limit.map(Probability::get)),
            ("amount", self.amount),
            ("acceptable_loss", self.acceptable_loss),
        ];
        let limits = limits.into_iter().filter_map(|(name, value)| Some((name, value?.into())));
        limits.chain(self.value_sat.map(|sat| ("value_sat", sat.into())))
    }

    /// Returns `request` with the limits in it.
    fn added_to(&self, mut request: Value) -> Value {
        for (name, value) in self.given() {
            request[name] = value;
        }
        request
    }
}

#[derive(Debug, clap::Args)]
pub(crate) struct PaymentArgs {
    /// A transaction's id or an invoice's. `wait` and `invoice` take an address or a BIP 321 URI
    #[arg(value_name = "PAYMENT")]
    target: Target,
    #[command(flatten)]
    limits: LimitArgs,
    #[command(flatten)]
    connection: Connection,
}

impl PaymentArgs {
    fn connect(&self) -> Result<Client> {
        let LimitArgs { risk_limit, amount, acceptable_loss, value_sat } = self.limits;
        ensure!(
            value_sat.is_none() || matches!(self.target, Target::Transaction(_)),
            "--value-sat goes with a transaction; an invoice is worth its amount"
        );
        let by_loss = acceptable_loss.zip(amount).map(|(loss, amount)| loss / amount);
        if let Some(limit) = risk_limit.or(by_loss.and_then(|ratio| ratio.try_into().ok())) {
            options::warn_if_loose(limit);
        }
        // The variable may be set for every command.
        let is_given = amount.or(acceptable_loss).is_some()
            || (risk_limit.is_some() && std::env::var_os("HASHBEAT_RISK_LIMIT").is_none());
        ensure!(
            !(is_given && matches!(self.target, Target::Invoice(_))),
            "an invoice keeps the limit that it was made with"
        );
        self.connection.open()
    }

    fn fetch(&self, client: &Client) -> Result<Answer> {
        Ok(match &self.target {
            Target::Transaction(txid) => {
                let query: Vec<_> =
                    self.limits.given().map(|(name, value)| (name, value.to_string())).collect();
                Answer::Payment(client.ask(&format!("payments/{txid}"), &Request::Get(&query))?)
            }
            Target::Invoice(id) => Answer::Invoice(client.get(&format!("invoices/{id}"))?),
            Target::Address(_) | Target::Uri(_) => bail!(NOT_AN_INVOICE),
        })
    }
}

pub(crate) fn check(args: &PaymentArgs, output: Output) -> Result<ExitCode> {
    args.fetch(&args.connect()?)?.conclude(output)
}

#[derive(Debug, clap::Args)]
pub(crate) struct InvoiceArgs {
    #[command(flatten)]
    payment: PaymentArgs,
    /// What an address is to be paid, in satoshis
    #[arg(long, value_name = "SAT")]
    amount_sat: Option<u64>,
    /// Your own note, such as an order number. With it, asking again gives the same invoice
    #[arg(long)]
    label: Option<String>,
    /// The seconds after which a payment to the address is late [default: none is]
    #[arg(long, value_name = "SECS")]
    expires_in: Option<u64>,
    /// Count what the address was paid in the last 144 blocks too
    #[arg(long)]
    count_earlier: bool,
}

impl InvoiceArgs {
    /// Has the subscriber watch the payment, and returns its first answer.
    fn start(&self, client: &Client, waiter: Option<&str>) -> Result<Answer> {
        let Self { payment, amount_sat, label, expires_in, count_earlier } = self;
        let PaymentArgs { target, limits, .. } = payment;
        let invoice = |field: &str, value: &str| {
            let request = limits.added_to(json!({
                field: value, "amount_sat": amount_sat, "label": label, "expires_in": expires_in, "count_earlier": count_earlier,
                "waiter": waiter,
            }));
            client.ask("invoices", &Request::Post(&request)).map(Answer::Invoice)
        };
        match target {
            Target::Address(address) => invoice("address", address),
            Target::Uri(uri) => invoice("uri", uri),
            _ if amount_sat.or(*expires_in).is_some() || *count_earlier => {
                bail!("--amount-sat, --expires-in and --count-earlier go with an address or a URI")
            }
            Target::Invoice(_) => self.payment.fetch(client),
            Target::Transaction(txid) => {
                let order = limits.added_to(json!({ "txid": txid, "label": label }));
                client.ask("watches", &Request::Post(&order)).map(Answer::Payment)
            }
        }
    }

    /// Returns the next answer for the order that gave the `first`.
    fn poll(&self, client: &Client, first: &Answer, waiter: &str) -> Result<Answer> {
        Ok(match (first, &self.payment.target) {
            (Answer::Payment(payment), _) => {
                let label = Vec::from_iter(self.label.clone().map(|label| ("label", label)));
                Answer::Payment(
                    client.ask(&format!("watches/{}", payment.txid), &Request::Get(&label))?,
                )
            }
            (Answer::Invoice(invoice), target) => {
                let waiter = Some(waiter).filter(|_| !matches!(target, Target::Invoice(_)));
                let (route, body) =
                    (format!("invoices/{}/wait", invoice.id), json!({ "waiter": waiter }));
                Answer::Invoice(client.ask(&route, &Request::Post(&body))?)
            }
        })
    }
}

pub(crate) fn invoice(args: &InvoiceArgs, output: Output) -> Result<()> {
    ensure!(
        matches!(args.payment.target, Target::Address(_) | Target::Uri(_)),
        "an invoice is for an address or a BIP 321 URI; `hashbeat wait` watches a transaction"
    );
    args.start(&args.payment.connect()?, None)?.conclude(output).map(drop)
}

#[derive(Debug, clap::Args)]
pub(crate) struct WaitArgs {
    #[command(flatten)]
    invoice: InvoiceArgs,
    /// Give up after this long [default: never]
    #[arg(long, value_name = "SECS", value_parser = options::seconds)]
    timeout: Option<Duration>,
}

pub(crate) fn wait(args: &WaitArgs, output: Output) -> Result<ExitCode> {
    let (order, waiter) = (&args.invoice, hex::encode(rand::random::<[u8; 16]>()));
    let client = order.payment.connect()?;
    let mut first = order.start(&client, Some(&waiter))?;
    let (mut shown, started) = (None, Instant::now());
    loop {
        let latest = order.poll(&client, &first, &waiter);
        match latest.as_ref().err().and_then(anyhow::Error::downcast_ref) {
            Some(Refused { status: 404, .. }) => bail!("its order is gone: it has been deleted"),
            // This one was too slow to ask, so a later `wait` has its invoice.
            Some(_) => first = order.start(&client, Some(&waiter))?,
            None if latest.as_ref().is_ok_and(Answer::is_final)
                || args.timeout.is_some_and(|limit| started.elapsed() >= limit) =>
            {
                return latest?.conclude(output);
            }
            None => {}
        }
        // A subscriber that restarts keeps the watch, so an error here is waited out.
        let progress = latest.as_ref().ok().map(Answer::progress);
        if shown.replace(progress.clone()) != Some(progress) {
            output::note(latest.as_ref().map_or_else(anyhow::Error::to_string, Answer::summary));
        }
        std::thread::sleep(POLL);
    }
}

#[derive(Debug, clap::Args)]
pub(crate) struct UnwatchArgs {
    /// A transaction's id, or an invoice's
    #[arg(value_name = "PAYMENT")]
    target: Target,
    /// Delete only the order with this label [default: all of the payment's orders]
    #[arg(long)]
    label: Option<String>,
    #[command(flatten)]
    connection: Connection,
}

pub(crate) fn unwatch(args: &UnwatchArgs, output: Output) -> Result<()> {
    let label = args.label.as_deref().map(|label| ("label", label));
    let (route, done) = match &args.target {
        Target::Transaction(txid) => {
            let scope = if label.is_some() { " under that label" } else { "" };
            (format!("watches/{txid}"), format!("{txid} is no longer watched{scope}"))
        }
        Target::Invoice(id) if label.is_none() => {
            (format!("invoices/{id}"), format!("{id} is cancelled"))
        }
        Target::Invoice(_) => bail!("an invoice has one label; leave out --label"),
        Target::Address(_) | Target::Uri(_) => bail!(NOT_AN_INVOICE),
    };
    let answer: Value = args.connection.open()?.ask(&route, &Request::Delete(label))?;
    output.result(&answer, done)
}
