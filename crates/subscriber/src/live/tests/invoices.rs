//! Invoices, from the first sight of a payment to the shop's webhook.

use std::time::Duration;

use bitcoin::absolute::LockTime;
use bitcoin::hashes::Hash;
use bitcoin::transaction::Version;
use bitcoin::{Address, Amount, OutPoint, ScriptBuf, Transaction, TxIn, TxOut};
use hashbeat_verifier::{Header, Txid};

use super::life::running;
use super::miners::Miners;
use super::node::Node;
use crate::Probability;
use crate::live::invoice::{Invoice, InvoiceState};
use crate::live::orders::WatchRequest;
use crate::live::orders::{Destination, InvoiceRequest};
use crate::live::payment::PaymentState;

pub(super) fn address(index: u8) -> Address {
    Address::p2wsh(&ScriptBuf::from(vec![index]), bitcoin::Network::Regtest)
}

/// Spends a coin, or with coin 0 none as a coinbase does, to addresses by their index.
pub(super) fn spend(coin: u8, fee: u32, outputs: &[(u8, u64)]) -> Transaction {
    let previous_output = if coin == 0 {
        OutPoint::null()
    } else {
        OutPoint::new(bitcoin::Txid::from_byte_array([coin; 32]), 0)
    };
    let output = |(index, sat): &(u8, u64)| TxOut {
        value: Amount::from_sat(*sat),
        script_pubkey: address(*index).script_pubkey(),
    };
    Transaction {
        version: Version::TWO,
        lock_time: LockTime::from_consensus(fee),
        input: vec![TxIn { previous_output, ..TxIn::default() }],
        output: outputs.iter().map(output).collect(),
    }
}

pub(super) fn request(index: u8, sat: u64) -> InvoiceRequest {
    InvoiceRequest {
        destination: Destination { addresses: vec![address(index)], amount: Amount::from_sat(sat) },
        waiter: None,
        label: None,
        expires_in: None,
        count_earlier: false,
        risk_limit: None,
        worth: None,
    }
}

pub(super) struct Till {
    pub(super) node: Node,
    pub(super) miners: Miners,
}

impl Till {
    pub(super) fn new() -> Self {
        let (node, miners) = running(2);
        Self { node, miners }
    }

    pub(super) fn open(&mut self, request: InvoiceRequest) -> String {
        self.node.ask(|engine| engine.add_invoice(&request)).unwrap().0
    }

    pub(super) fn send(&mut self, transaction: Transaction) -> Txid {
        let txid = self.node.chain.send(transaction);
        self.node.wait(2);
        txid
    }

    /// Mines blocks, of which the first holds the mempool. Only a node that `is_up` sees them come.
    pub(super) fn mine(&mut self, count: usize, is_up: bool) {
        self.miners.now = self.miners.now.max(self.node.now());
        for mined in self.miners.mine_many(count) {
            let txids = self.node.chain.0.lock().mempool.iter().copied().collect();
            if is_up {
                self.node.wait_until(mined.time);
                self.node.hear(&mined.reports);
            }
            self.node.chain.add(mined.header, txids);
            if is_up {
                self.node.turn();
            }
        }
        if !is_up {
            self.node.restart_at(self.miners.now);
            self.node.wait(2);
        }
    }

    /// Replaces the blocks after `fork` with more, of which the second holds `txids`.
    pub(super) fn reorganise(&mut self, fork: Header, count: usize, txids: &[Txid]) {
        let usual = std::mem::replace(&mut self.miners.powers, [100.0; 4]);
        self.miners.tip = fork;
        let blocks = self.miners.mine_many(count);
        self.miners.powers = usual;
        self.node.wait_until(self.miners.now);
        for (index, mined) in blocks.into_iter().enumerate() {
            self.node.chain.add(mined.header, if index == 1 { txids.into() } else { Vec::new() });
        }
        self.node.wait(2);
    }

