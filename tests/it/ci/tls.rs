//! Servers behind the certificate of a private authority.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use crate::tools::{exits, ours};

/// Its folder holds `ca.pem`, and one `cert.pem` and `key.pem` for servers and clients alike.
pub struct Authority {
    pub folder: TempDir,
    proxies: Vec<Child>,
}

impl Authority {
    pub fn new() -> Self {
        let folder = TempDir::new().unwrap();
        for arguments in [
            "-subj /CN=authority -keyout ca.key -out ca.pem",
            "-subj /CN=leaf -keyout key.pem -out cert.pem -CA ca.pem -CAkey ca.key \
             -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE",
        ] {
            let common = "req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:prime256v1";
            let words = common.split(' ').chain(arguments.split(' '));
            exits(0, Command::new("openssl").args(words).current_dir(&folder));
        }
        Self {
            folder,
            proxies: Vec::new(),
        }
    }

    /// `target` is a port or a socket's path. Gives the address in front of it.
    pub fn proxy(&mut self, target: &str) -> String {
        let mut python = Command::new("python3");
        python.arg(ours("tests/it/ci/tls_proxy.py")).arg(target);
        self.proxies.push(
            python
                .current_dir(&self.folder)
                .stdout(Stdio::piped())
                .spawn()
                .unwrap(),
        );
        let output = self.proxies.last_mut().unwrap().stdout.take().unwrap();
        format!(
            "127.0.0.1:{}",
            BufReader::new(output).lines().next().unwrap().unwrap()
        )
    }
}

impl Drop for Authority {
    fn drop(&mut self) {
        for proxy in &mut self.proxies {
            proxy.kill().ok();
            proxy.wait().ok();
        }
    }
}
