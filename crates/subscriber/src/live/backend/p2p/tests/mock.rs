//! Mining at easy targets, and a peer that answers as Bitcoin Core does.

use std::collections::HashMap;

use bitcoin::block::{Header, Version};
use bitcoin::consensus::serialize;
use bitcoin::hashes::Hash;
use bitcoin::p2p::ServiceFlags;
use bitcoin::p2p::message::NetworkMessage;
use bitcoin::p2p::message_blockdata::Inventory;
use bitcoin::p2p::message_network::VersionMessage;
use bitcoin::{
    Amount, Block, BlockHash, Network, ScriptBuf, Transaction, TxIn, TxMerkleNode, TxOut,
};
use hashbeat_verifier::{BlockId, Chain};

use crate::live::backend::p2p::header_rules::RawHeader;

pub(super) fn raw(header: &Header) -> RawHeader {
    serialize(header).try_into().unwrap()
}

/// Finds a nonce with which the header meets its own target or, unless `is_met`, misses it.
pub(super) fn grind(header: Header, is_met: bool) -> Header {
    let mut bytes = raw(&header);
    let nonce = (0..).find(|nonce: &u32| {
        bytes[76..].copy_from_slice(&nonce.to_le_bytes());
        Chain::Bitcoin.read(&bytes).unwrap().is_block() == is_met
    });
    Header { nonce: nonce.unwrap(), ..header }
}

/// Returns the next header, not yet mined.
pub(super) fn after(parent: &Header, seconds: u32) -> Header {
    let (prev_blockhash, time) = (parent.block_hash(), parent.time + seconds);
    Header { version: Version::NO_SOFT_FORK_SIGNALLING, prev_blockhash, time, ..*parent }
}

pub(super) fn coinbase(salt: u8) -> Transaction {
    Transaction {
        version: bitcoin::transaction::Version::TWO,
        lock_time: bitcoin::absolute::LockTime::ZERO,
        input: vec![TxIn { script_sig: vec![1, salt].into(), ..TxIn::default() }],
        output: vec![TxOut { value: Amount::ZERO, script_pubkey: ScriptBuf::new() }],
    }
}

#[derive(Debug, Clone)]
pub(super) struct MockPeer {
    pub(super) chain: Vec<Header>,
    heights: HashMap<BlockHash, usize>,
    pub(super) services: ServiceFlags,
    pub(super) withholds: bool,
    pub(super) is_silent: bool,
}

impl MockPeer {
    /// Returns a peer on regtest with `count` blocks after genesis.
    pub(super) fn with(count: usize) -> Self {
        let genesis = bitcoin::constants::genesis_block(Network::Regtest).header;
        let mut peer = Self {
            chain: vec![genesis],
            heights: HashMap::from([(genesis.block_hash(), 0)]),
            services: ServiceFlags::NETWORK,
            withholds: false,
            is_silent: false,
        };
        peer.mine(count, 0);
        peer
    }

    /// Each block holds only a coinbase with this `salt`.
    pub(super) fn mine(&mut self, count: usize, salt: u8) {
        let merkle_root =
            TxMerkleNode::from_byte_array(coinbase(salt).compute_txid().to_byte_array());
        for _ in 0..count {
            let next = Header { merkle_root, ..after(self.chain.last().unwrap(), 600) };
            self.push(grind(next, true));
        }
    }

    pub(super) fn push(&mut self, header: Header) {
        self.heights.insert(header.block_hash(), self.chain.len());
        self.chain.push(header);
    }

    /// Returns a peer that has `count` other blocks after `height`.
    pub(super) fn fork(&self, height: usize, count: usize) -> Self {
        let mut peer = self.clone();
        peer.chain.truncate(height + 1);
        peer.heights.retain(|_, own| *own <= height);
        peer.mine(count, 1);
        peer
    }

    pub(super) fn id(&self, height: usize) -> BlockId {
        self.chain[height].block_hash().into()
    }

    pub(super) fn tip(&self) -> BlockId {
        self.id(self.chain.len() - 1)
    }

    pub(super) fn reply(&self, message: &NetworkMessage) -> Vec<NetworkMessage> {
        match message {
            _ if self.is_silent => Vec::new(),
            NetworkMessage::Version(theirs) => {
                let (services, start_height) = (self.services, self.chain.len() as i32 - 1);
                let own = VersionMessage { services, start_height, ..theirs.clone() };
                vec![NetworkMessage::Version(own), NetworkMessage::Verack]
            }
            NetworkMessage::GetHeaders(question) => {
                let known = question.locator_hashes.iter().find_map(|id| self.heights.get(id));
                let headers = self.chain.iter().skip(known.unwrap_or(&0) + 1).take(2000);
                vec![NetworkMessage::Headers(headers.copied().collect())]
            }
            NetworkMessage::GetData(items) if !self.withholds => {
                let [Inventory::Block(id)] = items[..] else { panic!("it asked for {items:?}") };
                let header = self.chain[self.heights[&id]];
                let blocks = [0, 1].map(|salt| Block { header, txdata: vec![coinbase(salt)] });
                blocks
                    .into_iter()
                    .filter(Block::check_merkle_root)
                    .map(NetworkMessage::Block)
                    .collect()
            }
            _ => Vec::new(),
        }
    }
}
