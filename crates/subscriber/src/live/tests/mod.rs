//! The whole node under test: seeded, with no sockets and no sleeps.
//!
//! [`miners`] really hash and sign. [`wire`] delays, drops, reorders and re-signs what they send.
//! [`node`] is the real gate, engine, store, follower and delivery queue, on a fake chain and a
//! clock that the test moves. [`ledger`] knows who really paid what, by rules of its own.

mod agreement;
mod clock;
mod deliveries;
mod invoices;
mod laws;
mod ledger;
mod life;
mod merge_mining;
mod merged_laws;
mod migration;
mod miners;
mod node;
mod orders;
mod random_orders;
mod standing;
mod transitions;
mod wire;
