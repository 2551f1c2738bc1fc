//! PROXY protocol headers.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    hashbeat_agent::fuzzing::proxy_header(bytes);
});
