//! Every transition of a payment, as a table of what happens and what is then announced.

use std::time::{Duration, Instant};

use bitcoin::OutPoint;
use hashbeat_verifier::Supervisor;
use hashbeat_verifier::{BlockId, Chain, Header, Network, Txid, UnixTime};

use self::Step::*;
use super::*;
use crate::live::chain::{BackendHealth, BlockRef, ChainState, HeaderEntry, TxStatus};
use crate::live::clock::Moment;
use crate::live::merged::{Endpoints, Ledger};
use crate::live::payments::{Order, Release, Watches};
use crate::live::reports::{ReportPool, ReportSync, View};
use crate::{Blocks, Evidence, Policy, PoolList};

const TXID: Txid = Txid::from_bytes([7; 32]);

#[derive(Debug, Clone, Copy)]
enum Step {
    /// The merchant watches it, under a label and perhaps a limit.
    Ask(&'static str, Option<f64>),
    Mempool,
    Missing,
    /// Another transaction, whose id may be known, spends its inputs.
    Conflict(bool),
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
    chain: ChainState,
    reports: ReportPool,
    merged: Ledger,
    watches: Watches,
    policy: Policy,
    /// Whether the shop takes its webhooks.
    is_up: bool,
    supervisor: Supervisor,
    now: Moment,
    salt: u8,
    told: Vec<String>,
}

impl Bench {
    fn new() -> Self {
        let now = Moment { wall: UnixTime::from_secs(1_800_000_000), steady: Instant::now() };
        let evidence = Evidence::new(Blocks::new(Chain::Bitcoin, Vec::new()), PoolList::default());
        let sync = ReportSync::new(0, false, now.steady);
        let mut bench = Self {
            chain: ChainState::new(bitcoin::Network::Regtest, 1, 0),
            reports: ReportPool::new(Network::REGTEST, evidence, sync, now.wall),
            merged: Ledger::new(Endpoints::default(), 0),
            watches: Watches::new(Setup { has_receiver: true, ..Setup::default() }, Vec::new()),
            policy: Policy::default(),
            is_up: true,
            supervisor: Supervisor::default(),
            now,
            salt: 0,
            told: Vec::new(),
        };
        bench.take(NodeUp);
        bench.take(Mine(40));
        bench
    }

    fn view(&self) -> View<'_> {
        View {
            chain: &self.chain,
            reports: &self.reports,
            merged: &self.merged,
            supervisor: &self.supervisor,
            now: self.now,
        }
    }

