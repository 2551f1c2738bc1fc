//! One Rootstock header that the node holds, and whether it counts as a share.

use hashbeat_verifier::{ChainView, UnixTime, VerifiedAuxHeader};
use serde::{Deserialize, Serialize};

use crate::Evidence;
use crate::evidence::block_shares::{Role, credit};
use crate::live::chain::HeaderTree;

/// How far a block's uncles have been read. An endpoint's list of them is only its word.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Uncles {
    Unread,
    /// An endpoint without the uncle calls was asked for them in vain.
    Unavailable,
    /// Their headers have the hash that the block commits to.
    Proven,
}

/// A header, with the state of its uncles if it was given as a block of the main chain.
#[derive(Debug, Clone)]
pub(crate) struct Record {
    pub(crate) share: VerifiedAuxHeader,
    pub(crate) uncles: Option<Uncles>,
}

/// A header with less than this part of a Bitcoin block's work is too cheap to show anything.
/// Rootstock's difficulty is about a hundredth of Bitcoin's.
const COSTLY_PART: f64 = 1.0 / 256.0;

/// The name of each [`Standing`], in order.
pub(crate) const STANDINGS: [&str; 3] = ["unknown-parent", "wrong-target", "counted"];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing {
    UnknownParent,
    WrongTarget,
    Counted,
}

#[derive(Debug)]
pub(super) struct HeldHeader {
    pub(super) record: Record,
    pub(super) standing: Standing,
    /// The height of the Bitcoin tip when it was mined.
    pub(super) place: u64,
    /// When it was first given, and by which endpoint unless it is from the store.
    pub(super) arrival: UnixTime,
    pub(super) giver: Option<usize>,
}

impl HeldHeader {
    /// Places it, and counts it if it builds on a known block with the right target.
    pub(super) fn settle(&mut self, tree: &HeaderTree, evidence: &mut Evidence) {
        let Record { share, uncles } = &self.record;
        // The later of the two, so that a share on an old block does not end the search early.
        let earlier = evidence.blocks.best.partition_point(|block| block.timestamp < share.time());
        self.place = (tree.first_height() + earlier as u64).saturating_sub(1);
        let Some(bitcoin) = share.bitcoin_header() else {
            self.standing = Standing::WrongTarget;
            return;
        };
        let Some(parent) = tree.get(bitcoin.parent()) else { return };
        self.place = self.place.max(parent.height);
        if !tree.allows_target(bitcoin) {
            self.standing = Standing::WrongTarget;
            return;
        }
        self.standing = Standing::Counted;
        let role = if uncles.is_some() { Role::Block } else { Role::Uncle };
        evidence.add_aux_header(share, bitcoin, role);
        self.count_unavailable(1, evidence);
    }

    /// Adds its unavailable uncles to the evidence, or with a `sign` of -1 takes them out again.
    pub(super) fn count_unavailable(&self, sign: i64, evidence: &mut Evidence) {
        let Record { share, uncles } = &self.record;
        if let (Standing::Counted, Some(Uncles::Unavailable), Some(bitcoin)) =
            (self.standing, uncles, share.bitcoin_header())
            && self.is_costly(bitcoin.target().work().to_hashes())
        {
            evidence.add_unread_uncles(bitcoin.parent(), sign * i64::from(share.uncle_count()));
        }
    }

    /// Tells whether it took real work, beside a Bitcoin block of `block_work` hashes.
    pub(super) fn is_costly(&self, block_work: f64) -> bool {
        self.record.share.work().to_hashes() > f64::max(1.0, COSTLY_PART * block_work)
    }

    /// Returns the hashes that it is credited with, and those of a Bitcoin block, if it counts.
    pub(super) fn credit(&self) -> Option<(f64, f64)> {
        let share = &self.record.share;
        let bitcoin = share.bitcoin_header().filter(|_| self.standing == Standing::Counted)?;
        Some((credit(share, bitcoin), bitcoin.target().work().to_hashes()))
    }
}
