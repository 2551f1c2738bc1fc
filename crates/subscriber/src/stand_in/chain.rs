//! The miners' side of Rootstock: jobs to commit to, and the blocks and uncles that they become.

use bitcoin::hashes::{HashEngine, sha256};
use hashbeat_verifier::{AuxHeader, BlockId, CoinbaseProof, Header, MinerAddress, UnixTime};
use sha3::{Digest, Keccak256};

const TAG: &[u8] = b"RSKBLOCK:";
/// How many generations back an uncle may be.
const UNCLE_REACH: u64 = 7;

/// A block of the main chain, with the uncles that it lists.
#[derive(Debug, Clone)]
pub struct RootstockBlock {
    /// Its header.
    pub header: AuxHeader,
    /// The headers of its uncles, as far as they are at hand.
    pub uncles: Vec<AuxHeader>,
}

/// A Rootstock header that waits for its proof of work.
#[derive(Debug, Clone)]
pub struct Template {
    fields: Vec<Vec<u8>>,
    number: u64,
    uncles: Vec<AuxHeader>,
}

impl Template {
    /// Returns what the end of the coinbase must hold.
    pub fn commitment(&self) -> Vec<u8> {
        let hash = Keccak256::digest(encode(&self.fields));
        [TAG, &hash[..20], &[0; 8], &(self.number as u32).to_be_bytes()].concat()
    }
}

/// A chain that starts at block 1.
#[derive(Debug, Clone, Default)]
pub struct RootstockChain {
    tip: Option<BlockId>,
    number: u64,
    unlisted: Vec<AuxHeader>,
}

impl RootstockChain {
    /// Returns a job on the tip.
    pub fn template(&self, miner: MinerAddress, difficulty: u64, time: UnixTime) -> Template {
        let uncles =
            Vec::from_iter(self.unlisted.iter().take(AuxHeader::MAX_UNCLES.into()).cloned());
        let unsigned =
            |value: u64| value.to_be_bytes()[value.leading_zeros() as usize / 8..].to_vec();
        let signed = |value: u64| {
            let digits = unsigned(value);
            if digits.first().is_some_and(|top| *top < 0x80) {
                digits
            } else {
                [vec![0], digits].concat()
            }
        };
        let payload: Vec<u8> = uncles.iter().flat_map(AuxHeader::as_bytes).copied().collect();
        let mut listed = Vec::new();
        alloy_rlp::Header { list: true, payload_length: payload.len() }.encode(&mut listed);
        let number = self.number + 1;
        let fields = vec![
            self.tip.map_or([0; 32], |tip| *tip.as_bytes()).into(),
            Keccak256::digest([listed, payload].concat()).to_vec(),
            miner.as_bytes().into(),
            vec![0; 32],
            vec![0; 32],
            vec![0; 32],
            vec![0; 256],
            signed(difficulty),
            unsigned(number),
            signed(10_000_000),
            unsigned(0),
            unsigned(time.to_secs()),
            Vec::new(),
            unsigned(0),
            signed(0),
            unsigned(uncles.len() as u64),
            Vec::new(),
        ];
        Template { fields, number, uncles }
    }

    /// Takes a Bitcoin header that was mined for a job. Returns a block if it meets the job's
    /// difficulty and the job is still on the tip. If the tip has moved, it becomes an uncle.
    pub fn submit(
        &mut self,
        template: &Template,
        bitcoin: &Header,
        proof: &CoinbaseProof,
    ) -> Option<RootstockBlock> {
        let tag = proof.coinbase.windows(TAG.len()).rposition(|bytes| bytes == TAG)?;
        let (hashed, tail) = proof.coinbase.split_at(tag / 64 * 64);
        let mut engine = sha256::HashEngine::default();
        engine.input(hashed);
        let state = engine.midstate().to_byte_array();
        let branch =
            proof.branch.iter().flat_map(|sibling| sibling.iter().rev().copied()).collect();
        let coinbase = [&(hashed.len() as u64).to_be_bytes()[..], &state, tail].concat();
        let fields =
            [&template.fields[..], &[bitcoin.as_bytes().into(), branch, coinbase]].concat();
        let header = AuxHeader::from_rlp(&encode(&fields)).ok()?;
        let share = header.verify().ok()?;
        if template.number != self.number + 1 {
            self.unlisted.push(header);
            return None;
        }
        (self.tip, self.number) = (Some(share.id()), template.number);
        let may_be_listed = |uncle: &AuxHeader| uncle.number() + UNCLE_REACH > template.number;
        self.unlisted.retain(|uncle| !template.uncles.contains(uncle) && may_be_listed(uncle));
        Some(RootstockBlock { header, uncles: template.uncles.clone() })
    }
}

fn encode(fields: &[Vec<u8>]) -> Vec<u8> {
    let mut bytes = Vec::new();
    alloy_rlp::encode_list::<_, [u8]>(fields, &mut bytes);
    bytes
}
