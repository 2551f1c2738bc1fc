//! A capture: pcap and pcapng, packet headers, TCP reassembly and the Stratum inside.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    hashbeat_agent::fuzzing::capture(bytes);
});
