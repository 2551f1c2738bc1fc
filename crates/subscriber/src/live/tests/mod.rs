//! The whole node under test: seeded, with no sockets and no sleeps.
//!
//! [`miners`] really hash and sign. [`wire`] delays, drops, reorders and re-signs what they send.
//! [`node`] is the real gate, engine, store, follower and delivery queue, on a fake chain and a
//! clock that the test moves. [`ledger`] knows who really paid what, by rules of its own.

mod agreement;
mod clock;
mod deliveries;
mod evidence;
mod incidents;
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
mod suspensions;
mod transitions;
mod truth;
mod value;
mod wire;

/// Returns the seeds that `HASHBEAT_SEEDS` gives, as in `0..1000`, or else the `usual` ones.
fn seeds(usual: std::ops::Range<u64>) -> std::ops::Range<u64> {
    let Ok(given) = std::env::var("HASHBEAT_SEEDS") else { return usual };
    let (from, to) = given.split_once("..").unwrap();
    from.parse().unwrap()..to.parse().unwrap()
}
