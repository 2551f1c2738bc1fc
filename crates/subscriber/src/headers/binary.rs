//! Raw 80-byte headers, and Ethereum's RLP.

use std::io::{BufRead, Read};

use hashbeat_verifier::{HeaderError, MAX_AUXPOW_BYTES};

use super::error::count;
use super::ethereum::list;
use super::record::{Record, Sink};
use super::source::{MAX_RECORD_BYTES, Source};
use super::{InputError, Place, Problem, auxpow};

/// Passes over the zeros with which Electrum fills the heights that it has not fetched.
pub(super) fn read_raw(source: &mut Source<'_>, sink: Sink<'_>) -> Result<(), InputError> {
    const LONGEST: usize = 80 + MAX_AUXPOW_BYTES;
    let (mut buffer, mut start, mut has_more) = (Vec::new(), 0, true);
    let (mut records, mut has_auxpow) = (0, false);
    loop {
        if has_more && buffer.len() - start < LONGEST {
            buffer.drain(..std::mem::take(&mut start));
            source.mark.set();
            has_more = source.take(2 * LONGEST as u64).read_to_end(&mut buffer)? > 0;
        }
        let rest = &buffer[start..];
        if rest.is_empty() {
            return Ok(());
        }
        has_auxpow |= rest.len() >= 80 && auxpow::is_flagged(rest);
        let number = count(&mut records)?;
        let place = if has_auxpow { Place::Item(number) } else { Place::Raw(number) };
        let header = match auxpow::header_length(rest) {
            Some(length) => &rest[..length],
            None if rest.len() < 80 => return Err(Problem::CutOff.at(place)),
            None => return Err(Problem::Header(HeaderError::MergedMined).at(place)),
        };
        if has_auxpow || header != [0; 80] {
            sink(Record::new(place, header))?;
        }
        start += header.len();
    }
}

/// Takes bare headers, `[header, ommers]` pairs, and whole blocks as `geth export` writes them.
pub(super) fn read_rlp(source: &mut Source<'_>, sink: Sink<'_>) -> Result<(), InputError> {
    each_item(
        source,
        || Problem::Header(HeaderError::Rlp),
        |item, place| take_block(Record::new(place, item), sink),
    )
}

/// Calls `take` with each RLP list in the input. Anything else there is `malformed`.
pub(super) fn each_item(
    source: &mut Source<'_>,
    malformed: fn() -> Problem,
    mut take: impl FnMut(&[u8], Place) -> Result<(), InputError>,
) -> Result<(), InputError> {
    let mark = source.mark.clone();
    let mut reader = source.buffered();
    let (mut item, mut records) = (Vec::new(), 0);
    while !reader.fill_buf()?.is_empty() {
        mark.set();
        let place = Place::Item(count(&mut records)?);
        read_item(&mut reader, &mut item, place, malformed)?;
        take(&item, place)?;
    }
    Ok(())
}

/// Hands on the header of one RLP item, and its ommers if it has any.
pub(super) fn take_block(item: Record<'_>, sink: Sink<'_>) -> Result<(), InputError> {
    let malformed = || Problem::Header(HeaderError::Rlp).at(item.place);
    let (header, ommers) = match list(item.bytes).ok_or_else(malformed)?[..] {
        [header, ommers] | [header, _, ommers] | [header, _, ommers, _] => {
            (header, list(ommers).ok_or_else(malformed)?)
        }
        _ => (item.bytes, Vec::new()),
    };
    sink(Record { bytes: header, ..item })?;
    // Ethereum allows a block two ommers.
    for ommer in ommers.into_iter().take(2) {
        sink(Record { is_ommer: true, ..Record::new(item.place, ommer) })?;
    }
    Ok(())
}

/// Reads one RLP list into `item`.
fn read_item(
    reader: &mut impl Read,
    item: &mut Vec<u8>,
    place: Place,
    malformed: fn() -> Problem,
) -> Result<(), InputError> {
    let mut extend = |item: &mut Vec<u8>, bytes: u64| match reader.take(bytes).read_to_end(item)? {
        read if read as u64 == bytes => Ok(()),
        _ => Err(Problem::CutOff.at(place)),
    };
    item.clear();
    extend(item, 1)?;
    let prefix @ 0xf8..=0xfa = item[0] else {
        return Err(malformed().at(place));
    };
    extend(item, (prefix - 0xf7).into())?;
    let length = item[1..].iter().fold(0, |length, byte| length << 8 | u64::from(*byte));
    extend(item, length.min(MAX_RECORD_BYTES))
}
