//! Fetching from and pushing to a forge. The token reaches git through its environment alone, so
//! it is in no file, argument list or error.

use std::fmt;
use std::path::Path;

use anyhow::{Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use secrecy::{ExposeSecret, SecretString};
use url::Url;

use crate::error::Problem;

const MAX_FETCH_BYTES: u64 = 4 << 30;
/// In which GitLab's runner names the certificates that its own server needs.
pub(crate) const AUTHORITY_VARIABLE: &str = "CI_SERVER_TLS_CA_FILE";

pub(crate) fn private_authority() -> Option<String> {
    std::env::var(AUTHORITY_VARIABLE)
        .ok()
        .filter(|path| !path.is_empty())
}

/// Git does not say whether a failed transfer is worth another try, so callers assume that it is.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct TransferFailed(String);

impl TransferFailed {
    /// The server knows the token, and does not let it do this.
    pub fn is_denied(&self) -> bool {
        self.rejection().is_some() || self.0.contains("returned error: 403")
    }

    /// Why the server will refuse this push each time, as it will not one that has lost a race.
    pub(crate) fn rejection(&self) -> Option<&str> {
        let reason = self.0.split_once("[remote rejected]")?.1.lines().next()?;
        let reason = reason.split_once('(')?.1.trim_end().strip_suffix(')')?;
        // Git gives the details of a clash with another branch's name on a line of their own.
        let clash = (self.0.lines()).find(|line| line.contains("exists; cannot create"));
        let is_lasting = [
            "declined",
            "refusing to allow",
            "file conflict",
            "refname conflict",
        ];
        (clash.and_then(|line| Some(line.rsplit_once(": ")?.1.trim_end()))).or(is_lasting
            .iter()
            .any(|words| reason.contains(words))
            .then_some(reason))
    }

    /// The repository is closed to this token, or hidden from it.
    pub(crate) fn is_no_access(&self) -> bool {
        let signs = [
            "returned error: 403",
            "' not found",
            "could not read Username",
            "Authentication failed",
        ];
        signs.iter().any(|sign| self.0.contains(sign))
    }
}

#[derive(Clone, Copy)]
pub enum History {
    Whole,
    /// This many commits.
    Last(u32),
}

pub struct Remote {
    url: Url,
    user: &'static str,
    token: SecretString,
    max_bytes: u64,
}

impl Remote {
    pub fn new(url: &str, user: &'static str, token: SecretString) -> Result<Self> {
        let url = Url::parse(url)?;
        ensure!(
            matches!(url.scheme(), "http" | "https"),
            "the clone URL is not an HTTP address"
        );
        Ok(Self {
            url,
            user,
            token,
            max_bytes: MAX_FETCH_BYTES,
        })
    }

    /// With another limit on what one fetch may bring.
    pub fn limited_to(self, max_bytes: u64) -> Self {
        Self { max_bytes, ..self }
    }

    /// The commit that `branch` is at, if the branch exists.
    pub fn tip(&self, repository: &Path, branch: &str) -> Result<Option<String>> {
        self.commit_of(repository, &format!("refs/heads/{branch}"))
    }

    /// As [`Self::tip`], for a ref's full name.
    pub(crate) fn commit_of(&self, repository: &Path, name: &str) -> Result<Option<String>> {
        let listing = self.run(repository, &["ls-remote", self.url.as_str(), name])?;
        // `ls-remote` also lists refs that merely end in the name.
        Ok(listing
            .lines()
            .filter_map(|line| line.split_once('\t'))
            .find(|(_, listed)| *listed == name)
            .map(|(commit, _)| commit.to_owned()))
    }

    /// Fetches `branch` and gives the commit that it is at.
    pub fn fetch(&self, repository: &Path, branch: &str, history: History) -> Result<String> {
        self.fetch_ref(repository, &format!("refs/heads/{branch}"), history)
    }

    /// As [`Self::fetch`], for a ref's full name.
    pub fn fetch_ref(&self, repository: &Path, name: &str, history: History) -> Result<String> {
        let local = format!(
            "refs/remotes/origin/{}",
            name.trim_start_matches("refs/heads/")
        );
        let refspec = format!("+{name}:{local}");
        let extent = match history {
            History::Last(count) => vec![format!("--depth={count}"), "--no-tags".into()],
            History::Whole if super::history::is_shallow(repository) => vec!["--unshallow".into()],
            History::Whole => Vec::new(),
        };
        let mut arguments = vec![
            "fetch",
            "--quiet",
            "--no-recurse-submodules",
            "--no-auto-gc",
        ];
        arguments.extend(extent.iter().map(String::as_str));
        arguments.extend([self.url.as_str(), &refspec]);
        self.run(repository, &arguments)?;
        super::line(super::command(repository).args(["rev-parse", "--verify", &local]))
    }

    /// Fetches a commit that is on no branch. Its parent must be here.
    pub(crate) fn fetch_commit(&self, repository: &Path, id: &str) -> Result<()> {
        ensure!(
            super::history::is_commit_id(id),
            "the forge has named no commit"
        );
        let arguments = [
            "fetch",
            "--quiet",
            "--no-tags",
            "--no-auto-gc",
            self.url.as_str(),
            id,
        ];
        self.run(repository, &arguments).map(drop)
    }

    /// Deletes `branch`, provided that it is still at `expected`.
    pub(crate) fn delete(&self, repository: &Path, branch: &str, expected: &str) -> Result<()> {
        self.push(repository, "", branch, Some(expected))
    }

    /// Moves `branch` to `commit`, provided that it is still at `expected` (or still absent).
    pub fn push(
        &self,
        repository: &Path,
        commit: &str,
        branch: &str,
        expected: Option<&str>,
    ) -> Result<()> {
        let name = format!("refs/heads/{branch}");
        let lease = format!("--force-with-lease={name}:{}", expected.unwrap_or_default());
        let refspec = format!("{commit}:{name}");
        let url = self.url.as_str();
        self.run(repository, &["push", "--quiet", &lease, url, &refspec])?;
        Ok(())
    }

    fn run(&self, repository: &Path, arguments: &[&str]) -> Result<String> {
        let token = self.token.expose_secret();
        let credentials = BASE64_STANDARD.encode(format!("{}:{token}", self.user));
        let header_key = format!("http.{}.extraHeader", self.url);
        let header = format!("Authorization: Basic {credentials}");
        let settings = [
            // An empty value drops what the host's own configuration would send or store.
            (header_key.as_str(), ""),
            ("credential.helper", ""),
            (&header_key, &header),
            // A redirect would carry the header to another address.
            ("http.followRedirects", "false"),
            ("http.lowSpeedLimit", "1000"),
            ("http.lowSpeedTime", "120"),
        ];
        let (authority_key, authority) =
            (format!("http.{}.sslCAInfo", self.url), private_authority());
        let authority = authority
            .as_deref()
            .map(|path| (authority_key.as_str(), path));
        let settings = settings.into_iter().chain(authority);
        let mut git = super::capped(repository, self.max_bytes);
        super::configure(git.args(arguments).env("GIT_ASKPASS", ""), settings);
        super::line(&mut git).map_err(|error| {
            // Git prints what the server says, and a server can echo the request.
            let cause = format!("{error:#}")
                .replace(&credentials, "[token]")
                .replace(token, "[token]");
            if has_reached(repository, self.max_bytes) {
                return Problem::new(
                    format!(
                        "the repository's history is larger than {} MiB",
                        self.max_bytes >> 20
                    ),
                    "run `testdecision extend` in a checkout, and then `publish`",
                )
                .into();
            }
            anyhow::Error::new(TransferFailed(cause)).context(Problem::new(
                format!("git {} failed for {self}", arguments[0]),
                "check that the token has write access to the repository's contents, and that no \
                 branch rule forbids pushing to testdecision/*",
            ))
        })
    }
}

/// Git's own message does not say that the limit has ended it.
fn has_reached(repository: &Path, max_bytes: u64) -> bool {
    let packs = std::fs::read_dir(repository.join(".git/objects/pack"))
        .into_iter()
        .flatten();
    packs
        .flatten()
        .flat_map(|entry| entry.metadata())
        .any(|status| status.len() >= max_bytes)
}

impl fmt::Display for Remote {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.url.as_str())
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader, Write};
    use std::net::TcpListener;

    use super::*;

    #[test]
    fn a_lasting_rejection_is_told_from_a_lost_race() {
        let workflow = "refusing to allow a GitHub App to create or update workflow `a.yml` without `workflows` permission";
        for (reason, is_lasting) in [
            (workflow, true),
            ("protected branch hook declined", true),
            (
                "cannot lock ref 'refs/heads/a': is at 12 but expected 34",
                false,
            ),
            (
                "cannot lock ref 'refs/heads/a': reference already exists",
                false,
            ),
        ] {
            let failed = TransferFailed(format!(
                "To b\n ! [remote rejected] c -> a ({reason})\nerror: failed"
            ));
            assert_eq!(failed.rejection(), is_lasting.then_some(reason));
        }
    }

    #[test]
    fn a_token_that_the_server_echoes_stays_out_of_the_error() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}/shop.git", listener.local_addr().unwrap());
        std::thread::spawn(move || {
            let (mut stream, _) = listener.accept().unwrap();
            let lines = BufReader::new(&stream).lines().map(Result::unwrap);
            let request: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
            let head = "HTTP/1.0 403 Forbidden\r\nContent-Type: text/plain\r\n\r\n";
            writeln!(
                stream,
                "{head}{}\nopen-sesame is revoked",
                request.join("\n")
            )
            .unwrap();
        });
        let folder = tempfile::tempdir().unwrap();
        let remote = Remote::new(&url, "user", "open-sesame".into()).unwrap();
        let error = format!("{:#}", remote.tip(folder.path(), "main").unwrap_err());
        assert!(error.contains("Authorization: Basic [token]"), "{error}");
        assert!(error.contains("[token] is revoked"), "{error}");
    }
}
