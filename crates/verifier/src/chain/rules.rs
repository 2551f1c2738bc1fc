//! What each chain provides.

use std::time::Duration;

use super::header::{Header, HeaderError};
use crate::Target;

/// What Hashbeat needs to know about a chain.
pub(super) trait Rules: Sync {
    /// Reads a header and recomputes its proof of work.
    fn read(&self, bytes: &[u8]) -> Result<Header, HeaderError>;

    /// Returns the target of `child` where its parent alone decides it.
    fn required_target(&self, _parent: &Header, _child: &Header) -> Option<Target> {
        None
    }

    /// Returns the id of the main network's first block, in hex.
    fn genesis(&self) -> &'static str;

    /// Returns the time between blocks that the chain aims for.
    fn spacing(&self) -> Duration;

    /// Tells whether one hash takes long enough to be worth a progress bar.
    fn is_slow(&self) -> bool;
}
