//! A merged-mined Dogecoin header with its AuxPoW, alone and in a file.
#![no_main]

use hashbeat_subscriber::headers;
use hashbeat_verifier::Chain;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let flagged = [&[4, 1, 98, 0], bytes].concat();
    _ = Chain::Dogecoin.read(&flagged);
    _ = headers::read(&flagged[..], Chain::Dogecoin);
});
