//! The words that we post. What matters most comes first, because a long text loses its end.

use super::command::{MAX_STEPS, Mistake};
use super::markdown::{self, cell, code, link, prose};
use super::publication::FollowUp;
use super::vet;
use crate::forge::{Description, Dialect, Forge, PullRequest};
use crate::report::{Measure, Originals, Report, Status, TargetReport, line_range, line_runs};

pub const STOPPED: &str = "**Stopped.** TestDecision leaves this pull request alone until someone comments `/testdecision extend`.";
pub const NOTHING_MORE: &str =
    "The last `/testdecision extend` found no further test that adds anything.";
pub const CLOSED: &str = "The pull request is closed, so there is nothing to do.";
pub const PUSHED_SINCE: &str = "The fork was pushed to after this command, so nothing was run. Look at the new commits, then comment `/testdecision extend` again.";
const MAX_LINKS_PER_FUNCTION: usize = 12;

/// What a text is about, and where it will be shown.
pub struct Place<'a> {
    pub dialect: &'a Dialect,
    pub repository_url: &'a str,
    pub head: &'a str,
}

impl<'a> Place<'a> {
    pub fn of(forge: &dyn Forge, pull_request: &'a PullRequest, head: &'a str) -> Self {
        Self {
            dialect: forge.dialect(),
            repository_url: pull_request.repository_url(),
            head,
        }
    }
}

/// Files that have their content become a patch, which is shown whole or not at all.
pub fn comment(
    report: &Report,
    place: &Place<'_>,
    follow_up: &FollowUp,
    max_bytes: usize,
) -> String {
    comment_over(report, &Originals::new(), place, follow_up, max_bytes)
}

/// As [`comment`], where some of the files exist already.
pub(super) fn comment_over(
    report: &Report,
    originals: &Originals,
    place: &Place<'_>,
    follow_up: &FollowUp,
    max_bytes: usize,
) -> String {
    let lead = format!(
        "{} {}",
        counts(report, place.head),
        delivery_sentence(follow_up, place.dialect)
    );
    let text = paragraphs([
        format!("### TestDecision: {}", headline(report)),
        lead.trim_end().to_owned(),
        list("Findings", findings(report)),
        table(report),
        list("Still uncovered", uncovered(report, place)),
        list("No tests added", reasons(report)),
        list("Notes", report.notes.iter().map(|note| note_line(note))),
    ]);
    let patch = match report.patch_over(originals) {
        patch if patch.is_empty() => return text,
        patch => format!(
            "<details><summary>The tests, as a patch for <code>git apply</code></summary>\n\n{}\n\n</details>",
            markdown::fenced("diff", patch.strip_suffix('\n').unwrap_or(&patch))
        ),
    };
    let patch = match patch.len() <= max_bytes / 4 * 3 {
        true => patch,
        false => "The tests are too long to show here. Ask for one file with `/testdecision extend PATH`, or run `testdecision extend` in a checkout.".to_owned(),
    };
    paragraphs([markdown::fit(&text, max_bytes - patch.len() - 2), patch])
}

/// For a CI job's own page, or its log.
pub fn summary(report: &Report, place: &Place<'_>, follow_up: &FollowUp) -> String {
    // GitHub shows no more than 1 MiB of a step's summary.
    const MAX_BYTES: usize = 1_000_000;
    match report.targets.is_empty() {
        true => no_change(place.head),
        false => markdown::fit(&comment(report, place, follow_up, MAX_BYTES), MAX_BYTES),
    }
}

pub fn no_change(head: &str) -> String {
    format!(
        "### TestDecision\n\nAs of {}, this pull request changes no Python function.",
        short(head)
    )
}

pub fn failure(head: &str, cause: &str, hint: &str) -> String {
    paragraphs([
        format!("### TestDecision could not finish on {}", short(head)),
        markdown::block(cause),
        format!("**Next step:** {}", prose(hint)),
    ])
}

