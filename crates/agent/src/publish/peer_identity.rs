//! Where an agent that listens keeps the key that names it to its peers.
//!
//! Peers take two nodes with one key for the same node. So each stream has its own, and copies of
//! one data folder differ as soon as their streams do.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

/// Returns the folder for the key of `stream`. `last_stream` made the last report in `data_dir`.
pub(crate) fn folder(data_dir: &Path, stream: u8, last_stream: Option<u8>) -> io::Result<PathBuf> {
    let folder = data_dir.join(format!("stream-{stream}"));
    fs::create_dir_all(&folder)?;
    // Earlier releases kept one key for the whole data folder.
    let [old, new] = [data_dir, &folder].map(|place| place.join("peer.key"));
    if last_stream.is_none_or(|last| last == stream) && old.exists() && !new.exists() {
        fs::rename(old, new)?;
    }
    Ok(folder)
}
