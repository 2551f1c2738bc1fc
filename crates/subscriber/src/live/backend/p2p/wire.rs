//! Bytes to messages and back. Only the few messages that matter are decoded.

use bitcoin::consensus::{Decodable, deserialize, deserialize_partial, serialize};
use bitcoin::p2p::message::{NetworkMessage, RawNetworkMessage};
use bitcoin::p2p::message_blockdata::Inventory;
use bitcoin::p2p::message_network::VersionMessage;
use bitcoin::p2p::{Magic, ServiceFlags};
use bitcoin::{Block, Transaction, VarInt};
use hashbeat_verifier::{BlockId, UnixTime};
use sha2::{Digest, Sha256};

use super::block_rules::proven_transactions;
use super::fault::Fault;
use super::header_rules::{HEADER_BYTES, RawHeader};

/// A `headers` message with this many says that there may be more.
pub(super) const FULL_BATCH: usize = 2000;
/// The largest block without witnesses. Nothing larger is ever asked for.
const MAX_PAYLOAD: u32 = 1_000_000;
/// The magic, the command, the length and the checksum.
const PREFIX: usize = 24;

/// What a peer says of itself.
#[derive(Debug, Clone, Copy)]
pub(super) struct Greeting {
    pub(super) services: ServiceFlags,
    pub(super) time: UnixTime,
    pub(super) height: u32,
}

#[derive(Debug)]
pub(super) enum Message {
    Version(Greeting),
    Verack,
    Ping(u64),
    /// It has a new block.
    Announcement,
    Headers(Vec<RawHeader>),
    /// With the transactions that its header proves.
    Block(BlockId, Vec<Transaction>),
    NotFound,
    Other,
}

pub(super) fn encode(magic: Magic, message: NetworkMessage) -> Vec<u8> {
    serialize(&RawNetworkMessage::new(magic, message))
}

/// Returns the first message in `bytes` and its length, or `None` until all of it is there.
pub(super) fn decode(magic: Magic, bytes: &[u8]) -> Result<Option<(Message, usize)>, Fault> {
    let Some((prefix, rest)) = bytes.split_first_chunk::<PREFIX>() else { return Ok(None) };
    if prefix[..4] != magic.to_bytes() {
        return Err(Fault::OtherProtocol);
    }
    let length: u32 = whole(&prefix[16..20])?;
    if length > MAX_PAYLOAD {
        return Err(Fault::Oversized(length));
    }
    let Some(payload) = rest.get(..length as usize) else { return Ok(None) };
    if Sha256::digest(Sha256::digest(payload))[..4] != prefix[20..] {
        return Err(Fault::Damaged);
    }
    let command = prefix[4..16].split(|byte| *byte == 0).next().unwrap_or_default();
    Ok(Some((read(command, payload)?, PREFIX + payload.len())))
}

pub(super) fn read(command: &[u8], payload: &[u8]) -> Result<Message, Fault> {
    Ok(match command {
        b"version" => {
            // Later versions of the protocol may add fields.
            let (version, _) =
                deserialize_partial::<VersionMessage>(payload).or(Err(Fault::Damaged))?;
            Message::Version(Greeting {
                services: version.services,
                time: UnixTime::from_secs(version.timestamp.try_into().unwrap_or(0)),
                height: version.start_height.try_into().unwrap_or(0),
            })
        }
        b"verack" => Message::Verack,
        b"ping" => Message::Ping(whole(payload)?),
        b"inv" => {
            let is_block =
                |item: &Inventory| matches!(item, Inventory::Block(_) | Inventory::WitnessBlock(_));
            let has_block = whole::<Vec<Inventory>>(payload)?.iter().any(is_block);
            if has_block { Message::Announcement } else { Message::Other }
        }
        b"headers" => Message::Headers(headers(payload).ok_or(Fault::Damaged)?),
        b"block" => {
            let block: Block = whole(payload)?;
            Message::Block(block.block_hash().into(), proven_transactions(block)?)
        }
        b"notfound" => Message::NotFound,
        _ => Message::Other,
    })
}

fn whole<T: Decodable>(payload: &[u8]) -> Result<T, Fault> {
    deserialize(payload).or(Err(Fault::Damaged))
}

/// Headers stay bytes, as they are hashed and stored. Each is followed by a count of zero.
fn headers(payload: &[u8]) -> Option<Vec<RawHeader>> {
    let (VarInt(count), start) = deserialize_partial(payload).ok()?;
    let (items, []) = payload[start..].as_chunks::<{ HEADER_BYTES + 1 }>() else { return None };
    let is_sound = items.len() as u64 == count
        && items.len() <= FULL_BATCH
        && items.iter().all(|item| item[HEADER_BYTES] == 0);
    is_sound.then(|| items.iter().map(|[header @ .., _]| *header).collect())
}
