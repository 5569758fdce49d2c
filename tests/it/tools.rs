//! The outside programs that tests run. `.ci/install` puts them in place.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

/// Only turns a hang into a failure. Nothing is expected to come near it.
const GIVE_UP_AFTER: Duration = Duration::from_secs(900);

/// A file of this repository.
pub fn ours(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// A program of the Python environment that has the trainer and Transformers.
pub fn trainer_tool(name: &str) -> PathBuf {
    let path = ours("target/ci-tools/trainer/bin").join(name);
    assert!(path.exists(), "{name} is missing; `tests/run` installs it");
    path
}

/// A file that GitHub or GitLab has written.
pub fn forge_data(name: &str) -> serde_json::Value {
    let bytes = std::fs::read(ours("target/ci-tools/forges").join(name));
    let bytes = bytes.unwrap_or_else(|_| panic!("{name} is missing; `tests/run` installs it"));
    serde_json::from_slice(&bytes).unwrap()
}

pub fn tool(name: &str) -> PathBuf {
    let installed = ours("target/ci-tools/bin");
    let debians = std::fs::read_dir("/usr/lib/postgresql")
        .into_iter()
        .flatten()
        .flatten();
    let on_path = Vec::from_iter(std::env::split_paths(&std::env::var_os("PATH").unwrap()));
    let folders = [installed]
        .into_iter()
        .chain(debians.map(|entry| entry.path().join("bin")))
        .chain(on_path);
    let found = folders
        .map(|folder| folder.join(name))
        .find(|path| path.exists());
    found.unwrap_or_else(|| panic!("{name} is missing; `tests/run` installs it"))
}

#[track_caller]
pub fn wait_for<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(
            start.elapsed() < GIVE_UP_AFTER,
            "gave up waiting for {what}"
        );
        std::thread::sleep(Duration::from_millis(25));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut is_so: impl FnMut() -> bool) {
    wait_for(what, || is_so().then_some(()));
}

/// Checks the exit code, and gives all that was printed.
#[track_caller]
pub fn exits(code: i32, command: &mut Command) -> String {
    let output = command.output().unwrap();
    let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert_eq!(output.status.code(), Some(code), "{printed}");
    printed
}

#[track_caller]
pub fn assert_holds(text: &str, part: &str) {
    assert!(text.contains(part), "no {part:?} in:\n{text}");
}

pub fn containers_of(process: u32) -> Vec<String> {
    let filter = format!("label=testdecision.pid={process}");
    let listing = Command::new("docker")
        .args(["ps", "--all", "--quiet", "--filter", &filter])
        .output()
        .unwrap();
    assert!(listing.status.success());
    String::from_utf8_lossy(&listing.stdout)
        .lines()
        .map(str::to_owned)
        .collect()
}
