//! The live node's verdicts, API and webhooks, on a chain that the test mines.

mod api;
mod btcpay;
mod invoices;
mod pool_lists;
#[cfg(target_os = "linux")]
mod privacy;
mod verdicts;
mod watches;
mod webhooks;

use std::sync::Arc;
use std::time::Duration;

use hashbeat_subscriber::live::{Config, FakeChain, Subscriber, Webhook};
use hashbeat_verifier::{Header, Route, Secret, Txid, UnixTime};
use serde_json::Value;

use crate::support::chain::{
    ORIGIN, Pool, Sender, address_of, block, connect, network, node_config, source_of, start_node,
    txid,
};
use crate::support::web::{self, Shop};
use crate::support::{block_on, wait};

const ROUND: Duration = Duration::from_secs(600);
/// The age up to which the node takes a tip to be current.
const FRESH_TIP: Duration = Duration::from_secs(2 * 3600);

/// A node, and two pools that report 40% and 60% of 64 shares to a block every 600 s.
struct Market {
    node: Option<Subscriber>,
    config: Config,
    /// What the node follows. The next block holds all that was sent to its mempool.
    source: Arc<FakeChain>,
    chain: Vec<Header>,
    pools: [Pool; 2],
    peer: Option<Sender>,
    coinbase: Option<bitcoin::Transaction>,
    _folder: tempfile::TempDir,
}

impl Market {
    /// Mines `history` blocks, so that `to_come` more bring the chain up to now.
    fn new(history: u32, to_come: u32, change: impl FnOnce(&mut Config)) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let pools = [Pool::new(1), Pool::new(2)];
        let mut config = node_config(folder.path(), &[]);
        config.http = Some("127.0.0.1:0".parse().unwrap());
        config.pools.add_key(pools[0].key.pool_key(), "Small").unwrap();
        change(&mut config);
        let chain = vec![block(ORIGIN, 0, UnixTime::now() - (history + to_come) * ROUND)];
        let node = start_node(config.clone(), &chain);
        let peer = Sender::to(network(), address_of(&node));
        let mut market = Self {
            node: Some(node),
            source: source_of(&config),
            config,
            chain,
            pools,
            peer: Some(peer),
            coinbase: None,
            _folder: folder,
        };
        for _ in 0..history {
            market.mine(&[]);
        }
        market.await_gossip();
        market
    }

    fn await_gossip(&self) {
        wait("gossip is heard", || {
            let status = self.get("status");
            status["hears_gossip"] == true && !status["problem"].to_string().contains("fetched")
        });
    }

    fn node(&self) -> &Subscriber {
        self.node.as_ref().unwrap()
    }

    fn url(&self, path: &str) -> String {
        format!("http://{}/v1/{path}", self.node().http_address().unwrap())
    }

    fn get(&self, path: &str) -> Value {
        web::get(&self.url(path))
    }

    fn mine(&mut self, txids: &[Txid]) {
        let finder = usize::from(self.chain.len() % 5 >= 2);
        self.mine_round([26, 38], finder, txids);
    }

    fn mine_round(&mut self, shares: [usize; 2], finder: usize, txids: &[Txid]) {
        let parent = self.chain.last().unwrap().clone();
        let found = block(parent.id(), txids.len() as u8, parent.time() + ROUND);
        for (index, pool) in
            self.pools.iter_mut().enumerate().filter(|(index, _)| shares[*index] > 0)
        {
            let mut headers = pool.shares(&parent, shares[index] - usize::from(index == finder));
            headers.extend((index == finder).then(|| found.clone()));
            let bytes = pool.report_of(parent.id(), headers, parent.time(), 600).sign(&pool.key);
            self.node.as_ref().unwrap().intake().receive(&bytes, Route::Gossip).unwrap();
        }
        let coinbase = self.coinbase.clone().map(|coinbase| self.source.prepare(coinbase));
        let txids = [coinbase.as_slice(), txids, &self.source.unconfirmed()].concat();
        connect(self.node(), &self.source, &found, &txids);
        // A node that has been behind fetches the reports that it missed, once its tip is fresh.
        if self.peer.is_some() && UnixTime::now().since(found.time()) < FRESH_TIP {
            self.await_gossip();
        }
        self.chain.push(found);
    }

    fn pay_and_confirm(&mut self, depth: u32) {
        self.mine(&[txid()]);
        for _ in 1..depth {
            self.mine(&[]);
        }
    }

    /// Replaces the last `depth` blocks with as many that no pool reports.
    fn reorganise(&mut self, depth: usize) {
        let first = self.chain.len() - depth;
        self.source.invalidate(self.chain[first].id());
        for height in first..self.chain.len() {
            self.chain[height] = block(self.chain[height - 1].id(), 9, self.chain[height].time());
            connect(self.node(), &self.source, &self.chain[height], &[]);
        }
    }

    fn restart(&mut self) {
        block_on(self.node.take().unwrap().stop());
        self.node = Some(start_node(self.config.clone(), &self.chain));
        self.peer = Some(Sender::to(network(), address_of(self.node())));
    }
}

fn with_webhook(shop: &Shop) -> impl FnOnce(&mut Config) {
    |config| config.webhooks = vec![Webhook::new(&shop.url, Secret::new(Shop::SECRET))]
}
