//! The status report and its signed, canonical encoding.

pub(crate) mod error;
#[cfg(feature = "identity")]
pub(crate) mod identity;
mod limits;
pub(crate) mod link;
pub(crate) mod merkle;
#[rustfmt::skip]
#[allow(unreachable_pub, dead_code, reason = "generated, and catch-up needs the `node` feature")]
pub(crate) mod wire;

use std::time::Duration;

use prost::Message;

use crate::primitives::as_text::hex_bytes;
use crate::primitives::hash::tagged;
use crate::primitives::key::KeyCache;
use crate::{
    BlockId, CoinbaseProof, Header, Interval, Link, Network, PoolKey, SecretKey, Stream, Target,
    UnixTime, VerifyError,
};

const VERSION: u32 = 1;
const SIGNATURE_DOMAIN: &[u8] = b"hashbeat/1/report\0";
/// The signature is the last field: a tag, a length and 64 bytes.
const SIGNATURE_FIELD_LEN: usize = 66;

hex_bytes! {
    /// Names one encoded report on one network. It covers every byte, signature included.
    MessageId, 20, "a message id"
}

impl MessageId {
    /// Returns the id of `message` on the gossip topic `topic`.
    pub fn new(topic: &str, message: &[u8]) -> Self {
        let topic_len = (topic.len() as u32).to_le_bytes();
        let digest = tagged("hashbeat/1/message", &[&topic_len, topic.as_bytes(), message]);
        Self(std::array::from_fn(|index| digest[index]))
    }
}

/// The best share of an interval: the header with the lowest hash that the pool's miners sent.
#[derive(Debug, Clone, PartialEq, Eq)]
#[expect(clippy::large_enum_variant, reason = "nearly every report has a share")]
pub enum Lowest {
    /// The header that had it, with proof of its coinbase if that commits to the link.
    Share(Header, Option<CoinbaseProof>),
    /// No hash met this share target.
    Above(Target),
}

/// One stream's account of one interval of mining. Nothing in it has been checked.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Report {
    /// The network that it is for.
    pub network: Network,
    /// Who signs it.
    pub stream: Stream,
    /// One more than in the previous report of its run. See [`Report::RUN_GAP`].
    pub sequence: u64,
    /// The time that it covers.
    pub interval: Interval,
    /// The block that was mined on.
    pub parent: BlockId,
    /// The interval's lowest hash.
    pub lowest: Lowest,
    /// Its place in the nonce chain.
    pub link: Link,
    /// The interval's other headers under the weak target, by ascending id.
    pub weak_shares: Vec<Header>,
}

impl Report {
    /// The longest encoded report.
    pub const MAX_BYTES: usize = limits::MAX_BYTES;
    /// Reports whose sequence numbers are this far apart, with none known between them, are of
    /// different runs. A stream begins a run when its agent starts, or its clock steps.
    pub const RUN_GAP: u64 = 4096;

    /// Returns the header with the lowest hash, if there was a share.
    pub fn header(&self) -> Option<&Header> {
        match &self.lowest {
            Lowest::Share(header, _) => Some(header),
            Lowest::Above(_) => None,
        }
    }

    /// Returns every header in the report, the lowest first.
    pub fn headers(&self) -> impl Iterator<Item = &Header> {
        self.header().into_iter().chain(&self.weak_shares)
    }

    /// Returns the link that the stream's next report on the same parent must have.
    pub fn next_link(&self) -> Link {
        self.link.next(self.header())
    }

    /// Encodes the report and signs it.
    pub fn sign(&self, key: &SecretKey) -> Vec<u8> {
        let (proof, share_target) = match &self.lowest {
            Lowest::Share(_, proof) => (proof.as_ref(), Vec::new()),
            Lowest::Above(target) => (None, target.0.to_vec()),
        };
        let mut message = wire::Report {
            version: VERSION,
            network: self.network.to_string(),
            pool_key: self.stream.key.0.to_vec(),
            stream: self.stream.index.into(),
            sequence: self.sequence,
            start_ms: self.interval.start.to_millis(),
            duration_ms: self.interval.duration().as_millis().try_into().unwrap_or(u32::MAX),
            parent: self.parent.0.to_vec(),
            header: self.header().map(|header| header.as_bytes().to_vec()).unwrap_or_default(),
            share_target,
            link: self.link.0.to_vec(),
            weak_shares: self.weak_shares.iter().map(|share| share.as_bytes().to_vec()).collect(),
            coinbase: proof.map(|proof| proof.coinbase.clone()).unwrap_or_default(),
            merkle_branch: proof.map(|proof| proof.branch.concat()).unwrap_or_default(),
            signature: Vec::new(),
        };
        message.signature = key.sign(&[SIGNATURE_DOMAIN, &message.encode_to_vec()].concat()).into();
        message.encode_to_vec()
    }

