//! Working out where an invoice stands, and what is to be announced of it.

use super::record::{InvoiceRecord, Output, Told};
use crate::Probability;
use crate::live::chain::Problem;
use crate::live::invoice::{Invoice, InvoiceOutput, InvoiceState};
use crate::live::payment::PaymentState;
use crate::live::payments::{Judge, Limits, ReleaseRecord};

/// A coinbase can be spent once it is this deep, as Bitcoin Core's wallet counts it.
const MATURITY: u64 = 101;

/// A change to one invoice. It takes effect once it is stored.
#[derive(Debug)]
pub(crate) struct InvoiceTransition {
    pub(crate) record: InvoiceRecord,
    pub(crate) news: Option<Invoice>,
}

impl From<InvoiceRecord> for InvoiceTransition {
    fn from(record: InvoiceRecord) -> Self {
        Self { record, news: None }
    }
}

/// One output, judged as a watch of its transaction would be.
struct Judged {
    shown: InvoiceOutput,
    reason: String,
    is_live: bool,
    stands: bool,
    wait: Option<f64>,
}

fn judge_output(judge: &Judge<'_>, limit: Probability, output: &mut Output) -> Judged {
    let chain = judge.view.chain;
    let mut judged = Judged {
        shown: InvoiceOutput {
            txid: output.txid,
            vout: output.vout,
            amount_sat: output.amount.to_sat(),
            state: PaymentState::Unknown,
            block: output.best_block(chain).map(|block| block.id),
            depth: 0,
            risk: Probability::saturating(1.0),
            late: output.is_late,
            replaced_by: output.replaced_by,
        },
        reason: String::new(),
        is_live: output.is_live(chain),
        stands: false,
        wait: None,
    };
    let txid = output.txid;
    (judged.shown.state, judged.reason) = match (
        &judge.health,
        output.best_block(chain),
        output.replaced_by,
    ) {
        (Err(problem), ..) => (PaymentState::Unknown, problem.to_string()),
        (_, Some(block), _) => {
            judged.shown.depth = chain.depth(block);
            match judge.decide(block, output.release, Limits { own: limit, fresh: limit }) {
                Err(error) => (PaymentState::Unknown, error.to_string()),
                Ok(_) if output.inputs.is_empty() && judged.shown.depth < MATURITY => (
                    PaymentState::Waiting,
                    format!(
                        "It is paid by a coinbase, which cannot be spent until it has {MATURITY} confirmations."
                    ),
                ),
                Ok(decision) => {
                    output.release = decision.record;
                    judged.stands = decision.stands();
                    judged.shown.risk = decision.verdict.risk.on(decision.verdict.basis);
                    judged.wait = decision
                        .verdict
                        .expected_wait_seconds
                        .filter(|_| !decision.verdict.release);
                    let is_released = output.release.is_released;
                    (
                        if is_released { PaymentState::Release } else { PaymentState::Waiting },
                        decision.reason,
                    )
                }
            }
        }
        _ if output.block.is_some() && judge.is_searching => {
            (PaymentState::Unknown, Problem::Searching.to_string())
        }
        (_, _, Some(by)) => {
            (PaymentState::Withdrawn, format!("Its payment {txid} has been replaced by {by}."))
        }
        _ if output.block.is_some() => (
            PaymentState::Withdrawn,
            format!("The block of its payment {txid} has left the best chain."),
        ),
        _ if output.in_mempool => (PaymentState::Unconfirmed, String::new()),
        _ => (PaymentState::Unseen, String::new()),
    };
    if judged.shown.state == PaymentState::Withdrawn {
        output.release = ReleaseRecord::default();
        output.has_left = output.block.is_some();
    }
    judged
}

/// Brings an invoice up to date, and returns its answer.
pub(super) fn answer(judge: &Judge<'_>, record: &mut InvoiceRecord) -> Invoice {
    let limit = record.limit.under(judge.policy);
    let outputs: Vec<Judged> =
        record.outputs.iter_mut().map(|output| judge_output(judge, limit, output)).collect();
    let (state, mut reason) = state_of(judge, record, &outputs);
    let (paid_sat, late_sat) =
        (sum(&outputs, |one| one.is_live), sum(&outputs, |one| one.is_live && one.shown.late));
    if late_sat > 0 {
        reason += &format!(" {late_sat} satoshis came late, which is for you to decide on.");
    }
    if record.missed_a_block
        && matches!(state, InvoiceState::Unseen | InvoiceState::Underpaid | InvoiceState::Expired)
    {
        reason += " The Bitcoin node pruned blocks that could pay it before they were searched; ask your wallet.";
    }
    let waits = outputs.iter().filter(|one| !one.shown.late).filter_map(|one| one.wait);
    Invoice {
        id: record.id.clone(),
        label: record.label.clone(),
        address: record.address.clone(),
        amount_sat: record.amount.to_sat(),
        state,
        reason,
        stands: state == InvoiceState::Release
            && sum(&outputs, |one| one.stands) >= record.amount.to_sat(),
        paid_sat,
        late_sat,
        released_sat: in_time(&outputs, &[PaymentState::Release]),
        created_ms: record.created_ms,
        expires_ms: record.expires_ms,
        risk_limit: limit,
        expected_wait_seconds: match state {
            InvoiceState::Release => Some(0.0),
            InvoiceState::Waiting => waits.reduce(f64::max),
            _ => None,
        },
        outputs: outputs.into_iter().map(|one| one.shown).collect(),
        events: None,
    }
}

