//! A line of the share input.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    hashbeat_agent::fuzzing::share_line(bytes);
});
