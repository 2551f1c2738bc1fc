//! The reports that a node serves.

use crate::MessageId;

/// A node's stored reports, which peers sync from as they would from its block files.
pub trait Archive: Send + Sync + 'static {
    /// Returns up to `limit` ids stored after position `after`, each with its own position.
    ///
    /// Positions start above 0 and rise in the order of storing.
    fn list(&self, after: u64, limit: usize) -> Vec<(u64, MessageId)>;

    /// Returns the position of the report stored last.
    fn last_position(&self) -> u64;

    /// Returns an encoded report.
    fn get(&self, id: MessageId) -> Option<Vec<u8>>;
}
