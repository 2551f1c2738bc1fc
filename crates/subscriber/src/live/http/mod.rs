//! What the HTTP routes are made of, wherever they live.

pub(crate) mod handler;
pub(crate) mod refusal;
