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
    /// What they add if it is damaged, and if it has another version.
    pub(crate) advice: [&'static str; 2],
}

impl<const MAX_BYTES: usize> Format<MAX_BYTES> {
    /// Reads the file, or gives `None` if there is none.
    pub(crate) fn read<T: Decode<()>>(&self, path: &Path) -> io::Result<Option<T>> {
        let Self { version, name, advice: [if_damaged, if_other] } = *self;
        let mut bytes = Vec::new();
        match File::open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            opened => opened?.take(MAX_BYTES as u64).read_to_end(&mut bytes)?,
        };
        let invalid = |cause| io::Error::new(ErrorKind::InvalidData, format!("{name} {cause}"));
        let damaged = || invalid(format!("is damaged{if_damaged}"));
        let (found, body) = bytes.split_first_chunk().ok_or_else(damaged)?;
        let found = u32::from_le_bytes(*found);
        if found != version {
            let cause = format!("has version {found}, and this release reads {version}{if_other}");
            return Err(invalid(cause));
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
