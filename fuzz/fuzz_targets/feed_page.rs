//! A page of a feed, as JSON or Atom.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    hashbeat_verifier::node::feed::fuzz_page(bytes);
});
