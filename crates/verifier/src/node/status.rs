//! What a node tells of its connections.

use super::{Acknowledgement, Address};

/// A node's connections at one moment.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// Where it listens, each with its peer id.
    pub addresses: Vec<Address>,
    /// Connected peers.
    pub peers: usize,
    /// Connected peers that take reports.
    pub subscribers: usize,
    /// Peers in its gossip mesh.
    pub mesh: usize,
    /// Configured peers that are not connected.
    pub unreached: usize,
    /// Connected peers whose history it has read to the end in this `generation`.
    pub caught_up: usize,
    /// The latest [`Intake::generation`](super::Intake::generation) that it has acted on.
    pub generation: u64,
    /// Connected peers with a negative gossip score.
    pub penalised: usize,
    /// Peers that are shut out for sending too much that was refused.
    pub banned: usize,
    /// Configured peers that were last found on another network.
    pub on_other_network: usize,
    /// What each peer last said of [its own stream](super::Config::stream). If peers are
    /// configured, only they are listed.
    pub acknowledgements: Vec<Acknowledgement>,
}
