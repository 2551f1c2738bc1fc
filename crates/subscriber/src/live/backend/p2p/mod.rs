//! Bitcoin's peer-to-peer network as a chain source, for a merchant with no node.
//!
//! ```text
//! source                          answers the node's threads
//! connections, dial, header_file  sockets and disk, all on one thread
//! hub                             what those two share
//! peer_set, agreement             whether the peers together can be believed
//! peer                            one conversation
//! header_chain                    the chain with most work, and its rivals
//! wire, header_rules, block_rules what a peer's bytes must be
//! ```
//!
//! From `peer_set` down there is no I/O, and the time is passed in.

mod agreement;
mod block_rules;
mod connections;
mod dial;
mod fault;
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) mod fuzzing;
mod header_chain;
mod header_file;
mod header_rules;
mod hub;
mod params;
mod peer;
mod peer_set;
mod plan;
mod source;
#[cfg(test)]
mod tests;
mod wire;

pub(crate) use self::plan::Plan;
pub(crate) use self::source::PeerSource;
