//! The demo's miners. They really hash, at a steady pace, and count every hash.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bitcoin::hashes::{Hash, sha256d};
use bitcoin::{Amount, OutPoint, ScriptBuf, Transaction, TxIn, TxOut, absolute, transaction};
use hashbeat_agent::Share;
use hashbeat_verifier::{BlockId, Chain, CoinbaseProof, Header, Target, UnixTime, merkle_root};
use tokio::sync::mpsc;

use super::merging::MergeMining;
use super::plan::{PAYMENT_HEIGHT, POOLS, PRE_WINDOW, payments};
use super::stage::Stage;

const SPACING: f64 = 0.15;
/// The part of one core that mining takes, so that the pace holds while the nodes work too.
const LOAD: f64 = 0.25;
/// The most hashes on one job, which keeps the pools' turns short.
const TURN: u64 = 2000;
/// The attacker's hash power once it strikes, over that of all pools together.
const RENTED: f64 = 1.5;
/// How long a node may take to search a block.
const PATIENCE: Duration = Duration::from_secs(2);

/// A public block, and what mining on its parent took.
#[derive(Debug)]
pub(super) struct Mined {
    pub(super) id: BlockId,
    pub(super) height: u64,
    pub(super) hashes: [u64; POOLS.len()],
    pub(super) shares: u64,
    pub(super) secret_blocks: u64,
}

pub(super) struct Miners {
    stage: Arc<Stage>,
    /// Hashes a second, of all pools together.
    pace: f64,
    bits: u32,
    /// The share of all hash power that each pool takes to the secret branch.
    diverted: [f64; POOLS.len()],
    /// Jobs so far. It goes in each coinbase, so that no two jobs are alike.
    jobs: u64,
    /// The round in progress: its `id` and `height` are the tip's.
    round: Mined,
    secret_tip: Option<BlockId>,
    secret_branch: Vec<Header>,
    merging: Option<MergeMining>,
}

impl Miners {
    /// Sets the difficulty by this machine's speed. The largest pools make up the attacker.
    pub(super) fn new(stage: Arc<Stage>, mut attack: f64) -> Self {
        let origin = BlockId::from_bytes([0; 32]);
        let started = Instant::now();
        let trial = 100_000;
        let hashed =
            headers(origin, [0; 32], 0x1d00_ffff).take(trial).map(std::hint::black_box).count();
        let pace = LOAD * hashed as f64 / started.elapsed().as_secs_f64();
        let target =
            Target::from_share_difficulty(pace * SPACING / 2f64.powi(32)).unwrap_or(Target::MAX);
        let bits =
            bitcoin::Target::from_be_bytes(*target.as_bytes()).to_compact_lossy().to_consensus();
        let diverted = POOLS.map(|(_, share)| {
            let taken = share.min(attack);
            attack -= taken;
            taken
        });
        let round =
            Mined { id: origin, height: 0, hashes: [0; POOLS.len()], shares: 0, secret_blocks: 0 };
        let merging = (stage.rootstock.as_ref())
            .map(|(node, _)| MergeMining::new(node.clone(), target.work().to_hashes()));
        Self {
            stage,
            pace,
            bits,
            diverted,
            jobs: 0,
            round,
            secret_tip: None,
            secret_branch: Vec::new(),
            merging,
        }
    }

    /// Mines until nobody listens for blocks. Another thread waits for the nodes to take each,
    /// because a miner that waited for a busy node would look like hash power that had left.
    pub(super) fn run(self, blocks: &mpsc::Sender<Mined>) {
        let (stage, (found, rounds)) = (Arc::clone(&self.stage), std::sync::mpsc::channel());
        std::thread::scope(|scope| {
            scope.spawn(move || self.mine(&found, blocks));
            for mined in rounds {
                _ = [&stage.subscriber, &stage.relay].map(|node| node.catch_up(PATIENCE));
                if mined.height > 0 {
                    _ = blocks.try_send(mined);
                }
            }
        });
    }

    fn mine(mut self, found: &std::sync::mpsc::Sender<Mined>, blocks: &mpsc::Sender<Mined>) {
        // The first block is timed by its timestamp, which is in whole seconds.
        std::thread::sleep(Duration::from_millis(1000 - UnixTime::now().to_millis() % 1000));
        if let Some(genesis) = headers(self.round.id, [0; 32], self.bits).find(Header::is_block) {
            _ = found.send(self.build_on(genesis, 0, None));
        }
        // Each pool's hashes due on the public chain, and the attacker's on its own.
        let mut due = [0.0; POOLS.len()];
        let mut secret_due = 0.0;
        let mut clock = Instant::now();
        while !blocks.is_closed() {
            let elapsed = std::mem::replace(&mut clock, Instant::now());
            let allowance = self.pace * clock.duration_since(elapsed).as_secs_f64();
            let attacking = f64::from(self.secret_tip.is_some());
            for (pool, (_, share)) in POOLS.iter().enumerate() {
                due[pool] += allowance * (share - attacking * self.diverted[pool]);
                if let Some(block) = self.mine_public(pool, take_turn(&mut due[pool])) {
                    _ = found.send(block);
                }
            }
            let strikes = self.stage.strikes.load(Relaxed);
            secret_due +=
                allowance * attacking * if strikes { RENTED } else { self.diverted.iter().sum() };
            // On a busy machine every miner gets only its turns, so rented power needs more of them.
            for _ in 0..if strikes { 2 * POOLS.len() } else { 1 } {
                self.mine_secret(take_turn(&mut secret_due));
            }
            if strikes && let Some(block) = self.publish_if_ahead() {
                _ = found.send(block);
            }
            if due.iter().all(|left| *left < 1.0) {
                std::thread::sleep(Duration::from_millis(1));
            }
        }
    }

