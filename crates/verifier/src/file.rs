//! Reading and writing small files safely.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Read, Write};
#[cfg(unix)]
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use super::text::decoded;

/// Reads a whole text file in UTF-8, or in UTF-16 with a byte-order mark.
///
/// # Errors
/// If it cannot be read, is longer than `limit` bytes, or is in another encoding.
pub fn read_text(path: &Path, limit: u64) -> io::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(limit + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > limit {
        return Err(io::Error::new(ErrorKind::FileTooLarge, format!("longer than {limit} bytes")));
    }
    let text = io::read_to_string(decoded(&bytes[..])).ok().filter(|text| !text.contains('\0'));
    text.ok_or_else(|| {
        let cause = "not UTF-8 text, nor UTF-16 with a byte-order mark; save it as UTF-8";
        io::Error::new(ErrorKind::InvalidData, cause)
    })
}

/// Writes a new file that only its owner can read. After a crash it is whole or absent.
///
/// # Errors
/// If anything exists at `path`, or the write fails.
pub fn create(path: &Path, bytes: &[u8]) -> io::Result<()> {
    staged(path, bytes)?.persist_noclobber(path)?;
    sync_folder(path)
}

/// Replaces a file. After a crash it holds the old bytes or the new.
///
/// # Errors
/// If the write fails.
pub fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    staged(path, bytes)?.persist(path)?;
    sync_folder(path)
}

/// Takes away every right that others than its owner have to a file, if it exists.
///
/// # Errors
/// If others have such a right, and it cannot be changed.
pub fn make_private(path: &Path) -> io::Result<()> {
    #[cfg(unix)]
    if let Ok(mode) = path.metadata().map(|file| file.permissions().mode())
        && mode & 0o077 != 0
    {
        return fs::set_permissions(path, fs::Permissions::from_mode(mode & !0o077));
    }
    _ = path;
    Ok(())
}

/// Keeps other processes out of a data folder.
#[derive(Debug)]
pub struct FolderLock(pub File);

/// Closing the file is not enough: a child that another thread is just starting has it open too.
impl Drop for FolderLock {
    fn drop(&mut self) {
        _ = self.0.unlock();
    }
}

/// Creates a private data folder if need be, and keeps other processes out until the result is dropped.
///
/// # Errors
/// If another process holds it, or it cannot be written.
pub fn lock_folder(folder: &Path) -> io::Result<FolderLock> {
    if !folder.is_dir() {
        fs::create_dir_all(folder)?;
        // A volume that knows no rights, such as FAT, refuses this.
        _ = make_private(folder);
    }
    let lock = File::options().append(true).create(true).open(folder.join("lock"))?;
    match lock.try_lock() {
        Ok(()) => Ok(FolderLock(lock)),
        Err(TryLockError::Error(error)) => Err(error),
        Err(TryLockError::WouldBlock) => Err(io::Error::new(
            ErrorKind::ResourceBusy,
            "another Hashbeat process is using it; stop that one, or choose another --data-dir",
        )),
    }
}

/// Returns the name of a secret's file for an error, unless it may be the secret itself, typed in
/// place of the name. A name is shown if the file or its folder exists, or it is Core's cookie.
pub fn name_unless_secret(path: &Path) -> PathBuf {
    let has_folder =
        path.parent().is_some_and(|folder| folder.file_name().is_some() && folder.is_dir());
    if path.exists() || has_folder || path.ends_with(".cookie") {
        return path.to_owned();
    }
    "(not shown, as it may be the secret and not a file's name)".into()
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn staged(path: &Path, bytes: &[u8]) -> io::Result<NamedTempFile> {
    let mut file = NamedTempFile::new_in(folder_of(path))?;
    file.write_all(bytes)?;
    file.as_file().sync_all()?;
    Ok(file)
}

fn sync_folder(path: &Path) -> io::Result<()> {
    if cfg!(unix) { File::open(folder_of(path))?.sync_all() } else { Ok(()) }
}
