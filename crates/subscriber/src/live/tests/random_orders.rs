//! Random orders, payments and faults through the whole node, judged by the naive ledger.

use std::collections::BTreeSet;
use std::time::Duration;

use bitcoin::hashes::Hash;
use bitcoin::{OutPoint, Transaction, TxIn};
use hashbeat_verifier::{BlockId, Header, Network, Txid, UnixTime};
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};
use serde_json::json;

use super::deliveries::paid_in_full;
use super::invoices::{request, spend};
use super::ledger::{Ledger, Sale, Terms, Transfer};
use super::miners::{Random, easy_block};
use super::node::{Node, PRE_WINDOW};
use crate::live::orders::{InvoiceRequest, WatchRequest};

const PRICE: u64 = 1000;
const STEPS: usize = 250;

struct World {
    node: Node,
    ledger: Ledger,
    random: Random,
    headers: Vec<Header>,
    /// Each invoice's label and id.
    invoices: Vec<(String, String)>,
    is_running: bool,
    serial: u32,
    /// How many of the shop's events the ledger has had.
    heard: usize,
}

impl World {
    fn new(seed: u64) -> Self {
        let (mut random, start) = (Random::seed_from_u64(seed), UnixTime::from_secs(1_800_000_000));
        let first = easy_block(BlockId::from_bytes([0; 32]), start, &mut random);
        let node = Node::at(Network::REGTEST, first.clone(), 0, |config| {
            (config.policy.pre_window, config.retention_days) = (PRE_WINDOW, 1);
            if seed % 2 == 1 {
                config.webhooks[0] =
                    config.webhooks[0].clone().only(["invoice.release", "watch.release"]);
            }
        });
        let ledger = Ledger::default();
        let mut world = Self {
            node,
            ledger,
            random,
            headers: vec![first],
            invoices: Vec::new(),
            is_running: true,
            serial: 0,
            heard: 0,
        };
        world.ledger.blocks.push((start.to_secs(), Vec::new()));
        world.node.has_peer = false;
        world.node.restart();
        (0..PRE_WINDOW).for_each(|_| world.pass(600));
        world
    }

    fn now(&self) -> u64 {
        self.node.now().to_secs()
    }

    fn mempool(&self) -> Vec<String> {
        self.node.chain.unconfirmed().iter().map(Txid::to_string).collect()
    }

    /// Lets time pass, with a block if one is due, and gives the node its turn.
    fn pass(&mut self, seconds: u64) {
        self.node.move_clock(self.node.now() + Duration::from_secs(seconds));
        if self.now() >= self.ledger.blocks.last().unwrap().0 + 600 {
            let txids =
                self.mempool().into_iter().filter(|_| self.random.random_bool(0.6)).collect();
            self.mine(txids);
        }
        let source = self.node.chain.0.lock();
        let sees = self.is_running && !source.is_down && !source.hides_mempool;
        drop(source);
        if self.is_running {
            self.node.turn();
        }
        let now = self.now();
        if sees && self.node.engine().read(|state, _| state.store_error.is_none()) {
            for txid in self.mempool() {
                self.ledger.transfers.get_mut(&txid).unwrap().seen.get_or_insert(now);
            }
        } else if !sees {
            self.go_blind();
        }
        let events = self.node.shop.lock().events[self.heard..].to_vec();
        self.heard += events.len();
        events.iter().for_each(|event| self.ledger.hear(event));
    }

    fn go_blind(&mut self) {
        let now = self.now();
        for sale in self.ledger.sales.values_mut() {
            if let Terms::Invoice { expiry: Some(expiry), was_blind, .. } = &mut sale.terms {
                *was_blind |= now < *expiry;
            }
        }
    }

    fn mine(&mut self, txids: Vec<String>) {
        let header =
            easy_block(self.headers.last().unwrap().id(), self.node.now(), &mut self.random);
        self.node.chain.add(header.clone(), txids.iter().map(|it| it.parse().unwrap()).collect());
        self.headers.push(header);
        self.ledger.blocks.push((self.now(), txids));
    }

    /// Makes a transaction known to the chain and the ledger. The caller sends or mines it.
    fn make(&mut self, transfer: Transfer) -> (String, Transaction) {
        self.serial += 1;
        let input = |coin: &u32| TxIn {
            previous_output: OutPoint::new(bitcoin::Txid::all_zeros(), *coin),
            ..TxIn::default()
        };
        let input = transfer.coins.iter().map(input).collect();
        let transaction = Transaction { input, ..spend(1, self.serial, &transfer.outputs) };
        let txid = self.node.chain.prepare(transaction.clone()).to_string();
        self.ledger.transfers.insert(txid.clone(), transfer);
        (txid, transaction)
    }

