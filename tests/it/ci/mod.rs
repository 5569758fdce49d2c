//! `testdecision ci`, the Action and the GitLab template, with real runs against the fakes.

mod action;
mod github;
mod gitlab;
mod merge_gate;
mod tls;
mod workflows;

use std::path::Path;

use testdecision::forge::Kind;

use crate::bot::end_to_end::commit_shop;
use crate::fake_forge::FakeForge;
use crate::tools::ours;

const ACTIONS: &str = "github-actions[bot]";
/// It would leave a file named `canary` if a shell took it as words.
const AWKWARD: &str = "$(touch${IFS}canary)`touch${IFS}canary`;'\"";

/// With pull request 1 from the branch [`AWKWARD`].
fn shop(kind: Kind) -> FakeForge {
    let forge = FakeForge::start(kind);
    commit_shop(&forge.repository);
    forge
        .repository
        .git(&["branch", "--move", "feature", AWKWARD]);
    forge.open_pull(AWKWARD);
    forge.state().pull_mut(1).title = format!("{AWKWARD}\n::error::title ##[error]title");
    forge
}

/// A workflow's token is refused when it asks who it is, which is how we find out.
fn take_expected_refusals(github: &FakeForge) -> Vec<String> {
    let mut refusals = github.take_refusals();
    refusals.retain(|refusal| !refusal.contains("/user: 403"));
    refusals
}

fn assert_no_canary(folder: &Path) {
    let mut files = ignore::WalkBuilder::new(folder)
        .standard_filters(false)
        .build()
        .flatten();
    assert!(files.all(|entry| entry.file_name() != "canary"));
}
