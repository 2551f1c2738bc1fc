//! Showing the subscriber's answer for a payment or an invoice, and its exit code.

use std::process::ExitCode;

use anyhow::Result;
use hashbeat_subscriber::live::{Invoice, InvoiceState, Payment};
use hashbeat_verifier::text::printable;

use super::UNKNOWN;
use crate::output::{self, Output};

pub(crate) const EXIT_CODES: &str = "Exit codes: 0 release, 1 error, 2 bad usage, 3 not yet, 4 withdrawn, \
                                     5 unknown, 6 underpaid, 7 expired.";
const RELEASE: u8 = 0;
const NOT_YET: u8 = 3;
const WITHDRAWN: u8 = 4;
const UNDERPAID: u8 = 6;
const EXPIRED: u8 = 7;

pub(super) enum Answer {
    Payment(Box<Payment>),
    Invoice(Box<Invoice>),
}

impl Answer {
    /// Tells whether `wait` ends on it. An underpayment may still be made up.
    pub(super) fn is_final(&self) -> bool {
        matches!(self.exit_code(), RELEASE | WITHDRAWN | EXPIRED)
    }

    /// Returns its state and its confirmations, a change in which is worth a line.
    pub(super) fn progress(&self) -> (InvoiceState, Vec<u64>) {
        match self {
            Self::Payment(it) => (it.state.into(), vec![it.depth]),
            Self::Invoice(it) => (it.state, it.outputs.iter().map(|paid| paid.depth).collect()),
        }
    }

    pub(super) fn summary(&self) -> String {
        let (name, reason, depth, seconds) = match self {
            Self::Payment(it) => ("", &it.reason, it.expected_depth, it.expected_wait_seconds),
            Self::Invoice(it) => (&*it.id, &it.reason, it.expected_depth, it.expected_wait_seconds),
        };
        let (state, _) = self.progress();
        let line = printable(format!("{name} {state}: {reason}").trim_start(), 1000);
        match state {
            InvoiceState::Waiting => format!("{line}\n{}", output::wait_line(depth, seconds)),
            _ => line,
        }
    }

    pub(super) fn conclude(&self, output: Output) -> Result<ExitCode> {
        let released_by = match self {
            Self::Payment(payment) => payment.released_by,
            Self::Invoice(invoice) => invoice.released_by,
        };
        let mut lines = vec![self.summary()];
        lines.extend(released_by.map(|test| format!("  Released  by the {test} test")));
        match self {
            Self::Payment(payment) => {
                let verdict = payment.verdict.as_ref().filter(|it| it.release || !payment.stands);
                lines.extend(verdict.map(output::verdict_details));
                output.result(payment, lines.join("\n"))?;
            }
            Self::Invoice(invoice) => {
                let address = printable(&invoice.address, 100);
                lines.push(format!(
                    "  {} of {} satoshis paid to {address}",
                    invoice.paid_sat, invoice.amount_sat
                ));
                lines.extend(invoice.outputs.iter().map(|paid| {
                    let late = if paid.late { ", late" } else { "" };
                    format!(
                        "  {}:{}  {} satoshis, {}, depth {}{late}",
                        paid.txid, paid.vout, paid.amount_sat, paid.state, paid.depth
                    )
                }));
                output.result(invoice, lines.join("\n"))?;
            }
        }
        Ok(self.exit_code().into())
    }

    fn exit_code(&self) -> u8 {
        match self.progress().0 {
            InvoiceState::Release => RELEASE,
            InvoiceState::Unseen | InvoiceState::Unconfirmed | InvoiceState::Waiting => NOT_YET,
            InvoiceState::Withdrawn => WITHDRAWN,
            InvoiceState::Underpaid => UNDERPAID,
            InvoiceState::Expired => EXPIRED,
            InvoiceState::Unknown => UNKNOWN,
        }
    }
}
