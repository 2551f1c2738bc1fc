//! Every transition of a watch, as a table of what happens and what is then announced.

use std::time::Duration;

use hashbeat_verifier::{BlockId, Header, Network, Txid, UnixTime};
use rand::SeedableRng;

use self::Step::*;
use super::invoices::spend;
use super::miners::{Random, easy_block};
use super::node::Node;
use crate::Probability;
use crate::live::orders::WatchRequest;
use crate::live::payment::PaymentState;

#[derive(Debug, Clone, Copy)]
enum Step {
    /// The merchant watches it, under a label and perhaps a limit.
    Ask(&'static str, Option<f64>),
    Mempool,
    Missing,
    /// One more transaction spends its input.
    Conflict,
    /// A block that holds it.
    Confirm,
    /// So many blocks without it, ten minutes apart.
    Mine(u32),
    /// So many minutes with no block.
    Wait(u64),
    /// The last blocks are replaced by as many and one more, of which the first may hold it.
    Reorganise(usize, bool),
    /// A side branch beside so many of the last blocks.
    Rival(usize),
    NodeDown,
    NodeUp,
    ShopDown,
    /// The merchant restarts with an attacker of this share.
    Assume(f64),
}

struct Bench {
    node: Node,
    txid: Txid,
    best: Vec<Header>,
    random: Random,
    fee: u32,
}

impl Bench {
    fn new() -> Self {
        let (mut random, start) = (Random::seed_from_u64(1), UnixTime::from_secs(1_800_000_000));
        let first = easy_block(BlockId::from_bytes([0; 32]), start, &mut random);
        let mut node = Node::at(Network::REGTEST, first.clone(), 0, |_| {});
        node.has_peer = false;
        node.restart();
        let txid = node.chain.prepare(spend(1, 0, &[(1, 1000)]));
        let mut bench = Self { node, txid, best: vec![first], random, fee: 0 };
        bench.take(Mine(39));
        bench
    }

    /// Adds `count` blocks after leaving out the last `back`, and returns that branch.
    fn branch(&mut self, back: usize, count: usize, holds_it: bool) -> Vec<Header> {
        let mut branch = self.best[..self.best.len() - back].to_vec();
        for index in 0..count {
            let header = easy_block(branch.last().unwrap().id(), self.node.now(), &mut self.random);
            self.node
                .chain
                .add(header.clone(), Vec::from_iter((holds_it && index == 0).then_some(self.txid)));
            branch.push(header);
        }
        branch
    }

