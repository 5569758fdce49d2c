//! The files of a commit, read without ever holding more than a limit.

use std::io::{BufRead, BufReader, Read, Write};
use std::path::Path;
use std::process::{Child, Stdio};

use anyhow::{Context, Result, ensure};

use super::command;
use crate::error::Problem;

const MAX_ENTRIES: u64 = 1_000_000;
const MAX_CHECKOUT_BYTES: u64 = 4 << 30;
const MAX_READ_BYTES: u64 = 512 << 20;

/// A git that is ended when we stop listening.
struct KilledOnDrop(Child);

impl KilledOnDrop {
    fn start(dir: &Path, arguments: &[&str]) -> Result<Self> {
        let mut git = command(dir);
        git.args(arguments)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        Ok(Self(git.spawn().context("cannot run git")?))
    }

    fn output(&mut self) -> Result<impl BufRead + use<>> {
        Ok(BufReader::new(
            self.0.stdout.take().context("git has no output")?,
        ))
    }
}

impl Drop for KilledOnDrop {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

/// A few kilobytes of trees that name each other can stand for billions of files, so this comes
/// before anything else that walks a stranger's commit.
pub fn check_size(dir: &Path, commit: &str) -> Result<()> {
    let mut git = KilledOnDrop::start(dir, &["ls-tree", "-r", "-t", "-z", "--long", commit])?;
    let mut bytes = 0;
    for (count, entry) in (1..).zip(git.output()?.split(0)) {
        let entry = entry?;
        let size = String::from_utf8_lossy(&entry)
            .split_whitespace()
            .nth(3)
            .map(str::parse);
        bytes += size.and_then(Result::ok).unwrap_or(0) + entry.len() as u64;
        ensure!(
            count <= MAX_ENTRIES && bytes <= MAX_CHECKOUT_BYTES,
            Problem::new(
                format!(
                    "the commit has more than {MAX_ENTRIES} files or {} GiB",
                    MAX_CHECKOUT_BYTES >> 30
                ),
                "run `testdecision extend` on one package of a checkout, and then `publish`",
            )
        );
    }
    ensure!(
        git.0.wait()?.success(),
        "git cannot list the files of {commit}"
    );
    Ok(())
}

/// The content of each path in a commit, read by one git process. No filter is applied.
pub fn read_at(dir: &Path, commit: &str, paths: &[String]) -> Result<Vec<Option<Vec<u8>>>> {
    let mut git = KilledOnDrop::start(dir, &["cat-file", "--batch"])?;
    let mut input = git.0.stdin.take().context("git has no input")?;
    // A path with a line break would be read as two; under its escaped name it is simply missing.
    let name = |path: &String| format!("{commit}:./{}\n", path.replace('\n', "\\n"));
    let names = String::from_iter(paths.iter().map(name));
    std::thread::spawn(move || input.write_all(names.as_bytes()));
    let (mut stream, mut total) = (git.output()?, 0);
    let mut read_one = || -> Result<Option<Vec<u8>>> {
        let mut header = String::new();
        ensure!(
            stream.read_line(&mut header)? > 0,
            "git cannot read the files of {commit}"
        );
        let Some(size) = header
            .split_whitespace()
            .last()
            .and_then(|size| size.parse::<u64>().ok())
        else {
            return Ok(None);
        };
        total += size;
        ensure!(
            total <= MAX_READ_BYTES,
            Problem::new(
                format!(
                    "the files of {commit:.10} are larger than {} MiB",
                    MAX_READ_BYTES >> 20
                ),
                "run on the folder of one package",
            )
        );
        let mut content = vec![0; size as usize + 1];
        stream.read_exact(&mut content)?;
        content.pop();
        Ok(Some(content))
    };
    paths.iter().map(|_| read_one()).collect()
}
