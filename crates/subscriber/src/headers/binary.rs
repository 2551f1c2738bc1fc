//! Raw 80-byte headers, and Ethereum's RLP.

use std::io::{BufRead, Read};

use hashbeat_verifier::HeaderError;

use super::error::count;
use super::ethereum::list;
use super::record::{Record, Sink};
use super::source::{MAX_RECORD_BYTES, Source};
use super::{InputError, Place, Problem, auxpow};

/// Passes over the zeros with which Electrum fills the heights that it has not fetched.
pub(super) fn read_raw(source: &mut Source<'_>, sink: Sink<'_>) -> Result<(), InputError> {
    let mark = source.mark();
    let mut chunk = Vec::with_capacity(80 * 1024);
    let mut records = 0;
    loop {
        chunk.clear();
        mark.set();
        if source.take(80 * 1024).read_to_end(&mut chunk)? == 0 {
            return Ok(());
        }
        let (headers, rest) = chunk.as_chunks::<80>();
        for (index, header) in headers.iter().enumerate() {
            if auxpow::is_flagged(header) {
                return auxpow::read_raw(chunk[80 * index..].chain(source), &mark, records, sink);
            }
            let place = Place::Raw(count(&mut records)?);
            if *header != [0; 80] {
                sink(Record::new(place, header))?;
            }
        }
        if !rest.is_empty() {
            return Err(Problem::CutOff.at(Place::Raw(records + 1)));
        }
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
    let mark = source.mark();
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
