//! The headers on disk, so that a restart need not fetch them again.
//!
//! `headers.bin` is the best chain from genesis, 80 bytes each, and `rivals.bin` the side branches.
//! Both are checked again at each start, and what is lost or damaged is fetched anew.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use hashbeat_verifier::file;
use hashbeat_verifier::{BlockId, Chain, Header};

use super::header_chain::{HeaderChain, MAX_SIDE, RECENT, Unsaved};
use super::header_rules::{HEADER_BYTES, RawHeader};
use super::wire::FULL_BATCH;

const BEST: &str = "headers.bin";

#[derive(Debug)]
pub(super) struct HeaderFile {
    best: File,
    /// How many headers it holds, sound or not.
    length: u64,
    rivals: PathBuf,
}

impl HeaderFile {
    /// Opens the files, and adds what is sound in them to a new `chain`.
    pub(super) fn open(folder: &Path, chain: &mut HeaderChain) -> io::Result<Self> {
        let mut options = File::options();
        options.read(true).write(true).create(true).truncate(false);
        let best = options.open(folder.join(BEST))?;
        let length = best.metadata()?.len().div_ceil(HEADER_BYTES as u64);
        if read(&best, 1)? == [chain.tip().bytes] {
            loop {
                let (before, headers) = (chain.tip().height, read(&best, FULL_BATCH)?);
                chain.restore(&headers);
                chain.take_unsaved();
                if ((chain.tip().height - before) as usize) < FULL_BATCH {
                    break;
                }
            }
        }
        let rivals = folder.join("rivals.bin");
        match File::open(&rivals) {
            Ok(file) => chain.restore(&read(&file, MAX_SIDE + RECENT)?),
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => return Err(error),
        }
        Ok(Self { best, length, rivals })
    }

    pub(super) fn save(&mut self, Unsaved { from, headers }: &Unsaved) -> io::Result<()> {
        let start = u64::from(*from) * HEADER_BYTES as u64;
        if u64::from(*from) < self.length {
            self.best.set_len(start)?;
        }
        self.length = u64::from(*from) + headers.len() as u64;
        self.best.seek(SeekFrom::Start(start))?;
        self.best.write_all(headers.as_flattened())
    }

    pub(super) fn save_rivals(&self, headers: &[RawHeader]) -> io::Result<()> {
        file::replace(&self.rivals, headers.as_flattened())
    }
}

/// Finds headers that are no longer in memory, which the node asks for after a long absence.
#[derive(Debug)]
pub(super) struct OldHeaders {
    file: File,
    /// The height of the last one found. The next is usually its parent.
    last: u64,
}

impl OldHeaders {
    const AT_ONCE: u64 = 64;

    pub(super) fn open(folder: &Path) -> io::Result<Self> {
        Ok(Self { file: File::open(folder.join(BEST))?, last: 0 })
    }

    /// Searches backwards. It goes by each header's hash, so damage to the file cannot mislead it.
    pub(super) fn find(&mut self, id: BlockId) -> io::Result<Option<Header>> {
        let length = self.file.metadata()?.len() / HEADER_BYTES as u64;
        let all = (0..length.div_ceil(Self::AT_ONCE)).rev().map(|index| index * Self::AT_ONCE);
        for start in std::iter::once(self.last.saturating_sub(Self::AT_ONCE)).chain(all) {
            self.file.seek(SeekFrom::Start(start * HEADER_BYTES as u64))?;
            for (height, bytes) in (start..).zip(read(&self.file, Self::AT_ONCE as usize)?) {
                if let Some(header) = Chain::Bitcoin.read(&bytes).ok().filter(|one| one.id() == id)
                {
                    self.last = height;
                    return Ok(Some(header));
                }
            }
        }
        Ok(None)
    }
}

fn read(file: &File, most: usize) -> io::Result<Vec<RawHeader>> {
    let mut bytes = Vec::with_capacity(most * HEADER_BYTES);
    file.take((most * HEADER_BYTES) as u64).read_to_end(&mut bytes)?;
    Ok(bytes.as_chunks().0.to_vec())
}
