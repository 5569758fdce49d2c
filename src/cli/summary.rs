//! A report as the terminal shows it.

use std::collections::BTreeMap;

use console::style;

use super::output::plain;
use crate::python::syntax;
use crate::report::concern::{Concern, Detail};
use crate::report::offered::{CandidateReport, FullReport, Verdict};
use crate::report::{AddedTest, Finding, Measure, Report, Status, TargetReport, line_ranges};

const MAX_SURVIVORS: usize = 3;
const MAX_SKIPPED: usize = 3;

pub fn render(whole: &FullReport, is_dry_run: bool) -> String {
    let FullReport {
        report,
        candidates,
        details,
        ..
    } = whole;
    let findings = (report.findings.iter()).map(|each| finding(each, &details.of(each)));
    let mut paragraphs = Vec::from_iter(section("Findings", findings));
    paragraphs.extend(targets(&report.targets));
    paragraphs.extend(section("Offered tests", candidates.iter().map(candidate)));
    paragraphs.extend(section(
        "Notes",
        report.notes.iter().map(|note| plain(note)),
    ));
    paragraphs.push(total(report, is_dry_run));
    paragraphs.join("\n\n") + "\n"
}

fn section(title: &str, items: impl Iterator<Item = String>) -> Option<String> {
    let items: String = items.map(|item| format!("\n  {item}")).collect();
    (!items.is_empty()).then(|| format!("{}{items}", style(title).bold()))
}

/// One of high concern comes with its line and its reproducer.
fn finding(finding: &Finding, detail: &Detail) -> String {
    let Finding {
        kind,
        path,
        name,
        message,
    } = finding;
    let mut lines = vec![plain(&format!(
        "{} in {path}::{name}: {message}",
        kind.title()
    ))];
    if detail.concern == Concern::High {
        let line = detail
            .line
            .map_or(String::new(), |line| format!(", at line {line}"));
        let action = match &detail.reproducer_path {
            Some(path) => format!("save this as {} and run pytest", plain(path)),
            None => "run this".to_owned(),
        };
        lines.push(format!(
            "  {}{line}. To see it, {action}:",
            style("High concern").red()
        ));
        let code = detail.reproducer.iter().flat_map(|code| code.lines());
        lines.extend(
            code.filter(|line| !line.is_empty())
                .map(|line| format!("    {}", plain(line))),
        );
    }
    lines.join("\n  ")
}

/// Those that were skipped for one reason share a line, if there are many.
fn targets(all: &[TargetReport]) -> Vec<String> {
    let mut skipped = BTreeMap::<_, usize>::new();
    for reason in all.iter().filter_map(skipped_because) {
        *skipped.entry(reason).or_default() += 1;
    }
    skipped.retain(|_, count| *count > MAX_SKIPPED);
    let is_shown = |own: &&TargetReport| {
        skipped_because(own).is_none_or(|reason| !skipped.contains_key(reason))
    };
    let together =
        |(reason, count): (&&str, _)| format!("{count} functions were skipped: {}", plain(reason));
    let shown = all.iter().filter(is_shown).map(target);
    shown.chain(skipped.iter().map(together)).collect()
}

fn skipped_because(target: &TargetReport) -> Option<&str> {
    (target.reason.as_deref()).filter(|_| target.status == Status::Skipped)
}

fn target(target: &TargetReport) -> String {
    let measures = [
        ("lines", target.lines),
        ("branches", target.branches),
        ("mutants killed", target.mutants),
    ];
    let measured = measures
        .into_iter()
        .filter(|(_, measure)| measure.total > 0);
    let figures = Vec::from_iter(measured.map(
        |(
            name,
            Measure {
                total,
                before,
                after,
            },
        )| format!("{name} {before} → {after} of {total}"),
    ));
    let mut lines = Vec::from_iter((!figures.is_empty()).then(|| figures.join(", ")));
    lines.extend(target.tests.iter().map(step));
    lines.extend(
        target
            .reason
            .iter()
            .map(|reason| format!("no new test: {}", plain(reason))),
    );
    if !target.uncovered_lines.is_empty() {
        lines.push(format!(
            "{} {}",
            style("still uncovered:").yellow(),
            line_ranges(&target.uncovered_lines)
        ));
    }
    let one_line = |code: &str| plain(&syntax::one_line(code));
    for survivor in target.survivors.iter().take(MAX_SURVIVORS) {
        lines.push(format!(
            "survives on line {}: `{}` → `{}`",
            survivor.line,
            one_line(&survivor.original),
            one_line(&survivor.replacement)
        ));
    }
    if target.survivors.len() > MAX_SURVIVORS {
        lines.push(format!(
            "and {} more survivors, which the report lists",
            target.survivors.len() - MAX_SURVIVORS
        ));
    }
    section(
        &plain(&format!("{}::{}", target.path, target.name)),
        lines.into_iter(),
    )
    .unwrap_or_default()
}

fn candidate(candidate: &CandidateReport) -> String {
    let verdict = match candidate.verdict {
        Verdict::Kept => style("kept    ").green(),
        Verdict::NoGain => style("no gain ").dim(),
        Verdict::Failed => style("failed  ").red(),
        Verdict::Flaky => style("flaky   ").yellow(),
        Verdict::Rejected => style("rejected").yellow(),
    };
    let separator = if candidate.name.is_empty() { "" } else { "::" };
    let reason = candidate
        .reason
        .as_ref()
        .map_or(String::new(), |reason| format!(": {reason}"));
    let line = format!("{}{separator}{}{reason}", candidate.path, candidate.name);
    format!("{verdict}  {}", plain(&line.replace('\n', " ")))
}

fn step(test: &AddedTest) -> String {
    let gain = test.gain;
    let gain = format!(
        "+{:<2} lines  +{:<2} branches  +{:<3} mutants",
        gain.lines, gain.branches, gain.mutants
    );
    format!(
        "{}. {}  {}",
        test.step,
        style(gain).green(),
        plain(&test.name)
    )
}

fn total(report: &Report, is_dry_run: bool) -> String {
    if report.targets.is_empty() {
        return "No Python function has changed.".into();
    }
    let (lines, branches) = (
        report.total(|target| target.lines),
        report.total(|target| target.branches),
    );
    // Rounded down, so that 100% means all.
    let change = |measure: Measure| {
        format!(
            "{}% → {}%",
            measure.percent_before().floor(),
            measure.percent_after().floor()
        )
    };
    let files = plain(&Vec::from_iter(report.files.iter().map(|file| &*file.path)).join(", "));
    let verb = if is_dry_run { "Would write" } else { "Wrote" };
    let written = match report.test_count() {
        0 => "No new tests".into(),
        1 => format!("{verb} 1 test to {files}"),
        count => format!("{verb} {count} tests to {files}"),
    };
    if lines.total == 0 {
        return format!("{written}.");
    }
    format!(
        "{written}.\nCoverage of these functions: lines {}, branches {}.",
        change(lines),
        change(branches)
    )
}
