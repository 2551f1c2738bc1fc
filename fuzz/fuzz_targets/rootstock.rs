//! Rootstock headers in RLP and in an endpoint's JSON, and tables of their miners.
#![no_main]

use std::time::Duration;

use hashbeat_subscriber::headers::rootstock::{read_merge_miners, read_rootstock};
use hashbeat_subscriber::{Estimator, PoolList};
use hashbeat_verifier::AuxHeader;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    _ = AuxHeader::from_rlp(bytes).and_then(|header| header.verify());
    let mut pools = PoolList::default();
    _ = read_merge_miners(bytes, &mut pools);
    if let Ok(run) = read_rootstock(bytes) {
        run.summary(&pools, &Estimator::default());
        run.windows(Duration::from_secs(60), &pools, &Estimator::default());
    }
});
