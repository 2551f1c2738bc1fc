//! Reading header files in the forms that people have them, recognised by content.
//!
//! ```text
//! bytes --> binary ---------------------+--> Record --> batch --> linker --> Blocks
//!       --> table or json --> assembler-+
//! ```
//!
//! A row of fields becomes a draft, with every reading of what is ambiguous. The row's hash picks
//! one. `hashless` and `parentless` settle the rows that lack their own hash or their parent's.

mod assembler;
mod auxpow;
mod batch;
mod binary;
mod draft;
mod error;
mod ethereum;
mod fields;
mod hashless;
mod joined;
mod json;
mod json_values;
mod labels;
mod linker;
mod ommers;
mod parentless;
mod record;
pub mod rootstock;
mod row;
mod source;
mod table;
mod times;
mod values;

use std::io::Read;

use hashbeat_verifier::Chain;

use self::assembler::Assembler;
pub use self::assembler::StaleCount;
use self::batch::Batch;
pub use self::error::{InputError, Place, Problem};
pub use self::labels::{LabelCount, read_labels};
pub use self::linker::Loaded;
use self::linker::{Checked, Linker};
pub use self::ommers::missing_ommers;
use self::record::Record;
use self::source::{Form, Source};
use crate::Blocks;

/// Reads headers, and checks their links and proofs of work.
///
/// It takes raw headers (Electrum's file, and Dogecoin's with their AuxPoW), Ethereum RLP,
/// hex lines, CSV, TSV, JSON and JSON Lines, in any order. Of Ethereum, ask [`missing_ommers`]
/// whether the input held all the work.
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
    let mut linker = Linker::default();
    let (form, left_out) =
        read_checked(input, chain, None, &progress, &mut |checked| linker.push(checked))?;
    let loaded = linker.finish(chain, form == Form::Raw)?;
    Ok(Loaded { without_parent: left_out.without_parent, ..loaded })
}

/// Reads stale blocks in any of the same forms, and adds those that fork from `blocks`.
///
/// # Errors
/// With the place and cause of the first fault.
pub fn read_stale(input: impl Read, blocks: &mut Blocks) -> Result<StaleCount, InputError> {
    let (mut stale, mut headers) = (Vec::new(), Vec::new());
    let mut take = |checked: Checked| {
        stale.push((checked.block, checked.parent));
        headers.extend(checked.whole.map(|header| (header.id(), *header)));
    };
    let (_, left_out) = read_checked(input, blocks.chain(), Some(blocks), &|_| {}, &mut take)?;
    blocks.headers.extend(headers);
    Ok(StaleCount { added: linker::attach(blocks, stale), ..left_out })
}

fn read_checked(
    input: impl Read,
    chain: Chain,
    stale_of: Option<&Blocks>,
    progress: &dyn Fn(u64),
    take: &mut dyn FnMut(Checked),
) -> Result<(Form, StaleCount), InputError> {
    let mut source = Source::open(input)?;
    let mut batch = Batch::new(chain);
    let mut flush = |batch: &mut Batch| {
        progress(batch.len() as u64);
        batch.check(take)
    };
    let mut sink = |record: Record<'_>| {
        batch.push(&record);
        if batch.is_full() { flush(&mut batch) } else { Ok(()) }
    };
    let mut rows = Assembler::new(chain, stale_of, &mut sink);
    let parsed = match source.form {
        Form::Raw => binary::read_raw(&mut source, rows.sink),
        Form::Rlp => binary::read_rlp(&mut source, rows.sink),
        Form::Json => json::read(&mut source, &mut rows),
        Form::Table(delimiter) => table::read(&mut source, delimiter, &mut rows),
    };
    let parsed = parsed.and_then(|()| rows.finish());
    // A fault in a header that was read comes before a fault further on, and may explain it.
    flush(&mut batch).and(parsed).map(|left_out| (source.form, left_out))
}
