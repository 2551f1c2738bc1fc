//! The demo's nodes on loopback: an agent for each pool, a relay, and the subscriber.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use anyhow::{Context, Result};
use hashbeat_agent::Agent;
use hashbeat_subscriber::PoolList;
use hashbeat_subscriber::live::{self, ChainSourceConfig, FakeChain, Subscriber, WatchRequest};
use hashbeat_subscriber::stand_in::Rskj;
use hashbeat_verifier::http::Server;
use hashbeat_verifier::{Network, Secret, SecretKey};

use super::merging;
use super::plan::{ORDERS, POOLS, PRE_WINDOW, payments};
use crate::commands::daemon::flatten;

/// Blocks come seven times a second here, so half the usual weak shares are plenty.
const NETWORK: &str = "regtest/512";
const REPORT_INTERVAL: Duration = Duration::from_millis(200);

pub(super) struct Stage {
    pub(super) network: Network,
    pub(super) chain: Arc<FakeChain>,
    pub(super) agents: Vec<Agent>,
    /// The endpoint of Rootstock, if pools merge-mine. Then there is no agent.
    pub(super) rootstock: Option<(Rskj, Server)>,
    pub(super) relay: Subscriber,
    pub(super) subscriber: Subscriber,
    /// Set once the attacker is to rent more hash power, and publish its branch as soon as that leads.
    pub(super) strikes: AtomicBool,
}

impl Stage {
    /// Starts every node, and waits until gossip can flow.
    pub(super) async fn start(
        folder: &Path,
        http: Option<SocketAddr>,
        is_merged: bool,
    ) -> Result<Self> {
        let network: Network = NETWORK.parse()?;
        let keys = POOLS.iter().map(|_| SecretKey::generate()).collect::<Result<Vec<_>, _>>()?;
        let mut pools = PoolList::default();
        POOLS
            .iter()
            .zip(&keys)
            .try_for_each(|((name, _), key)| pools.add_key(key.pool_key(), name))?;
        for (index, (name, _)) in POOLS.iter().enumerate() {
            pools.add_merge_miner(merging::address(index), name);
        }
        let chain = Arc::<FakeChain>::default();
        let node = |name: &str| {
            let source = ChainSourceConfig::Fake(chain.clone());
            let mut config = live::Config::new(network, folder.join(name), source);
            config.pools = pools.clone();
            config.policy.pre_window = PRE_WINDOW;
            config.window = 20;
            config.gossip.discovery = false;
            config.gossip.catch_up_every = Duration::from_secs(1);
            config
        };

        let mut config = node("relay");
        config.relay_only = true;
        config.gossip.listen = vec!["/ip4/127.0.0.1/tcp/0".parse()?];
        let relay = Subscriber::start(config).await.map_err(flatten)?;
        let addresses = relay.gossip().borrow().addresses.clone();

        let mut config = node("subscriber");
        config.gossip.peers = addresses.clone();
        config.http = http;
        let mut rootstock = None;
        if is_merged {
            let endpoint = Rskj::default();
            let server = endpoint.serve().await?;
            config.rootstock = vec![Secret::new(format!("http://{}", server.address()))];
            config.rootstock_calls = u32::MAX;
            rootstock = Some((endpoint, server));
        }
        let subscriber = Subscriber::start(config).await.map_err(flatten)?;
        for ((name, value), txid) in ORDERS.into_iter().zip(payments()) {
            let (label, value_sat) = (Some(name.into()), Some(value.to_sat()));
            subscriber.watch(&WatchRequest { label, value_sat, ..WatchRequest::new(txid) })?;
        }

        let mut agents = Vec::new();
        for ((name, _), key) in POOLS.iter().zip(keys).filter(|_| !is_merged) {
            let mut config = hashbeat_agent::Config::new(network, key, folder.join(name));
            config.interval = REPORT_INTERVAL;
            config.commit = true;
            config.peers = addresses.clone();
            agents.push(Agent::start(config).await.map_err(flatten)?);
        }
        let connected = async {
            for agent in &agents {
                agent.gossip().wait_for(|status| status.subscribers > 0).await?;
            }
            relay.gossip().wait_for(|status| status.mesh > 0).await.map(drop)
        };
        tokio::time::timeout(Duration::from_secs(10), connected)
            .await
            .context("the nodes cannot connect on 127.0.0.1")??;
        Ok(Self { network, chain, agents, rootstock, relay, subscriber, strikes: false.into() })
    }

    pub(super) async fn stop(self) {
        let stopping: tokio::task::JoinSet<()> = self.agents.into_iter().map(Agent::stop).collect();
        stopping.join_all().await;
        tokio::join!(self.subscriber.stop(), self.relay.stop());
    }
}
