//! What a queued event releases.

use hashbeat_verifier::Txid;

use crate::Probability;
use crate::live::payments::Release;

#[derive(Debug, Clone)]
pub(crate) enum Released {
    /// The order with a label in each of some watches, at the limit that was announced.
    Watches {
        txids: Vec<Txid>,
        label: Option<String>,
        limit: Option<Probability>,
    },
    Invoice(String),
}

impl Released {
    pub(super) fn watches(&self) -> Vec<Release<'_>> {
        let Self::Watches { txids, label, limit } = self else { return Vec::new() };
        txids
            .iter()
            .map(|txid| Release { txid: *txid, label: label.as_deref(), limit: *limit })
            .collect()
    }
}
