//! What the reader of each form hands on.

use hashbeat_verifier::BlockId;

use super::error::{InputError, Place};

/// A header as it was found, not yet hashed.
#[derive(Debug)]
pub(super) struct Record<'a> {
    pub(super) place: Place,
    pub(super) bytes: &'a [u8],
    /// What the input says of it beside the header itself.
    pub(super) height: Option<u64>,
    pub(super) id: Option<BlockId>,
    pub(super) is_ommer: bool,
}

impl<'a> Record<'a> {
    pub(super) fn new(place: Place, bytes: &'a [u8]) -> Self {
        Self { place, bytes, height: None, id: None, is_ommer: false }
    }
}

/// Takes each record of an input, in order.
pub(super) type Sink<'a> = &'a mut dyn FnMut(Record<'_>) -> Result<(), InputError>;
