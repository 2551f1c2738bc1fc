//! What a node tells a pool's agent of its reports.

use std::borrow::Cow;
use std::time::Duration;

use serde::Serialize;

use crate::report::wire::{self, CatchUpResponse};
use crate::text::printable;
use crate::{MessageId, UnixTime};

/// Merchants do not believe an interval that begins this long before its parent reached them.
const CLOCK_TOLERANCE: Duration = Duration::from_secs(180);

/// What a node did with one report.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Receipt {
    /// The report's id.
    pub id: MessageId,
    /// Its sequence number.
    pub sequence: u64,
    /// When its interval began.
    #[serde(rename = "start_ms")]
    pub start: UnixTime,
    /// [`Receipt::ACCEPTED`], or the [code](crate::VerifyError::code) of its refusal.
    pub outcome: Cow<'static, str>,
}

impl Receipt {
    /// The outcome of a report that the node keeps and passes on.
    pub const ACCEPTED: &str = "accepted";
    /// How many of a stream's latest reports a node tells of.
    pub const PER_STREAM: usize = 4;
}

/// A peer's answer about one stream. It is the peer's word, and proves nothing.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Acknowledgement {
    /// For the last reports that the peer received.
    pub receipts: Vec<Receipt>,
    /// Whether its clock is over three minutes from this node's.
    pub is_clock_off: bool,
}

impl Acknowledgement {
    pub(super) fn write(receipts: Vec<Receipt>, now: UnixTime) -> CatchUpResponse {
        let write = |receipt: Receipt| wire::Receipt {
            id: receipt.id.0.to_vec(),
            sequence: receipt.sequence,
            start_ms: receipt.start.to_millis(),
            outcome: receipt.outcome.into(),
        };
        let receipts = receipts.into_iter().map(write).collect();
        CatchUpResponse { receipts, now_ms: now.to_millis(), ..CatchUpResponse::default() }
    }

    /// Gives `None` for the answer of a peer that gives no receipts, such as an earlier release.
    pub(super) fn read(response: &CatchUpResponse, now: UnixTime) -> Option<Self> {
        let read = |receipt: &wire::Receipt| {
            Some(Receipt {
                id: MessageId(receipt.id.as_slice().try_into().ok()?),
                sequence: receipt.sequence,
                start: UnixTime::from_millis(receipt.start_ms),
                outcome: printable(&receipt.outcome, 32).into(),
            })
        };
        let theirs = UnixTime::from_millis(response.now_ms);
        (response.now_ms > 0).then(|| Self {
            receipts: response.receipts.iter().take(Receipt::PER_STREAM).filter_map(read).collect(),
            is_clock_off: theirs.since(now).max(now.since(theirs)) > CLOCK_TOLERANCE,
        })
    }
}