    fn send(&mut self, transfer: Transfer) -> String {
        let (txid, transaction) = self.make(transfer);
        self.node.chain.send(transaction);
        txid
    }

    fn fresh(&mut self, outputs: Vec<(u8, u64)>) -> Transfer {
        let first = 100 * self.serial;
        let coins = (first..first + self.random.random_range(1..13)).collect();
        Transfer { coins, outputs, first_sent: self.now(), seen: None }
    }

    fn sell(&mut self, label: String, terms: Terms) {
        let earlier = self.ledger.confirmed().map(|(_, txid)| txid.clone()).collect();
        self.ledger.sales.insert(label, Sale { terms, is_deleted: false, earlier, release: None });
    }

    /// Returns the address of one of the last invoices.
    fn recent_address(&mut self) -> Option<u8> {
        let (label, _) = self.invoices.iter().rev().take(4).choose(&mut self.random)?;
        let Terms::Invoice { address, .. } = self.ledger.sales[label].terms else { return None };
        Some(address)
    }

    fn invoice(&mut self, label: String) -> Option<()> {
        let is_shared = self.random.random_bool(0.2);
        let address =
            if is_shared { self.recent_address()? } else { self.invoices.len() as u8 + 1 };
        let lifetime = [None, Some(300), Some(900)].into_iter().choose(&mut self.random)?;
        let asked = InvoiceRequest {
            label: Some(label.clone()),
            expires_in: lifetime.map(Duration::from_secs),
            count_earlier: self.random.random_bool(if is_shared { 0.7 } else { 0.1 }),
            ..request(address, PRICE)
        };
        let id = self.node.ask(|engine| engine.add_invoice(&asked)).ok()?;
        self.invoices.push((label.clone(), id.0));
        let expiry = lifetime.map(|seconds| self.now() + seconds);
        self.sell(label, Terms::Invoice { address, sat: PRICE, expiry, was_blind: false });
        Some(())
    }

    /// Watches a transaction in the mempool, by itself or as the payment of an outside invoice.
    fn watch(&mut self, label: String) -> Option<()> {
        let txid = if self.random.random_bool(0.5) {
            let transfer = self.fresh(vec![(0, PRICE)]);
            self.send(transfer)
        } else {
            self.mempool().into_iter().choose(&mut self.random)?
        };
        let parsed = txid.parse().ok()?;
        if self.random.random_bool(0.5) {
            let asked = WatchRequest { label: Some(label.clone()), ..WatchRequest::new(parsed) };
            self.node.ask(|engine| engine.watch(&asked)).ok()?;
            self.sell(label, Terms::Watch { txid });
        } else {
            self.node
                .ask(|engine| engine.report(&paid_in_full(&label, parsed, PRICE), false))
                .ok()?;
            self.sell(label, Terms::Outside { txid });
        }
        Some(())
    }

    /// Repeats the word on each outside invoice, as its server's list would.
    fn list_outside(&mut self) {
        for (label, sale) in self.ledger.sales.iter().filter(|(_, sale)| !sale.is_deleted) {
            if let Terms::Outside { txid } = &sale.terms {
                _ = self
                    .node
                    .engine()
                    .report(&paid_in_full(label, txid.parse().unwrap(), PRICE), false);
            }
        }
    }

    fn pay(&mut self) -> Option<()> {
        let mut outputs = Vec::new();
        for _ in 0..self.random.random_range(1..3) {
            let sat = [PRICE, PRICE, PRICE / 2, PRICE / 2, PRICE - 1, 1]
                .into_iter()
                .choose(&mut self.random)?;
            outputs.push((self.recent_address()?, sat));
        }
        let transfer = self.fresh(outputs);
        self.send(transfer);
        Some(())
    }

    /// Replaces one or two transactions by one that pays the same, in other outputs.
    fn bump(&mut self) -> Option<()> {
        let count = self.random.random_range(1..3);
        let old = self.mempool().into_iter().sample(&mut self.random, count);
        let old: Vec<&Transfer> = old.iter().map(|txid| &self.ledger.transfers[txid]).collect();
        let mut outputs = Vec::new();
        for (address, sat) in old.iter().flat_map(|transfer| transfer.outputs.clone()) {
            match outputs.iter_mut().find(|(to, _)| *to == address) {
                Some((_, sum)) => *sum += sat,
                None if self.random.random_bool(0.5) => outputs.push((address, sat)),
                None => outputs.extend([(address, sat / 3), (address, sat - sat / 3)]),
            }
        }
        let transfer = Transfer {
            coins: old.iter().flat_map(|transfer| transfer.coins.clone()).collect(),
            outputs,
            first_sent: old.iter().map(|transfer| transfer.first_sent).min()?,
            seen: old
                .iter()
                .map(|it| it.seen)
                .collect::<Option<Vec<_>>>()
                .and_then(|it| it.into_iter().max()),
        };
        self.send(transfer);
        Some(())
    }

