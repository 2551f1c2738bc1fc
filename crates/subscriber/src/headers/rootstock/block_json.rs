//! A Rootstock block or uncle in rskj's JSON, rebuilt into the bytes that were mined.

use hashbeat_verifier::{AuxError, AuxHeader, BlockId, VerifiedAuxHeader};
use serde_json::Value;

use crate::headers::Problem;
use crate::headers::values::unhex;

#[derive(Debug, Clone, Copy)]
enum Kind {
    Bytes,
    Unsigned,
    /// Two's complement, as Java writes it: never empty, and with a clear top bit.
    Signed,
}

/// The fields that come before the count of uncles, in order.
const OWN: [(&str, Kind); 15] = [
    ("parentHash", Kind::Bytes),
    ("sha3Uncles", Kind::Bytes),
    ("miner", Kind::Bytes),
    ("stateRoot", Kind::Bytes),
    ("transactionsRoot", Kind::Bytes),
    ("receiptsRoot", Kind::Bytes),
    ("logsBloom", Kind::Bytes),
    ("difficulty", Kind::Signed),
    ("number", Kind::Unsigned),
    ("gasLimit", Kind::Signed),
    ("gasUsed", Kind::Unsigned),
    ("timestamp", Kind::Unsigned),
    ("extraData", Kind::Bytes),
    ("paidFees", Kind::Unsigned),
    ("minimumGasPrice", Kind::Signed),
];
const PROOF: [(&str, Kind); 3] = [
    ("bitcoinMergedMiningHeader", Kind::Bytes),
    ("bitcoinMergedMiningMerkleProof", Kind::Bytes),
    ("bitcoinMergedMiningCoinbaseTransaction", Kind::Bytes),
];

#[derive(Debug, Clone)]
pub(crate) struct RpcBlock {
    pub(crate) header: AuxHeader,
    pub(crate) share: VerifiedAuxHeader,
    /// The hashes that the answer lists. Only their count is proven, and an uncle may list none.
    pub(crate) uncles: Vec<BlockId>,
}

pub(crate) fn read_block(block: &Value) -> Result<RpcBlock, Problem> {
    let number = quantity(&block["number"]).and_then(|number| u64::try_from(number).ok());
    let number = number.ok_or_else(|| {
        Problem::Field("expected a Rootstock block, with its `number` in hex".into())
    })?;
    let refuse = |error| Problem::Aux(number, error);
    let encode = |fields: &[(&'static str, Kind)]| {
        let encode_one = |(name, kind): &(&'static str, Kind)| match block.get(name) {
            None => Err(Problem::Field(format!("Rootstock block {number} has no `{name}`"))),
            Some(value) => field(value, *kind).ok_or_else(|| refuse(AuxError::Field(name))),
        };
        fields.iter().map(encode_one).collect::<Result<Vec<_>, _>>()
    };
    let (own, proof) = (encode(&OWN)?, encode(&PROOF)?);
    let uncles = uncles(&block["uncles"]).ok_or_else(|| refuse(AuxError::Field("uncles")))?;

    // The JSON states neither an uncle's own count of uncles, nor whether there is an empty
    // `ummRoot`. The commitment shows which guess is right.
    let counts = [uncles.len() as u8].into_iter().chain(0..=AuxHeader::MAX_UNCLES);
    for (count, has_umm_root) in counts.flat_map(|count| [(count, true), (count, false)]) {
        let mut middle = vec![if count == 0 { Vec::new() } else { vec![count] }];
        middle.extend(has_umm_root.then(Vec::new));
        let fields: Vec<&[u8]> =
            own.iter().chain(&middle).chain(&proof).map(Vec::as_slice).collect();
        let mut bytes = Vec::new();
        alloy_rlp::encode_list::<_, [u8]>(&fields, &mut bytes);
        let header = AuxHeader::from_rlp(&bytes).map_err(refuse)?;
        let share = match header.verify() {
            Err(AuxError::Commitment) => continue,
            other => other.map_err(refuse)?,
        };
        if block.get("hash").is_some_and(|given| hash(given) != Some(share.id())) {
            return Err(refuse(AuxError::Field("hash")));
        }
        if !uncles.is_empty() && uncles.len() != usize::from(share.uncle_count()) {
            return Err(refuse(AuxError::Field("uncles")));
        }
        return Ok(RpcBlock { header, share, uncles });
    }
    Err(refuse(AuxError::Commitment))
}

fn field(value: &Value, kind: Kind) -> Option<Vec<u8>> {
    let digits = |spare_bits: u32| {
        let number = quantity(value)?;
        let length = (u128::BITS - number.leading_zeros() + spare_bits).div_ceil(8) as usize;
        Some(number.to_be_bytes()[16_usize.checked_sub(length)?..].to_vec())
    };
    match kind {
        _ if value.is_null() => Some(Vec::new()),
        Kind::Bytes => unhex(value.as_str().filter(|text| text.len() < 2 * AuxHeader::MAX_BYTES)?),
        Kind::Unsigned => digits(0),
        Kind::Signed => digits(1),
    }
}

/// Reads hex as the node gives it, or the decimal that client libraries turn it into.
fn quantity(value: &Value) -> Option<u128> {
    let Some(text) = value.as_str() else { return value.as_u64().map(u128::from) };
    match text.strip_prefix("0x").or(text.strip_prefix("0X")) {
        Some(digits) => u128::from_str_radix(digits, 16).ok(),
        None => text.parse().ok(),
    }
}

fn hash(value: &Value) -> Option<BlockId> {
    value.as_str()?.parse().ok()
}

fn uncles(value: &Value) -> Option<Vec<BlockId>> {
    let listed = if value.is_null() { &[][..] } else { value.as_array()? };
    (listed.len() <= AuxHeader::MAX_UNCLES.into()).then(|| listed.iter().map(hash).collect())?
}
