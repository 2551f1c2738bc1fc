//! Reads a row that has a header's fields.

use alloy_rlp::encode;
use hashbeat_verifier::{BlockId, HeaderError};

use super::draft::{Draft, Layout};
use super::ethereum::LAST_MINED;
use super::fields::{Fields, HASH, MERKLE_ROOT, OMMERS_HASH, PARENT};
use super::record::{Record, Sink};
use super::times::times;
use super::values::{self, Readings, Spelling, array, convert, either, integers, words};
use super::{InputError, Place, Problem};

/// What the first block of a chain builds on.
pub(super) const NO_PARENT: BlockId = BlockId::from_bytes([0; 32]);

const TIME: &[&str] = &[
    "time",
    "timestamp",
    "ntime",
    "blocktime",
    "blocktimestamp",
    "unixtime",
    "unixtimestamp",
    "timeutc",
    "timestamputc",
    "datetime",
    "datetimeutc",
    "date",
];
const NONCE: &[&str] = &["nonce", "nnonce"];
const NUMBER: &[&str] = &["number", "blocknumber", "height", "blockheight", "id"];
const MIX_HASH: &[&str] = &["mixhash", "mixdigest"];
const BASE_FEE: &[&str] = &["basefeepergas", "basefee"];
const BLOOM: &[&str] = &["logsbloom", "logbloom", "bloom"];
const EXTRA_DATA: &[&str] = &["extradata", "extradatahex", "extra"];
/// No miner has met a target whose `bits` are lower.
const LOWEST_BITS: u32 = 0x1000_0000;

#[derive(Debug)]
pub(super) struct Row {
    pub(super) place: Place,
    pub(super) draft: Draft,
    pub(super) id: Option<BlockId>,
    pub(super) parent: Option<BlockId>,
    pub(super) height: Option<u64>,
    /// The first and the last reading of its time, which mostly are the same.
    pub(super) times: [u64; 2],
    /// The AuxPoW that follows the header, if any.
    pub(super) proof: Vec<u8>,
}

impl Row {
    pub(super) fn read(fields: &Fields<'_>, place: Place, proof: Vec<u8>) -> Result<Self, Problem> {
        let build = if fields.has_column(OMMERS_HASH) { ethereum } else { bitcoin };
        let (draft, readings) = build(fields)?;
        let parent = fields.has(PARENT).then(|| fields.need(PARENT, array)).transpose()?;
        if parent.is_none() && draft.layout == Layout::Unmixed {
            return Err(Problem::Field("the row needs `parenthash` or `mixhash`".into()));
        }
        // Without a parent, nothing else ties the row to the chain. An `id` may be its height.
        if parent.is_none() && fields.has(&["hash", "blockhash"]) {
            fields.need(HASH, values::hash)?;
        }
        Ok(Self {
            place,
            draft,
            id: fields.find(HASH, values::hash),
            parent: parent.map(BlockId::from_bytes),
            height: fields.height(),
            times: readings,
            proof,
        })
    }

    /// Returns the header that gives the row's own hash as a child of `parent`, if one does.
    pub(super) fn fit(&self, parent: BlockId) -> Option<Vec<u8>> {
        Some(self.draft.find(parent, |id| Some(id) == self.id)?.1)
    }

    /// Hands on the row as this `header`.
    pub(super) fn send(&self, mut header: Vec<u8>, sink: Sink<'_>) -> Result<(), InputError> {
        header.extend_from_slice(&self.proof);
        sink(Record { id: self.id, height: self.height, ..Record::new(self.place, &header) })
    }

    /// Returns about how many bytes it takes to keep.
    pub(super) fn size(&self) -> usize {
        size_of::<Self>() + self.draft.size() + self.proof.len()
    }
}

fn any<T>(readings: Readings<T>) -> Option<Readings<T>> {
    Some(readings).filter(|readings| !readings.is_empty())
}

/// Returns the readings of the row's time, each as `write` puts it, and the first and last.
fn time(
    fields: &Fields<'_>,
    latest: u64,
    write: fn(u64) -> Vec<u8>,
) -> Result<(Readings<Vec<u8>>, [u64; 2]), Problem> {
    let read = |text: &str| any(convert(times(text), |time| (time <= latest).then_some(time)));
    // A spreadsheet may have the date in one column, and the time of day in another.
    let with_date = |clock: &str| read(&format!("{} {clock}", fields.find(&["date"], Some)?));
    let found = fields.need(TIME, |text| read(text).or_else(|| with_date(text)));
    let found = found.map_err(|problem| {
        Problem::Field(format!("{problem}; use seconds since 1970, or 2025-03-01 00:52:09"))
    })?;
    let ends = [found[0].1, found[found.len() - 1].1];
    Ok((convert(found, |time| Some(write(time))), ends))
}

