//! The agent's own files: a format version, then bincode.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::Path;

use bincode::{Decode, Encode, config};
use hashbeat_verifier::file;

/// One kind of file, which holds at most `MAX_BYTES`.
pub(crate) struct Format<const MAX_BYTES: usize> {
    pub(crate) version: u32,
    /// What errors call the file.
    pub(crate) name: &'static str,
}

/// A larger version is no later release's, but damage.
const MAX_VERSION: u32 = 255;

impl<const MAX_BYTES: usize> Format<MAX_BYTES> {
    /// Reads the file, or gives `None` if there is none. The error is `InvalidData` for damage, and
    /// `Unsupported` for a later release's file.
    pub(crate) fn read<T: Decode<()>>(&self, path: &Path) -> io::Result<Option<T>> {
        let Self { version, name } = *self;
        let mut bytes = Vec::new();
        match File::open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            opened => opened?.take(MAX_BYTES as u64).read_to_end(&mut bytes)?,
        };
        let damaged = || io::Error::new(ErrorKind::InvalidData, format!("{name} is damaged"));
        let (found, body) = bytes.split_first_chunk().ok_or_else(damaged)?;
        let found = u32::from_le_bytes(*found);
        if (version + 1..=MAX_VERSION).contains(&found) {
            let cause = format!(
                "{name} has version {found}, and this release reads {version}; upgrade Hashbeat"
            );
            return Err(io::Error::new(ErrorKind::Unsupported, cause));
        }
        if found != version {
            return Err(damaged());
        }
        let config = config::standard().with_limit::<MAX_BYTES>();
        Ok(Some(bincode::decode_from_slice(body, config).map_err(|_| damaged())?.0))
    }

    pub(crate) fn write(&self, path: &Path, value: &impl Encode) -> io::Result<()> {
        let mut bytes = self.version.to_le_bytes().to_vec();
        bincode::encode_into_std_write(value, &mut bytes, config::standard())
            .map_err(io::Error::other)?;
        file::replace(path, &bytes)
    }
}
