//! Both sides of a Stratum connection, rewriting included.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    hashbeat_agent::fuzzing::stratum(bytes);
});
