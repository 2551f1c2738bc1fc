//! What each chain provides.

use std::time::Duration;

use super::header::{Header, HeaderError};
use crate::Target;

/// What Hashbeat needs to know about a chain.
pub(super) struct Rules {
    /// Reads a header and recomputes its proof of work.
    pub(super) read: fn(&[u8]) -> Result<Header, HeaderError>,
    /// Returns the target of a child where its parent alone decides it.
    pub(super) required_target: fn(parent: &Header, child: &Header) -> Option<Target>,
    /// The id of the main network's first block, in hex.
    pub(super) genesis: &'static str,
    /// The time between blocks that the chain aims for.
    pub(super) spacing: Duration,
    /// Whether one hash takes long enough to be worth a progress bar.
    pub(super) is_slow: bool,
}
