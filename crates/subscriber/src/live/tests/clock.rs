//! A clock that is wrong for a while loses nothing.

use std::time::Duration;

use hashbeat_verifier::Route;
use rand::{RngExt, SeedableRng};

use super::invoices::{request, spend};
use super::life::running;
use super::miners::{Mined, Random};
use super::node::{Node, payment_in};
use crate::live::orders::InvoiceRequest;
use crate::live::orders::WatchRequest;
use crate::live::payment::PaymentState;
use crate::live::reports::Source;

const HOUR: i64 = 3600;
const DAY: i64 = 24 * HOUR;
const ERRORS: [i64; 5] = [5 * HOUR, DAY, 40 * DAY, 365 * DAY, 3653 * DAY];

/// Plays a round whose block holds the mempool. A peer offers its history whenever it is asked to.
fn play(node: &mut Node, mined: &Mined, history: &mut Vec<Vec<u8>>, generation: &mut u64) {
    node.wait_until(mined.time);
    node.hear(&mined.reports);
    history.extend(mined.reports.iter().cloned());
    let mut txids = vec![payment_in(&mined.header)];
    txids.extend(node.chain.0.lock().mempool.iter());
    node.chain.add(mined.header.clone(), txids);
    node.turn();
    let intake = node.engine().intake(Some(Source::Peer));
    if std::mem::replace(generation, intake.generation()) != *generation {
        history.iter().for_each(|bytes| _ = intake.receive(bytes, Route::CatchUp));
    }
}

#[test]
fn a_clock_that_jumps_by_up_to_ten_years_loses_no_watch_invoice_event_or_report() {
    for seed in 0..8 {
        let (mut node, mut miners) = running(seed);
        let mut random = Random::seed_from_u64(seed);
        let (mut watched, mut invoices, mut unpaid) = (Vec::new(), Vec::new(), Vec::new());
        let (mut history, mut generation) = (Vec::new(), 0);
        // Every event waits in the queue until the end.
        node.shop.lock().refuses = Some(String::new());
        for (round, mined) in (1..).zip(miners.mine_many(40)) {
            // The moments are between blocks, and the last rounds have the right time.
            let mut jump = |node: &mut Node| {
                let error = ERRORS[random.random_range(0..ERRORS.len())];
                match random.random_range(0..8) {
                    _ if round > 24 => node.set_clock_error(0),
                    0 => node.set_clock_error(error),
                    1 => node.set_clock_error(-error),
                    2 | 3 => node.set_clock_error(0),
                    4 => node.restart(),
                    _ => {}
                }
            };
            jump(&mut node);
            if round <= 24 {
                watched.push(payment_in(&mined.header));
                node.watch(WatchRequest::new(payment_in(&mined.header)));
                let open = |index, hours: u64| InvoiceRequest {
                    expires_in: Some(Duration::from_secs(3600 * hours)),
                    ..request(index, 1000)
                };
                // One that is refused was not acknowledged.
                if let Ok(invoice) = node.ask(|engine| engine.add_invoice(&open(round, 3))) {
                    invoices.push(invoice.0);
                    unpaid.push(node.ask(|engine| engine.add_invoice(&open(0, 48))).unwrap().0);
                    jump(&mut node);
                    node.chain.send(spend(round, 0, &[(round, 1000)]));
                    node.wait(2);
                }
            }
            play(&mut node, &mined, &mut history, &mut generation);
        }
        node.shop.lock().refuses = None;
        node.restart();
        node.wait(2);

        for txid in watched {
            let payment =
                node.ask(|engine| engine.watched(txid, None)).unwrap().expect("it is watched");
            assert_eq!(payment.state, PaymentState::Release, "seed {seed}: {payment:?}");
            let told = node.told(txid);
            let events = node.engine().read_store(|store| store.events(&txid.to_string()));
            assert_eq!(told.len(), events.unwrap().len(), "seed {seed}");
            assert_eq!(told.last().unwrap(), "watch.release", "seed {seed}");
        }
        assert!(!invoices.is_empty());
        for (ids, state) in [(invoices, "release"), (unpaid, "unseen")] {
            for id in ids {
                let invoice = node.ask(|engine| engine.invoice(&id)).unwrap().expect("it is kept");
                assert_eq!(invoice.state.to_string(), state, "seed {seed}: {invoice:?}");
                let events = &node.shop.lock().events;
                let last = events.iter().rfind(|event| event["invoice"]["id"] == id);
                let told = last.map_or("invoice.unseen", |event| event["type"].as_str().unwrap());
                assert_eq!(told, format!("invoice.{state}"), "seed {seed}");
            }
        }
        let intake = node.engine().intake(None);
        assert!(history.iter().all(|bytes| intake.receive(bytes, Route::CatchUp).is_err()));
        node.engine().read(|state, _| {
            for entry in state.chain.tree.ancestry(miners.tip.id()) {
                let (stamp, arrival) = (entry.header.time(), entry.arrival);
                let gap = arrival.map(|arrival| arrival.since(stamp).max(stamp.since(arrival)));
                assert!(gap < Some(Duration::from_secs(60)), "seed {seed}: {entry:?}");
            }
        });
    }
}

#[test]
fn retention_begins_once_the_clock_is_right_and_then_runs_out() {
    for error in [-3653 * DAY, 3653 * DAY] {
        let (mut node, mut miners) = running(1);
        node.shop.lock().refuses = Some(String::new());
        node.set_clock_error(error);
        // The alert about the clock is queued meanwhile.
        (0..3).for_each(|_| node.wait(60));
        let queued = node.engine().read(|state, _| state.pending_deliveries);
        assert!(queued > 0);
        node.set_clock_error(0);
        let mut after = |days: u64| {
            miners.now = node.now() + Duration::from_secs(86_400 * days);
            node.play_all(&miners.mine_many(3));
            node.wait(2);
            node.engine().read_store(|store| {
                let queues = store.queues().unwrap();
                queues.iter().any(|queue| store.subjects(queue, 0).unwrap()[0].0 == 1)
            })
        };
        assert_eq!([after(0), after(29), after(2)], [true, true, false]);
    }
}
