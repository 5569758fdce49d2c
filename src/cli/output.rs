//! Writes files whole or not at all, and text that cannot steer a terminal or a CI runner.

use std::io::{ErrorKind, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tempfile::NamedTempFile;

use crate::ci::github;
use crate::config::Placement;
use crate::error::Problem;
use crate::python::additions;
use crate::report::TestFile;

/// A file that is known to be writable, and that does not appear until it is complete.
pub struct Pending(PathBuf);

impl Pending {
    pub fn at(path: &Path) -> Result<Self> {
        let problem = || {
            Problem::misuse(
                format!("cannot write {}", path.display()),
                "name a file in a folder that you can write to",
            )
        };
        ensure!(!path.is_dir(), problem());
        if !is_device(path) {
            beside(path, &[]).with_context(problem)?;
        }
        Ok(Self(path.to_owned()))
    }

    pub fn replace_with(self, content: &[u8]) -> Result<()> {
        let path = &self.0;
        let written = match is_device(path) {
            true => std::fs::write(path, content),
            false => beside(path, content)
                .and_then(|file| file.persist(path).map(drop).map_err(Into::into)),
        };
        written.with_context(|| format!("cannot write {}", path.display()))
    }
}

/// Such as /dev/stdout, which must be written to and never replaced.
fn is_device(path: &Path) -> bool {
    path.symlink_metadata()
        .is_ok_and(|status| !status.is_file())
}

fn beside(path: &Path, content: &[u8]) -> std::io::Result<NamedTempFile> {
    let folder = path
        .parent()
        .filter(|folder| *folder != Path::new(""))
        .unwrap_or(Path::new("."));
    std::fs::create_dir_all(folder)?;
    let mut file = tempfile::Builder::new()
        .permissions(std::fs::Permissions::from_mode(0o666))
        .tempfile_in(folder)?;
    file.write_all(content)?;
    Ok(file)
}

/// Never over a file, not even one that has appeared during the run, and never through a link.
pub fn create(root: &Path, path: &str, content: &str) -> Result<()> {
    let is_link = |folder: &Path| !folder.as_os_str().is_empty() && root.join(folder).is_symlink();
    ensure!(
        !Path::new(path).ancestors().any(is_link),
        "{path} lies behind a link"
    );
    let path = root.join(path);
    let written =
        beside(&path, content.as_bytes()).and_then(|pending| Ok(pending.persist_noclobber(&path)?));
    written
        .map(drop)
        .with_context(|| format!("cannot create {}", path.display()))
}

/// Only if all that the file holds now is still in `content`, so that an edit during the run is not lost.
fn extend_file(root: &Path, TestFile { path, content }: &TestFile) -> Result<()> {
    let file = root.canonicalize()?.join(path);
    ensure!(file.canonicalize()? == file, "{path} lies behind a link");
    ensure!(
        additions::only_adds(&std::fs::read(&file)?, content).is_ok(),
        "{path} has changed during the run"
    );
    let pending = beside(&file, content.as_bytes())?;
    pending
        .as_file()
        .set_permissions(file.metadata()?.permissions())?;
    Ok(pending.persist(file).map(drop)?)
}

pub fn write_tests(root: &Path, files: &[TestFile], placement: Placement) -> Result<()> {
    let written = files.iter().try_for_each(|file| {
        match placement == Placement::Existing && root.join(&file.path).exists() {
            true => extend_file(root, file),
            false => create(root, &file.path, &file.content),
        }
    });
    written.context(Problem::new(
        "cannot write the tests",
        "the report that `--report FILE` saves holds them too",
    ))
}

/// A reader that has seen enough, such as `head`, is no error.
pub fn print(text: &str) -> Result<()> {
    match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// Text from the project or its code, with control characters made visible.
pub fn plain(text: &str) -> String {
    let shown = |letter: char| {
        if letter.is_control() && !['\n', '\t'].contains(&letter) {
            letter.escape_default().to_string()
        } else {
            letter.into()
        }
    };
    without_workflow_commands(&String::from_iter(text.chars().map(shown)))
}

/// A runner of GitHub Actions obeys `::` at the start of a line, and `##[` anywhere in one.
pub fn without_workflow_commands(text: &str) -> String {
    let line = |line: &str| match line.trim_start().starts_with("::") {
        true => line.replacen("::", ": :", 1),
        false => line.to_owned(),
    };
    String::from_iter(text.split_inclusive(['\n', '\r']).map(line)).replace("##[", "## [")
}

/// On the job's page if there is one, and else on standard output.
pub fn show_summary(markdown: &str) -> Result<()> {
    match github::add_to_summary(markdown)? {
        true => Ok(()),
        false => print(&plain(&format!("{markdown}\n"))),
    }
}
