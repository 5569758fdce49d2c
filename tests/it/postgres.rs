//! A real PostgreSQL of the test's own, on a socket in a temporary folder.

use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use tempfile::TempDir;

use crate::tools::tool;

/// PostgreSQL does not run as root.
const NOBODY: u32 = 65534;

pub struct Postgres(TempDir);

impl Postgres {
    pub fn start() -> Self {
        let postgres = Self(TempDir::new().unwrap());
        if rustix::process::getuid().is_root() {
            std::os::unix::fs::chown(postgres.0.path(), Some(NOBODY), None).unwrap();
        }
        assert!(postgres.run("initdb", &["--no-sync", "--auth=trust", "--username=bot"]));
        postgres.restart();
        postgres
    }

    pub fn url(&self) -> String {
        format!(
            "postgres://bot@localhost/postgres?host={}",
            self.0.path().display()
        )
    }

    /// Cuts every connection, as a crash would.
    pub fn restart(&self) {
        self.stop();
        let options = format!("-c listen_addresses= -k {}", self.0.path().display());
        assert!(self.run("pg_ctl", &["start", "--wait", "--log=log", "-o", &options]));
    }

    pub fn stop(&self) -> bool {
        self.run("pg_ctl", &["stop", "--mode=immediate"])
    }

    fn run(&self, program: &str, arguments: &[&str]) -> bool {
        let mut command = Command::new(tool(program));
        if rustix::process::getuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
            .current_dir(self.0.path())
            .env("PGDATA", self.0.path().join("data"))
            .env("LC_ALL", "C");
        command
            .args(arguments)
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .status()
            .unwrap()
            .success()
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.stop();
    }
}