fn sum(outputs: &[Judged], counts: impl Fn(&Judged) -> bool) -> u64 {
    outputs
        .iter()
        .filter(|one| counts(one))
        .fold(0, |sum, one| sum.saturating_add(one.shown.amount_sat))
}

fn in_time(outputs: &[Judged], states: &[PaymentState]) -> u64 {
    sum(outputs, |one| !one.shown.late && states.contains(&one.shown.state))
}

fn state_of(
    judge: &Judge<'_>,
    record: &InvoiceRecord,
    outputs: &[Judged],
) -> (InvoiceState, String) {
    use PaymentState::{Release, Unconfirmed, Unknown, Waiting, Withdrawn};
    let amount = record.amount.to_sat();
    // The newest output in a state is the one to explain it by.
    let reason_in = |state: PaymentState| {
        let own = outputs.iter().filter(|one| !one.shown.late && one.shown.state == state);
        own.min_by_key(|one| one.shown.depth).map(|one| one.reason.clone())
    };
    let unknown =
        |cause: String| (InvoiceState::Unknown, format!("No verdict can be given: {cause}."));
    let sent = in_time(outputs, &[Release, Waiting, Unconfirmed]);
    let part = format!("{sent} of {amount} satoshis");
    if let Err(problem) = &judge.health {
        unknown(problem.to_string())
    } else if in_time(outputs, &[Release]) >= amount {
        (InvoiceState::Release, reason_in(Release).unwrap_or_default())
    } else if let Some(cause) = reason_in(Unknown) {
        unknown(cause)
    } else if in_time(outputs, &[Release, Waiting]) >= amount {
        (InvoiceState::Waiting, reason_in(Waiting).unwrap_or_default())
    } else if sent >= amount {
        (
            InvoiceState::Unconfirmed,
            "It is paid in the mempool, where the sender can still replace that.".into(),
        )
    } else if record.needs_backfill || !judge.view.chain.is_scanned() {
        unknown(Problem::Searching.to_string())
    } else if let Some(reason) = reason_in(Withdrawn)
        .filter(|_| sent == 0 || sent.saturating_add(in_time(outputs, &[Withdrawn])) >= amount)
    {
        (InvoiceState::Withdrawn, reason)
    } else if record.is_late(judge.view.now.wall) {
        (InvoiceState::Expired, format!("It has expired with {part} paid in time."))
    } else if sent > 0 {
        (InvoiceState::Underpaid, format!("Only {part} have been paid."))
    } else if judge.view.chain.follows_peers {
        let reason = "No block pays it yet. With no Bitcoin node, the mempool is not seen.";
        (InvoiceState::Unseen, reason.into())
    } else {
        (InvoiceState::Unseen, "Nothing has been paid to its address yet.".into())
    }
}

/// Returns what it takes to bring an invoice up to date. A new state is announced, and so is a
/// new sum while it is underpaid or expired.
pub(super) fn review(
    judge: &Judge<'_>,
    has_receiver: bool,
    mut record: InvoiceRecord,
) -> InvoiceTransition {
    let answer = answer(judge, &mut record);
    let shows_sum = matches!(answer.state, InvoiceState::Underpaid | InvoiceState::Expired);
    let told = Told { state: answer.state, paid_sat: if shows_sum { answer.paid_sat } else { 0 } };
    if answer.state == InvoiceState::Unknown {
        return record.into();
    }
    let news = (std::mem::replace(&mut record.told, told) != told).then_some(answer);
    record.was_released |= told.state == InvoiceState::Release;
    if !has_receiver {
        grant(judge, &mut record);
    }
    InvoiceTransition { record, news }
}

/// Notes that an invoice's release has been delivered, from when on it stands.
pub(super) fn grant(judge: &Judge<'_>, record: &mut InvoiceRecord) {
    let limit = record.limit.under(judge.policy);
    for output in record.outputs.iter_mut().filter(|output| !output.is_late) {
        if let Some(block) = output.block.filter(|_| record.told.state == InvoiceState::Release) {
            judge.grant(block, limit, &mut output.release);
        }
    }
}
