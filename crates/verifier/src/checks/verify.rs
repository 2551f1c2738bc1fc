//! The checks on a single report. Each stage returns a new type.
//!
//! ```text
//! bytes --Report::decode--> Report --signature, work, commitment--> SignedReport
//!                                                                        |
//!                                        VerifiedReport <--parent, nBits-+
//! ```
//!
//! Checks across reports are in [`Ledger`](crate::Ledger).

use serde::ser::SerializeStruct;

use crate::primitives::key::KeyCache;
use crate::report::is_signed_by;
use crate::{
    BlockId, Chain, Commitment, Header, Level, Lowest, MessageId, Network, Report, VerifyError,
};

/// What the checks need to know about the chain.
pub trait ChainView {
    /// Returns how many blocks `block` is behind the tip, or `None` if it is unknown.
    fn age(&self, block: BlockId) -> Option<u32>;

    /// Tells whether `header` has the target that the chain requires on its parent.
    fn allows_target(&self, header: &Header) -> bool;
}

/// A report that has passed every check that needs no chain.
#[derive(Debug, Clone)]
pub struct SignedReport {
    report: Report,
    bytes: Vec<u8>,
    id: MessageId,
    level: Level,
}

impl SignedReport {
    /// Decodes `bytes` and checks the partial proofs of work, commitment and signature.
    ///
    /// # Errors
    /// With the first check that fails.
    pub fn check(bytes: &[u8], network: Network) -> Result<Self, VerifyError> {
        let report = Report::decode(bytes, network)?;
        let id = MessageId::new(&network.topic(), bytes);
        Self::check_decoded(report, bytes, id, &mut KeyCache::default())
    }

    pub(super) fn check_decoded(
        report: Report,
        bytes: &[u8],
        id: MessageId,
        keys: &mut KeyCache,
    ) -> Result<Self, VerifyError> {
        check_shares(&report)?;
        let level = check_lowest(&report)?;
        if !is_signed_by(bytes, report.stream.key, keys) {
            return Err(VerifyError::BadSignature);
        }
        Ok(Self { report, bytes: bytes.to_vec(), id, level })
    }

    /// Checks that the parent is at most `max_age` blocks old, and the targets of the headers on it.
    ///
    /// A stale share is left uncounted if its own parent is unknown or too old, or its target is
    /// wrong there. It is never a fault, or nodes that know different blocks would disagree.
    ///
    /// # Errors
    /// With the first check that fails.
    pub fn verify(
        self,
        chain: &impl ChainView,
        max_age: u32,
    ) -> Result<VerifiedReport, VerifyError> {
        check_parent(&self.report, chain, max_age)?;
        let shares = placed_shares(&self.report, chain, max_age);
        Ok(self.with_shares(shares))
    }

    /// Takes the result of [`placed_shares`] for a report that has passed [`check_parent`].
    pub(super) fn with_shares(self, shares: Vec<bool>) -> VerifiedReport {
        VerifiedReport { signed: self, shares }
    }

    /// Returns what was signed.
    pub fn report(&self) -> &Report {
        &self.report
    }

    /// Returns the report as it travels.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Returns its message id.
    pub fn id(&self) -> MessageId {
        self.id
    }

    /// Returns how firmly the lowest hash is tied to the link.
    pub fn level(&self) -> Level {
        self.level
    }
}

/// A line of a report log. `report` is the report itself in hex, and the rest is for people.
impl serde::Serialize for SignedReport {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let report = &self.report;
        let mut line = serializer.serialize_struct("SignedReport", 12)?;
        line.serialize_field("network", &report.network)?;
        line.serialize_field("key", &report.stream.key)?;
        line.serialize_field("stream", &report.stream.index)?;
        line.serialize_field("sequence", &report.sequence)?;
        line.serialize_field("start_ms", &report.interval.start.to_millis())?;
        line.serialize_field("end_ms", &report.interval.end.to_millis())?;
        line.serialize_field("parent", &report.parent)?;
        line.serialize_field(
            "header",
            &report.header().map(|header| hex::encode(header.as_bytes())),
        )?;
        line.serialize_field("hash", &report.header().map(Header::hash))?;
        line.serialize_field("weak_shares", &report.weak_shares.len())?;
        line.serialize_field("level", &self.level)?;
        line.serialize_field("report", &hex::encode(&self.bytes))?;
        line.end()
    }
}

