//! Pool lists, with their identity proofs.
#![no_main]

use hashbeat_subscriber::PoolList;
use hashbeat_verifier::Network;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    _ = PoolList::default().add_json(&String::from_utf8_lossy(bytes), Network::BITCOIN);
});
