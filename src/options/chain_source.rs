//! The options that say where a daemon gets the chain: from a node's RPC, or from Bitcoin's peers.

use std::net::SocketAddr;

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use hashbeat_subscriber::live::{BitcoinPeers, ChainSourceConfig};
use hashbeat_verifier::Network;

use super::network::{RpcArgs, socket_address};

const NO_NODE: &str = "With no Bitcoin node of your own";

#[derive(Debug, Args)]
pub(crate) struct ChainSourceArgs {
    #[command(flatten)]
    rpc: RpcArgs,
    /// Follow Bitcoin through this peer, in place of the RPC flags, and dial no other. May be
    /// repeated
    #[arg(long, value_name = "HOST:PORT", value_delimiter = ',', help_heading = NO_NODE)]
    bitcoin_peer: Vec<String>,
    /// Follow Bitcoin through public peers, found by asking the network's DNS seeds
    #[arg(long, help_heading = NO_NODE)]
    bitcoin_dns_seeds: bool,
    /// Reach the Bitcoin peers through this SOCKS5 proxy, such as Tor's 127.0.0.1:9050
    #[arg(long, value_name = "ADDR", value_parser = socket_address, help_heading = NO_NODE)]
    bitcoin_proxy: Option<SocketAddr>,
    /// The challenge script of a private signet that the Bitcoin peers are on
    #[arg(long, value_name = "HEX", help_heading = NO_NODE)]
    signet_challenge: Option<String>,
}

impl ChainSourceArgs {
    pub(crate) fn resolve(self, network: Network) -> Result<ChainSourceConfig> {
        let has_named = !self.bitcoin_peer.is_empty();
        let mut peers = match (self.rpc.is_given(), has_named, self.bitcoin_dns_seeds) {
            (true, false, false) => {
                ensure!(
                    self.bitcoin_proxy.is_none() && self.signet_challenge.is_none(),
                    "--bitcoin-proxy and --signet-challenge are for Bitcoin peers, not for RPC"
                );
                return self.rpc.resolve(network).map(ChainSourceConfig::Rpc);
            }
            (false, true, false) => BitcoinPeers::named(self.bitcoin_peer),
            (false, false, true) => BitcoinPeers::from_dns_seeds(),
            (false, false, false) => bail!(
                "say where the chain comes from: --rpc-cookie FILE for your own Bitcoin Core, or \
                 with no node --bitcoin-dns-seeds or --bitcoin-peer HOST:PORT"
            ),
            _ => bail!("give only one of the RPC flags, --bitcoin-peer and --bitcoin-dns-seeds"),
        };
        if let Some(proxy) = self.bitcoin_proxy {
            peers = peers.through_proxy(proxy);
        }
        if let Some(challenge) = self.signet_challenge {
            let script = hex::decode(challenge).context("--signet-challenge must be hex")?;
            peers = peers.on_signet(script);
        }
        Ok(ChainSourceConfig::Peers(peers))
    }
}
