//! Repositories in temporary folders, and removing those that a killed process has left.

use std::fs::File;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use tempfile::TempDir;

const PREFIX: &str = "testdecision-clone-";
/// A folder that is still empty after this long is not about to be locked.
const SETUP_TIME: Duration = Duration::from_secs(60);

pub struct Scratch {
    folder: TempDir,
    /// The kernel lets go of it when we die.
    _lock: File,
}

impl Scratch {
    /// An empty repository. `like` is a commit id, which tells the hash that it must use.
    pub fn new(like: &str) -> Result<Self> {
        let folder = TempDir::with_prefix(PREFIX).context("cannot make a temporary folder")?;
        let lock = File::open(folder.path())?;
        lock.lock()?;
        let mut init = super::command(folder.path());
        init.args(["init", "--quiet", "--template="]);
        super::output(init.args((like.len() == 64).then_some("--object-format=sha256")))?;
        Ok(Self {
            folder,
            _lock: lock,
        })
    }

    pub fn path(&self) -> &Path {
        self.folder.path()
    }
}

/// Gives how many it has removed.
pub fn remove_abandoned() -> usize {
    let entries = std::fs::read_dir(std::env::temp_dir())
        .into_iter()
        .flatten()
        .flatten();
    let ours = entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(PREFIX));
    ours.filter(|entry| remove_if_abandoned(&entry.path()).unwrap_or(false))
        .count()
}

fn remove_if_abandoned(path: &Path) -> Result<bool> {
    let status = path.symlink_metadata()?;
    let was_locked = path.join(".git").exists() || status.modified()?.elapsed()? > SETUP_TIME;
    if !status.is_dir() || !was_locked {
        return Ok(false);
    }
    let lock = File::open(path)?;
    lock.try_lock()?;
    std::fs::remove_dir_all(path)?;
    Ok(true)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_folder_whose_owner_is_gone_is_removed() {
        let scratch = Scratch::new("").unwrap();
        assert!(remove_if_abandoned(scratch.path()).is_err());
        scratch._lock.unlock().unwrap();
        assert!(remove_if_abandoned(scratch.path()).unwrap());
        assert!(!scratch.path().exists());
    }
}
