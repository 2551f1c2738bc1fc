//! Reports over HTTP, as JSON and Atom.

mod page;
mod poll;
mod serve;

pub use poll::{Feed, FeedError};
pub use serve::routes;

/// Reads `bytes` as a page, for a fuzz target.
#[cfg(feature = "fuzzing")]
pub fn fuzz_page(bytes: &[u8]) {
    page::Page::parse(&String::from_utf8_lossy(bytes));
}
