//! Hash rate estimates and double-spend risk, from Hashbeat status reports and blocks.
//!
//! ```text
//! header files --+
//!                +--> Evidence --> windows --> Estimate, Verdict
//! live node -----+                    ^
//! simulations ------------------------+
//! ```
//!
//! [`Evidence`] holds blocks and verified reports, and answers questions without a clock or any
//! I/O. [`headers`] fills it from a file, and [`live`] from Bitcoin, gossip and Rootstock.
//!
//! ```
//! use hashbeat_subscriber::{Estimator, Evidence, PoolList, headers};
//! use hashbeat_verifier::Chain;
//!
//! // Bitcoin's blocks 1 to 3.
//! let file = "\
//! 010000006fe28c0ab6f1b372c1a6a246ae63f74f931e8365e15a089c68d6190000000000982051fd1e4ba744bbbe680e1fee14677ba1a3c3540bf7b1cdb606e857233e0e61bc6649ffff001d01e36299
//! 010000004860eb18bf1b1620e37e9490fc8a427514416fd75159ab86688e9a8300000000d5fdcc541e25de1c7a5addedf24858b8bb665c9f36ef744ee42c316022c90f9bb0bc6649ffff001d08d2bd61
//! 01000000bddd99ccfda39da1b108ce1a5d70038d0a967bacb68b6b63065f626a0000000044f672226090d85db9a9f2fbfe5f0f9609b387af7be5b7fbb7a1767c831c9e995dbe6649ffff001d05e0ed6d";
//! let blocks = headers::read(file.as_bytes(), Chain::Bitcoin)?.blocks;
//!
//! let evidence = Evidence::new(blocks, PoolList::default());
//! let estimate = evidence.estimate(120, &Estimator::default())?;
//! assert_eq!(estimate.hash_rate.to_string(), "8.455 MH/s");
//! assert!(estimate.low < estimate.hash_rate && estimate.hash_rate < estimate.high);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod blocks;
mod channel;
mod depths;
mod error;
mod estimate;
mod evidence;
pub mod headers;
pub mod live;
mod policy;
mod pool_list;
mod risk;
mod safe_value;
pub mod simulate;
pub mod stand_in;
mod stats;
mod units;
mod verdict;
mod window;

pub use blocks::{Block, Blocks};
pub use depths::{Depths, releases};
pub use error::Error;
pub use estimate::Estimate;
pub use evidence::{Evidence, MergedRate, PoolEstimate, Release};
pub use policy::{Basis, Bounds, Estimator, Method, Policy, Rule, WhenCutOff};
pub use pool_list::{Attribution, PoolList, PoolListError};
pub use safe_value::SafeValues;
pub use stats::consistency::Inconsistency;
pub use units::{HashRate, Probability, ProbabilityError};
pub use verdict::{LargestPool, Risk, Verdict, rosenfeld};
