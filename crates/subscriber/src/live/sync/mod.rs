//! Bringing in the chain, the payments in it, and the reports of feeds.

mod feeds;
mod follower;
mod payment_finder;

pub(crate) use self::feeds::follow_feed;
pub(crate) use self::follower::Follower;
pub(crate) use self::payment_finder::PaymentFinder;
