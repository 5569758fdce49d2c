//! The comment on a result: what may be broken, what was added and what to do. All else is folded.

use std::ops::RangeInclusive;

use super::findings::Findings;
use super::markdown::{self, cell, code, count, line, link, list, paragraphs, prose, short};
use super::publication::{Detailed, FollowUp};
use super::vet;
use crate::forge::{Dialect, Forge, PullRequest};
use crate::report::concern::Details;
use crate::report::{Measure, Originals, Report, Status, TargetReport, line_range, line_runs};

const MAX_LINKS_PER_FUNCTION: usize = 12;
/// A longer table is folded.
const MAX_OPEN_ROWS: usize = 5;
/// For a fold's tags and title.
const FOLD_BYTES: usize = 200;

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

    /// The numbers of `lines`, as a link where that is safe.
    fn lines(&self, path: &str, lines: RangeInclusive<u32>) -> String {
        let label = line_range(&lines);
        // Any other path could lead the link somewhere else.
        match vet::is_plain_path(path) && !self.repository_url.is_empty() {
            true => link(
                &label,
                &self
                    .dialect
                    .lines_url(self.repository_url, self.head, path, lines),
            ),
            false => label,
        }
    }
}

/// Which commands a reader can give.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Commands {
    None,
    AllButApply,
    All,
}

pub struct View<'a> {
    /// Files that have their content become a patch, which is shown whole or not at all.
    pub report: &'a Report,
    pub details: &'a Details,
    pub originals: &'a Originals,
    pub place: &'a Place<'a>,
    pub follow_up: &'a FollowUp,
    /// The forge's reason for refusing our push.
    pub refusal: Option<&'a str>,
    pub commands: Commands,
}

pub fn comment(view: &View<'_>, max_bytes: usize) -> String {
    let View { report, place, .. } = view;
    let findings = Findings::of(report, view.details);
    let mut parts = vec![format!(
        "### TestDecision: {}",
        headline(report, findings.high)
    )];
    let closing = paragraphs([gain(report, place.head), next_step(view)]);
    let has_room = |parts: &[String], more: usize| {
        max_bytes.checked_sub(parts.iter().map(|part| part.len() + 2).sum::<usize>() + more)
    };
    for finding in findings.in_full(|path, line| place.lines(path, line..=line)) {
        if has_room(&parts, finding.len() + closing.len() + 4).is_some() {
            parts.push(finding);
        }
    }
    parts.push(closing);

    let rows = report
        .targets
        .iter()
        .filter(|target| was_measured(target))
        .count();
    let (others, reasons) = (findings.others(), Vec::from_iter(reasons(report)));
    let mut folds = Vec::new();
    match rows <= MAX_OPEN_ROWS {
        true => parts.push(table(report)),
        false => folds.push((format!("Coverage of the {rows} functions"), table(report))),
    }
    let of_findings = if findings.high > 0 {
        "more finding"
    } else {
        "finding"
    };
    folds.extend([
        (
            count(others.len(), of_findings),
            list("", others.into_iter()),
        ),
        (
            "Lines that are still uncovered".into(),
            list("", uncovered(report, place)),
        ),
        (
            format!("{} with no new test", count(reasons.len(), "function")),
            list("", reasons.into_iter()),
        ),
        (
            count(report.notes.len(), "note"),
            list("", report.notes.iter().map(|note| line(note))),
        ),
    ]);
    folds.retain(|(_, content)| !content.is_empty());

    let reserved = 2 * FOLD_BYTES * folds.len();
    let patch = patch(view, has_room(&parts, reserved).unwrap_or(0));
    let mut room = has_room(&parts, patch.len()).unwrap_or(0);
    // Each fold is cut by itself, since one that is left open would swallow what follows.
    for (index, (title, content)) in folds.iter().enumerate() {
        let share = room / (folds.len() - index);
        let fold = markdown::folded(
            title,
            &markdown::fit(content, share.saturating_sub(FOLD_BYTES)),
        );
        room = room.saturating_sub(fold.len() + 2);
        parts.push(fold);
    }
    paragraphs(parts.into_iter().chain([patch]))
}

fn patch(view: &View<'_>, max_bytes: usize) -> String {
    let patch = view.report.patch_over(view.originals);
    let diff = markdown::fenced("diff", patch.strip_suffix('\n').unwrap_or(&patch));
    match markdown::folded("The tests, as a patch for <code>git apply</code>", &diff) {
        _ if patch.is_empty() => patch,
        fold if fold.len() <= max_bytes => fold,
        _ => "The tests are too long to show here. Run `testdecision extend` in a checkout to see them.".into(),
    }
}

