//! The followed transactions, by their ids and by what they spend.

use std::collections::HashMap;

use bitcoin::OutPoint;
use hashbeat_verifier::Txid;

use super::facts::Facts;
use crate::live::chain::TxSummary;

#[derive(Debug, Default)]
pub(crate) struct Tracker {
    facts: HashMap<Txid, Facts>,
    spenders: HashMap<OutPoint, Vec<Txid>>,
}

impl Tracker {
    pub(crate) fn get(&self, txid: Txid) -> Option<&Facts> {
        self.facts.get(&txid)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (Txid, &Facts)> + Clone {
        self.facts.iter().map(|(txid, facts)| (*txid, facts))
    }

    /// Returns the followed transactions that share an input with `transaction`, once for each.
    pub(crate) fn sharing_inputs(&self, transaction: &TxSummary) -> impl Iterator<Item = Txid> {
        transaction.inputs.iter().filter_map(|output| self.spenders.get(output)).flatten().copied()
    }

    pub(crate) fn insert(&mut self, txid: Txid, facts: Facts) {
        self.remove(txid);
        for input in &facts.inputs {
            self.spenders.entry(*input).or_default().push(txid);
        }
        self.facts.insert(txid, facts);
    }

    pub(crate) fn remove(&mut self, txid: Txid) {
        for input in self.facts.remove(&txid).into_iter().flat_map(|facts| facts.inputs) {
            let spenders = self.spenders.entry(input).or_default();
            spenders.retain(|other| *other != txid);
            if spenders.is_empty() {
                self.spenders.remove(&input);
            }
        }
    }
}
