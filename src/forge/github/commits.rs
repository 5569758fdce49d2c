//! Commits that GitHub makes for us. It signs those of a bot, if the request names no author.

use anyhow::Result;
use http::Method;
use serde::Deserialize;
use serde_json::json;

use super::rest::Rest;
use crate::forge::extras::{Author, FileChange, NewCommit};

#[derive(Deserialize)]
struct Tree {
    sha: String,
}

#[derive(Deserialize)]
struct Commit {
    sha: String,
    author: Author,
}

pub fn create(rest: &Rest, commit: &NewCommit<'_>) -> Result<String> {
    let entry = |change: &FileChange| {
        let mut entry = json!({"path": change.path, "mode": change.mode, "type": "blob"});
        match &change.content {
            Some(content) => entry["content"] = json!(content),
            None => entry["sha"] = json!(null),
        }
        entry
    };
    let entries = Vec::from_iter(commit.changes.iter().map(entry));
    let tree = json!({"base_tree": commit.parents_tree, "tree": entries});
    let tree: Tree = rest
        .client
        .send(Method::POST, &rest.path("git/trees"), &tree)?;
    let with_message = |message: &str| {
        let fields = json!({"message": message, "tree": tree.sha, "parents": [commit.parent]});
        rest.client
            .send::<Commit>(Method::POST, &rest.path("git/commits"), &fields)
    };
    let plain = with_message(commit.message)?;
    // A sign-off must name the author exactly, and only a first commit shows whom GitHub puts there.
    match commit.is_signed_off {
        true => Ok(with_message(&plain.author.sign_off(commit.message))?.sha),
        false => Ok(plain.sha),
    }
}
