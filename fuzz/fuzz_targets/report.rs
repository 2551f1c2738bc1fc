//! The report decoder and every check that needs no chain.
#![no_main]

use hashbeat_verifier::{Network, SignedReport};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(signed) = SignedReport::check(bytes, "regtest/64".parse().unwrap_or(Network::REGTEST))
    {
        assert_eq!(signed.as_bytes(), bytes);
    }
});
