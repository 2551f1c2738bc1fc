//! Starts the real programs that `scripts/install-peers` built.

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::process::Command;

use bitcoin::consensus::encode::serialize_hex;
use bitcoin::{Address, Amount, OutPoint, ScriptBuf, Transaction, TxIn, TxOut, Witness};
use hashbeat_verifier::{Chain, Header};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::process::{Process, free_port, hashbeat};
use crate::support::{wait, web};

fn peers() -> PathBuf {
    std::env::var("INTEROP_PEERS").expect("run scripts/interop").into()
}

pub(crate) fn command(program: impl AsRef<std::ffi::OsStr>, arguments: &str) -> Command {
    let mut command = Command::new(program);
    command.args(arguments.split_whitespace());
    command
}

/// The pools' share difficulty: about 113 shares to a signet block.
pub(crate) const SHARE_DIFFICULTY: f64 = 0.00001;

/// An output that anyone can spend, and its satoshis.
pub(crate) type Coin = (OutPoint, u64);

pub(crate) struct Core {
    pub(crate) process: Process,
    pub(crate) folder: TempDir,
    chain: &'static str,
    ports: [u16; 2],
    options: &'static str,
}

impl Core {
    /// Starts a node with no peers on regtest, or on a private signet that needs no signatures.
    pub(crate) fn start(chain: &'static str, options: &'static str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let ports = [free_port(), free_port()];
        let core = Self {
            process: Self::launch(folder.path(), chain, ports, options),
            folder,
            chain,
            ports,
            options,
        };
        core.wait_until_up();
        core
    }

    /// Starts a node that accepts peers on loopback, and returns it with its address.
    pub(crate) fn listening(chain: &'static str, options: &str) -> (Self, String) {
        let address = format!("127.0.0.1:{}", free_port());
        let options = format!("-listen=1 -bind={address} -listenonion=0 -discover=0 {options}");
        (Self::start(chain, options.leak()), address)
    }

    fn launch(folder: &Path, chain: &str, [rpc, zmq]: [u16; 2], options: &str) -> Process {
        let password = web::signature("salt", "p").replace("sha256=", "");
        let challenge = if chain == "signet" { "-signetchallenge=51" } else { "" };
        let arguments = format!(
            "-chain={chain} {challenge} -datadir={} -listen=0 -connect=0 -dnsseed=0 -fixedseeds=0 -natpmp=0 -rpcbind=127.0.0.1 \
             -rpcallowip=127.0.0.1 -rpcport={rpc} -rpcauth=u:salt${password} -zmqpubhashblock=tcp://127.0.0.1:{zmq} {options}",
            folder.display()
        );
        Process::start(&mut command(peers().join("bin/bitcoind"), &arguments))
    }

    fn wait_until_up(&self) {
        wait("Bitcoin Core answers", || self.rpc("getblockcount", json!([])).is_u64());
    }

    /// Starts it again after it was stopped, which gives it a new cookie.
    pub(crate) fn resume(&mut self) {
        self.process = Self::launch(self.folder.path(), self.chain, self.ports, self.options);
        self.wait_until_up();
    }

    pub(crate) fn rpc_url(&self) -> String {
        format!("http://127.0.0.1:{}", self.ports[0])
    }

    pub(crate) fn rpc(&self, method: &str, params: Value) -> Value {
        let body = json!({ "id": 0, "method": method, "params": params }).to_string();
        let (_, answer) =
            web::request("POST", &self.rpc_url(), &[("authorization", "Basic dTpw")], &body);
        serde_json::from_str::<Value>(&answer).unwrap_or_default()["result"].take()
    }

    pub(crate) fn height(&self) -> u64 {
        self.rpc("getblockcount", json!([])).as_u64().unwrap()
    }

    pub(crate) fn block(&self, height: u64) -> Value {
        self.rpc("getblock", json!([self.rpc("getblockhash", json!([height]))]))
    }

    pub(crate) fn header(&self, height: u64) -> Header {
        let text = self.rpc("getblockheader", json!([self.block(height)["hash"], false]));
        Chain::Bitcoin.read(&hex::decode(text.as_str().unwrap()).unwrap()).unwrap()
    }

    /// Gives it blocks of another node, by `submitblock` or `submitheader`.
    pub(crate) fn take_from(&self, other: &Self, call: &str, heights: RangeInclusive<u64>) {
        for height in heights {
            let block =
                other.rpc("getblock", json!([other.rpc("getblockhash", json!([height])), 0]));
            let hex = block.as_str().unwrap();
            self.rpc(call, json!([if call == "submitheader" { &hex[..160] } else { hex }]));
        }
    }

