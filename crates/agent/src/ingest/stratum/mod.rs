//! Reading Stratum V1: bytes in, shares out, with no socket.
//!
//! ```text
//! bytes --> conversation --lines--> session --submits--> batch --> events
//!           (one a connection)      (one a miner)        (one a thread)
//! ```

mod batch;
mod conversation;
mod event;
mod hashing;
pub(super) mod job;
pub(super) mod json;
pub(crate) mod lines;
pub(crate) mod message;
mod rebuild;
mod session;
mod submit;

pub use batch::Batch;
pub use conversation::{Conversation, Side};
pub use event::{Event, RequestId};
pub use rebuild::{LineError, Rebuilt};
pub use session::Saved;
