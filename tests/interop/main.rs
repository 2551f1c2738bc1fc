//! Tests against Bitcoin Core, two real pools, a real miner, tcpdump, HAProxy and Chromium.
//! `scripts/interop` runs them.
#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod browser;
mod capture;
mod crashes;
mod dashboard;
mod invoices;
mod nginx;
mod no_node;
mod node;
mod peers;
mod pools;
mod scene;
mod soak;
#[path = "../support/mod.rs"]
mod support;
mod tap;
mod tls;