    pub(super) fn get(&mut self, id: &str) -> Invoice {
        self.node.ask(|engine| engine.invoice(id)).unwrap().unwrap()
    }

    /// Returns the states that the shop has been told of, with spaces between.
    pub(super) fn told(&self, id: &str) -> String {
        let events = &self.node.shop.lock().events;
        assert!(
            events.iter().all(|event| event["payment"].is_null()),
            "an invoice has no watch events"
        );
        let own = events.iter().filter(|event| event["invoice"]["id"] == id);
        own.map(|event| event["type"].as_str().unwrap().replace("invoice.", ""))
            .collect::<Vec<_>>()
            .join(" ")
    }
}

#[test]
fn parts_add_up_only_once_each_is_safe_and_one_satoshi_short_is_never_released() {
    let mut till = Till::new();
    let id = till.open(request(1, 1000));
    till.send(spend(1, 0, &[(1, 400), (1, 599), (9, 5000)]));
    till.mine(12, true);
    let short = till.get(&id);
    assert_eq!(
        (short.state, short.paid_sat, short.released_sat),
        (InvoiceState::Underpaid, 999, 999)
    );
    till.send(spend(2, 0, &[(1, 50)]));
    till.mine(1, true);
    assert_eq!(till.get(&id).state, InvoiceState::Waiting);
    till.mine(10, true);
    till.node.restart();
    till.send(spend(3, 0, &[(1, 1)]));
    let paid = till.get(&id);
    assert!(paid.stands && paid.paid_sat == 1050, "{paid:?}");
    assert_eq!(till.told(&id), "underpaid unconfirmed waiting release");
}

#[test]
fn a_fee_bump_counts_once_an_eviction_is_no_withdrawal_and_a_conflict_is() {
    let mut till = Till::new();
    let [bumped, evicted, replaced] = [1, 2, 3].map(|index| till.open(request(index, 1000)));
    let [_, gone, _] = [1, 2, 3].map(|index| till.send(spend(index, 0, &[(index, 1000)])));
    let bump = till.send(spend(1, 1, &[(1, 1000)]));
    till.node.chain.0.lock().mempool.remove(&gone);
    let thief = till.send(spend(3, 1, &[(9, 1000)]));
    till.mine(10, true);
    let invoice = till.get(&bumped);
    assert_eq!((invoice.paid_sat, invoice.outputs.len(), invoice.outputs[0].txid), (1000, 1, bump));
    assert_eq!(till.get(&replaced).outputs[0].replaced_by, Some(thief));
    assert_eq!(
        [&bumped, &evicted, &replaced].map(|id| till.told(id)),
        ["unconfirmed waiting release", "unconfirmed unseen", "unconfirmed withdrawn"]
    );
}

#[test]
fn one_output_pays_one_invoice_however_an_address_is_reused() {
    let mut till = Till::new();
    let fork = till.miners.tip.clone();
    let earlier = till.send(spend(1, 0, &[(1, 700)]));
    till.mine(1, true);
    let ids =
        [(1, 700), (1, 700), (1, 300), (2, 10)].map(|(index, sat)| till.open(request(index, sat)));
    // The earlier payment moves to a later block, and is still an earlier payment.
    till.reorganise(fork, 3, &[earlier]);
    till.send(spend(2, 0, &[(1, 300), (2, 10), (1, 700)]));
    till.mine(12, true);
    assert_eq!(ids.clone().map(|id| till.get(&id).released_sat), [700, 0, 300, 10]);

    // Not even a cancelled invoice gives its outputs up once it was released.
    assert!(till.node.ask(|engine| engine.cancel_invoice(&ids[0])).unwrap());
    till.node.restart();
    let looking_back = till.open(InvoiceRequest { count_earlier: true, ..request(1, 1400) });
    assert_eq!(till.get(&looking_back).state, InvoiceState::Unknown);
    till.node.wait(2);
    let found = till.get(&looking_back);
    assert_eq!(
        (found.state, found.outputs.len(), found.outputs[0].txid),
        (InvoiceState::Underpaid, 1, earlier)
    );
}