    /// Returns a transfer that takes back one of a transaction's coins.
    fn theft(&mut self, txid: &str) -> Transfer {
        let coin = self.ledger.transfers[txid].coins.iter().copied().choose(&mut self.random);
        Transfer { coins: BTreeSet::from_iter(coin), ..self.fresh(vec![(255, 1)]) }
    }

    /// Replaces the last blocks. Each of their transactions is kept, sent again or double-spent.
    fn reorganise(&mut self) {
        let depth = [1, 1, 2, 9].into_iter().choose(&mut self.random).unwrap();
        let kept = self.headers.len() - depth;
        self.headers.truncate(kept);
        let (mut txids, mut again) = (Vec::new(), Vec::new());
        for txid in self.ledger.blocks.split_off(kept).into_iter().flat_map(|(_, txids)| txids) {
            match self.random.random_range(0..3) {
                0 => txids.push(txid),
                1 => again.push(txid),
                _ => {
                    let theft = self.theft(&txid);
                    txids.push(self.make(theft).0);
                }
            }
        }
        let holder = self.random.random_range(0..=depth);
        (0..=depth).for_each(|at| self.mine(if at == holder { txids.clone() } else { Vec::new() }));
        self.node.chain.0.lock().mempool.extend(again.iter().map(|it| it.parse::<Txid>().unwrap()));
    }

    /// Reads an invoice, as a shop that polls does, and perhaps deletes it at once.
    fn read_and_delete(&mut self) -> Option<()> {
        let (label, id) = self.invoices.iter().rev().take(12).choose(&mut self.random)?.clone();
        let answer = json!(self.node.ask(|engine| engine.invoice(&id)).ok()??);
        if answer["state"] == "release" {
            self.ledger.check_release(&label, &answer);
        }
        if self.random.random_bool(0.3)
            && self.node.ask(|engine| engine.cancel_invoice(&id)).ok()?
        {
            self.ledger.sales.get_mut(&label)?.is_deleted = true;
        }
        Some(())
    }

    fn fail(&mut self) {
        match self.random.random_range(0..6) {
            0 => self.is_running = false,
            1 => self.node.chain.0.lock().is_down = true,
            2 => self.node.chain.0.lock().hides_mempool = true,
            3 => self.node.shop.lock().refuses = Some(String::new()),
            4 => self.node.engine().read_store(|store| store.set_full(true)),
            _ => self.crash(),
        }
    }

    fn crash(&mut self) {
        self.node.restart();
        self.is_running = true;
        self.go_blind();
    }

    fn mend(&mut self) {
        let mut source = self.node.chain.0.lock();
        (source.is_down, source.hides_mempool) = (false, false);
        drop(source);
        self.node.shop.lock().refuses = None;
        self.node.engine().read_store(|store| store.set_full(false));
        if !self.is_running {
            self.crash();
        }
    }

    fn step(&mut self, label: String) {
        let can_ask = self.is_running && !self.node.chain.0.lock().is_down;
        match self.random.random_range(0..100) {
            0..14 if can_ask => _ = self.invoice(label),
            14..20 if can_ask => _ = self.watch(label),
            20..32 if can_ask => _ = self.read_and_delete(),
            32..36 if can_ask => self.list_outside(),
            36..56 => _ = self.pay(),
            56..68 => _ = self.bump(),
            68..72 => {
                if let Some(txid) = self.mempool().into_iter().choose(&mut self.random) {
                    let theft = self.theft(&txid);
                    self.send(theft);
                }
            }
            72..76 => self.reorganise(),
            76..82 => self.fail(),
            82..94 => self.mend(),
            94..99 => (0..7).for_each(|_| self.pass(600)),
            // Long enough for orders to be archived, and twice for them to be pruned.
            99 => (0..130).for_each(|_| self.pass(600)),
            _ => {}
        }
        let seconds = self.random.random_range(2..120);
        self.pass(seconds);
    }
}

#[test]
fn no_output_is_credited_twice_no_order_is_underpaid_and_each_timely_one_is_released() {
    let (mut paid, mut releases, mut ended) = (0, 0, 0);
    for seed in super::seeds(0..24) {
        println!("seed {seed}");
        let mut world = World::new(seed);
        (0..STEPS).for_each(|step| world.step(format!("order{step}")));
        world.mend();
        world.mine(world.mempool());
        for _ in 0..40 {
            world.pass(600);
            world.list_outside();
        }
        paid += world.ledger.check_end();
        (releases, ended) = (releases + world.ledger.releases, ended + world.ledger.ended);
    }
    println!("{paid} orders had to be released; {releases} releases were given, and {ended} ended");
    assert!(paid > 0 && ended > 0);
}
