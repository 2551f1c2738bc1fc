//! Jobs and shares that are made apart from the agent's own rebuilding.

use bitcoin::hashes::{Hash, sha256d};
use serde_json::{Value, json};

use super::notice;

/// One hash in 65,536 meets it, so a wrong reading of a share is all but sure not to.
pub(super) const DIFFICULTY: f64 = 1.0 / 65_536.0;
pub(super) const TIME: u32 = 0x6b00_0000;

/// Returns a job with a well-formed coinbase that ends in `outputs`, and `levels` of branch.
pub(super) fn job(id: &str, parent: u8, outputs: &str, levels: u8) -> Value {
    let start = format!("0100000001{}ffffffff1003a0bb0d", "00".repeat(32));
    let branch: Vec<String> = (0..levels).map(|level| hex::encode([level; 32])).collect();
    let end = format!("ffffffff{outputs}{}", "00".repeat(16));
    let (parent, time) = (hex::encode([parent; 32]), format!("{TIME:08x}"));
    notice("notify", json!([id, parent, start, end, branch, "20000000", "1d00ffff", time, true]))
}

pub(super) struct Work {
    pub(super) header: [u8; 80],
    pub(super) nonce: u32,
}

/// Finds a share of `job`, given the whole extranonce in hex and the version to use.
pub(super) fn mine(job: &Value, extranonce: &str, version: u32) -> Work {
    let hash = |bytes: &[u8]| sha256d::Hash::hash(bytes).to_byte_array();
    let bytes = |value: &Value| hex::decode(value.as_str().unwrap()).unwrap();
    let params = &job["params"];
    let coinbase = [bytes(&params[2]), hex::decode(extranonce).unwrap(), bytes(&params[3])];
    let branch = params[4].as_array().unwrap().iter();
    let root = branch
        .fold(hash(&coinbase.concat()), |left, right| hash(&[&left, &*bytes(right)].concat()));
    let tail = [TIME, 0x1d00_ffff, 0].map(u32::to_le_bytes);
    let header = [&version.to_le_bytes(), &*bytes(&params[1]), &root, tail.as_flattened()].concat();
    let mut header: [u8; 80] = header.try_into().unwrap();
    // From 0x1000_0000, so that a nonce has all of its eight digits.
    let nonce = (0x1000_0000_u32..).find(|nonce| {
        header[76..].copy_from_slice(&nonce.to_le_bytes());
        matches!(hash(&header), [.., ..=0xfe, 0, 0])
    });
    Work { nonce: nonce.unwrap(), header }
}

impl Work {
    pub(super) fn submit(&self, job: &Value, extranonce2: &str) -> Value {
        let (time, nonce) = (format!("{TIME:08x}"), format!("{:08x}", self.nonce));
        let params = json!(["alice.rig", job["params"][0], extranonce2, time, nonce]);
        json!({ "id": 4, "method": "mining.submit", "params": params })
    }
}