#[test]
fn lateness_goes_by_the_mempool_or_else_by_the_blocks_time_and_the_grace() {
    for has_mempool in [true, false] {
        let mut till = Till::new();
        till.node.chain.0.lock().hides_mempool = !has_mempool;
        let expiring = |index| InvoiceRequest {
            expires_in: Some(Duration::from_secs(60)),
            ..request(index, 1000)
        };
        let [in_time, just_late, very_late] = [1, 2, 3].map(|index| till.open(expiring(index)));
        till.send(spend(1, 0, &[(1, 1000)]));
        till.node.wait(70);
        till.send(spend(1, 1, &[(1, 1000)]));
        till.send(spend(2, 0, &[(2, 1000)]));
        till.mine(20, true);
        till.send(spend(3, 0, &[(3, 1000)]));
        till.mine(12, true);
        let is_late = [&in_time, &just_late, &very_late].map(|id| {
            let invoice = till.get(id);
            assert_eq!(
                (invoice.state == InvoiceState::Expired, invoice.paid_sat),
                (invoice.late_sat == 1000, 1000)
            );
            assert_eq!(invoice.state == InvoiceState::Release, invoice.late_sat == 0);
            invoice.late_sat > 0
        });
        assert_eq!(is_late, [false, has_mempool, true]);
        assert_eq!(till.told(&very_late), "expired expired");
    }
}

#[test]
fn a_coinbase_pays_once_it_is_mature() {
    let mut till = Till::new();
    let id = till.open(request(1, 1000));
    till.node.chain.send(spend(0, 0, &[(1, 1000)]));
    till.mine(100, true);
    assert!(till.get(&id).reason.contains("coinbase"));
    till.mine(1, true);
    assert_eq!(till.get(&id).state, InvoiceState::Release);
}

#[test]
fn a_reorganisation_withdraws_an_invoice_only_if_it_drops_the_payment() {
    let mut till = Till::new();
    let [kept, dropped] = [1, 2].map(|index| till.open(request(index, 1000)));
    let fork = till.miners.tip.clone();
    let [txid, _] = [1, 2].map(|index| till.send(spend(index, 0, &[(index, 1000)])));
    till.mine(2, true);
    till.reorganise(fork, 3, &[txid]);
    assert_eq!(
        [&kept, &dropped].map(|id| till.told(id)),
        ["unconfirmed waiting", "unconfirmed waiting withdrawn"]
    );
}

#[test]
fn a_dropped_payment_stays_withdrawn_when_its_height_is_no_longer_kept() {
    let mut till = Till::new();
    till.node.config.retention_days = 1;
    till.node.config.policy.when_cut_off = crate::WhenCutOff::BlocksAlone;
    till.node.restart();
    let expires_in = Some(Duration::from_secs(100 * 86_400));
    let id = till.open(InvoiceRequest { expires_in, ..request(1, 1000) });
    let fork = till.miners.tip.clone();
    till.send(spend(1, 0, &[(1, 1000)]));
    till.mine(1, true);
    till.reorganise(fork, 2, &[]);
    (till.miners.reporting, till.node.has_peer) = (0, false);
    till.mine(110, true);
    till.mine(2300, false);
    till.node.wait(11);
    till.node.wait(1);
    assert!(till.node.engine().read(|state, _| state.chain.tree.first_height() > 100));
    assert_eq!(till.get(&id).state, InvoiceState::Withdrawn);
    assert_eq!(till.told(&id), "unconfirmed waiting withdrawn");
}

#[test]
fn a_payment_whose_block_comes_back_counts_again() {
    let mut till = Till::new();
    let id = till.open(request(1, 1000));
    let fork = till.miners.tip.clone();
    till.send(spend(1, 0, &[(1, 1000)]));
    till.mine(1, true);
    let paid = till.miners.tip.clone();
    till.reorganise(fork, 2, &[]);
    till.reorganise(paid, 2, &[]);
    assert_eq!(till.told(&id), "unconfirmed waiting withdrawn waiting");
}