/// For a CI job's own page, or its log.
pub fn summary(report: &Report, place: &Place<'_>, follow_up: &FollowUp) -> String {
    let (report, details) = (report.clone(), Details::default());
    detailed_summary(&Detailed { report, details }, place, follow_up)
}

pub(crate) fn detailed_summary(
    result: &Detailed,
    place: &Place<'_>,
    follow_up: &FollowUp,
) -> String {
    // GitHub shows no more than 1 MiB of a step's summary.
    const MAX_BYTES: usize = 1_000_000;
    let view = View {
        report: &result.report,
        details: &result.details,
        originals: &Originals::new(),
        place,
        follow_up,
        refusal: None,
        commands: Commands::None,
    };
    match result.report.targets.is_empty() {
        true => no_change(place.head),
        false => markdown::fit(&comment(&view, MAX_BYTES), MAX_BYTES),
    }
}

pub fn no_change(head: &str) -> String {
    format!(
        "### TestDecision\n\nAs of {}, this pull request changes no Python function.",
        short(head)
    )
}

pub fn reference(dialect: &Dialect, number: u64) -> String {
    format!("{}{number}", dialect.sigil)
}

fn headline(report: &Report, high_findings: usize) -> String {
    let tests = match report.test_count() {
        0 => "no new tests".to_owned(),
        tests => count(tests, "new test"),
    };
    match high_findings {
        0 => tests,
        high => format!("⚠️ {}, {tests}", count(high, "possible bug")),
    }
}

pub fn coverage(report: &Report) -> String {
    let lines = report.total(|target| target.lines);
    let (before, after) = (percent(lines, lines.before), percent(lines, lines.after));
    if !report.targets.iter().any(was_measured) {
        "no changed function could be measured".to_owned()
    } else if lines.before == lines.after {
        format!("line coverage stays at {before}%")
    } else {
        format!("line coverage {before}% → {after}%")
    }
}

/// Rounds down, so that 100% means every line.
fn percent(measure: Measure, count: u32) -> i32 {
    measure.percent(count).floor().min(100.0) as i32
}

fn gain(report: &Report, head: &str) -> String {
    let functions = count(report.targets.len(), "changed function");
    format!(
        "In {functions}, as of {}: **{}**.",
        short(head),
        coverage(report)
    )
}

fn next_step(view: &View<'_>) -> String {
    let number = |number: &u64| reference(view.place.dialect, *number);
    let take = match view.commands {
        Commands::All => "Comment `/testdecision apply` to commit the tests.",
        _ => "Take the tests from the patch below.",
    };
    let has_patch = view
        .report
        .files
        .iter()
        .any(|file| !file.content.is_empty());
    let step = match view.follow_up {
        FollowUp::Unneeded => return String::new(),
        FollowUp::NotAsked if !has_patch => return String::new(),
        FollowUp::NotAsked => take.into(),
        FollowUp::Open { number: open, .. } => format!("Review and merge {}, which holds the tests.", number(open)),
        FollowUp::Merged if view.commands == Commands::None => "Review the tests, which are in this pull request now.".into(),
        FollowUp::Merged => "Review the tests, which are in this pull request now. `/testdecision drop NAME` takes one out.".into(),
        FollowUp::Declined { number: closed } if has_patch => format!("{take} Nothing was pushed, because {} was closed.", number(closed)),
        FollowUp::Declined { number: closed } => format!(
            "Nothing was pushed, because {} was closed. Reopen it to get tests on the next push.",
            number(closed)
        ),
        FollowUp::TakenOver { branch } => format!(
            "{take} Nothing was pushed, because someone has committed to {}. Merge it to get a follow-up again.",
            code(branch)
        ),
        FollowUp::NotOpened { branch } => format!(
            "{take} They are on the branch {}, but TestDecision may not open a pull request. On GitHub, turn on \
             \"Allow GitHub Actions to create and approve pull requests\" under Settings → Actions → General.",
            code(branch)
        ),
        FollowUp::NotPushed => {
            let reason = view.refusal.map(|reason| format!(": {}", prose(reason)));
            format!("{take} TestDecision may not push{}.", reason.unwrap_or_default())
        }
        FollowUp::Fork => format!("{take} TestDecision cannot push to a fork."),
    };
    format!("**Next:** {step}")
}

pub fn table(report: &Report) -> String {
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
            let runs = line_runs(lines).enumerate().map(|(index, run)| {
                match index < MAX_LINKS_PER_FUNCTION {
                    true => place.lines(&target.path, run),
                    false => line_range(&run),
                }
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
