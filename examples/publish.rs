//! Publishing from a pool's own code, with its work committed to the nonce chain.
//!
//! `cargo run --example publish -- reports.jsonl headers.hex` mines a few easy blocks, and writes
//! what the `estimate` example reads.

use std::error::Error;

use hashbeat_agent::{Agent, Config, Share};
use hashbeat_verifier::{BlockId, Chain, CoinbaseProof, Header, SecretKey, UnixTime, merkle_root};

const BITS: u32 = 0x1e0f_ffff;

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let [_, reports, headers] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: publish REPORTS_OUT HEADERS_OUT".into());
    };
    let folder = tempfile::tempdir()?;
    let mut config = Config::new("regtest".parse()?, SecretKey::generate()?, folder.path());
    // A real pool would also set `config.peers`.
    config.commit = true;
    config.report_log = Some(reports.into());
    let agent = Agent::start(config).await?;

    // The chain's first block is mined before the agent takes part.
    let first = headers_on(BlockId::from_bytes([0; 32]), [0; 32]).find(Header::is_block);
    let mut chain = vec![first.ok_or("no nonce gave a block")?];
    for height in 0..20 {
        chain.push(mine_block(&agent, chain[height].id())?);
    }
    // A block is published only once the pool builds on it.
    agent.begin_job(chain[20].id());
    agent.stop().await;

    let lines: String = chain.iter().map(|block| hex::encode(block.as_bytes()) + "\n").collect();
    Ok(std::fs::write(headers, lines)?)
}

fn mine_block(agent: &Agent, parent: BlockId) -> Result<Header, Box<dyn Error>> {
    // Each job's coinbase holds the commitment, here as the whole of its input script.
    let commitment = agent.begin_job(parent).to_full_bytes();
    let coinbase =
        [&[2, 0, 0, 0, 1][..], &[0; 32], &[0xff; 4], &[40], &commitment, &[0xff; 4], &[0; 5]]
            .concat();
    let proof = CoinbaseProof { coinbase, branch: Vec::new() };
    for header in headers_on(parent, merkle_root(&proof.coinbase, &proof.branch)) {
        let share_target = header.target().saturating_mul(1024);
        if share_target.is_met_by(header.hash()) {
            let mut share = Share::new(header);
            share.target = Some(share_target);
            share.proof = Some(proof.clone());
            agent.submit(&share);
            if share.header.is_block() {
                return Ok(share.header);
            }
        }
    }
    Err("no nonce gave a block".into())
}

/// Stands in for a miner: hashes one job, nonce by nonce.
fn headers_on(parent: BlockId, merkle_root: [u8; 32]) -> impl Iterator<Item = Header> {
    let time = UnixTime::now().to_secs() as u32;
    let mut bytes = [0; 80];
    bytes[..4].copy_from_slice(&0x2000_0000_u32.to_le_bytes());
    bytes[4..36].copy_from_slice(&parent.to_le_bytes());
    bytes[36..68].copy_from_slice(&merkle_root);
    bytes[68..72].copy_from_slice(&time.to_le_bytes());
    bytes[72..76].copy_from_slice(&BITS.to_le_bytes());
    (0..u32::MAX).filter_map(move |nonce| {
        bytes[76..].copy_from_slice(&nonce.to_le_bytes());
        Chain::Bitcoin.read(&bytes).ok()
    })
}