    fn take(&mut self, step: Step) {
        match step {
            Ask(label, limit) => {
                let (label, risk_limit) = (Some(label.into()), limit.map(Probability::saturating));
                self.node.watch(WatchRequest { label, risk_limit, ..WatchRequest::new(self.txid) });
            }
            Mempool => _ = self.node.chain.send(spend(1, 0, &[(1, 1000)])),
            Missing => self.node.chain.0.lock().mempool.clear(),
            Conflict => {
                self.fee += 1;
                self.node.chain.send(spend(1, self.fee, &[]));
            }
            Confirm | Mine(1) => {
                self.node.wait_until(self.node.now() + Duration::from_secs(600));
                self.best = self.branch(0, 1, matches!(step, Confirm));
                return self.node.turn();
            }
            Mine(count) => return (0..count).for_each(|_| self.take(Mine(1))),
            Wait(minutes) => self.node.wait(60 * minutes),
            Reorganise(back, holds_it) => {
                let displaced = self.best[self.best.len() - back].id();
                self.best = self.branch(back, back + 1, holds_it);
                self.node.chain.invalidate(displaced);
            }
            Rival(back) => {
                self.branch(back, back, false);
                self.node.wait(35);
            }
            ShopDown => self.node.shop.lock().refuses = Some(String::new()),
            Assume(share) => {
                self.node.config.policy.attacker = Probability::saturating(share);
                self.node.restart();
            }
            NodeDown | NodeUp => self.node.chain.0.lock().is_down = matches!(step, NodeDown),
        }
        self.node.wait(1);
    }
}

/// Takes the steps after a first order `a`, and checks what was announced and the last answer.
#[track_caller]
fn check(steps: &[Step], told: &str, state: PaymentState) {
    let mut bench = Bench::new();
    for step in [&[Ask("a", None)], steps].concat() {
        bench.take(step);
    }
    let txid = bench.txid;
    let answer = bench.node.ask(|engine| engine.watched(txid, None)).unwrap().unwrap();
    let events = bench.node.engine().read_store(|store| store.events(&txid.to_string())).unwrap();
    let tell = |event: &serde_json::Value| {
        let [label, state] =
            ["label", "state"].map(|field| event["payment"][field].as_str().unwrap());
        format!("{label}:{state}")
    };
    let announced = events.iter().map(tell).collect::<Vec<_>>().join(" ");
    assert_eq!((&*announced, answer.state), (told, state), "{steps:?}: {}", answer.reason);
}

#[test]
fn a_payment_moves_between_the_states_before_its_release() {
    use PaymentState::*;
    check(&[], "", Unseen);
    check(&[Missing], "", Unseen);
    check(&[Mempool], "a:unconfirmed", Unconfirmed);
    check(&[Mempool, Missing], "a:unconfirmed a:unseen", Unseen);
    check(&[Mempool, Conflict], "a:unconfirmed a:withdrawn", Withdrawn);
    check(&[Mempool, Missing, Conflict], "a:unconfirmed a:unseen a:withdrawn", Withdrawn);
    check(&[Mempool, Conflict, Mempool], "a:unconfirmed a:withdrawn a:unconfirmed", Unconfirmed);
    check(&[Mempool, Conflict, Confirm], "a:unconfirmed a:withdrawn a:waiting", Waiting);
    check(
        &[Mempool, Conflict, Conflict, Wait(1)],
        "a:unconfirmed a:withdrawn a:withdrawn",
        Withdrawn,
    );
    check(&[Confirm], "a:waiting", Waiting);
    check(&[Mempool, Confirm, Mine(4)], "a:unconfirmed a:waiting", Waiting);
    check(&[Confirm, Conflict], "a:waiting", Waiting);
    check(&[Confirm, Reorganise(1, false)], "a:waiting a:withdrawn", Withdrawn);
    check(&[Confirm, Reorganise(1, false), Mempool], "a:waiting a:withdrawn", Withdrawn);
    check(&[Confirm, Reorganise(1, false), Confirm], "a:waiting a:withdrawn a:waiting", Waiting);
    check(&[Confirm, Reorganise(1, true)], "a:waiting", Waiting);
}

#[test]
fn a_delivered_release_ends_only_on_new_evidence_or_stricter_terms() {
    use PaymentState::{Release, Waiting, Withdrawn};
    let released = |more: &[Step], told: &str, state| {
        let told = format!("a:waiting a:release {told}");
        check(&[&[Confirm, Mine(6)], more].concat(), told.trim_end(), state);
    };
    released(&[], "", Release);
    released(&[Mine(120)], "", Release);
    released(&[Wait(90)], "", Release);
    released(&[Wait(90), Ask("b", None)], "b:waiting", Waiting);
    released(&[Ask("a", Some(1e-9))], "a:waiting", Waiting);
    released(&[Assume(0.3)], "a:waiting", Waiting);
    released(&[Assume(0.13)], "", Release);
    released(&[Assume(0.1), Wait(90)], "", Release);
    released(&[Mine(3), Rival(10), Mine(1), Wait(90)], "a:waiting", Waiting);
    released(&[Rival(2), Wait(90)], "", Release);
    released(&[Rival(7)], "a:waiting", Waiting);
    released(&[Rival(7), Mine(14)], "a:waiting a:release", Release);
    released(&[Reorganise(3, false)], "", Release);
    released(&[Reorganise(7, false)], "a:withdrawn", Withdrawn);
    released(&[Mine(120), Reorganise(127, false)], "a:withdrawn", Withdrawn);
    released(&[Ask("a", None)], "", Release);
    released(&[Ask("b", None)], "b:release", Release);
    released(&[Ask("b", Some(1e-9))], "b:waiting", Waiting);
    // Until it is delivered, a release follows the evidence.
    check(&[ShopDown, Confirm, Mine(6), Wait(90)], "a:waiting a:release a:waiting", Waiting);
}

#[test]
fn nothing_is_announced_while_verdicts_are_unknown_and_nothing_is_lost() {
    use PaymentState::*;
    check(&[NodeDown], "", Unknown);
    check(&[NodeDown, Confirm, Mine(6)], "", Unknown);
    check(&[NodeDown, Confirm, Mine(6), NodeUp], "a:release", Release);
    check(&[Mempool, NodeDown, Confirm, Mine(6), NodeUp], "a:unconfirmed a:release", Release);
    check(&[Confirm, Mine(6), NodeDown], "a:waiting a:release", Unknown);
    check(&[Confirm, Mine(6), NodeDown, NodeUp], "a:waiting a:release", Release);
    check(&[Confirm, NodeDown, Reorganise(1, false), NodeUp], "a:waiting a:withdrawn", Withdrawn);
    check(&[Confirm, Wait(121)], "a:waiting", Unknown);
}