    /// Returns the network that an encoded report claims to be for.
    ///
    /// # Errors
    /// If the bytes are not a report of a known version and network.
    pub fn network_of(bytes: &[u8]) -> Result<Network, VerifyError> {
        let network = decode_message(bytes)?.network.parse();
        network.or(Err(VerifyError::Malformed("the network is unknown")))
    }

    /// Decodes a report and hashes its headers. It checks the form, and nothing that is claimed.
    ///
    /// # Errors
    /// If the bytes are not the canonical encoding of a report for `network`.
    pub fn decode(bytes: &[u8], network: Network) -> Result<Self, VerifyError> {
        let message = decode_message(bytes)?;
        if !network.prints_as(&message.network) {
            let found = message.network.chars().take(32).collect();
            return Err(VerifyError::WrongNetwork { found, expected: network });
        }
        fixed::<64>(&message.signature, "the signature is not 64 bytes")?;
        let key = PoolKey(fixed(&message.pool_key, "the pool key is not 32 bytes")?);
        let index = u8::try_from(message.stream).ok().filter(|index| *index <= Stream::MAX_INDEX);
        let index = index.ok_or(VerifyError::Malformed("the stream is above 63"))?;
        if message.sequence > i64::MAX as u64 {
            return Err(VerifyError::Malformed("the sequence number is above 2^63 - 1"));
        }
        let start = UnixTime::from_millis(message.start_ms);
        let duration = Duration::from_millis(message.duration_ms.into());
        if duration.is_zero() || duration > Interval::MAX || message.start_ms >= 1 << 48 {
            return Err(VerifyError::Malformed("the interval is empty, too long or out of range"));
        }
        if message.weak_shares.len() > limits::MAX_WEAK_SHARES {
            return Err(VerifyError::Malformed("there are more than 256 weak shares"));
        }
        let weak_shares = message.weak_shares.iter().map(|share| network.chain().read(share));
        Ok(Self {
            network,
            stream: Stream { key, index },
            sequence: message.sequence,
            interval: Interval { start, end: start + duration },
            parent: BlockId(fixed(&message.parent, "the parent is not 32 bytes")?),
            link: Link(fixed(&message.link, "the link is not 32 bytes")?),
            weak_shares: weak_shares.collect::<Result<_, _>>()?,
            lowest: decode_lowest(message, network)?,
        })
    }
}

/// Tells whether `key` signed `bytes`, which [`Report::decode`] has accepted.
pub(crate) fn is_signed_by(bytes: &[u8], key: PoolKey, keys: &mut KeyCache) -> bool {
    let body = &bytes[..bytes.len().saturating_sub(SIGNATURE_FIELD_LEN)];
    let signed = [SIGNATURE_DOMAIN, body].concat();
    bytes.last_chunk().is_some_and(|signature| keys.has_signed(key, &signed, signature))
}

fn decode_message(bytes: &[u8]) -> Result<wire::Report, VerifyError> {
    if bytes.len() > Report::MAX_BYTES {
        return Err(VerifyError::TooLarge { size: bytes.len() });
    }
    let message =
        wire::Report::decode(bytes).or(Err(VerifyError::Malformed("it is not protobuf")))?;
    if message.version != VERSION {
        return Err(VerifyError::UnknownVersion { version: message.version });
    }
    if message.encode_to_vec() != bytes {
        return Err(VerifyError::Malformed("the encoding is not canonical"));
    }
    Ok(message)
}

fn decode_lowest(message: wire::Report, network: Network) -> Result<Lowest, VerifyError> {
    let has_proof = !message.coinbase.is_empty() || !message.merkle_branch.is_empty();
    if message.header.is_empty() {
        let target = fixed(&message.share_target, "there is no header and no share target")?;
        if has_proof || target == [0; 32] {
            return Err(VerifyError::Malformed("a share target is zero or has a coinbase"));
        }
        return Ok(Lowest::Above(Target(target)));
    }
    if !message.share_target.is_empty() {
        return Err(VerifyError::Malformed("there is both a header and a share target"));
    }
    let (branch, []) = message.merkle_branch.as_chunks::<32>() else {
        return Err(VerifyError::Malformed("the Merkle branch is not whole hashes"));
    };
    let proof =
        has_proof.then(|| CoinbaseProof { coinbase: message.coinbase, branch: branch.to_vec() });
    Ok(Lowest::Share(network.chain().read(&message.header)?, proof))
}

fn fixed<const N: usize>(field: &[u8], fault: &'static str) -> Result<[u8; N], VerifyError> {
    field.try_into().or(Err(VerifyError::Malformed(fault)))
}
