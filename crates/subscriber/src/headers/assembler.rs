//! Turns rows into records, and finds the parent of a row that does not name it.

use bitcoin::hashes::{Hash, sha256d};
use hashbeat_verifier::BlockId;

use super::fields::{Fields, HASH};
use super::record::{Record, Sink};
use super::{InputError, Place, Problem};

/// A Bitcoin header from a row that gives its hash and not its parent's.
#[derive(Debug)]
struct Unlinked {
    place: Place,
    bytes: Vec<u8>,
    id: BlockId,
    height: Option<u64>,
}

impl Unlinked {
    /// Puts `parent` in, and tells whether that gives the row's hash.
    fn fits(&mut self, parent: BlockId) -> bool {
        self.bytes[4..36].copy_from_slice(&parent.to_le_bytes());
        sha256d::Hash::hash(&self.bytes).to_byte_array() == self.id.to_le_bytes()
    }

    fn record(&self) -> Record<'_> {
        Record { height: self.height, ..Record::new(self.place, &self.bytes) }
    }
}

#[derive(Debug, Default)]
pub(super) struct Assembler {
    /// Blockchair's rows do not name their parent: it is the row before, or the row after.
    previous: Option<Unlinked>,
}

impl Assembler {
    pub(super) fn take(
        &mut self,
        fields: &Fields<'_>,
        place: Place,
        sink: Sink<'_>,
    ) -> Result<(), InputError> {
        let id = fields.find(HASH, |text| text.parse::<BlockId>().ok());
        let height = fields.height();
        let bytes = fields.header().map_err(|problem| problem.at(place))?;
        let Some(id) = id.filter(|_| fields.lacks_parent()) else {
            return sink(Record { id, height, ..Record::new(place, &bytes) });
        };

        let mut row = Unlinked { place, bytes, id, height };
        let is_genesis = row.fits(BlockId::from_bytes([0; 32]));
        if is_genesis {
            sink(row.record())?;
        }
        if let Some(previous) = self.previous.as_mut().filter(|previous| previous.id != id) {
            if previous.fits(id) {
                sink(previous.record())?;
            } else if !is_genesis && row.fits(previous.id) {
                sink(row.record())?;
            } else if !is_genesis {
                let cause = "gap or broken link: no column names the parent, and the row before \
                             is neither this block's parent nor its child";
                return Err(Problem::Field(cause.into()).at(place));
            }
        }
        self.previous = Some(row);
        Ok(())
    }
}
