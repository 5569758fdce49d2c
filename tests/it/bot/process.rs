//! `testdecision serve` and `worker` as child processes.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use testdecision::forge::Kind;

use super::endpoint::{Endpoint, SECRET};
use crate::fake_forge::{APP_ID, FakeForge};
use crate::tools::{wait_for, wait_until};

/// The program, pointed at the fake and working in its folder.
pub fn testdecision(github: &FakeForge) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_testdecision"));
    command
        .current_dir(github.folder.path())
        .env("TESTDECISION_GITHUB_API_URL", github.api_url());
    command.env_remove("GITHUB_STEP_SUMMARY");
    command
}

/// `name` is `serve` or `worker`.
pub fn service(github: &FakeForge, name: &str) -> Command {
    let mut command = testdecision(github);
    command
        .args([name, "--listen", "127.0.0.1:0"])
        .env("TESTDECISION_MODEL", "none")
        .env("TESTDECISION_GITHUB_APP_ID", APP_ID.to_string())
        .env("TESTDECISION_GITHUB_PRIVATE_KEY_FILE", &github.key_file)
        .env("TESTDECISION_GITHUB_WEBHOOK_SECRET", SECRET);
    command
}

pub struct Process {
    child: Child,
    log: Arc<Mutex<Vec<Value>>>,
    reader: Option<JoinHandle<()>>,
    pub endpoint: Endpoint,
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        let mut child = command
            .env_remove("TESTDECISION_LOG")
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let stderr = BufReader::new(child.stderr.take().unwrap());
        let log = Arc::new(Mutex::new(Vec::<Value>::new()));
        let written = log.clone();
        let reader = std::thread::spawn(move || {
            for line in stderr.lines().map_while(Result::ok) {
                let entry = serde_json::from_str(&line).unwrap_or(Value::String(line));
                if entry["message"] != "queued" {
                    eprintln!("{entry}");
                }
                written.lock().unwrap().push(entry);
            }
        });
        let url = wait_for("the server to start", || {
            assert!(!reader.is_finished(), "the server did not start");
            let url = |entry: &Value| {
                Some(
                    entry["message"]
                        .as_str()
                        .or(entry.as_str())?
                        .split_once("listening on ")?
                        .1
                        .to_owned(),
                )
            };
            log.lock().unwrap().iter().find_map(url)
        });
        Self {
            endpoint: Endpoint::new(url, Kind::GitHub),
            reader: Some(reader),
            child,
            log,
        }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// In kilobytes. `key` is a line of `/proc/PID/status`, such as `VmRSS`.
    #[allow(dead_code, reason = "the benchmarks use it")]
    pub fn memory(&self, key: &str) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        let line = status.lines().find(|line| line.starts_with(key)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse().unwrap()
    }

    pub fn has_logged(&self, message: &str) -> bool {
        self.log.lock().unwrap().iter().any(|entry| {
            entry["message"]
                .as_str()
                .is_some_and(|text| text.contains(message))
        })
    }

    #[track_caller]
    pub fn wait_for_log(&self, message: &str) {
        wait_until(message, || {
            assert!(
                self.log
                    .lock()
                    .unwrap()
                    .iter()
                    .all(|entry| entry["level"] != "ERROR")
            );
            self.has_logged(message)
        });
    }

    /// Stops it as a service manager would, and gives what it has logged.
    pub fn stop(mut self) -> Vec<Value> {
        assert!(self.end(Signal::TERM), "the server did not stop cleanly");
        self.reader.take().unwrap().join().unwrap();
        self.log.lock().unwrap().clone()
    }

    pub fn kill(&mut self) {
        self.end(Signal::KILL);
    }

    fn end(&mut self, signal: Signal) -> bool {
        if let Ok(None) = self.child.try_wait() {
            let _ = kill_process(Pid::from_child(&self.child), signal);
        }
        self.child.wait().is_ok_and(|status| status.success())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.end(if std::thread::panicking() {
            Signal::KILL
        } else {
            Signal::TERM
        });
    }
}
