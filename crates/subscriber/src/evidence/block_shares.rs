//! What the merge-mined shares on one Bitcoin block add up to, with each counted once.

use std::collections::{BTreeMap, HashMap};

use hashbeat_verifier::{Header, MinerAddress, VerifiedAuxHeader};
use serde::{Deserialize, Serialize};

use crate::channel::MOST_CREDIT;
use crate::stats::Count;
use crate::window::Merged;

/// The most addresses that are told apart on one block. The shares of others still count.
const MAX_MINERS: usize = 64;

/// Where on Rootstock a share was found.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Block,
    Uncle,
}

/// What the shares on one Bitcoin block add up to. Only this is kept once no more are fetched.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct MergedTotals {
    pub(crate) sum: Merged,
    pub(super) miners: BTreeMap<MinerAddress, Count>,
}

#[derive(Debug, Default)]
pub(crate) struct BlockShares {
    pub(crate) totals: MergedTotals,
    /// By the fingerprint of the Bitcoin header.
    counted: HashMap<u64, Role>,
    pub(crate) is_closed: bool,
}

impl BlockShares {
    pub(crate) fn closed(totals: MergedTotals) -> Self {
        Self { totals, counted: HashMap::new(), is_closed: true }
    }

    pub(super) fn add(&mut self, share: &VerifiedAuxHeader, bitcoin: &Header, role: Role) {
        if self.is_closed {
            return;
        }
        let (MergedTotals { sum, miners }, one) =
            (&mut self.totals, Count::of(1, credit(share, bitcoin)));
        let fingerprint = bitcoin.hash().fingerprint();
        let known = self.counted.entry(fingerprint).or_insert_with(|| {
            sum.all += one;
            if miners.len() < MAX_MINERS || miners.contains_key(&share.miner()) {
                *miners.entry(share.miner()).or_default() += one;
            }
            Role::Uncle
        });
        // A reorganisation can make a block of an uncle.
        if role == Role::Block && std::mem::replace(known, role) == Role::Uncle {
            sum.main += one;
        }
    }
}

/// Returns the hashes that a share is credited with.
pub(crate) fn credit(share: &VerifiedAuxHeader, bitcoin: &Header) -> f64 {
    let block_work = bitcoin.target().work().to_hashes();
    share.work().to_hashes().min(MOST_CREDIT * block_work)
}
