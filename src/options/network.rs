//! The options that name peers, the Bitcoin node and secrets.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Args;
use hashbeat_subscriber::live::RpcConfig;
use hashbeat_verifier::file;
use hashbeat_verifier::node::Address;
use hashbeat_verifier::{Network, Secret};

#[derive(Debug, Args)]
pub(crate) struct GossipArgs {
    /// Where to accept peers, such as /ip4/0.0.0.0/tcp/8338. May be repeated
    #[arg(long, value_name = "MULTIADDR", value_delimiter = ',')]
    pub(crate) listen: Vec<Address>,
    /// A peer to stay connected to, such as /dns/relay.example/tcp/8338. May be repeated
    #[arg(long, value_name = "MULTIADDR", value_delimiter = ',')]
    pub(crate) peer: Vec<Address>,
}

#[derive(Debug, Args)]
pub(crate) struct DiscoveryArgs {
    /// Where others can reach this node, if not at --listen, as behind NAT or in a container. May
    /// be repeated
    #[arg(long, value_name = "MULTIADDR", value_delimiter = ',')]
    pub(crate) external_address: Vec<Address>,
    /// Connect only to the peers given, and look for no others through them. A node without
    /// --listen never looks
    #[arg(long)]
    pub(crate) no_discovery: bool,
}

#[derive(Debug, Args)]
pub(crate) struct RpcArgs {
    /// Bitcoin Core's RPC address [default: the network's usual port on 127.0.0.1]
    #[arg(long, value_name = "URL")]
    rpc_url: Option<String>,
    /// Core's cookie file, or a file that holds user:password
    #[arg(long, visible_alias = "rpc-password-file", value_name = "FILE")]
    rpc_cookie: Option<PathBuf>,
}

impl RpcArgs {
    pub(crate) fn is_given(&self) -> bool {
        self.rpc_url.is_some() || self.rpc_cookie.is_some()
    }

    pub(crate) fn resolve(&self, network: Network) -> Result<RpcConfig> {
        let cookie = self.rpc_cookie.as_ref().context(
            "give --rpc-cookie with Bitcoin Core's cookie file, such as ~/.bitcoin/.cookie",
        )?;
        let port = match network.name() {
            "testnet3" => 18332,
            "testnet4" => 48332,
            "signet" => 38332,
            "regtest" => 18443,
            _ => 8332,
        };
        let url = self.rpc_url.clone().unwrap_or(format!("http://127.0.0.1:{port}"));
        ensure!(
            !url.contains('@'),
            "--rpc-url must not hold a password: put user:password in a file, and give \
             --rpc-cookie"
        );
        Ok(RpcConfig::new(url, cookie))
    }
}

pub(crate) fn read_secret(flag: &str, path: Option<&Path>) -> Result<Option<Secret>> {
    let read = |path: &Path| {
        let failed = || {
            format!("cannot read the secret in {flag} {}", file::name_unless_secret(path).display())
        };
        Secret::read(path).with_context(failed)
    };
    path.map(read).transpose()
}

/// Parses an IP address and a port.
pub(crate) fn socket_address(text: &str) -> Result<SocketAddr, &'static str> {
    let text = text.trim_start_matches("http://").trim_end_matches('/');
    let parsed = text.replacen("localhost:", "127.0.0.1:", 1).parse();
    parsed.or(Err("expected an IP address and a port, as in 127.0.0.1:PORT"))
}
