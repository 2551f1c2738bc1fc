//! `hashbeat subscribe` and `hashbeat relay`.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail, ensure};
use hashbeat_subscriber::live::{BtcPay, Config, Subscriber, Webhook};
use hashbeat_subscriber::{Method, Policy, Rule};
use hashbeat_verifier::{Network, Secret};

use super::pool_lists::PoolLists;
use super::{client, daemon};
use crate::options::{self, ChainSourceArgs, DiscoveryArgs, GossipArgs, PolicyArgs};
use crate::output::note;

#[derive(Debug, clap::Args)]
pub(crate) struct NodeArgs {
    /// Where to keep the store
    #[arg(long, value_name = "DIR")]
    data_dir: PathBuf,
    /// bitcoin, testnet3, testnet4, signet or regtest. A private chain may add a weak factor:
    /// signet/64
    #[arg(long, value_name = "NAME")]
    network: Network,
    #[command(flatten)]
    chain: ChainSourceArgs,
    /// Where to serve HTTP [default: 127.0.0.1:8339 for a subscriber, nowhere for a relay]
    #[arg(long, value_name = "ADDR", value_parser = options::socket_address)]
    http: Option<SocketAddr>,
    #[command(flatten)]
    gossip: GossipArgs,
    #[command(flatten)]
    discovery: DiscoveryArgs,
    /// A feed of reports to poll, ending in /v1/reports. May be repeated
    #[arg(long, value_name = "URL")]
    feed: Vec<String>,
    /// A pool list in mempool's format, with any report keys and identities, or a table of
    /// Rootstock's miners. It is read again when it changes. May be repeated
    #[arg(long, value_name = "FILE")]
    pool_list: Vec<PathBuf>,
}

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    node: NodeArgs,
    /// A file with the token that clients must show. Without one, only this user and root are
    /// served, from this machine and through no proxy
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// How many blocks a hash rate covers, unless a request says otherwise
    #[arg(long, default_value_t = 120, value_name = "BLOCKS")]
    window: usize,
    /// How long to keep history, and an order once it is finished
    #[arg(long, default_value_t = 30, value_name = "DAYS")]
    retention_days: u32,

    /// A JSON-RPC endpoint of Rootstock, whose blocks and uncles are weak shares of Bitcoin. May be
    /// repeated
    #[arg(long, value_name = "URL", help_heading = "Merged mining")]
    rootstock: Vec<String>,
    /// The most calls that each endpoint gets in a day. More also polls it more often
    #[arg(long, default_value_t = 24_000, value_name = "N", help_heading = "Merged mining")]
    rootstock_calls: u32,

    /// A URL to post events to. May be repeated
    #[arg(long, value_name = "URL", help_heading = "Webhooks")]
    webhook: Vec<String>,
    /// The types of event to post, with commas between, such as invoice.release,alert or watch.*
    /// [default: all]. Whoever takes a release also gets its end. Give it once for every webhook, or once for each
    #[arg(long, value_name = "TYPES", help_heading = "Webhooks")]
    webhook_events: Vec<String>,
    /// A file with the secret that signs them
    #[arg(long, value_name = "FILE", help_heading = "Webhooks")]
    webhook_secret_file: Option<PathBuf>,
    /// A file with the secret of BTCPay's webhook to /v1/btcpay
    #[arg(long, value_name = "FILE", help_heading = "BTCPay Server")]
    btcpay_secret_file: Option<PathBuf>,
    /// The server's URL, to ask what an invoice is due and to settle it once it is released
    #[arg(long, value_name = "URL", help_heading = "BTCPay Server")]
    btcpay_url: Option<String>,
    /// A file with an API key that may view and modify invoices
    #[arg(long, value_name = "FILE", help_heading = "BTCPay Server")]
    btcpay_key_file: Option<PathBuf>,
    /// A store whose invoices to list, so that none is missed while Hashbeat is down. May be
    /// repeated
    #[arg(long, value_name = "ID", value_delimiter = ',', help_heading = "BTCPay Server")]
    btcpay_store: Vec<String>,

    #[command(flatten, next_help_heading = "Verdict")]
    policy: PolicyArgs,
    /// The expected loss that is acceptable on all the orders that one reorganisation would undo,
    /// in the unit of their `amount`. An invoice without one is worth its satoshis
    #[arg(long, value_name = "LOSS")]
    total_acceptable_loss: Option<f64>,
}

