//! Reading header files in the forms that people have them, recognised by content.
//!
//! ```text
//! bytes --> binary, table or json --> Record --> batch --> linker --> Blocks
//! ```

mod assembler;
mod auxpow;
mod batch;
mod binary;
mod error;
mod fields;
mod json;
mod labels;
mod linker;
mod record;
pub(crate) mod rootstock;
mod source;
mod table;

use std::io::Read;

use hashbeat_verifier::Chain;

use self::batch::Batch;
pub use self::error::{InputError, Place, Problem};
pub use self::labels::{LabelCount, read_labels};
pub use self::linker::Loaded;
use self::linker::{Checked, Linker};
use self::record::Record;
use self::source::{Form, Source};
use crate::Blocks;

/// Reads headers, and checks their links and proofs of work.
///
/// It takes raw headers (Electrum's file, and Dogecoin's with their AuxPoW), Ethereum RLP,
/// hex lines, CSV, TSV, JSON and JSON Lines, in any order.
///
/// # Errors
/// With the place and cause of the first fault.
pub fn read(input: impl Read, chain: Chain) -> Result<Loaded, InputError> {
    read_with_progress(input, chain, |_| {})
}

/// Like [`read`], and tells `progress` how many headers each batch has.
///
/// # Errors
/// With the place and cause of the first fault.
pub fn read_with_progress(
    input: impl Read,
    chain: Chain,
    progress: impl Fn(u64),
) -> Result<Loaded, InputError> {
    let mut linker = Linker::new(chain);
    let form = read_checked(input, chain, None, &progress, &mut |checked| linker.push(checked))?;
    linker.finish(form == Form::Raw)
}

/// What a file of stale blocks added.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct StaleCount {
    /// The blocks that fork from the headers.
    pub added: usize,
    /// The rows that were passed over because they have no header, and so prove nothing.
    pub without_header: usize,
}

/// Reads stale blocks in any of the same forms, and adds those that fork from `blocks`.
///
/// # Errors
/// With the place and cause of the first fault.
pub fn read_stale(input: impl Read, blocks: &mut Blocks) -> Result<StaleCount, InputError> {
    let mut stale = Vec::new();
    let mut without_header = 0;
    let mut take = |checked: Checked| stale.push((checked.block, checked.parent));
    read_checked(input, blocks.chain(), Some(&mut without_header), &|_| {}, &mut take)?;
    Ok(StaleCount { added: linker::attach(blocks, stale), without_header })
}

fn read_checked(
    input: impl Read,
    chain: Chain,
    without_header: Option<&mut usize>,
    progress: &dyn Fn(u64),
    take: &mut dyn FnMut(Checked),
) -> Result<Form, InputError> {
    let mut source = Source::open(input)?;
    let form = source.form();
    let mut batch = Batch::new(chain);
    let mut flush = |batch: &mut Batch| {
        progress(batch.len() as u64);
        batch.check(take)
    };
    let mut sink = |record: Record<'_>| {
        batch.push(&record);
        if batch.is_full() { flush(&mut batch) } else { Ok(()) }
    };
    let parsed = match form {
        Form::Raw => binary::read_raw(&mut source, &mut sink),
        Form::Rlp => binary::read_rlp(&mut source, &mut sink),
        Form::Json => json::read(&mut source, &mut sink),
        Form::Table(delimiter) => table::read(&mut source, delimiter, without_header, &mut sink),
    };
    // A fault in a header that was read comes before a fault further on, and may explain it.
    flush(&mut batch).and(parsed).map(|()| form)
}
