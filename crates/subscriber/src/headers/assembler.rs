//! Turns the rows of a table, or the values of JSON, into records.

use hashbeat_verifier::{BlockId, Chain};
use rayon::prelude::*;

use super::draft::Layout;
use super::error::count;
use super::fields::{Fields, HASH, HEADER};
use super::hashless::Hashless;
use super::parentless::Parentless;
use super::record::{Record, Sink};
use super::row::Row;
use super::{InputError, Place, Problem, binary, ethereum, joined, values};
use crate::Blocks;

/// The most memory for rows that cannot be settled before the input ends.
const MAX_WAITING_BYTES: usize = 2 << 30;
/// How many rows have their mix hash computed together, on all cores.
const UNMIXED_ROWS: usize = 128;

/// What a file of stale blocks added.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct StaleCount {
    /// The blocks that fork from the headers.
    pub added: usize,
    /// The rows that were passed over because they have no header, and so prove nothing.
    pub without_header: usize,
    /// The rows that name no parent, and do not give their hash with any known block as one.
    pub without_parent: usize,
}

pub(super) struct Assembler<'a> {
    chain: Chain,
    /// If the rows are of stale blocks, the chain that they fork from. They may then lack headers.
    stale_of: Option<&'a Blocks>,
    pub(super) sink: Sink<'a>,
    headers: u32,
    without_header: usize,
    parentless: Parentless,
    hashless: Hashless,
    /// Rows with their parents, which wait for Ethash.
    unmixed: Vec<(Row, BlockId)>,
}

impl<'a> Assembler<'a> {
    pub(super) fn new(chain: Chain, stale_of: Option<&'a Blocks>, sink: Sink<'a>) -> Self {
        Self {
            chain,
            stale_of,
            sink,
            headers: 0,
            without_header: 0,
            parentless: Parentless::default(),
            hashless: Hashless::default(),
            unmixed: Vec::new(),
        }
    }

    /// Takes one header, or several that are joined.
    pub(super) fn take_bytes(&mut self, bytes: &[u8], place: Place) -> Result<(), InputError> {
        self.take_joined(Record::new(place, bytes))
    }

    /// Takes a row, with the AuxPoW that goes after its header.
    pub(super) fn take_fields(
        &mut self,
        fields: &Fields<'_>,
        proof: Vec<u8>,
        place: Place,
    ) -> Result<(), InputError> {
        if self.stale_of.is_some() && fields.lacks_header() {
            self.without_header += 1;
            return Ok(());
        }
        if fields.is_whole() {
            let mut bytes = fields.need(HEADER, values::headers).map_err(|it| it.at(place))?;
            bytes.extend(Some(proof).filter(|_| bytes.len() == 80).unwrap_or_default());
            let (id, height) = (fields.find(HASH, values::hash), fields.height());
            return self.take_joined(Record { id, height, ..Record::new(place, &bytes) });
        }
        let place = self.count(place, false)?;
        self.take_row(Row::read(fields, place, proof).map_err(|problem| problem.at(place))?)?;
        if self.parentless.size + self.hashless.size > MAX_WAITING_BYTES {
            let cause = "the rows that wait for a hash or a parent fill 2 GiB, which is the \
                         limit; add those columns, or sort the rows by height";
            return Err(Problem::Field(cause.into()).at(place));
        }
        Ok(())
    }

    /// Hands on the rows that had to wait for the others, and counts those that gave no header.
    pub(super) fn finish(mut self) -> Result<StaleCount, InputError> {
        self.mix()?;
        self.hashless.finish(self.chain, self.sink)?;
        let without_parent = self.parentless.finish(self.stale_of, self.sink)?;
        Ok(StaleCount { added: 0, without_header: self.without_header, without_parent })
    }

    /// Counts a header, and numbers its place if its line may have others.
    fn count(&mut self, place: Place, is_joined: bool) -> Result<Place, InputError> {
        let item = count(&mut self.headers)?;
        Ok(match place {
            Place::Line(line) if is_joined => Place::InLine { line, item },
            Place::InLine { line, .. } => Place::InLine { line, item },
            other => other,
        })
    }

    /// A height or hash beside joined headers is that of the first.
    fn take_joined(&mut self, all: Record<'_>) -> Result<(), InputError> {
        if all.bytes.is_empty() {
            return (self.sink)(all);
        }
        let (mut id, mut height) = (all.id, all.height);
        let is_rlp = ethereum::is_rlp(all.bytes);
        for bytes in joined::split(all.bytes) {
            let is_joined = bytes.len() < all.bytes.len();
            let place = self.count(all.place, is_joined)?;
            let record =
                Record { id: id.take(), height: height.take(), ..Record::new(place, bytes) };
            match bytes.len() {
                _ if is_rlp => binary::take_block(record, self.sink)?,
                ..80 if is_joined => return Err(Problem::CutOff.at(place)),
                _ => (self.sink)(record)?,
            }
        }
        Ok(())
    }

    fn take_row(&mut self, row: Row) -> Result<(), InputError> {
        self.hashless.parents.extend(row.parent);
        let Some(id) = row.id else { return self.hashless.take(row, self.sink) };
        self.parentless.note(&row, id);
        let Some(parent) = row.parent else { return self.parentless.take(row, id, self.sink) };
        // A real row is small. A large one does not wait, so that the queue stays small too.
        if row.draft.layout == Layout::Unmixed && row.size() < 1 << 16 {
            self.unmixed.push((row, parent));
            return if self.unmixed.len() < UNMIXED_ROWS { Ok(()) } else { self.mix() };
        }
        row.send(settle(&row, parent), self.sink)
    }

    fn mix(&mut self) -> Result<(), InputError> {
        let headers: Vec<_> =
            self.unmixed.par_iter().map(|(row, parent)| settle(row, *parent)).collect();
        let mut rows = self.unmixed.drain(..).zip(headers);
        rows.try_for_each(|((row, _), header)| row.send(header, self.sink))
    }
}

/// Returns the reading that gives the row's hash, or else the likeliest, which fails its check.
fn settle(row: &Row, parent: BlockId) -> Vec<u8> {
    let fitting = (row.draft.readings().len() > 1).then(|| row.fit(parent));
    fitting.flatten().unwrap_or_else(|| row.draft.header(0, parent))
}
