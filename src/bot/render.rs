//! The words that we post. What matters most comes first, because a long text loses its end.

use super::follow_up::FollowUp;
use super::markdown::{self, cell, code, prose};
use crate::error::Problem;
use crate::forge::{Description, Forge};
use crate::report::{FindingKind, Measure, Report, Status, TargetReport, TestFile, line_ranges};

pub fn comment(report: &Report, head: &str, follow_up: &FollowUp) -> String {
    let summary = format!("{} {}", summary(report, head), whereabouts(follow_up));
    paragraphs([
        format!("### TestDecision: {}", headline(report)),
        summary.trim_end().to_owned(),
        list("Findings", findings(report)),
        table(report),
        list("Still uncovered", uncovered(report)),
        list("No tests added", reasons(report)),
        list("Notes", report.notes.iter().map(|note| note_line(note))),
    ])
}

/// For a job that may not write to the pull request: the comment, with the tests as a patch.
pub fn with_patch(report: &Report, head: &str) -> String {
    let addition = |file: &TestFile| {
        let diff = similar::TextDiff::from_lines("", file.content.as_str());
        diff.unified_diff()
            .header("/dev/null", &format!("b/{}", file.path))
            .to_string()
    };
    let patch = String::from_iter(report.files.iter().map(addition));
    let offer = format!(
        "To add the tests, give this to `git apply`:\n\n{}",
        markdown::fenced("diff", patch.trim_end())
    );
    paragraphs([
        comment(report, head, &FollowUp::Unneeded),
        if patch.is_empty() { patch } else { offer },
    ])
}

pub fn no_change(head: &str) -> String {
    format!(
        "### TestDecision\n\nAs of {}, this pull request changes no Python function.",
        short(head)
    )
}

pub fn failure(head: &str, error: &anyhow::Error) -> String {
    let next_step = Problem::within(error).map_or(
        "push again to retry; if it fails again, the server's log has the details",
        |problem| &problem.hint,
    );
    paragraphs([
        format!("### TestDecision could not finish on {}", short(head)),
        markdown::block(&format!("{error:#}")),
        format!("**Next step:** {}", prose(next_step)),
    ])
}

pub fn follow_up(report: &Report, parent: u64, head: &str, forge: &dyn Forge) -> Description {
    let body = paragraphs([
        format!(
            "Tests for the functions that #{parent} changes, as of {}: {}. Merging this adds them \
             to that pull request.",
            short(head),
            headline(report)
        ),
        "The assertions record what the code does now, so check that it is also what it should do. \
         This branch is rewritten on each push to that pull request, until you commit to it. Close \
         this to get no more tests there."
            .to_owned(),
        forge.ci_advice().unwrap_or_default().to_owned(),
        table(report),
        list("Files", report.files.iter().map(|file| code(&file.path))),
    ]);
    Description {
        title: format!("Add {} for #{parent}", count(report.test_count(), "test")),
        body: markdown::fit(&body, forge.max_text_bytes()),
    }
}

fn headline(report: &Report) -> String {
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

fn summary(report: &Report, head: &str) -> String {
    let tests = match report.test_count() {
        0 => "No new tests".to_owned(),
        tests => count(tests, "new test"),
    };
    let functions = count(report.targets.len(), "changed function");
    format!("{tests} for {functions}, as of {}.", short(head))
}

fn whereabouts(follow_up: &FollowUp) -> String {
    match follow_up {
        FollowUp::Unneeded => String::new(),
        FollowUp::Open { number, .. } => format!("Review and merge #{number} to take the gain."),
        FollowUp::Declined { number } => format!(
            "Nothing was pushed, because #{number} was closed. Reopen it to get tests on the next push."
        ),
        FollowUp::TakenOver { branch } => format!(
            "Nothing was pushed, because someone has committed to {}. Merge it to get tests again.",
            code(branch)
        ),
    }
}

fn findings(report: &Report) -> impl Iterator<Item = String> {
    report.findings.iter().map(|finding| {
        let kind = match finding.kind {
            FindingKind::BehaviourChange => "Behaviour changed",
            FindingKind::Crash => "Crash",
            FindingKind::DocstringMismatch => "Docstring disagrees",
        };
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
                cell(&place(target)),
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

fn uncovered(report: &Report) -> impl Iterator<Item = String> {
    let targets = report.targets.iter();
    targets
        .filter(|target| !target.uncovered_lines.is_empty())
        .map(|target| {
            let lines = &target.uncovered_lines;
            let noun = if lines.len() == 1 { "line" } else { "lines" };
            let ranges = prose(&line_ranges(lines));
            format!("{}: {noun} {ranges}", code(&place(target)))
        })
}

fn reasons(report: &Report) -> impl Iterator<Item = String> {
    report.targets.iter().filter_map(|target| {
        let reason = match target.status {
            Status::Extended | Status::Covered => return None,
            Status::NoGain | Status::Skipped => target.reason.as_deref().unwrap_or("skipped"),
        };
        Some(format!("{}: {}", code(&place(target)), prose(reason)))
    })
}

/// The zero-width space keeps a note that starts like a list, a rule or a command from being one.
fn note_line(note: &str) -> String {
    format!("\u{200b}{}", prose(note))
}

fn was_measured(target: &TargetReport) -> bool {
    target.lines.total > 0
}

fn place(target: &TargetReport) -> String {
    format!("{}::{}", target.path, target.name)
}

fn change(measure: Measure) -> String {
    let Measure {
        total,
        before,
        after,
    } = measure;
    if total == 0 {
        "–".to_owned()
    } else if before == after {
        format!("{after} of {total}")
    } else {
        format!("{before} → **{after}** of {total}")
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
