//! A stand-in for Rootstock, for the demo and the tests: a chain that is really merge-mined, and
//! a node that serves it as rskj does.

mod chain;
mod rskj;

pub use self::chain::{RootstockBlock, RootstockChain, Template};
pub use self::rskj::{Quirks, Rskj};
