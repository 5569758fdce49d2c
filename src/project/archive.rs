//! A project's files as a tar archive for the sandbox. Git's own folder, which may hold a token,
//! is never among them.

use anyhow::{Context, Result};

use super::Project;
use crate::error::Problem;
use crate::git::history;

const MAX_BYTES: u64 = 512 << 20;

impl Project {
    pub fn archive(&self) -> Result<Vec<u8>> {
        let is_inside = |path: &&String| {
            let folder = self.root.join(super::folder_of(path)).canonicalize();
            folder.is_ok_and(|folder| folder.starts_with(&self.root))
        };
        let sizes = self.files.iter().filter(is_inside).filter_map(|path| {
            let status = self.root.join(path).symlink_metadata().ok()?;
            (status.is_file() || status.is_symlink()).then_some((path, status.len()))
        });
        let (paths, sizes): (Vec<_>, Vec<_>) = sizes.unzip();
        if sizes.iter().sum::<u64>() > MAX_BYTES {
            return Err(Problem::new(
                format!("the project's files are larger than {} MiB", MAX_BYTES >> 20),
                "run on the folder of one package, or have git ignore the data that tests do not need",
            )
            .into());
        }
        let mut archive = tar::Builder::new(Vec::new());
        archive.follow_symlinks(false);
        archive.mode(tar::HeaderMode::Deterministic);
        for path in paths {
            archive
                .append_path_with_name(self.root.join(path), path)
                .with_context(|| format!("cannot read {path}"))?;
        }
        Ok(archive.into_inner()?)
    }

    pub fn archive_at(&self, commit: &str) -> Result<Vec<u8>> {
        let paths = history::files_at(&self.root, commit)?;
        let mut archive = tar::Builder::new(Vec::new());
        for (path, content) in paths
            .iter()
            .zip(history::read_at(&self.root, commit, &paths)?)
        {
            let content = content.unwrap_or_default();
            let mut header = tar::Header::new_gnu();
            header.set_size(content.len() as u64);
            header.set_mode(0o644);
            archive.append_data(&mut header, path, &content[..])?;
        }
        Ok(archive.into_inner()?)
    }
}
