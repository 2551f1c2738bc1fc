//! The key that names a node to its peers. It is not a pool's report key.

use std::io::{self, ErrorKind};
use std::path::Path;

use libp2p::identity::Keypair;

use crate::SecretKey;

/// Reads the key in `data_dir`, or makes one there. Without a folder, it lasts for one run.
pub(super) fn open(data_dir: Option<&Path>) -> io::Result<Keypair> {
    let key = match data_dir.map(|folder| folder.join("peer.key")) {
        None => SecretKey::generate()?,
        Some(path) => match SecretKey::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                let key = SecretKey::generate()?;
                key.write_new(&path)?;
                key
            }
            Err(error) if error.kind() == ErrorKind::InvalidData => {
                tracing::warn!(?path, "the peer identity is damaged, so this node gets a new one");
                std::fs::remove_file(&path)?;
                return open(data_dir);
            }
            read => read?,
        },
    };
    Keypair::ed25519_from_bytes(key.seed()).map_err(io::Error::other)
}
