//! The Hashbeat sidecar: turns a mining pool's shares into signed status reports.
//!
//! ```text
//! Packet capture -+
//! Stratum relay --+
//! HTTP feed ------+--> tracker --> signer --> outbox --> gossip, feed, log
//! Agent::submit --+
//! ```
//!
//! Nothing to the right of the tracker can make a share source wait. The relay does log rare
//! events through `tracing`, so give that a writer which never blocks.
//!
//! ```
//! use hashbeat_agent::{Agent, Config, Share};
//! use hashbeat_verifier::{Chain, Network, SecretKey};
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let folder = tempfile::tempdir()?;
//! # let mut header = [0; 80];
//! # header[72..76].copy_from_slice(&0x1d00ffff_u32.to_le_bytes());
//! let config = Config::new(Network::BITCOIN, SecretKey::generate()?, folder.path());
//! let agent = Agent::start(config).await?;
//!
//! // For each share that the pool accepts:
//! agent.submit(&Share::new(Chain::Bitcoin.read(&header)?));
//!
//! agent.stop().await;
//! # Ok(()) }
//! ```

mod agent;
mod capture_metrics;
mod config;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing;
mod ingest;
mod metric_table;
mod metrics;
mod publish;
mod recorder;
mod share;
mod tracker;
mod versioned;
mod warnings;

pub use agent::{Agent, StartError};
pub use capture_metrics::Standing;
pub use config::{CaptureConfig, CaptureSource, Config, StratumConfig};
pub use ingest::capture::CaptureError;
pub use ingest::capture::dry_run::{Counts, DryRun, Rehearsal};
pub use ingest::share_file::read_shares;
pub use ingest::stratum;
pub use share::{Share, ShareError};
