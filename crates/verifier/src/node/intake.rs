//! Where the reports that a node receives go.

use super::Receipt;
use crate::{MessageId, Route, Stream, VerifyError};

/// Validates and keeps the reports that a node receives, as a mempool does with transactions.
///
/// It usually hands them to a [`Gate`](crate::Gate). The node's one task calls these methods, or
/// waits for a thread that does, so none of them may wait for a disk or a socket.
pub trait Intake: Send + Sync + 'static {
    /// Checks an encoded report, and keeps it if it passes.
    ///
    /// # Errors
    /// If it must not be passed on.
    fn receive(&self, bytes: &[u8], route: Route) -> Result<(), VerifyError>;

    /// Tells whether a report is kept already, and need not be fetched.
    fn has(&self, id: MessageId) -> bool;

    /// Tells whether its view of the chain is fresh enough to judge reports by.
    fn is_current(&self) -> bool;

    /// Returns a number that changes when reports that it refused might now pass, as after its
    /// view of the chain has lagged. The node then reads every peer's history again.
    fn generation(&self) -> u64;

    /// Returns what became of the last reports of a stream, if it keeps track of that.
    fn receipts(&self, _: Stream) -> Vec<Receipt> {
        Vec::new()
    }
}
