//! Bringing in the chain, the payments in it, and the reports of feeds.

mod block_reader;
mod feeds;
mod follower;
mod mempool_reader;
mod payment_finder;
mod tip_waiter;

pub(crate) use self::feeds::follow_feed;
pub(crate) use self::follower::Follower;
pub(crate) use self::payment_finder::PaymentFinder;
pub(crate) use self::tip_waiter::await_blocks;
