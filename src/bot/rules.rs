//! The settings that the bot works by. They come from the base branch, so that a pull request cannot
//! change its own, and from the repository's owner.

use std::path::Path;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::config::{self, Config, Settings, Template, Way};
use crate::error::Problem;
use crate::forge::PullRequest;
use crate::git;
use crate::git::remote::{History, Remote};
use crate::project::join;

/// Those that shape a publication.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Rules {
    pub way: Way,
    pub commit_message: Option<Template>,
    pub sign_off: bool,
    pub title: Option<Template>,
    pub labels: Vec<String>,
    pub reviewers: Vec<String>,
}

impl From<&Settings> for Rules {
    fn from(settings: &Settings) -> Self {
        Self {
            way: settings.delivery,
            commit_message: settings.commit_message.clone(),
            sign_off: settings.sign_off,
            title: settings.follow_up_title.clone(),
            labels: settings.follow_up_labels.clone(),
            reviewers: settings.follow_up_reviewers.clone(),
        }
    }
}

/// Fetches no more than the base branch's last commit. The inner error is a mistake in the settings.
pub fn read(
    remote: &Remote,
    repository: &Path,
    pull_request: &PullRequest,
    folder: &str,
    defaults: Option<&[u8]>,
) -> Result<Result<Settings>> {
    let base = remote.fetch(repository, &pull_request.base_branch, History::Last(1))?;
    let own = file_at(repository, &base, &join(folder, config::FILE_NAME));
    Ok(own.and_then(|own| match defaults {
        Some(defaults) => Settings::parse_over(&own, defaults),
        None => Settings::parse(&own),
    }))
}

fn file_at(repository: &Path, commit: &str, path: &str) -> Result<Vec<u8>> {
    let git = || git::command(repository);
    let entry = git::line(git().args(["ls-tree", "--long", commit, "--", path]))?;
    match entry.split_whitespace().collect::<Vec<_>>()[..] {
        [] => Ok(Vec::new()),
        ["100644" | "100755", _, blob, size, ..] => {
            Config::check_size(size.parse()?)?;
            git::output(git().args(["cat-file", "blob", blob]))
        }
        _ => Err(Problem::misuse(
            format!("{path} on the base branch is not a file"),
            "replace the link or folder with a plain file",
        )
        .into()),
    }
}
