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

    let mut parent = BlockId::from_bytes([0; 32]);
    let mut chain = String::new();
    for _ in 0..20 {
        let block = mine_block(&agent, parent)?;
        chain += &(hex::encode(block.as_bytes()) + "\n");
        parent = block.id();
    }
    // A block is published only once the pool builds on it.
    agent.begin_job(parent);
    agent.stop().await;
    Ok(std::fs::write(headers, chain)?)
}

fn mine_block(agent: &Agent, parent: BlockId) -> Result<Header, Box<dyn Error>> {
    // Each job's coinbase holds the commitment, here as the whole of its input script.
    let commitment = agent.begin_job(parent).to_full_bytes();
    let coinbase =
        [&[2, 0, 0, 0, 1][..], &[0; 32], &[0xff; 4], &[40], &commitment, &[0xff; 4], &[0; 5]]
            .concat();
    let root = merkle_root(&coinbase, &[]);
    let time = UnixTime::now().to_secs() as u32;
    let mut bytes = [
        &[0, 0, 0, 0x20][..],
        &parent.to_le_bytes(),
        &root,
        &time.to_le_bytes(),
        &BITS.to_le_bytes(),
        &[0; 4],
    ]
    .concat();
    for nonce in 0..u32::MAX {
        bytes[76..].copy_from_slice(&nonce.to_le_bytes());
        let mut share = Share::new(Chain::Bitcoin.read(&bytes)?);
        let target = share.header.target().saturating_mul(1024);
        if target.is_met_by(share.header.hash()) {
            share.target = Some(target);
            share.proof = Some(CoinbaseProof { coinbase: coinbase.clone(), branch: Vec::new() });
            agent.submit(&share);
            if share.header.is_block() {
                return Ok(share.header);
            }
        }
    }
    Err("no nonce gave a block".into())
}
