//! What holds for every kind of order: its time, its outputs, its total and its retention.

use std::time::Duration;

use bitcoin::{Transaction, TxIn};

use super::deliveries::paid_in_full;
use super::invoices::{Till, request, spend};
use crate::live::error::OrderError;
use crate::live::event::OrderId;
use crate::live::invoice::InvoiceState::{
    Expired, Release, Unconfirmed, Unseen, Waiting, Withdrawn,
};
use crate::live::orders::{InvoiceRequest, OutsideReport, Standing, WatchRequest};
use crate::live::payment::PaymentState;
use crate::{Probability, WhenCutOff};

/// Spends several coins.
fn spend_all(coins: impl IntoIterator<Item = u8>, fee: u32, outputs: &[(u8, u64)]) -> Transaction {
    let input: Vec<TxIn> = coins.into_iter().flat_map(|coin| spend(coin, 0, &[]).input).collect();
    Transaction { input, ..spend(1, fee, outputs) }
}

fn expiring(index: u8) -> InvoiceRequest {
    InvoiceRequest { expires_in: Some(Duration::from_secs(60)), ..request(index, 1000) }
}

impl Till {
    /// Returns one that goes by blocks alone, and keeps finished orders for a day.
    fn forgetful() -> Self {
        let mut till = Self::new();
        till.node.config.retention_days = 1;
        till.node.config.policy.when_cut_off = WhenCutOff::BlocksAlone;
        (till.miners.reporting, till.node.has_peer) = (0, false);
        till.node.restart();
        till.node.wait(11);
        till
    }

    fn is_in_memory(&self, id: &str) -> bool {
        self.node.engine().read(|state, _| state.book.get(&OrderId(id.into())).is_some())
    }

    fn exists(&mut self, id: &str) -> bool {
        self.node.ask(|engine| engine.invoice(id)).unwrap().is_some()
    }
}

#[test]
fn a_replacement_is_as_timely_as_what_it_replaces_but_makes_up_no_shortfall() {
    let mut till = Till::new();
    let [merged, split, tipped, in_two, short, dead] =
        [1, 2, 3, 4, 5, 6].map(|it| till.open(expiring(it)));
    for transaction in [
        spend(10, 0, &[(1, 500)]),
        spend(11, 0, &[(1, 500)]),
        spend(20, 0, &[(2, 1000)]),
        spend(30, 0, &[(3, 1000)]),
        spend_all([40, 41], 0, &[(4, 1000)]),
        spend(50, 0, &[(5, 1)]),
        spend_all(60..72, 0, &[(6, 1000)]),
    ] {
        till.send(transaction);
    }
    till.node.wait(70);
    for transaction in [
        spend_all([10, 11], 1, &[(1, 1000)]),
        spend(20, 1, &[(2, 400), (2, 600)]),
        spend(30, 1, &[(3, 1100)]),
        spend(40, 1, &[(4, 500)]),
        spend(41, 1, &[(4, 500)]),
        spend(50, 1, &[(5, 1000)]),
        spend(71, 1, &[(9, 1000)]),
    ] {
        till.send(transaction);
    }
    assert_eq!(till.get(&dead).state, Withdrawn);
    till.mine(1, true);
    till.send(spend(60, 2, &[(6, 1000)]));
    till.mine(15, true);
    let ends = [merged, split, tipped, in_two, short, dead].map(|id| till.get(&id));
    assert_eq!(
        ends.map(|invoice| (invoice.state, invoice.late_sat)),
        [(Release, 0), (Release, 0), (Release, 0), (Release, 0), (Expired, 999), (Expired, 1000)]
    );
}

#[test]
fn an_outage_at_any_time_in_an_invoices_life_gives_it_the_grace() {
    let mut till = Till::new();
    let blind = till.open(expiring(1));
    till.node.chain.0.lock().is_down = true;
    till.node.wait(5);
    till.node.chain.0.lock().is_down = false;
    till.node.wait(5);
    let sighted = till.open(expiring(2));
    till.node.wait(70);
    assert_eq!([&blind, &sighted].map(|id| till.get(id).state), [Unseen, Expired]);
    let unheard = till.node.chain.prepare(spend(1, 0, &[(1, 1000), (2, 1000)]));
    till.node.chain.0.lock().mempool.insert(unheard);
    till.miners.powers = [30.0; 4];
    till.mine(1, true);
    assert_eq!([&blind, &sighted].map(|id| till.get(id).late_sat), [0, 1000]);
}

