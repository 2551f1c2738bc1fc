//! A naive ledger of who really paid what, and when. It uses none of the node's code, and judges
//! the node only by the JSON that a shop gets.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

const HOUR: u64 = 3600;

#[derive(Debug, Clone)]
pub(super) struct Transfer {
    pub(super) coins: BTreeSet<u32>,
    /// Each output's address and satoshis.
    pub(super) outputs: Vec<(u8, u64)>,
    /// When it was sent, or the first of the transactions that it descends from by replacement.
    pub(super) first_sent: u64,
    /// When the node saw it in the mempool, or all that it replaces.
    pub(super) seen: Option<u64>,
}

#[derive(Debug, Clone)]
pub(super) enum Terms {
    Invoice {
        address: u8,
        sat: u64,
        expiry: Option<u64>,
        was_blind: bool,
    },
    Watch {
        txid: String,
    },
    /// Paid by the first output of a transaction.
    Outside {
        txid: String,
    },
}

#[derive(Debug)]
pub(super) struct Sale {
    pub(super) terms: Terms,
    pub(super) is_deleted: bool,
    /// The transactions that were confirmed before it was made, and so need not count.
    pub(super) earlier: BTreeSet<String>,
    /// The id of the release that the shop has taken, until it hears of its end.
    pub(super) release: Option<String>,
}

#[derive(Debug, Default)]
pub(super) struct Ledger {
    pub(super) transfers: BTreeMap<String, Transfer>,
    /// By label.
    pub(super) sales: BTreeMap<String, Sale>,
    /// The time and the transactions of each block of the best chain.
    pub(super) blocks: Vec<(u64, Vec<String>)>,
    /// The label of the sale that each output has released.
    credits: BTreeMap<(String, u64), String>,
    pub(super) releases: usize,
    pub(super) ended: usize,
}

impl Ledger {
    pub(super) fn confirmed(&self) -> impl Iterator<Item = (u64, &String)> {
        self.blocks.iter().flat_map(|(time, txids)| txids.iter().map(|txid| (*time, txid)))
    }

    fn is_confirmed(&self, txid: &str) -> bool {
        self.confirmed().any(|(_, other)| other == txid)
    }

    /// Takes a webhook as it comes.
    pub(super) fn hear(&mut self, event: &Value) {
        let (kind, id) = (event["type"].as_str().unwrap(), event["id"].as_str().unwrap());
        let about = event.get("invoice").or(event.get("payment"));
        let Some((about, label)) = about.and_then(|it| Some((it, it["label"].as_str()?))) else {
            return;
        };
        let sale = self.sales.get_mut(label).unwrap();
        if matches!(sale.terms, Terms::Outside { .. }) && kind.starts_with("watch") {
            return;
        }
        if kind.ends_with("release") {
            let before = sale.release.replace(id.into());
            assert!(
                before.as_ref().is_none_or(|it| it == id),
                "{label} is released twice: {event}"
            );
            self.releases += usize::from(before.is_none());
            self.check_release(label, about);
        } else if event["ends"].as_str().or(event["corrects"].as_str()) == sale.release.as_deref() {
            self.ended += usize::from(sale.release.take().is_some());
        }
    }

    /// Checks an answer or an event that says "release", against the chain as it is now.
    pub(super) fn check_release(&mut self, label: &str, answer: &Value) {
        let used: Vec<(String, u64)> = match &self.sales[label].terms {
            Terms::Watch { txid } => return assert!(self.is_confirmed(txid), "{label}: {answer}"),
            Terms::Outside { txid } => {
                assert!(self.is_confirmed(txid), "{label}: {answer}");
                vec![(txid.clone(), 0)]
            }
            Terms::Invoice { address, sat, expiry, .. } => {
                let shown = answer["outputs"].as_array().unwrap().iter();
                let mut used: Vec<_> = shown
                    .filter(|output| output["state"] == "release")
                    .map(|it| {
                        (it["txid"].as_str().unwrap().to_owned(), it["vout"].as_u64().unwrap())
                    })
                    .collect();
                used.dedup();
                let pays = |(txid, vout): &(String, u64)| {
                    let transfer = &self.transfers[txid];
                    let (to, paid) = transfer.outputs[*vout as usize];
                    let is_late = expiry.is_some_and(|expiry| transfer.first_sent > expiry + HOUR);
                    if to == *address && !is_late && self.is_confirmed(txid) { paid } else { 0 }
                };
                assert!(
                    used.iter().map(pays).sum::<u64>() >= *sat,
                    "{label} is underpaid: {answer}"
                );
                used
            }
        };
        for output in used {
            let first = self.credits.entry(output.clone()).or_insert(label.into());
            assert_eq!(first, label, "{output:?} is credited twice");
        }
    }

    /// Checks that the shop holds a release for each sale that is beyond doubt paid in time, and
    /// for none that the chain does not pay. Returns how many are so paid.
    pub(super) fn check_end(&self) -> usize {
        let mut paid = 0;
        for (label, sale) in self.sales.iter().filter(|(_, sale)| !sale.is_deleted) {
            let (must, may) = match &sale.terms {
                Terms::Watch { txid } => (self.is_confirmed(txid), self.is_confirmed(txid)),
                Terms::Outside { txid } => {
                    let is_its_own = self.transfers[txid].outputs[0].0 == 0
                        && self.count(
                            |it| matches!(it, Terms::Outside { txid: other } if other == txid),
                        ) == 1;
                    (is_its_own && self.is_confirmed(txid), self.is_confirmed(txid))
                }
                Terms::Invoice { address, sat, expiry, was_blind } => {
                    let (mut timely, mut all) = (0, 0);
                    for (time, txid) in self.confirmed() {
                        let transfer = &self.transfers[txid];
                        let own = transfer.outputs.iter().filter(|(to, _)| to == address);
                        let sum: u64 = own.map(|(_, sat)| sat).sum();
                        let is_timely = expiry.is_none_or(|expiry| {
                            transfer.seen.is_some_and(|seen| seen < expiry)
                                || time < expiry + if *was_blind { HOUR } else { 0 }
                        });
                        all += sum;
                        timely += if is_timely && !sale.earlier.contains(txid) { sum } else { 0 };
                    }
                    // On a shared address, nothing says whose a payment is.
                    let sharing = self.count(|terms| match terms {
                        Terms::Invoice { address: other, .. } => other == address,
                        Terms::Outside { txid } => self.transfers[txid].outputs[0].0 == *address,
                        Terms::Watch { .. } => false,
                    });
                    (sharing == 1 && timely >= *sat, all >= *sat)
                }
            };
            assert!(!must || sale.release.is_some(), "{label} is paid, and not released: {sale:?}");
            assert!(may || sale.release.is_none(), "{label} is unpaid, and not recalled: {sale:?}");
            paid += usize::from(must);
        }
        paid
    }

    fn count(&self, is_meant: impl Fn(&Terms) -> bool) -> usize {
        self.sales.values().filter(|sale| is_meant(&sale.terms)).count()
    }
}
