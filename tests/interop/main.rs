//! Tests against Bitcoin Core, two real pools, a real miner and Chromium. `scripts/interop` runs them.
#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod crashes;
mod dashboard;
mod node;
mod peers;
mod pools;
mod soak;
#[path = "../support/mod.rs"]
mod support;
mod tap;