#[test]
fn a_payment_that_leaves_the_mempool_is_waited_for_and_counts_if_it_ever_confirms() {
    let mut till = Till::new();
    let id = till.open(expiring(1));
    till.send(spend(1, 0, &[(1, 1000)]));
    till.node.wait(70);
    till.node.chain.0.lock().mempool.clear();
    till.node.wait(2);
    assert_eq!(till.get(&id).state, Unseen);
    till.mine(20, true);
    till.node.restart();
    till.send(spend(1, 1, &[(1, 1000)]));
    till.mine(12, true);
    assert_eq!(till.told(&id), "unconfirmed unseen expired unconfirmed waiting release");
}

#[test]
fn strangers_dust_neither_withdraws_an_invoice_nor_keeps_it_open_nor_pushes_its_payment_out() {
    let mut till = Till::new();
    let [unpaid, paid] = [1, 2].map(|index| till.open(expiring(index)));
    till.send(spend(1, 0, &[(1, 1)]));
    till.send(spend(1, 1, &[]));
    till.send(spend(2, 0, &[(2, 1000)]));
    till.send(spend(3, 0, &[(2, 1001); 2000]));
    till.send(spend(3, 1, &[]));
    till.node.wait(70);
    assert_eq!(till.told(&unpaid), "underpaid unseen expired");
    assert!(!till.is_in_memory(&unpaid) && till.get(&paid).state == Unconfirmed);
    till.mine(12, true);
    assert_eq!(till.get(&paid).released_sat, 1000);
}

#[test]
fn a_payment_in_the_rival_of_the_tip_at_which_an_invoice_was_made_counts() {
    let mut till = Till::new();
    let fork = till.miners.tip.clone();
    till.mine(3, true);
    let id = till.open(request(1, 1000));
    let txid = till.node.chain.prepare(spend(1, 0, &[(1, 1000)]));
    till.reorganise(fork, 4, &[txid]);
    assert_eq!(till.get(&id).state, Waiting);
}

#[test]
fn a_watched_coinbase_waits_for_its_maturity() {
    let mut till = Till::new();
    let txid = till.node.chain.send(spend(0, 0, &[(1, 1000)]));
    till.mine(100, true);
    assert!(till.node.watch(WatchRequest::new(txid)).reason.contains("coinbase"));
    till.mine(1, true);
    assert_eq!(till.node.check(txid).state, PaymentState::Release);
}

#[test]
fn a_finished_order_leaves_memory_and_a_late_payment_or_a_reorganisation_brings_it_back() {
    let mut till = Till::forgetful();
    let [expired, buried] = [1, 2].map(|index| till.open(expiring(index)));
    let fork = till.miners.tip.clone();
    till.send(spend(2, 0, &[(2, 1000)]));
    till.mine(99, true);
    assert!(till.is_in_memory(&buried) && !till.is_in_memory(&expired));
    till.mine(1, true);
    till.node.restart();
    till.node.wait(11);
    assert!(!till.is_in_memory(&buried) && till.get(&buried).stands);
    assert_eq!(till.node.ask(|engine| engine.invoices(None, (0, 9))).unwrap().len(), 2);

    till.send(spend(1, 0, &[(1, 1000)]));
    till.reorganise(fork, 101, &[]);
    assert_eq!(till.get(&expired).late_sat, 1000);
    assert_eq!(
        [&expired, &buried].map(|id| till.told(id)),
        ["expired expired", "unconfirmed waiting release withdrawn"]
    );
}

#[test]
fn retention_counts_from_the_finish_and_drops_nothing_that_is_owed() {
    let mut till = Till::forgetful();
    let [open, delivered, undelivered] = [1, 2, 3].map(|index| till.open(request(index, 1000)));
    till.node.shop.lock().refuses = Some(undelivered.clone());
    till.send(spend(1, 0, &[(2, 1000), (3, 1000)]));
    till.mine(200, true);
    assert!(till.exists(&delivered));
    till.mine(150, true);
    assert_eq!([&open, &delivered, &undelivered].map(|id| till.exists(id)), [true, false, true]);
    till.node.shop.lock().refuses = None;
    till.node.wait(301);
    assert!(till.told(&undelivered).ends_with("release"));
}

#[test]
fn a_deleted_release_keeps_its_payment_through_a_reorganisation_and_a_fee_bump() {
    let mut till = Till::new();
    let first = till.open(request(1, 1000));
    let fork = till.miners.tip.clone();
    till.send(spend(1, 0, &[(1, 1000)]));
    till.mine(12, true);
    assert!(
        till.get(&first).stands && till.node.ask(|engine| engine.cancel_invoice(&first)).unwrap()
    );
    let second = till.open(InvoiceRequest { count_earlier: true, ..request(1, 1000) });
    let bump = till.node.chain.prepare(spend(1, 1, &[(1, 1000)]));
    till.reorganise(fork, 13, &[bump]);
    till.node.ask(|engine| engine.report(&paid_in_full("A", bump, 1000), false)).unwrap();
    till.mine(30, true);
    till.node.ask(|engine| engine.report(&paid_in_full("A", bump, 1000), false)).unwrap();
    assert_eq!(till.get(&second).paid_sat, 0);
    assert!(till.node.check(bump).reason.contains("counts for another order"));
}

