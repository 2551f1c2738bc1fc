//! The product from outside: its libraries, its nodes on loopback, and the `hashbeat` command.
#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod agent;
mod capture;
mod cli;
mod compatibility;
mod feeds;
mod gate;
mod generated;
mod gossip;
mod header_files;
mod heard;
mod layers;
mod links;
mod merchant;
mod merged;
mod real_data;
mod relay;
mod reports;
mod server;
mod simulation;
#[path = "../support/mod.rs"]
mod support;
#[cfg(target_os = "linux")]
mod unattended;
mod value;
