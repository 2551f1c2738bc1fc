//! Miners at a pool, as packets. They really mine, and build each header without the agent's code.

use std::net::SocketAddr;

use hashbeat_verifier::{BlockId, Header, Target, UnixTime, merkle_root};
use serde_json::{Value, json};

use super::{Headers, PORTS};
use crate::support::chain::hashes;
use crate::support::packets::{ACK, FIN, Flow, MINER, POOL, Packet, START, SYN};

pub(super) const WORKER: &str = "alice.rig7";
pub(super) const PASSWORD: &str = "hunter2";
/// One hash in 16,384 is a share, so a header that is rebuilt wrongly is all but never one.
const DIFFICULTY: f64 = 1.0 / 262_144.0;
/// On regtest, this makes each share a weak share, which must be reported.
const BITS: u32 = 0x1e01_0000;
const TIME: UnixTime = UnixTime::from_secs(1_750_000_000);
const BRANCH: [u8; 32] = [7; 32];

struct Miner {
    flow: Flow,
    extranonce1: u32,
    /// Its job's id, parent and extranonce1, and the number that ends its coinbase.
    job: (&'static str, u8, u32, u32),
}

#[derive(Default)]
pub(crate) struct Traffic {
    pub(crate) packets: Vec<Packet>,
    pub(super) shares: Headers,
    /// What each coinbase holds between its first byte and the extranonces.
    pub(super) coinbase_start: Vec<u8>,
    miners: Vec<Miner>,
    /// Counts the packets, and makes each extranonce and job differ from all others.
    serial: u32,
}

impl Traffic {
    /// Returns the packets and shares since the last call.
    pub(super) fn take(&mut self) -> (Vec<Packet>, Headers) {
        (std::mem::take(&mut self.packets), std::mem::take(&mut self.shares))
    }

    /// Adds a miner with a job. Miners take turns at the two ports, and at IPv4 and IPv6.
    pub(super) fn join(&mut self) -> usize {
        self.join_after(&[])
    }

    /// As [`Self::join`], with `header` as the first bytes.
    pub(super) fn join_after(&mut self, header: &[u8]) -> usize {
        let index = self.miners.len();
        let hosts = [["192.0.2.7", "192.0.2.1"], ["2001:db8::7", "2001:db8::1"]][index / 2 % 2];
        let ports = [50_000 + index as u16, PORTS[index % 2]];
        let ends = [0, 1].map(|end| SocketAddr::new(hosts[end].parse().unwrap(), ports[end]));
        // The sequence numbers of both sides wrap early on.
        self.join_as(Flow { ends, next: [u32::MAX - 300, u32::MAX - 700] }, header)
    }

    /// Adds a miner between the same ends as an earlier one.
    pub(super) fn join_again(&mut self, earlier: usize) -> usize {
        let Flow { ends, next } = self.miners[earlier].flow;
        self.join_as(Flow { ends, next: next.map(|next| next.wrapping_add(1 << 30)) }, &[])
    }

    pub(super) fn join_as(&mut self, flow: Flow, header: &[u8]) -> usize {
        let (miner, extranonce1) = (self.miners.len(), self.serial);
        self.miners.push(Miner { flow, extranonce1, job: Default::default() });
        for (side, flags) in [(MINER, SYN), (POOL, SYN | ACK)] {
            self.send(miner, side, flags, &[]);
        }
        self.send(miner, MINER, ACK, header);
        self.say(miner, MINER, json!({ "id": 1, "method": "mining.subscribe", "params": [] }));
        self.say(miner, POOL, json!({ "id": 1, "result": [[], format!("{extranonce1:08x}"), 4] }));
        let login = json!({ "id": 2, "method": "mining.authorize", "params": [WORKER, PASSWORD] });
        self.say(miner, MINER, login);
        self.scale_difficulty(miner, 1.0);
        self.job(miner, "first", 1);
        miner
    }

    pub(super) fn leave(&mut self, miner: usize) {
        for (side, flags) in [(MINER, FIN | ACK), (POOL, FIN | ACK), (MINER, ACK)] {
            self.send(miner, side, flags, &[]);
        }
    }