impl NodeArgs {
    fn resolve(self) -> Result<(Config, PoolLists)> {
        let mut config =
            Config::new(self.network, self.data_dir, self.chain.resolve(self.network)?);
        config.gossip.listen = self.gossip.listen;
        config.gossip.peers = self.gossip.peer;
        config.gossip.discovery = !self.discovery.no_discovery;
        config.gossip.external_addresses = self.discovery.external_address;
        config.http = self.http;
        config.feeds = self.feed.into_iter().map(Secret::new).collect();
        let mut lists = PoolLists::new(self.pool_list, self.network);
        config.pools = lists.read()?;
        Ok((config, lists))
    }
}

pub(crate) fn run(args: Args) -> Result<()> {
    let secret = |flag, path: &Option<PathBuf>| options::read_secret(flag, path.as_deref());
    let (mut config, lists) = args.node.resolve()?;
    config.http = config.http.or(Some(client::USUAL_ADDRESS.parse()?));
    config.token = secret("--token-file", &args.token_file)?;
    config.policy = args.policy.resolve(Rule::Value);
    if config.policy.rule == Rule::Value && !config.policy.has_cost_test() {
        note("the risk limit binds every order; add --rule value to release small ones by cost");
    }
    config.window = args.window;
    config.retention_days = args.retention_days;
    config.rootstock = args.rootstock.into_iter().map(Secret::new).collect();
    config.rootstock_calls = args.rootstock_calls;
    if !config.rootstock.is_empty() && config.policy.estimator.method != Method::Work {
        note("only the work method reads merged shares, so --rootstock changes no verdict");
    }
    config.total_acceptable_loss = args.total_acceptable_loss;
    ensure!(
        args.webhook_events.len() <= 1 || args.webhook_events.len() == args.webhook.len(),
        "give --webhook-events once, with commas between the types, or once for each --webhook"
    );
    let mut choices = args.webhook_events.iter().cycle();
    for url in args.webhook {
        let types = choices.next().into_iter().flat_map(|types| types.split(',')).map(str::trim);
        let secret = secret("--webhook-secret-file", &args.webhook_secret_file)?
            .context("webhooks are signed, so --webhook needs --webhook-secret-file")?;
        config.webhooks.push(Webhook::new(url, secret).only(types));
    }
    config.btcpay = match (
        secret("--btcpay-secret-file", &args.btcpay_secret_file)?,
        args.btcpay_url,
        secret("--btcpay-key-file", &args.btcpay_key_file)?,
    ) {
        (None, None, None) if args.btcpay_store.is_empty() => None,
        (Some(webhook_secret), Some(url), Some(api_key)) => Some(BtcPay {
            url: Secret::new(url),
            api_key,
            webhook_secret,
            stores: args.btcpay_store,
        }),
        _ => bail!(
            "only BTCPay knows whether its invoice is paid in full, so the link needs all of \
             --btcpay-secret-file, --btcpay-url and --btcpay-key-file"
        ),
    };
    serve(config, lists)
}

pub(crate) fn run_relay(args: NodeArgs) -> Result<()> {
    let (mut config, lists) = args.resolve()?;
    ensure!(
        !config.gossip.listen.is_empty(),
        "a relay must accept peers: give --listen, such as /ip4/0.0.0.0/tcp/8338"
    );
    config.relay_only = true;
    config.policy = Policy::new(Rule::Risk);
    config.retention_days = 1;
    serve(config, lists)
}

fn serve(config: Config, lists: PoolLists) -> Result<()> {
    let network = config.gossip.network;
    let is_alone = config.gossip.peers.is_empty()
        && config.gossip.listen.is_empty()
        && config.feeds.is_empty()
        && config.rootstock.is_empty();
    daemon::run(|stop| async move {
        let subscriber = Subscriber::start(config).await.map_err(daemon::flatten)?;
        tracing::info!("following {network}");
        if is_alone {
            tracing::info!(
                "there is no --peer, --listen, --feed or --rootstock, so verdicts go by blocks alone"
            );
        }
        let failure = tokio::select! {
            () = stop => None,
            cause = subscriber.failure() => Some(cause),
            never = lists.follow(&subscriber) => match never {},
        };
        tracing::info!("stopping");
        subscriber.stop().await;
        failure.map_or(Ok(()), |cause| Err(anyhow!(cause)))
    })
}