pub fn help(mistake: Option<&Mistake>) -> String {
    let mistake = mistake.map(|mistake| note_line(&mistake.to_string()));
    let commands = format!(
        "| Command | Effect |\n|:--|:--|\n\
         | `/testdecision extend` | Adds more tests for the changed functions |\n\
         | `/testdecision extend PATH` or `PATH::FUNCTION` | The same for one Python file, class or function, changed or not |\n\
         | `/testdecision extend --steps N` | Adds up to N tests for each function, at most {MAX_STEPS} |\n\
         | `/testdecision stop` | Cancels the run, and starts none here until the next `extend` |\n\
         | `/testdecision help` | Shows this table |"
    );
    let rule = "A command starts a line of a new comment, and needs write access.";
    paragraphs([mistake.unwrap_or_default(), commands, rule.to_owned()])
}

/// It links to nothing, or each rewrite of the branch would show on the parent's timeline.
pub fn commit_title(tests: usize, parent: u64) -> String {
    format!("Add {} for pull request {parent}", count(tests, "test"))
}

pub fn follow_up(
    report: &Report,
    head: &str,
    forge: &dyn Forge,
    parent: &PullRequest,
) -> Description {
    let body = paragraphs([
        format!(
            "Tests for the functions that {} changes, as of {}: {}. Merging this adds them to that \
             pull request.",
            reference(forge.dialect(), parent.number),
            short(head),
            headline(report)
        ),
        "The assertions record what the code does now, so check that it is also what it should do. \
         This branch is rewritten on each push to that pull request, until you commit to it. Comment \
         `/testdecision extend` for more tests, or close this to get none."
            .to_owned(),
        forge.ci_advice().unwrap_or_default().to_owned(),
        table(report),
        list("Files", report.files.iter().map(|file| code(&file.path))),
    ]);
    Description {
        title: format!(
            "Add {} for {}",
            count(report.test_count(), "test"),
            reference(forge.dialect(), parent.number)
        ),
        body: markdown::fit(&body, forge.dialect().max_text_bytes),
    }
}

pub fn reference(dialect: &Dialect, number: u64) -> String {
    format!("{}{number}", dialect.sigil)
}

pub fn headline(report: &Report) -> String {
    let lines = report.total(|target| target.lines);
    let (before, after) = (percent(lines, lines.before), percent(lines, lines.after));
    if !report.targets.iter().any(was_measured) {
        "no changed function could be measured".to_owned()
    } else if lines.before == lines.after {
        format!("line coverage stays at {before}%")
    } else {
        let delta = after - before;
        format!("line coverage {before}% → {after}% ({delta:+} points)")
    }
}

/// Rounds down, so that 100% means every line.
fn percent(measure: Measure, count: u32) -> i32 {
    measure.percent(count).floor().min(100.0) as i32
}

fn counts(report: &Report, head: &str) -> String {
    let tests = match report.test_count() {
        0 => "No new tests".to_owned(),
        tests => count(tests, "new test"),
    };
    let functions = count(report.targets.len(), "changed function");
    format!("{tests} for {functions}, as of {}.", short(head))
}

fn delivery_sentence(follow_up: &FollowUp, dialect: &Dialect) -> String {
    match follow_up {
        FollowUp::Unneeded | FollowUp::NotAsked => String::new(),
        FollowUp::Open { number, .. } => {
            format!(
                "Review and merge {} to take the gain.",
                reference(dialect, *number)
            )
        }
        FollowUp::Merged => "They are merged. Comment `/testdecision extend` for more.".into(),
        FollowUp::Declined { number } => format!(
            "Nothing was pushed, because {} was closed. Reopen it to get tests on the next push.",
            reference(dialect, *number)
        ),
        FollowUp::TakenOver { branch } => format!(
            "Nothing was pushed, because someone has committed to {}. Merge it to get tests again.",
            code(branch)
        ),
        FollowUp::NotOpened { branch } => format!(
            "They are on the branch {}, but TestDecision may not open a pull request. On GitHub, turn on \
             \"Allow GitHub Actions to create and approve pull requests\" under Settings → Actions → General.",
            code(branch)
        ),
        FollowUp::NotPushed => {
            "TestDecision may not push to this repository, so the tests are below.".into()
        }
        FollowUp::Fork => "TestDecision cannot push to a fork, so the tests are below.".into(),
    }
}