    fn mine_public(&mut self, pool: usize, hashes: usize) -> Option<Mined> {
        let stage = Arc::clone(&self.stage);
        let height = self.round.height + 1;
        let agent = stage.agents.get(pool);
        let template = self.merging.as_ref().and_then(|merging| merging.template(pool));
        let commitment = match (agent, &template) {
            (Some(agent), _) => agent.begin_job(self.round.id).to_full_bytes().to_vec(),
            (None, Some(template)) => template.commitment(),
            (None, None) => Vec::new(),
        };
        let coinbase = self.coinbase(POOLS[pool].0, &commitment);
        let branch = if height == PAYMENT_HEIGHT {
            // The second payment has no neighbour in the Merkle tree, so it is hashed with itself.
            let [small, large] = payments().map(|txid| bitcoin::Txid::from(txid).to_byte_array());
            vec![small, sha256d::Hash::hash(&[large, large].concat()).to_byte_array()]
        } else {
            Vec::new()
        };
        let proof = CoinbaseProof { coinbase: bitcoin::consensus::serialize(&coinbase), branch };
        let mut found = None;
        for header in headers(self.round.id, merkle_root(&proof.coinbase, &proof.branch), self.bits)
            .take(hashes)
        {
            self.round.hashes[pool] += 1;
            if !stage.network.is_weak(&header) {
                continue;
            }
            if let Some(agent) = agent {
                self.round.shares += 1;
                let mut share = Share::new(header.clone());
                share.target = Some(stage.network.weak_target(header.target()));
                share.proof = Some(proof.clone());
                agent.submit(&share);
            } else if let Some((merging, job)) = self.merging.as_mut().zip(template.as_ref()) {
                self.round.shares += u64::from(merging.submit(job, &header, &proof));
            }
            if header.is_block() {
                found = Some(header);
                break;
            }
        }
        Some(self.build_on(found?, height, Some(coinbase)))
    }

    fn mine_secret(&mut self, hashes: usize) {
        let Some(tip) = self.secret_tip.filter(|_| hashes > 0) else { return };
        let root = self.coinbase("secret", &[]).compute_txid().to_byte_array();
        if let Some(block) = headers(tip, root, self.bits).take(hashes).find(Header::is_block) {
            self.secret_tip = Some(block.id());
            self.round.secret_blocks += 1;
            self.secret_branch.push(block);
        }
    }

    /// Publishes the secret branch if it is the longer. All pools then mine on it.
    fn publish_if_ahead(&mut self) -> Option<Mined> {
        let height = (PRE_WINDOW + self.secret_branch.len()) as u64;
        let tip = self.secret_branch.pop_if(|_| height > self.round.height)?;
        self.secret_branch.drain(..).for_each(|block| self.stage.chain.add(block, Vec::new()));
        self.secret_tip = None;
        Some(self.build_on(tip, height, None))
    }

    /// Ends the round with a public block, and begins the pools' round on it.
    fn build_on(&mut self, header: Header, height: u64, coinbase: Option<Transaction>) -> Mined {
        let id = header.id();
        let coinbase = coinbase.map(|coinbase| self.stage.chain.prepare(coinbase));
        let txids =
            coinbase.into_iter().chain(payments().into_iter().filter(|_| height == PAYMENT_HEIGHT));
        self.stage.chain.add(header, txids.collect());
        let mined = Mined { id, height, ..self.round };
        for agent in &self.stage.agents {
            agent.begin_job(id);
        }
        self.round = Mined { id, height, hashes: [0; POOLS.len()], shares: 0, ..self.round };
        if height == PRE_WINDOW as u64 {
            self.secret_tip = Some(id);
        }
        mined
    }

    fn coinbase(&mut self, tag: &str, commitment: &[u8]) -> Transaction {
        self.jobs += 1;
        let script = [format!("/{tag}/").as_bytes(), &self.jobs.to_le_bytes(), commitment].concat();
        Transaction {
            version: transaction::Version::TWO,
            lock_time: absolute::LockTime::ZERO,
            input: vec![TxIn {
                previous_output: OutPoint::null(),
                script_sig: script.into(),
                ..TxIn::default()
            }],
            output: vec![TxOut {
                value: Amount::from_int_btc(50),
                script_pubkey: ScriptBuf::new(),
            }],
        }
    }
}

fn take_turn(due: &mut f64) -> usize {
    let hashes = (*due as u64).min(TURN);
    *due -= hashes as f64;
    hashes as usize
}

/// Hashes one job's headers, nonce by nonce.
fn headers(parent: BlockId, root: [u8; 32], bits: u32) -> impl Iterator<Item = Header> {
    let tail = [UnixTime::now().to_secs() as u32, bits, 0].map(u32::to_le_bytes);
    let mut bytes =
        [&0x2000_0000_u32.to_le_bytes()[..], &parent.to_le_bytes(), &root, tail.as_flattened()]
            .concat();
    (0..u32::MAX).filter_map(move |nonce| {
        bytes[76..].copy_from_slice(&nonce.to_le_bytes());
        Chain::Bitcoin.read(&bytes).ok()
    })
}