#[test]
fn a_cancelled_invoice_that_was_not_released_leaves_its_payments_to_the_next() {
    let mut till = Till::new();
    let [first, second] = [1, 1].map(|index| till.open(request(index, 1000)));
    till.send(spend(1, 0, &[(1, 400)]));
    till.mine(1, true);
    till.send(spend(2, 0, &[(1, 600)]));
    till.node.ask(|engine| engine.cancel_invoice(&first)).unwrap();
    till.node.wait(2);
    assert_eq!(till.get(&second).state, Unconfirmed);
}

#[test]
fn the_total_counts_deleted_and_outside_orders_and_says_so() {
    for is_outside in [false, true] {
        let mut till = Till::new();
        let txid = till.send(spend(1, 0, &[(1, 1_000_000), (2, 1_000_000)]));
        till.mine(6, true);
        // The total has room for one of the two.
        till.node.config.total_acceptable_loss = Some(1.5e6 * till.node.check(txid).risk.get());
        till.node.config.policy.risk_limit = Probability::saturating(0.5);
        till.node.restart();
        let earlier = |index| InvoiceRequest { count_earlier: true, ..request(index, 1_000_000) };
        if is_outside {
            for _ in 0..2 {
                till.node
                    .ask(|engine| engine.report(&paid_in_full("A", txid, 1_000_000), false))
                    .unwrap();
                till.node.wait(1);
            }
            assert!(till.node.check(txid).is_released());
        } else {
            let first = till.open(earlier(1));
            till.node.wait(1);
            assert_eq!(till.get(&first).state, Release);
            till.node.ask(|engine| engine.cancel_invoice(&first)).unwrap();
        }
        till.node.restart();
        let second = till.open(earlier(2));
        till.node.wait(1);
        let held = till.get(&second);
        assert!(held.state == Waiting && held.reason.contains("total acceptable loss"), "{held:?}");
    }
}

#[test]
fn no_answer_shows_a_release_that_could_not_be_stored() {
    let mut till = Till::new();
    let id = till.open(request(1, 1000));
    till.send(spend(1, 0, &[(1, 1000)]));
    till.mine(1, true);
    till.node.engine().read_store(|store| store.set_full(true));
    till.mine(12, true);
    assert_ne!(till.get(&id).state, Release);
    till.node.engine().read_store(|store| store.set_full(false));
    assert_eq!(till.get(&id).state, Release);
}

#[test]
fn a_repeated_label_gets_what_it_asks_for_or_an_error() {
    let mut till = Till::new();
    let asked = InvoiceRequest { label: Some("42".into()), ..expiring(1) };
    let id = till.open(asked.clone());
    till.node.wait(70);
    assert_eq!(till.open(asked.clone()), id);
    let limit = |limit| Some(Probability::saturating(limit));
    for (other, term) in [
        (InvoiceRequest { expires_in: None, ..asked.clone() }, "expires_in"),
        (InvoiceRequest { worth: Some(5.0), ..asked.clone() }, "amount"),
        (InvoiceRequest { risk_limit: limit(0.1), ..asked.clone() }, "risk limit"),
    ] {
        let error = till.node.ask(|engine| engine.add_invoice(&other)).unwrap_err();
        assert!(matches!(error, OrderError::OtherTerms { term: found, .. } if found == term));
    }
    assert_eq!(till.open(InvoiceRequest { risk_limit: limit(1e-6), ..asked }), id);
    assert_eq!(till.get(&id).risk_limit.get(), 1e-6);
}

#[test]
fn a_wait_takes_over_an_abandoned_invoice_but_never_one_whose_release_was_given() {
    let mut till = Till::new();
    let waiting = |token: &str| InvoiceRequest { waiter: Some(token.into()), ..request(1, 1000) };
    let first = till.open(waiting("a"));
    // The first still waits, so this is another order.
    let second = till.open(waiting("b"));
    till.send(spend(1, 0, &[(1, 1000)]));
    till.mine(12, true);
    assert_eq!(till.open(waiting("c")), first);
    let mut poll = |token| till.node.ask(|engine| engine.await_invoice(&first, Some(token)));
    assert!(matches!(poll("a"), Err(OrderError::OtherWaiter)));
    assert_eq!(poll("c").unwrap().unwrap().state, Release);
    till.node.restart();
    assert_eq!(till.open(waiting("d")), second);
    assert_eq!(till.get(&second).state, Unseen);

    // A `wait` on the invoice's id takes the release too.
    till.send(spend(2, 0, &[(1, 1000)]));
    till.mine(12, true);
    let by_id = till.node.ask(|engine| engine.await_invoice(&second, None));
    assert_eq!(by_id.unwrap().unwrap().state, Release);
    till.node.wait(5);
    assert_ne!(till.open(waiting("e")), second);
}

