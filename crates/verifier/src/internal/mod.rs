//! What Hashbeat's own crates share. **It is not part of the API**, and any release may change it.

pub mod file;
#[cfg(feature = "node")]
pub mod http;
#[cfg(feature = "node")]
mod supervisor;
mod text;

#[cfg(feature = "node")]
pub use self::supervisor::Supervisor;
pub use self::text::{encoding_of, printable};
pub use crate::names::{choose, nearest};