/// A report that has passed every check on its own, against a chain.
///
/// Only [`SignedReport::verify`] and a [`Gate`](crate::Gate) make one.
#[derive(Debug, Clone)]
pub struct VerifiedReport {
    signed: SignedReport,
    /// For each of [`Report::headers`], whether it counts as a weak share.
    shares: Vec<bool>,
}

impl VerifiedReport {
    /// Returns the stage before, which has the bytes, id and level.
    pub fn signed(&self) -> &SignedReport {
        &self.signed
    }

    /// Returns what was signed.
    pub fn report(&self) -> &Report {
        &self.signed.report
    }

    /// Returns the headers that prove work: under the weak target, on a known and recent parent.
    pub fn shares(&self) -> impl Iterator<Item = &Header> {
        counted(self.report(), &self.shares)
    }
}

pub(super) fn counted<'a>(
    report: &'a Report,
    shares: &'a [bool],
) -> impl Iterator<Item = &'a Header> {
    report.headers().zip(shares).filter_map(|(header, counts)| counts.then_some(header))
}

/// Checks that the report's parent is known and recent, and the targets of the headers on it.
pub(super) fn check_parent(
    report: &Report,
    chain: &impl ChainView,
    max_age: u32,
) -> Result<(), VerifyError> {
    let parent = report.parent;
    if chain.age(parent).ok_or(VerifyError::UnknownParent { parent })? > max_age {
        return Err(VerifyError::OldParent { parent });
    }
    let mut on_parent = report.headers().filter(|header| header.parent() == parent);
    match on_parent.find(|header| !chain.allows_target(header)) {
        Some(header) => Err(VerifyError::WrongTarget { header: header.id() }),
        None => Ok(()),
    }
}

/// Tells which headers count as weak shares, in a report that has passed [`check_parent`].
pub(super) fn placed_shares(report: &Report, chain: &impl ChainView, max_age: u32) -> Vec<bool> {
    let counts = |header: &Header| {
        report.network.is_weak(header)
            && (header.parent() == report.parent || fits_chain(header, chain, max_age))
            && !could_count_twice(header, report.network, chain)
    };
    report.headers().map(counts).collect()
}

/// Tells whether the work of an AuxPoW is itself a header on this chain, and so another share.
fn could_count_twice(header: &Header, network: Network, chain: &impl ChainView) -> bool {
    let bytes = header.as_bytes();
    // An AuxPoW ends with that header, whose parent's hash follows its version.
    network.chain() == Chain::Dogecoin
        && bytes.len() > 80
        && (bytes[bytes.len() - 76..].first_chunk())
            .is_some_and(|id| chain.age(BlockId::from_le_bytes(*id)).is_some())
}

/// Tells whether `header` is on a known and recent block, with the target that is required there.
pub(super) fn fits_chain(header: &Header, chain: &impl ChainView, max_age: u32) -> bool {
    chain.age(header.parent()).is_some_and(|age| age <= max_age) && chain.allows_target(header)
}

fn check_shares(report: &Report) -> Result<(), VerifyError> {
    let lowest = report.header().map(Header::hash);
    let mut previous = None;
    for header in &report.weak_shares {
        let share = header.id();
        if !report.network.is_weak(header) {
            return Err(VerifyError::NotWeak { share });
        }
        // All merge-mined shares of one job have the same id, and their hashes order them.
        let place = Some((share, header.hash()));
        if place <= previous || Some(header.hash()) == lowest {
            return Err(VerifyError::RepeatedShare { share });
        }
        previous = place;
    }
    Ok(())
}

fn check_lowest(report: &Report) -> Result<Level, VerifyError> {
    let Lowest::Share(header, proof) = &report.lowest else {
        return Ok(Level::Linked);
    };
    if header.parent() != report.parent {
        return Err(VerifyError::WrongParent { found: header.parent() });
    }
    let Some(proof) = proof else {
        return Ok(Level::Linked);
    };
    if !proof.proves(header) {
        return Err(VerifyError::BadMerkleProof);
    }
    Commitment::new(report.parent, report.stream, report.link)
        .level_in(&proof.coinbase)
        .ok_or(VerifyError::NotCommitted)
}