    fn judge(&self) -> Judge<'_> {
        Judge::new(self.view(), &self.policy, None)
    }

    /// Adds `count` blocks after leaving out the last `back`, and returns the newest.
    fn branch(&mut self, back: usize, count: usize, holds_it: bool) -> BlockId {
        let fork =
            self.chain.tree.best().iter().nth_back(back).and_then(|id| self.chain.tree.get(*id));
        let (mut tip, first) = fork
            .map_or((BlockId::from_bytes([0; 32]), 0), |fork| (fork.header.id(), fork.height + 1));
        self.salt += 1;
        for height in first..first + count as u64 {
            let header = |nonce: u32| {
                let tail =
                    [self.now.wall.to_secs() as u32, 0x207f_ffff, nonce].map(u32::to_le_bytes);
                let bytes =
                    [&[4; 4][..], &tip.to_le_bytes(), &[self.salt; 32], tail.as_flattened()]
                        .concat();
                Chain::Bitcoin.read(&bytes).unwrap()
            };
            let header = (0..).map(header).find(Header::is_block).unwrap();
            tip = header.id();
            self.chain.tree.insert(HeaderEntry { header, height, arrival: None, coinbase: None });
            let digests = self
                .chain
                .transactions
                .digests((holds_it && height == first).then_some(TXID).as_slice());
            self.chain.transactions.insert(BlockRef { id: tip, height }, digests);
        }
        tip
    }

    fn set_tips(&mut self, tip: BlockId, side_tips: Vec<BlockId>) {
        self.chain.advance(Vec::new(), tip, side_tips, 0);
        self.chain.scanned = Some(self.chain.height());
        self.reports.advance(&self.chain.tree, self.now.wall);
    }

    fn enact(&mut self, transitions: impl IntoIterator<Item = Transition>) {
        for Transition { watch, news, .. } in transitions {
            let tell = |payment: &Payment| {
                format!("{}:{}", payment.label.as_deref().unwrap_or(""), payment.state)
            };
            self.told.extend(news.iter().map(tell));
            self.watches.all.insert(TXID, watch);
            for payment in news.iter().filter(|payment| self.is_up && payment.is_released()) {
                let release = Release {
                    txid: TXID,
                    label: payment.label.as_deref(),
                    limit: Some(payment.risk_limit),
                };
                let watch = self.watches.delivered(&self.judge(), release).unwrap();
                self.watches.all.insert(TXID, watch);
            }
        }
    }

    fn sight(&mut self, status: TxStatus) {
        self.enact(self.watches.sight(TXID, status, &self.chain).map(Transition::from));
    }

    fn take(&mut self, step: Step) {
        match step {
            Ask(label, limit) => {
                let risk_limit = limit.map(Probability::saturating);
                let order = Order { label: Some(label.into()), risk_limit, ..Order::new(TXID) };
                let watch = self.watches.with_order(order, None, &self.chain, self.now).unwrap();
                self.enact([self.watches.add(&self.judge(), watch).unwrap()]);
            }
            Mempool => self.sight(TxStatus::Mempool(vec![OutPoint::null()])),
            Missing => self.sight(TxStatus::Missing),
            Conflict(is_named) => {
                self.sight(TxStatus::Replaced(is_named.then_some(Txid::from_bytes([8; 32]))))
            }
            Confirm | Mine(1) => {
                self.now.wall = self.now.wall + Duration::from_secs(600);
                let tip = self.branch(0, 1, matches!(step, Confirm));
                self.set_tips(tip, self.chain.tree.side_tips().to_vec());
            }
            Mine(count) => (0..count).for_each(|_| self.take(Mine(1))),
            Wait(minutes) => self.now.wall = self.now.wall + Duration::from_secs(60 * minutes),
            Reorganise(back, holds_it) => {
                let tip = self.branch(back, back + 1, holds_it);
                self.set_tips(tip, Vec::new());
            }
            Rival(back) => {
                let rival = self.branch(back, back, false);
                self.set_tips(*self.chain.tree.best().last().unwrap(), vec![rival]);
            }
            ShopDown => self.is_up = false,
            Assume(share) => self.policy.attacker = Probability::saturating(share),
            NodeDown | NodeUp => {
                let result = if matches!(step, NodeUp) { Ok(()) } else { Err(Problem::Silent) };
                self.chain.backend = BackendHealth { result, at: None, confirms_clock: false };
            }
        }
        self.enact(self.watches.review_all(&self.judge()));
    }
}

/// Takes the steps after a first order `a`, and checks what was announced and the last answer.
#[track_caller]
fn check(steps: &[Step], told: &str, state: PaymentState) {
    let mut bench = Bench::new();
    for step in [&[Ask("a", None)], steps].concat() {
        bench.take(step);
    }
    let answer =
        bench.watches.answer(&bench.judge(), bench.watches.all[&TXID].clone(), None).unwrap();
    assert_eq!(
        (&*bench.told.join(" "), answer.state),
        (told, state),
        "{steps:?}: {}",
        answer.reason
    );
}

#[test]
fn a_payment_moves_between_the_states_before_its_release() {
    use PaymentState::*;
    check(&[], "", Unseen);
    check(&[Missing], "", Unseen);
    check(&[Mempool], "a:unconfirmed", Unconfirmed);
    check(&[Mempool, Missing], "a:unconfirmed a:unseen", Unseen);
    check(&[Mempool, Conflict(false)], "a:unconfirmed a:withdrawn", Withdrawn);
    check(&[Mempool, Missing, Conflict(false)], "a:unconfirmed a:unseen a:withdrawn", Withdrawn);
    check(
        &[Mempool, Conflict(false), Mempool],
        "a:unconfirmed a:withdrawn a:unconfirmed",
        Unconfirmed,
    );
    check(&[Mempool, Conflict(false), Confirm], "a:unconfirmed a:withdrawn a:waiting", Waiting);
    check(
        &[Mempool, Conflict(false), Conflict(true), Conflict(true)],
        "a:unconfirmed a:withdrawn a:withdrawn",
        Withdrawn,
    );
    check(&[Confirm], "a:waiting", Waiting);
    check(&[Mempool, Confirm, Mine(4)], "a:unconfirmed a:waiting", Waiting);
    check(&[Confirm, Conflict(false)], "a:waiting", Waiting);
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
