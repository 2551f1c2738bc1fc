//! Hashes, keys and times.

pub(crate) mod as_text;
pub(crate) mod hash;
pub(crate) mod key;
pub(crate) mod time;
