//! Passive capture: reading the pool's Stratum traffic from copies of its packets.
//!
//! ```text
//! source --frames--> observer --segments--> table --> connection --bytes--> stratum
//! (container,           |                  (saved)   (reassembly)              |
//!  socket)           coverage <------------------- shares and jobs ------------+--> recorder
//! ```
//!
//! Only `source`, `socket`, `saved`, `other_pools` and `service` do I/O.

mod clock;
mod connection;
mod container;
mod coverage;
pub(crate) mod dry_run;
mod error;
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) mod fuzzing;
mod observer;
mod other_pools;
mod pace;
mod reassembly;
mod saved;
mod segment;
mod service;
#[cfg(target_os = "linux")]
mod socket;
mod source;
mod table;
mod tally;

pub use error::CaptureError;
pub(crate) use service::Capture;