    /// An address that anyone can spend from.
    pub(crate) fn address(&self) -> Address {
        Address::p2wsh(
            &ScriptBuf::from(vec![0x51]),
            bitcoin::Network::from_core_arg(self.chain).unwrap(),
        )
    }

    pub(crate) fn mine(&self, count: u32) {
        assert!(
            self.rpc("generatetoaddress", json!([count, self.address().to_string()])).is_array()
        );
    }

    /// Mines `count` blocks whose timestamps are 600 s apart and end now.
    pub(crate) fn mine_history(&self, count: u64) {
        let now = hashbeat_verifier::UnixTime::now().to_secs();
        for age in (0..count).rev() {
            self.rpc("setmocktime", json!([now - 600 * age]));
            self.mine(1);
        }
        self.rpc("setmocktime", json!([0]));
    }

    /// Returns the first output of the coinbase at `height`.
    pub(crate) fn coin(&self, height: u64) -> Coin {
        let txid = self.block(height)["tx"][0].as_str().unwrap().parse().unwrap();
        (OutPoint::new(txid, 0), Amount::from_int_btc(50).to_sat())
    }

    /// Broadcasts a payment, with the change first. Returns the txid and the change.
    pub(crate) fn pay(&self, coin: Coin, fee: u64, outputs: &[(Address, u64)]) -> (String, Coin) {
        let change =
            (self.address(), coin.1 - fee - outputs.iter().map(|paid| paid.1).sum::<u64>());
        let transaction = Transaction {
            version: bitcoin::transaction::Version::TWO,
            lock_time: bitcoin::absolute::LockTime::ZERO,
            input: vec![TxIn {
                previous_output: coin.0,
                witness: Witness::from_slice(&[[0x51]]),
                ..TxIn::default()
            }],
            output: [&change]
                .into_iter()
                .chain(outputs)
                .map(|(to, sat)| TxOut {
                    value: Amount::from_sat(*sat),
                    script_pubkey: to.script_pubkey(),
                })
                .collect(),
        };
        let txid = self.rpc("sendrawtransaction", json!([serialize_hex(&transaction), 0]));
        (txid.as_str().unwrap().into(), (OutPoint::new(transaction.compute_txid(), 0), change.1))
    }

    /// Broadcasts a spend of the coinbase at `height`, and returns its id.
    pub(crate) fn spend(&self, height: u64, fee: u64) -> String {
        self.pay(self.coin(height), fee, &[]).0
    }

    /// Returns a `hashbeat` command that runs in the node's folder and talks to the node.
    pub(crate) fn hashbeat(&self, arguments: &str) -> Command {
        self.in_folder(&format!(
            "{arguments} --rpc-url http://127.0.0.1:{} --rpc-cookie {}/.cookie",
            self.ports[0], self.chain
        ))
    }

    pub(crate) fn in_folder(&self, arguments: &str) -> Command {
        let mut command = hashbeat(arguments);
        // Most tests count on the paper's depths.
        command.current_dir(&self.folder).env("HASHBEAT_RULE", "risk");
        command
    }

    /// Starts `para` or `foundation` as a pool, and returns it with its Stratum port.
    pub(crate) fn pool(&self, name: &str) -> (Process, u16) {
        let port = free_port();
        let [rpc, zmq] = self.ports;
        let chain = self.chain;
        let mut pool = if name == "para" {
            let difficulty = ["start", "min", "max"]
                .map(|which| format!("--{which}-diff {SHARE_DIFFICULTY}"))
                .join(" ");
            let arguments = format!(
                "pool --chain {chain} --address 127.0.0.1 --port {port} --data-dir para-{port} --disable-bouncer {difficulty} \
                 --bitcoin-rpc-port {rpc} --bitcoin-rpc-username u --bitcoin-rpc-password p --zmq-block-notifications tcp://127.0.0.1:{zmq}"
            );
            command(peers().join("bin/para"), &arguments)
        } else {
            let mut node = Command::new("node");
            node.arg(std::path::absolute("tests/interop/foundation-pool.cjs").unwrap());
            node.args([port.to_string(), rpc.to_string(), SHARE_DIFFICULTY.to_string()]);
            node
        };
        let pool = Process::start(
            pool.current_dir(&self.folder)
                .env("NODE_PATH", peers().join("foundation/node_modules")),
        );
        wait("the pool listens", || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok());
        (pool, port)
    }

    pub(crate) fn miner(&self, stratum: &str, options: &str) -> Process {
        Process::start(&mut command(
            peers().join("bin/para"),
            &format!("miner {stratum} --username {}.rig --cpu-cores 1 {options}", self.address()),
        ))
    }
}
