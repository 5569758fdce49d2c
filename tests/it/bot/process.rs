//! `testdecision serve` as a child process.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};

use rustix::process::{Pid, Signal, kill_process};

use super::harness::Endpoint;

pub struct Process {
    child: Child,
    log: Receiver<String>,
    pub endpoint: Endpoint,
}

impl Process {
    pub fn start(serve: &mut Command) -> Self {
        serve.env_remove("TESTDECISION_LOG").stderr(Stdio::piped());
        let mut child = serve.spawn().unwrap();
        let stderr = BufReader::new(child.stderr.take().unwrap());
        let (send, log) = mpsc::channel();
        std::thread::spawn(move || {
            for line in stderr.lines().map_while(Result::ok) {
                eprintln!("{line}");
                let _ = send.send(line);
            }
        });
        let url = log
            .iter()
            .find_map(|line| Some(line.split_once("listening on ")?.1.to_owned()));
        Self {
            endpoint: Endpoint::new(url.expect("the server did not start")),
            child,
            log,
        }
    }

    /// Stops it as a service manager would, and gives what it logged while it served.
    pub fn stop(mut self) -> String {
        assert!(self.terminate(), "the server did not stop cleanly");
        self.log.iter().collect::<Vec<_>>().join("\n")
    }

    fn terminate(&mut self) -> bool {
        if let Ok(None) = self.child.try_wait() {
            let _ = kill_process(Pid::from_child(&self.child), Signal::TERM);
        }
        self.child.wait().is_ok_and(|status| status.success())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.terminate();
    }
}
