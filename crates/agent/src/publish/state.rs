//! The agent's state file: a format version, then bincode.

use std::io::{self, ErrorKind, Read};
use std::path::Path;

use hashbeat_verifier::file;

const VERSION: u32 = 1;
const MAX_BYTES: usize = 256;

#[derive(Debug, Clone, PartialEq, Eq, bincode::Encode, bincode::Decode)]
pub(crate) struct State {
    /// The network that the data folder belongs to.
    pub(crate) network: String,
    /// No report with this number or a higher one has left the agent.
    pub(crate) next_sequence: u64,
}

impl State {
    /// Reads the file, or gives `None` if there is none.
    pub(crate) fn read(path: &Path) -> io::Result<Option<Self>> {
        let mut bytes = Vec::new();
        match std::fs::File::open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            opened => opened?.take(MAX_BYTES as u64).read_to_end(&mut bytes)?,
        };
        let invalid = |cause: String| io::Error::new(ErrorKind::InvalidData, cause);
        let damaged =
            || invalid("its state file is damaged; it is safe to delete that file".into());
        let (version, body) = bytes.split_first_chunk().ok_or_else(damaged)?;
        match u32::from_le_bytes(*version) {
            VERSION => {
                let config = bincode::config::standard().with_limit::<MAX_BYTES>();
                let (state, _) = bincode::decode_from_slice(body, config).map_err(|_| damaged())?;
                Ok(Some(state))
            }
            other => Err(invalid(format!(
                "its state file has version {other}, and this release reads {VERSION}; upgrade \
                 Hashbeat"
            ))),
        }
    }

    pub(crate) fn write(&self, path: &Path) -> io::Result<()> {
        let body =
            bincode::encode_to_vec(self, bincode::config::standard()).map_err(io::Error::other)?;
        file::replace(path, &[&VERSION.to_le_bytes()[..], &body].concat())
    }
}
