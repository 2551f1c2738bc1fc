//! The statistics, as pure functions. docs/method.md derives them.

pub(crate) mod best_play;
mod bisect;
mod bootstrap;
pub(crate) mod consistency;
mod count;
mod gamma;
pub(crate) mod min_hash;
pub(crate) mod moments;
pub(crate) mod race;
pub(crate) mod split;

pub(crate) use count::Count;

#[cfg(test)]
mod tests;