#[test]
fn what_confirms_in_an_outage_of_any_length_is_found_or_said_to_be_pruned() {
    for (blocks, is_pruned) in [(150, false), (2300, false), (300, true)] {
        let mut till = Till::new();
        let id = till.open(request(1, 1000));
        let [txid, replaced] = [1, 2].map(|coin| till.send(spend(coin, 0, &[(coin, 1000)])));
        till.node.shop.lock().refuses = Some(r#""payment""#.into());
        [txid, replaced].into_iter().for_each(|txid| _ = till.node.watch(WatchRequest::new(txid)));
        let thief = till.node.chain.send(spend(2, 1, &[(9, 1000)]));
        till.node.chain.0.lock().pruned_below = if is_pruned { 50 } else { 0 };
        till.miners.reporting = 0;
        till.node.config.policy.when_cut_off = crate::WhenCutOff::BlocksAlone;
        till.node.has_peer = false;
        till.mine(blocks, false);
        till.node.wait(11);
        till.node.wait(1);
        let (invoice, payment) = (till.get(&id), till.node.check(txid));
        if is_pruned {
            assert!(
                invoice.reason.contains("pruned") && payment.reason.contains("pruned"),
                "{invoice:?} {payment:?}"
            );
        } else {
            assert_eq!(
                (invoice.state, payment.state, payment.depth),
                (InvoiceState::Release, PaymentState::Release, blocks as u64)
            );
            assert_eq!(till.node.check(replaced).replaced_by, Some(thief));
        }
    }
}

#[test]
fn an_event_that_the_shop_refuses_delays_only_its_own_invoice() {
    let mut till = Till::new();
    let [refused, other] = [1, 2].map(|index| till.open(request(index, 1000)));
    till.node.shop.lock().refuses = Some(refused.clone());
    till.send(spend(1, 0, &[(1, 1000), (2, 1000)]));
    till.mine(10, true);
    assert_eq!([&refused, &other].map(|id| till.told(id)), ["", "unconfirmed waiting release"]);
    till.node.shop.lock().refuses = None;
    till.node.wait(301);
    assert_eq!(till.told(&refused), "unconfirmed waiting release");
}

#[test]
fn splitting_an_order_does_not_loosen_a_total_acceptable_loss() {
    let depth_of = |parts: u8, total: Option<f64>| {
        let mut till = Till::new();
        till.node.config.total_acceptable_loss = total;
        till.node.restart();
        let part = |index| InvoiceRequest {
            risk_limit: Some(Probability::saturating(0.5)),
            worth: Some(1e6 / f64::from(parts)),
            ..request(index, 1000)
        };
        let ids: Vec<String> = (1..=parts).map(|index| till.open(part(index))).collect();
        till.send(spend(1, 0, &(1..=parts).map(|index| (index, 1000)).collect::<Vec<_>>()));
        (1..20).find(|_| {
            till.mine(1, true);
            ids.iter().any(|id| till.told(id).contains("release"))
        })
    };
    assert!(depth_of(100, None) <= Some(2) && depth_of(1, Some(100.0)) >= Some(5));
    assert_eq!(depth_of(100, Some(100.0)), depth_of(1, Some(100.0)));
}

#[test]
fn an_idle_node_seldom_lists_the_tips_and_reads_no_block_again_at_a_restart() {
    let mut till = Till::new();
    let id = till.open(request(1, 1000));
    till.send(spend(1, 0, &[(1, 1000)]));
    till.mine(10, true);
    let costs = |till: &Till| {
        let blocks = till.node.chain.0.lock();
        (blocks.tip_scans, blocks.block_reads)
    };
    let (scans, reads) = costs(&till);
    till.node.restart();
    for _ in 0..600 {
        till.node.wait(1);
        assert!(till.get(&id).stands);
    }
    assert_eq!(costs(&till), (scans + 1 + 600 / 35, reads));
}
