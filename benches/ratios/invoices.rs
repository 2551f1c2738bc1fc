//! Searching a full block for the outputs that pay invoices.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bitcoin::Transaction;
use hashbeat_subscriber::live::{FakeChain, Subscriber};
use hashbeat_subscriber::{Policy, Rule};
use hashbeat_verifier::{Header, UnixTime};
use serde_json::json;

use crate::support::chain::{address, block, blocks, connect, paying, source_of, start_node};
use crate::support::web;
use crate::{config_of, shortest, target, url};

/// As in a full block of mainnet, with two outputs each.
const TRANSACTIONS: u32 = 4000;
/// How many of them pay an invoice.
const PAYING: u32 = 10;
const ROUNDS: u32 = 30;

struct Shop {
    node: Subscriber,
    source: Arc<FakeChain>,
    chain: Vec<Header>,
    _folder: tempfile::TempDir,
}

impl Shop {
    fn with(invoices: u32, rule: Rule) -> Self {
        let (folder, chain) =
            (tempfile::tempdir().unwrap(), blocks(110, UnixTime::now() - Duration::from_secs(600)));
        let mut config = config_of(folder.path());
        config.policy = Policy::new(rule);
        let (source, node) = (source_of(&config), start_node(config, &chain));
        let (client, url) = (web::client(), url(&node, "invoices"));
        for index in 0..invoices {
            let request =
                json!({ "address": address(index), "amount_sat": 1000, "expires_in": 3600 });
            let mut answer = client
                .post(&url)
                .content_type("application/json")
                .send(request.to_string())
                .unwrap();
            assert!(answer.body_mut().read_to_string().unwrap().contains("inv-"));
        }
        Self { node, source, chain, _folder: folder }
    }

    /// Connects the next block, and stores what it pays.
    fn take(&mut self, rounds: &[Vec<Transaction>]) {
        let transactions = rounds[self.chain.len() - 110].clone();
        extend(&self.node, &self.source, &mut self.chain, transactions);
    }

    fn count(&self, state: &str) -> u64 {
        let page = web::get(&url(&self.node, &format!("invoices?state={state}&count=0")));
        page["total"].as_u64().unwrap()
    }
}

/// Connects a block that `holds` some transactions to the end of the `chain`.
pub(crate) fn extend(
    node: &Subscriber,
    source: &FakeChain,
    chain: &mut Vec<Header>,
    holds: Vec<Transaction>,
) {
    let header = block(chain.last().unwrap().id(), 0, UnixTime::now());
    connect(node, source, &header, &Vec::from_iter(holds.into_iter().map(|it| source.prepare(it))));
    chain.push(header);
}

/// Returns the transactions of blocks that pay the first 300 addresses between them.
pub(crate) fn full_blocks() -> Vec<Vec<Transaction>> {
    let transactions = |round: u32| {
        let transaction = |index: u32| {
            let coin = round * TRANSACTIONS + index;
            let payee = if index < PAYING { round * PAYING + index } else { 1_000_000 + coin };
            paying(coin, &[(payee, 1000), (2_000_000 + coin, 5000)])
        };
        (0..TRANSACTIONS).map(transaction).collect()
    };
    (0..ROUNDS).map(transactions).collect()
}

pub(crate) fn full_block() -> Vec<bool> {
    let rounds = full_blocks();
    let [mut few, mut many] = [500, 50_000].map(|count| Shop::with(count, Rule::Risk));
    let [short, long] = shortest(ROUNDS, [&mut || few.take(&rounds), &mut || many.take(&rounds)]);
    crate::support::wait("every payment is found", || {
        [500 - few.count("unseen"), 50_000 - many.count("unseen")]
            == [u64::from(ROUNDS * PAYING); 2]
    });
    vec![target(
        "a full block's time with 50,000 open invoices over that with 500",
        long / short,
        ..=1.5,
        format!("{:.1} ms against {:.1}", 1e3 * long, 1e3 * short),
    )]
}

/// Each block pays 2,000 orders, and releases the 2,000 that have waited long enough. It is timed until
/// all of that is stored.
pub(crate) fn value_rule() -> Vec<bool> {
    let paid_in = |round: u32| 2000 * round..2000 * (round + 1);
    let block = |round| Vec::from_iter(paid_in(round).map(|at| paying(at, &[(at, 1000)])));
    let rounds = Vec::from_iter((0..13).map(block));
    let mut shops = [Rule::Risk, Rule::Value].map(|rule| Shop::with(50_000, rule));
    let take = |shop: &mut Shop, releases: u64| {
        let (released, started) = (shop.count("release") + releases, Instant::now());
        shop.take(&rounds);
        let unseen = 50_000 - 2000 * (shop.chain.len() as u64 - 110);
        while shop.count("unseen") > unseen || shop.count("release") < released {
            assert!(started.elapsed() < Duration::from_secs(60), "the block released nothing");
            std::thread::sleep(Duration::from_millis(2));
        }
    };
    for _ in 0..8 {
        shops.iter_mut().for_each(|shop| take(shop, 0));
    }
    // The reviews of those blocks must be over, or their releases would count for the next.
    std::thread::sleep(Duration::from_secs(3));
    let [risk, value] = &mut shops;
    let [by_risk, by_value] = shortest(5, [&mut || take(risk, 2000), &mut || take(value, 2000)]);
    vec![target(
        "a block that pays 2,000 of 50,000 orders, under the value rule over the risk rule",
        by_value / by_risk,
        ..=1.5,
        format!("{:.0} ms against {:.0}", 1e3 * by_value, 1e3 * by_risk),
    )]
}
