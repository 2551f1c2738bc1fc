//! Every form of header file, and the tables of labels.
#![no_main]

use hashbeat_subscriber::{PoolList, headers};
use hashbeat_verifier::Chain;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(mut loaded) = headers::read(bytes, Chain::Bitcoin) {
        _ = headers::read_stale(bytes, &mut loaded.blocks);
        _ = headers::read_labels(bytes, &PoolList::default(), &mut loaded.blocks);
    }
});
