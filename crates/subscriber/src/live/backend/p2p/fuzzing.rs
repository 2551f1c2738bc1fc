//! Runs any bytes through all that reads a peer's messages.

use std::time::Instant;

use bitcoin::Network;
use hashbeat_verifier::UnixTime;

use super::header_chain::HeaderChain;
use super::peer_set::PeerSet;
use super::plan::Plan;
use super::wire;
use crate::live::clock::Moment;
use crate::live::peer_config::BitcoinPeers;

pub(super) const COMMANDS: [&[u8]; 8] =
    [b"version", b"verack", b"ping", b"inv", b"headers", b"block", b"notfound", b"addr"];

/// Plays `bytes` as two peers on regtest, and returns the height that the chain reaches.
///
/// No fuzzer finds a checksum, so each message is a byte that picks the peer and the command, two
/// bytes of length, and the payload.
#[cfg_attr(not(feature = "fuzzing"), expect(unreachable_pub, reason = "only tests call it"))]
pub fn bitcoin_peers(mut bytes: &[u8]) -> u32 {
    let config = BitcoinPeers::named(["127.0.0.1:1", "127.0.0.1:2"]);
    let plan = Plan::new(&config, Network::Regtest).expect("the settings are sound");
    _ = wire::decode(plan.params.magic, bytes);
    let now = Moment { wall: UnixTime::from_secs(u32::MAX.into()), steady: Instant::now() };
    let chain = HeaderChain::new(plan.params.clone());
    let mut peers = PeerSet::new(plan, chain, now.steady);
    while let Some((&[choice, low, high], rest)) = bytes.split_first_chunk() {
        let payload;
        (payload, bytes) = rest.split_at(rest.len().min(u16::from_le_bytes([low, high]).into()));
        let slot = usize::from(choice >> 7);
        if peers.peer(slot).is_none() {
            peers.connect(slot, 0, now);
        }
        let result = wire::read(COMMANDS[usize::from(choice) % COMMANDS.len()], payload)
            .and_then(|message| peers.receive(slot, (message, payload.len()), now))
            .and_then(|()| peers.poll(slot, now.steady));
        if let Err(fault) = result {
            peers.disconnect(slot, fault, now.steady);
        }
        peers.prompt_all(now.steady);
        _ = (peers.health(now.steady), peers.time(now.steady));
        _ = peers.supplier(peers.chain.tip().id, &[]);
        let best = peers.chain.tip().chain_work;
        assert!(peers.chain.rivals().iter().all(|rival| rival.chain_work <= best));
    }
    peers.chain.tip().height
}
