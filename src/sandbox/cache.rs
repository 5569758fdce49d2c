//! The cache folder on the host, and the locks on what is built there or in Docker.

use std::fs::File;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use sha2::{Digest, Sha256};

use crate::cancel::Cancel;
use crate::error::Problem;

/// A short name for the content of `parts`.
pub fn digest<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> String {
    let mut hasher = Sha256::new();
    for part in parts {
        hasher.update(part.len().to_le_bytes());
        hasher.update(part);
    }
    hex::encode(&hasher.finalize()[..12])
}

pub fn cache_folder() -> Result<PathBuf> {
    let folder = dirs::cache_dir()
        .unwrap_or_else(std::env::temp_dir)
        .join("testdecision/sandbox");
    std::fs::create_dir_all(&folder).with_context(|| {
        Problem::new(
            format!("cannot create {}", folder.display()),
            "set XDG_CACHE_HOME to a writable folder",
        )
    })?;
    Ok(folder)
}

pub fn lock_file(name: &str) -> Result<PathBuf> {
    Ok(cache_folder()?.join(format!("{name}.lock")))
}

/// Keeps two runs on this machine from building the same thing at once. The file's date tells when
/// that thing was last used.
pub fn lock(name: &str, cancel: &Cancel) -> Result<File> {
    let file = File::create(lock_file(name)?)?;
    file.set_modified(std::time::SystemTime::now())?;
    while let Err(std::fs::TryLockError::WouldBlock) = file.try_lock() {
        cancel.check()?;
        std::thread::sleep(Duration::from_millis(100));
    }
    Ok(file)
}
