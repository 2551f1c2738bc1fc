//! Text that must never reach a log.

use std::io;
use std::path::Path;

use crate::file;

/// A token, a password, a signing secret, or a URL that may hold one. It never prints.
#[derive(Clone, derive_more::Debug)]
#[debug("Secret(..)")]
pub struct Secret(String);

impl Secret {
    /// Wraps a secret.
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    /// Reads a secret from a file, without the white space around it.
    ///
    /// # Errors
    /// If the file cannot be read, is empty, or has several lines.
    pub fn read(path: &Path) -> io::Result<Self> {
        let text = file::read_text(path, 4096)?;
        let text = text.trim();
        if text.is_empty() || text.contains(char::is_control) {
            let cause = "the file must hold one line, the secret";
            return Err(io::Error::new(io::ErrorKind::InvalidData, cause));
        }
        Ok(Self::new(text))
    }

    /// Returns the secret itself.
    pub fn expose(&self) -> &str {
        &self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn debug_output_hides_the_secret() {
        assert!(!format!("{:?}", Secret::new("hunter2")).contains("hunter2"));
    }
}