fn bitcoin(fields: &Fields<'_>) -> Result<(Draft, [u64; 2]), Problem> {
    let write = |readings| convert(readings, |word: u32| Some(word.to_le_bytes().to_vec()));
    // No real version has eight digits in decimal, so hex is likelier.
    let version = |text: &str, is_hex: bool| {
        let mut readings = words(text);
        readings.sort_by_key(|(how, _)| (*how == Spelling::Hex) != is_hex);
        any(readings)
    };
    let bits = |text: &str| {
        let real = convert(words(text), |bits| (bits >= LOWEST_BITS).then_some(bits));
        any(real).or_else(|| any(words(text)))
    };
    let mut draft = Draft::new(Layout::Bitcoin);
    draft.push_any(write(match fields.find(&["versionhex"], |text| version(text, true)) {
        Some(readings) => readings,
        None => {
            fields.need(&["version", "ver", "nversion"], |text| version(text, text.len() == 8))?
        }
    }));
    draft.push(NO_PARENT.as_bytes());
    draft.push(&BlockId::from_bytes(fields.need(MERKLE_ROOT, array)?).to_le_bytes());
    let (readings, ends) = time(fields, u32::MAX.into(), |time| time.to_le_bytes()[..4].to_vec())?;
    draft.push_any(readings);
    draft.push_any(write(fields.need(&["bits", "nbits"], bits)?));
    draft.push_any(write(fields.need(NONCE, |text| any(words(text)))?));
    Ok((draft, ends))
}

fn ethereum(fields: &Fields<'_>) -> Result<(Draft, [u64; 2]), Problem> {
    let hash = |names: &[&str]| fields.need(names, array::<32>).map(encode);
    let mix = fields.has(MIX_HASH).then(|| hash(MIX_HASH)).transpose()?;
    let mut draft = Draft::new(if mix.is_some() { Layout::Ethereum } else { Layout::Unmixed });
    draft.push(&encode(NO_PARENT.as_bytes()));
    draft.push(&hash(OMMERS_HASH)?);
    draft.push(&encode(fields.need(&["miner", "author", "beneficiary", "coinbase"], array::<20>)?));
    draft.push(&hash(&["stateroot"])?);
    draft.push(&hash(&["transactionsroot", "transactionroot", "txroot"])?);
    draft.push(&hash(&["receiptsroot", "receiptroot"])?);
    draft.push(&encode(fields.need(BLOOM, array::<256>)?));
    draft.push_any(ethereum_numbers(fields)?);
    let (readings, ends) = time(fields, u64::MAX, encode)?;
    draft.push_any(readings);
    // Extra data is often empty.
    let extra = fields.has(EXTRA_DATA).then(|| fields.need(EXTRA_DATA, extra_data)).transpose()?;
    let extra = extra.unwrap_or_else(|| vec![(Spelling::Plain, Vec::new())]);
    draft.push_any(convert(extra, |bytes| Some(encode(&bytes[..]))));
    draft.push(&mix.unwrap_or_else(|| encode([0_u8; 32])));
    let nonces = fields.need(NONCE, ethereum_nonce)?;
    draft.push_any(convert(nonces, |nonce| Some(encode(nonce.to_be_bytes()))));
    if fields.has(BASE_FEE) {
        // Some exports give 0 for the blocks that have no base fee. A real one is at least 7.
        let fees = fields.need(BASE_FEE, |text| any(integers(text)))?;
        draft.push_any(convert(fees, |fee| Some(if fee == 0 { Vec::new() } else { encode(fee) })));
    }
    Ok((draft, ends))
}

/// Returns the four numbers that stand together in the header: all in decimal, or all in hex.
fn ethereum_numbers(fields: &Fields<'_>) -> Result<Readings<Vec<u8>>, Problem> {
    let read = |names: &[&str]| fields.need(names, |text| any(integers(text)));
    let numbers =
        [read(&["difficulty"])?, read(NUMBER)?, read(&["gaslimit"])?, read(&["gasused"])?];
    let (difficulty, number) = (numbers[0][0].1, numbers[1][0].1);
    if difficulty == 0 || number > LAST_MINED {
        return Err(Problem::Header(HeaderError::AfterMerge(number)));
    }
    let all_in = |spelling: Spelling| {
        let pick = |readings: &Readings<u64>| {
            encode(readings.iter().find(|(how, _)| *how == spelling).unwrap_or(&readings[0]).1)
        };
        (spelling, Some(numbers.iter().flat_map(pick).collect::<Vec<u8>>()))
    };
    Ok(either([all_in(Spelling::Decimal), all_in(Spelling::Hex)]))
}

fn extra_data(text: &str) -> Option<Readings<Vec<u8>>> {
    any(values::bytes(text))
}

/// Reads eight bytes, or the number that they make, which a database may have kept signed.
fn ethereum_nonce(text: &str) -> Option<Readings<u64>> {
    let mut readings = integers(text);
    if readings.is_empty() {
        let signed = text.parse().ok().map(i64::cast_unsigned);
        let base64 = array(text).map(u64::from_be_bytes);
        readings = either([(Spelling::Decimal, signed), (Spelling::Base64, base64)]);
    }
    any(readings)
}
