//! Bringing in the chain, the payments in it, and the reports of feeds.

mod call_budget;
mod feeds;
mod follower;
mod merged_mining;
mod payment_finder;

pub(crate) use self::feeds::follow_feed;
pub(crate) use self::follower::Follower;
pub(crate) use self::merged_mining::RootstockFollower;
pub(crate) use self::payment_finder::PaymentFinder;
