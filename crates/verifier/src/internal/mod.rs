//! What Hashbeat's own crates share. **It is not part of the API**, and any release may change it.

pub mod file;
#[cfg(feature = "http")]
pub mod http;
pub(crate) mod names;
pub(crate) mod secret;
#[cfg(feature = "http")]
mod supervisor;
mod text;

pub use self::names::{choose, nearest};
#[cfg(feature = "http")]
pub use self::supervisor::Supervisor;
pub use self::text::{encoding_of, printable};
