//! Why a node could not start.

use std::io;

use super::Address;

/// Why a node could not start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// The address is taken, or is not one that this node can listen on.
    #[error("cannot listen for peers on {address}: {cause}; choose another --listen address")]
    Listen {
        /// The address.
        address: Address,
        /// What went wrong.
        cause: String,
    },
    /// The peer identity could not be read or written.
    #[error("cannot use the peer identity in the data folder: {0}")]
    Identity(io::Error),
    /// libp2p could not be set up.
    #[error("cannot set up libp2p: {0}")]
    Setup(String),
}
