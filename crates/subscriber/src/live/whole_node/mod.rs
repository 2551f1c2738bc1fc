//! The whole node under test: seeded, with no sockets and no sleeps.
//!
//! [`miners`] really hash and sign. [`wire`] delays, drops, reorders and re-signs what they send.
//! [`node`] is the real gate, engine, store, follower and delivery queue, on a fake chain and a
//! clock that the test moves.

mod agreement;
mod clock;
mod deliveries;
mod invoices;
mod laws;
mod life;
mod merge_mining;
mod merged_laws;
mod miners;
mod node;
mod standing;
mod wire;