#[test]
fn time_is_passed_on_only_by_what_could_have_paid_the_invoice() {
    let mut till = Till::new();
    let [never_together, orphan, returned, evicted] =
        [1, 2, 3, 4].map(|it| till.open(expiring(it)));
    till.send(spend(10, 0, &[(1, 500)]));
    till.send(spend(10, 1, &[]));
    till.send(spend(11, 0, &[(1, 500)]));
    let gone =
        [spend_all([20, 21], 0, &[(2, 1000)]), spend(40, 0, &[(4, 1000)])].map(|it| till.send(it));
    let halves = [spend(30, 0, &[(3, 500)]), spend(31, 0, &[(3, 500)])];
    halves.iter().for_each(|half| _ = till.send(half.clone()));
    till.send(spend_all([30, 31], 1, &[(3, 1000)]));
    till.node.chain.0.lock().mempool.retain(|txid| !gone.contains(txid));
    till.node.wait(70);
    // The merge loses the race, and the second half comes back and is bumped.
    till.send(halves[0].clone());
    till.mine(1, true);
    till.send(halves[1].clone());
    till.send(spend(31, 2, &[(3, 500)]));
    till.send(spend_all([10, 11], 2, &[(1, 1000)]));
    till.send(spend(21, 1, &[(2, 1000)]));
    // More late dust than an invoice keeps.
    for fee in 0..1010 {
        let mut dust = spend(99, 0, &[(4, 1)]);
        dust.input[0].previous_output.vout = fee;
        till.node.chain.send(dust);
    }
    till.node.wait(2);
    till.node.chain.0.lock().mempool.insert(gone[1]);
    till.mine(15, true);
    let ends = [never_together, orphan, returned, evicted].map(|id| till.get(&id).state);
    assert_eq!(ends, [Expired, Expired, Release, Release]);
}

#[test]
fn an_outside_invoice_is_released_by_whichever_payment_is_safe_unless_it_is_void() {
    let mut till = Till::new();
    let stuck = till.node.chain.prepare(spend(1, 0, &[(1, 1000)]));
    let [second, dust] =
        [spend(2, 0, &[(1, 1000)]), spend(3, 0, &[(2, 600)])].map(|it| till.send(it));
    let mut twice = OutsideReport { excess_sat: 1000, ..paid_in_full("A", stuck, 1000) };
    twice.payments.extend(paid_in_full("A", second, 1000).payments);
    let void = |report: OutsideReport| OutsideReport {
        standing: Some((Standing::Void, "It is void.".into())),
        ..report
    };
    till.node.shop.lock().refuses = Some("release".into());
    till.node.ask(|engine| engine.report(&twice, false)).unwrap();
    till.mine(12, true);
    till.node.ask(|engine| engine.report(&void(paid_in_full("B", dust, 600)), false)).unwrap();
    till.node.wait(2);
    assert!(till.node.ask(|engine| engine.report(&twice, false)).is_ok());
    assert!(till.node.check(second).is_released() && !till.node.check(dust).is_released());

    till.node.ask(|engine| engine.report(&void(twice), false)).unwrap();
    till.node.shop.lock().refuses = None;
    till.node.wait(600);
    let events = &till.node.shop.lock().events;
    assert!(events.iter().all(|event| event["type"] != "invoice.release"), "{events:?}");
}

#[test]
fn a_cancelled_invoice_that_had_expired_leaves_its_payment_to_the_next() {
    let mut till = Till::new();
    let first = till.open(expiring(1));
    till.send(spend(1, 0, &[(1, 400)]));
    till.mine(3, true);
    till.node.wait(70);
    let second = till.open(InvoiceRequest { count_earlier: true, ..request(1, 400) });
    till.node.wait(2);
    assert!(!till.is_in_memory(&first) && till.get(&second).paid_sat == 0);
    till.node.ask(|engine| engine.cancel_invoice(&first)).unwrap();
    till.node.wait(2);
    assert_eq!(till.get(&second).paid_sat, 400);
}