fn findings(report: &Report) -> impl Iterator<Item = String> {
    report.findings.iter().map(|finding| {
        let kind = finding.kind.title();
        let place = code(&format!("{}::{}", finding.path, finding.name));
        format!("**{kind}** in {place}: {}", prose(&finding.message))
    })
}

fn table(report: &Report) -> String {
    let measured = report.targets.iter().filter(|target| was_measured(target));
    let rows: Vec<String> = measured
        .map(|target| {
            format!(
                "| {} | {} | {} | {} | {} |",
                cell(&address(target)),
                target.tests.len(),
                change(target.lines),
                change(target.branches),
                change(target.mutants)
            )
        })
        .collect();
    if rows.is_empty() {
        return String::new();
    }
    format!(
        "| Function | New tests | Lines | Branches | Mutants killed |\n|:--|--:|--:|--:|--:|\n{}",
        rows.join("\n")
    )
}

fn uncovered(report: &Report, place: &Place<'_>) -> impl Iterator<Item = String> {
    let targets = report.targets.iter();
    targets
        .filter(|target| !target.uncovered_lines.is_empty())
        .map(|target| {
            let lines = &target.uncovered_lines;
            let noun = if lines.len() == 1 { "line" } else { "lines" };
            // Any other path could lead the link somewhere else.
            let is_linked = vet::is_plain_path(&target.path) && !place.repository_url.is_empty();
            let runs = line_runs(lines)
                .enumerate()
                .map(|(index, run)| match line_range(&run) {
                    label if is_linked && index < MAX_LINKS_PER_FUNCTION => link(
                        &label,
                        &place.dialect.lines_url(
                            place.repository_url,
                            place.head,
                            &target.path,
                            run,
                        ),
                    ),
                    label => label,
                });
            format!(
                "{}: {noun} {}",
                code(&address(target)),
                Vec::from_iter(runs).join(", ")
            )
        })
}

fn reasons(report: &Report) -> impl Iterator<Item = String> {
    report.targets.iter().filter_map(|target| {
        let reason = match target.status {
            Status::Extended | Status::Covered => return None,
            Status::NoGain | Status::Skipped => target.reason.as_deref().unwrap_or("skipped"),
        };
        Some(format!("{}: {}", code(&address(target)), prose(reason)))
    })
}

/// The zero-width space keeps a note that starts like a list, a rule or a command from being one.
fn note_line(note: &str) -> String {
    format!("\u{200b}{}", prose(note))
}

fn was_measured(target: &TargetReport) -> bool {
    target.lines.total > 0
}

fn address(target: &TargetReport) -> String {
    format!("{}::{}", target.path, target.name)
}

/// With spaces that do not break, since a narrow column would wrap in the middle of a figure.
fn change(measure: Measure) -> String {
    let Measure {
        total,
        before,
        after,
    } = measure;
    if total == 0 {
        "–".to_owned()
    } else if before == after {
        format!("{after}\u{a0}of\u{a0}{total}")
    } else {
        format!("{before}\u{a0}→\u{a0}**{after}**\u{a0}of\u{a0}{total}")
    }
}

fn short(commit: &str) -> String {
    code(commit.get(..7).unwrap_or(commit))
}

fn count(number: usize, noun: &str) -> String {
    let plural = if number == 1 { "" } else { "s" };
    format!("{number} {noun}{plural}")
}

fn list(title: &str, items: impl Iterator<Item = String>) -> String {
    let items: String = items.map(|item| format!("\n- {item}")).collect();
    if items.is_empty() {
        items
    } else {
        format!("#### {title}\n{items}")
    }
}

fn paragraphs(parts: impl IntoIterator<Item = String>) -> String {
    let parts: Vec<String> = parts.into_iter().filter(|part| !part.is_empty()).collect();
    parts.join("\n\n")
}