    /// Tells the miner a multiple of the usual difficulty. Its shares still meet only the usual one.
    pub(super) fn scale_difficulty(&mut self, miner: usize, factor: f64) {
        self.notice(miner, "mining.set_difficulty", json!([factor * DIFFICULTY]));
    }

    /// Gives a job on the block whose hash is all `parent`.
    pub(super) fn job(&mut self, miner: usize, id: &'static str, parent: u8) {
        self.miners[miner].job = (id, parent, self.miners[miner].extranonce1, self.serial);
        let (parent, end) = (hex::encode([parent; 32]), format!("{:08x}", self.serial));
        let (branch, bits) = ([hex::encode(BRANCH)], format!("{BITS:08x}"));
        let start = format!("aa{}", hex::encode(&self.coinbase_start));
        let job = json!([id, parent, start, end, branch, "20000000", bits, "684ee180", true]);
        self.notice(miner, "mining.notify", job);
    }

    /// It applies from the next job.
    pub(super) fn change_extranonce(&mut self, miner: usize) {
        self.miners[miner].extranonce1 = self.serial;
        self.notice(miner, "mining.set_extranonce", json!([format!("{:08x}", self.serial), 4]));
    }

    /// Finds a share, submits it and has it accepted. Returns its header in hex.
    pub(super) fn share(&mut self, miner: usize) -> String {
        let ((id, parent, first, end), second) = (self.miners[miner].job, self.serial);
        let numbers = [first, second, end].map(u32::to_be_bytes);
        let root = merkle_root(
            &[&[0xaa][..], &self.coinbase_start, numbers.as_flattened()].concat(),
            &[BRANCH],
        );
        let target = Target::from_share_difficulty(DIFFICULTY).unwrap();
        let is_share = |header: &Header| target.is_met_by(header.hash()) && !header.is_block();
        let tries = hashes(BlockId::from_bytes([parent; 32]), root, TIME, BITS);
        let (nonce, header) = tries.enumerate().find(|(_, header)| is_share(header)).unwrap();
        let numbers = [second.into(), TIME.to_secs(), nonce as u64].map(|n| format!("{n:08x}"));
        let params = json!([WORKER, id, numbers[0], numbers[1], numbers[2]]);
        self.say(
            miner,
            MINER,
            json!({ "id": second, "method": "mining.submit", "params": params }),
        );
        self.say(miner, POOL, json!({ "id": second, "result": true, "error": null }));
        self.shares.insert(hex::encode(header.as_bytes()));
        hex::encode(header.as_bytes())
    }

    /// Has each of `miners` find `count` shares, in turn.
    pub(super) fn mine(&mut self, miners: &[usize], count: usize) {
        for miner in miners.repeat(count) {
            self.share(miner);
        }
    }

    /// Packets are 20 ms apart.
    pub(super) fn send(&mut self, miner: usize, side: usize, flags: u8, payload: &[u8]) {
        self.serial += 1;
        let micros = START + 20_000 * u64::from(self.serial);
        self.packets.push(self.miners[miner].flow.send(side, flags, payload, micros));
    }

    fn notice(&mut self, miner: usize, method: &str, params: Value) {
        self.say(miner, POOL, json!({ "id": null, "method": method, "params": params }));
    }

    fn say(&mut self, miner: usize, side: usize, message: Value) {
        self.send(miner, side, ACK, format!("{message}\n").as_bytes());
        self.send(miner, 1 - side, ACK, &[]);
    }
}

/// Four miners through three blocks, with stale shares, reused job ids and new extranonces.
pub(crate) fn busy_pool() -> &'static Traffic {
    static TRAFFIC: std::sync::LazyLock<Traffic> = std::sync::LazyLock::new(|| {
        let mut traffic = Traffic::default();
        let miners = [(); 4].map(|()| traffic.join());
        for (id, parent) in [("a", 1), ("a", 2), ("b", 2), ("a", 3)] {
            traffic.change_extranonce(miners[usize::from(parent)]);
            for miner in miners {
                traffic.share(miner);
                traffic.job(miner, id, parent);
            }
            traffic.mine(&miners, 2);
        }
        traffic.leave(miners[0]);
        traffic
    });
    &TRAFFIC
}
