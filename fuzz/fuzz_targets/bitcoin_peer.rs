//! What two Bitcoin peers send to a subscriber with no node.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    hashbeat_subscriber::live::fuzz_bitcoin_peers(bytes);
});
