//! A subscriber's surroundings, for the tests that do things to it.

use std::process::Command;

use hashbeat_subscriber::live::Subscriber;
use hashbeat_verifier::{Header, Route};

use crate::peers::Core;
use crate::support::chain::{Pool, address_of, node_config, start_node};
use crate::support::web::Shop;

/// A chain, a relay that has reports on it, and a shop that is down, so that its webhooks wait.
pub(crate) struct Scene {
    pub(crate) core: Core,
    chain: Vec<Header>,
    pub(crate) relay: Subscriber,
    pool: Pool,
    pub(crate) reports: u64,
    pub(crate) shop: Shop,
}

impl Scene {
    pub(crate) fn new() -> Self {
        let core = Core::start("regtest", "");
        let shop = Shop::open();
        core.mine_history(180);
        shop.inbox.lock().is_down = true;
        std::fs::write(core.folder.path().join("secret"), Shop::SECRET).unwrap();
        let chain: Vec<Header> = (0..=180).map(|height| core.header(height)).collect();
        let pool = Pool { network: "regtest".parse().unwrap(), bits: 0x207f_ffff, ..Pool::new(1) };
        let mut config = node_config(&core.folder.path().join("relay"), &[]);
        config.gossip.network = pool.network;
        config.http = Some("127.0.0.1:0".parse().unwrap());
        Self { relay: start_node(config, &chain), core, chain, pool, reports: 0, shop }
    }

    pub(crate) fn add_reports(&mut self, count: u64) {
        for _ in 0..count {
            self.relay
                .intake()
                .receive(&self.pool.report(&self.chain[179], 3), Route::Gossip)
                .unwrap();
        }
        self.reports += count;
    }

    pub(crate) fn subscriber(&self, data_dir: &str) -> Command {
        let peer = address_of(&self.relay);
        let shop = &self.shop.url;
        let options = format!(
            "--http 127.0.0.1:0 --peer {peer} --webhook {shop} --webhook-secret-file secret --no-discovery"
        );
        self.core.hashbeat(&format!("subscribe --data-dir {data_dir} --network regtest {options}"))
    }

    pub(crate) fn txid(&self, height: u64) -> String {
        self.core.block(height)["tx"][0].as_str().unwrap().into()
    }
}
