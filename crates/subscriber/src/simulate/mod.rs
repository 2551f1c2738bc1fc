//! Seeded simulations. They draw hashes and arrival times at random, and feed the same windows,
//! estimators and risk rules as the live node.

mod attack;
mod forgery;
pub(crate) mod merchant;
mod merge_miners;
mod outage;
mod profit;
mod scenario;
mod strategy;
mod tampering;
mod trial;
mod trials;
mod world;

pub use self::attack::Outcome;
pub use self::outage::OutageCost;
pub use self::scenario::{HASH_RATE, Scenario};
pub use self::strategy::{Attack, Strategy};
pub use self::trials::Trials;

#[cfg(test)]
mod tests;
