//! Damaged messages, and blocks that are not what their header says.

use bitcoin::consensus::serialize;
use bitcoin::p2p::Magic;
use bitcoin::p2p::message::NetworkMessage;
use bitcoin::{Block, OutPoint, Transaction, Witness};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::mock::{MockPeer, coinbase};
use super::rig::{Rig, named};
use crate::live::backend::p2p::block_rules::proven_transactions;
use crate::live::backend::p2p::fault::{BlockFault, Fault};
use crate::live::backend::p2p::fuzzing::{COMMANDS, bitcoin_peers};
use crate::live::backend::p2p::wire::{decode, encode};

fn spend(salt: u8) -> Transaction {
    let mut transaction = coinbase(salt);
    transaction.input[0].previous_output = OutPoint::new(transaction.compute_txid(), 0);
    transaction
}

fn block_of(txdata: Vec<Transaction>) -> Block {
    let mut block = Block { header: MockPeer::with(0).chain[0], txdata };
    block.header.merkle_root = block.compute_merkle_root().unwrap();
    block
}

#[test]
fn a_block_must_hold_just_the_transactions_under_its_root() {
    let real = block_of(vec![coinbase(0), spend(1), spend(2)]);
    let with = |txdata| Block { txdata, ..real.clone() };
    let forged = with(vec![coinbase(0), spend(1), spend(3)]);
    assert_eq!(proven_transactions(forged), Err(BlockFault::MerkleRoot));
    assert_eq!(proven_transactions(with(Vec::new())), Err(BlockFault::NoCoinbase));

    let repeated = with(vec![coinbase(0), spend(1), spend(2), spend(2)]);
    assert!(repeated.check_merkle_root());
    assert_eq!(proven_transactions(repeated), Err(BlockFault::Repeat));

    let mut padded = real.clone();
    padded.txdata[0].input[0].witness = Witness::from_slice(&[b"/AnotherPool/"]);
    assert_eq!(proven_transactions(padded), Ok(real.txdata));
}

#[test]
fn a_64_byte_transaction_cannot_stand_for_the_tree_and_does_not_spoil_a_real_block() {
    let mut short = spend(1);
    short.output[0].script_pubkey = vec![0x51; 2].into();
    assert_eq!(serialize(&short).len(), 64);
    // Its two halves could be the txids of a real block with this root.
    assert_eq!(proven_transactions(block_of(vec![short.clone()])), Err(BlockFault::NoCoinbase));
    let real = block_of(vec![coinbase(0), short]);
    assert_eq!(proven_transactions(real.clone()), Ok(real.txdata));
}

#[test]
fn each_kind_of_bad_frame_is_named() {
    let headers = |count| NetworkMessage::Headers(vec![MockPeer::with(0).chain[0]; count]);
    let sound = encode(Magic::REGTEST, headers(2));
    let fault = |bytes: &[u8]| decode(Magic::REGTEST, bytes).err();
    assert!((0..sound.len()).all(|end| decode(Magic::REGTEST, &sound[..end]).unwrap().is_none()));
    assert_eq!(fault(&encode(Magic::BITCOIN, headers(2))), Some(Fault::OtherProtocol));
    assert_eq!(fault(&encode(Magic::REGTEST, headers(2001))), Some(Fault::Damaged));
    assert_eq!(fault(&[&sound[..30], &[0xff], &sound[31..]].concat()), Some(Fault::Damaged));
    // The length alone is enough, so none of the payload is ever held.
    let huge = [&sound[..16], &1_000_001_u32.to_le_bytes(), &[0; 4]].concat();
    assert_eq!(fault(&huge), Some(Fault::Oversized(1_000_001)));
}

#[test]
fn no_damage_to_a_conversation_panics_or_adds_a_block() {
    let peer = MockPeer::with(3);
    let mut rig = Rig::connect(named(1), &[&peer]);
    let mut messages = peer.reply(&rig.set.poll(0, rig.now.steady).unwrap()[0]);
    messages.extend([
        NetworkMessage::Ping(1),
        NetworkMessage::Headers(peer.chain[1..].to_vec()),
        NetworkMessage::Block(block_of(vec![coinbase(0), spend(1)])),
    ]);
    let mut sound = Vec::new();
    for message in messages {
        let choice = COMMANDS.iter().position(|command| *command == message.cmd().as_bytes());
        let payload = encode(Magic::REGTEST, message).split_off(24);
        sound.push(choice.unwrap() as u8);
        sound.extend((payload.len() as u16).to_le_bytes().into_iter().chain(payload));
    }
    assert_eq!(bitcoin_peers(&sound), 3);
    let mut random = StdRng::seed_from_u64(1);
    for _ in 0..3000 {
        let mut bytes = sound.clone();
        for _ in 0..random.random_range(1..4) {
            bytes[random.random_range(0..sound.len())] = random.random();
        }
        assert!(bitcoin_peers(&bytes) <= 3);
    }
}
