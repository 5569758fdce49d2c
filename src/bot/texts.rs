//! The words that we post, other than a result: replies, notices, commit messages and the follow-up.

use super::command::{MAX_STEPS, Mistake};
use super::markdown::{self, code, count, line, list, paragraphs, prose, short};
use super::render::{self, reference};
use super::rules::Rules;
use crate::forge::{Description, Dialect, Forge, PullRequest, State};
use crate::report::Report;

pub const STOPPED: &str = "**Stopped.** TestDecision leaves this pull request alone until someone comments `/testdecision extend`.";
pub const NOTHING_MORE: &str =
    "The last `/testdecision extend` found no further test that adds anything.";
pub const CLOSED: &str = "The pull request is closed, so there is nothing to do.";
pub const PUSHED_SINCE: &str = "The fork was pushed to after this command, so nothing was run. Look at the new commits, then comment `/testdecision extend` again.";
pub const CANNOT_APPLY_TO_FORK: &str =
    "TestDecision cannot push to a fork. Save the patch from its comment, and run `git apply`.";
pub const PATCH_IS_OLD: &str = "The pull request has been pushed to since that patch was made, so nothing was committed. When the comment shows the new commit, comment `/testdecision apply` again.";
pub const NO_PATCH: &str = "There is no patch to commit. If the tests are in a follow-up, merge that. To get tests, comment `/testdecision extend`.";
pub const NOT_PUSHED: &str = "TestDecision may not push to this branch. Save the patch from its comment, and run `git apply`.";
const MAX_NAMES: usize = 20;

pub fn failure(head: &str, cause: &str, hint: &str, takes_commands: bool) -> String {
    let again = takes_commands.then_some("A push or `/testdecision extend` starts a new run.");
    // The first line says what failed, and a log may follow.
    let (first, log) = cause.trim().split_once('\n').unwrap_or((cause, ""));
    paragraphs([
        format!("### TestDecision could not finish on {}", short(head)),
        format!("**Cause:** {}", prose(first)),
        format!("**Next step:** {}", prose(hint)),
        again.unwrap_or_default().to_owned(),
        match log.trim().is_empty() {
            true => String::new(),
            false => markdown::folded("Output", &markdown::block(log)),
        },
    ])
}

pub fn help(mistake: Option<&Mistake>) -> String {
    let mistake = mistake.map(|mistake| line(&mistake.to_string()));
    let commands = format!(
        "| Command | Effect |\n|:--|:--|\n\
         | `/testdecision extend` | Adds more tests for the changed functions |\n\
         | `/testdecision extend PATH` or `PATH::FUNCTION` | The same for one Python file, class or function, changed or not |\n\
         | `/testdecision extend --steps N` | Adds up to N tests for each function, at most {MAX_STEPS} |\n\
         | `/testdecision apply` | Commits the comment's patch to this pull request |\n\
         | `/testdecision drop NAME` | Takes that test out, and does not offer it here again |\n\
         | `/testdecision stop` | Cancels the run, and starts none here until the next `extend` |\n\
         | `/testdecision help` | Shows this table |"
    );
    let rule = "A command starts a line of a new comment, and needs write access.";
    paragraphs([mistake.unwrap_or_default(), commands, rule.to_owned()])
}

fn names<'a>(all: impl Iterator<Item = &'a str>) -> String {
    let all = Vec::from_iter(all);
    let shown = Vec::from_iter(all.iter().take(MAX_NAMES).map(|name| code(name))).join(", ");
    match all.len().saturating_sub(MAX_NAMES) {
        0 => shown,
        more => format!("{shown} and {more} more"),
    }
}

pub fn no_such_test<'a>(name: Option<&str>, offered: impl Iterator<Item = &'a str>) -> String {
    let lead = match name {
        Some(name) => format!(
            "No test here is called {}, so nothing was dropped.",
            code(name)
        ),
        None => "Name the tests to drop, as in `/testdecision drop test_total`.".to_owned(),
    };
    match names(offered) {
        none if none.is_empty() => lead,
        offered => format!("{lead} These were offered: {offered}."),
    }
}

pub fn dropped<'a>(
    tests: impl Iterator<Item = &'a str>,
    is_left_in: bool,
    is_stopped: bool,
) -> String {
    let left_in =
        is_left_in.then_some(" TestDecision may not push, so please delete them from the branch.");
    paragraphs([
        if is_stopped { STOPPED } else { "" }.to_owned(),
        format!(
            "Dropped, and not offered here again: {}.{}",
            names(tests),
            left_in.unwrap_or_default()
        ),
    ])
}

pub fn moved_to(dialect: &Dialect, number: u64) -> String {
    format!(
        "The follow-up was closed when this branch was deleted. Its tests are now in {}.",
        reference(dialect, number)
    )
}

/// The count is not known once the comment has been deleted.
fn tests(number: usize) -> String {
    if number == 0 {
        "tests".into()
    } else {
        count(number, "test")
    }
}

/// The default links to nothing, or each rewrite of the branch would show on the parent's timeline.
pub fn commit_message(added: usize, parent: &PullRequest, rules: &Rules) -> String {
    match &rules.commit_message {
        Some(template) => template.fill(&tests(added), parent.number, &parent.head_branch),
        None => format!("Add {} for pull request {}", tests(added), parent.number),
    }
}

/// With the template's prefix, such as `test: `, which a check of messages may ask for.
pub fn removal_message(removed: usize, parent: &PullRequest, rules: &Rules) -> String {
    let usual = commit_message(removed, parent, rules);
    match usual
        .lines()
        .next()
        .and_then(|subject| subject.split_once(": "))
    {
        Some((prefix, _)) => format!("{prefix}: drop {}", tests(removed)),
        None => format!("Drop {}", tests(removed)),
    }
}

pub fn follow_up(
    report: &Report,
    head: &str,
    forge: &dyn Forge,
    parent: &PullRequest,
    rules: &Rules,
) -> Description {
    let (number, added) = (
        reference(forge.dialect(), parent.number),
        tests(report.test_count()),
    );
    let mut parts = vec![format!(
        "Tests for the functions that {number} changes, as of {}: {}.",
        short(head),
        render::coverage(report)
    )];
    parts.push(
        "The assertions record what the code does now, so check that it is also what it should do."
            .into(),
    );
    if parent.state == State::Open {
        let commands = forge.extras().takes_commands().then_some(
            "Comment `/testdecision drop NAME` to refuse one test, or `/testdecision extend` for more.",
        );
        let choices = [
            "Merge this to add the tests to that pull request, or close it to get none.",
            "Edit or delete tests here as you like. Until you do, each push to that pull request rewrites this branch.",
        ];
        let choices = choices.into_iter().chain(commands).chain(forge.ci_advice());
        parts.push(list("", choices.map(str::to_owned)));
    }
    parts.push(render::table(report));
    parts.push(list(
        "Files",
        report.files.iter().map(|file| code(&file.path)),
    ));
    let title = match &rules.title {
        Some(template) => template.fill(&added, parent.number, &parent.head_branch),
        None => format!("Add {added} for {number}"),
    };
    Description {
        // GitLab and Gitea take 255 characters.
        title: title
            .lines()
            .next()
            .unwrap_or_default()
            .chars()
            .take(250)
            .collect(),
        body: markdown::fit(&paragraphs(parts), forge.dialect().max_text_bytes),
    }
}
