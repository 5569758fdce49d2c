//! A job of GitHub Actions: its event, and the files and commands through which it answers.

use std::cmp::Reverse;
use std::io::Write;
use std::ops::RangeInclusive;

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

use super::variables::{required, variable};
use super::{Assignment, Ending, Mode};
use crate::bot::{Background, Job, Request, Task, retry};
use crate::error::Problem;
use crate::forge::github::{self, GitHub, webhook};
use crate::forge::{Event, Forge, Happening, Kind, Repository, State};
use crate::report::concern::{Concern, Details};
use crate::report::{Report, TargetReport, line_runs};

/// The runner keeps no more warnings from one step.
const MAX_ANNOTATIONS: usize = 10;

pub(super) fn run(mut assignment: Assignment<'_>) -> Result<Ending> {
    let (name, path) = (
        required("GITHUB_EVENT_NAME")?,
        required("GITHUB_EVENT_PATH")?,
    );
    if name == "merge_group" {
        // A required check must pass there too, or the queue would wait for it.
        return Ok(Ending::nothing("a merge queue needs no new tests"));
    }
    let bytes = std::fs::read(&path).with_context(|| format!("cannot read the event in {path}"))?;
    let payload: Value = serde_json::from_slice(&bytes)
        .with_context(|| format!("cannot read the event in {path}"))?;
    ensure!(
        !assignment.is_exposed() || (name == "pull_request" && assignment.mode == Mode::Report),
        Problem::misuse(
            "with `--sandbox process`, the pull request's code could take a token that may write",
            "use Docker, or run on `pull_request` with `mode: report` and read-only permissions, and publish from a second workflow",
        )
    );
    let cancel = assignment.cancel;
    let connect = || retry::in_place(cancel, connect);

    match assignment.stored_report()? {
        Some(Ok(report)) => {
            let tested = [
                &payload["workflow_run"]["head_sha"],
                &payload["pull_request"]["head"]["sha"],
            ];
            let head = tested
                .into_iter()
                .find_map(Value::as_str)
                .context(Problem::misuse(
                    format!("the event `{name}` does not say which commit the report is for"),
                    "publish a report on `workflow_run` or `pull_request`",
                ))?;
            let number = payload["number"]
                .as_u64()
                .or(assignment.pull_request)
                .or(report.report.pull_request);
            let number = number.context(Problem::misuse(
                "the report names no pull request",
                "give `pull-request`",
            ))?;
            return assignment.publish_report(&connect()?, report, number, head.to_lowercase());
        }
        Some(Err(conclusion)) => return Ok(conclusion),
        None => {}
    }
    let event = match name.as_str() {
        "pull_request" | "issue_comment" => {
            webhook::parse(&name, &bytes).context("cannot read the event")?
        }
        "workflow_dispatch" => {
            let forge = connect()?.taking_commands();
            let job = dispatched(&forge, assignment.pull_request, &payload)?;
            return assignment.run_job(&forge, job);
        }
        _ => bail!(Problem::misuse(
            format!("TestDecision does not run on `{name}`"),
            "use `pull_request`, `issue_comment` or `workflow_dispatch`; `workflow_run` needs `from-report`",
        )),
    };
    match event {
        // A fork's workflow has no secrets and a token that may only read, so it needs no command.
        Some(Event {
            number,
            happening:
                Happening::Changed {
                    head,
                    is_from_fork,
                    is_only_labels,
                    ..
                },
            ..
        }) if is_from_fork || assignment.mode == Mode::Report => {
            let forge = connect()?;
            let mut pull_request = retry::in_place(cancel, || forge.pull_request(number))?;
            pull_request.head_commit = head;
            assignment.report_only(
                &forge.remote(&pull_request)?,
                forge.dialect(),
                &pull_request,
                &retry::in_place(cancel, || Background::of(&forge, number, is_only_labels))?,
                None,
            )
        }
        Some(Event {
            happening: Happening::Closed,
            ..
        }) if assignment.mode == Mode::Report => Ok(Ending::nothing("the pull request is closed")),
        Some(event) => match Job::for_event(event) {
            Ok(job) => assignment.run_job(&connect()?.taking_commands(), job),
            Err(skip) => Ok(Ending::nothing(skip)),
        },
        None => Ok(Ending::nothing("this event starts nothing")),
    }
}

fn connect() -> Result<GitHub> {
    let token = variable("TESTDECISION_GITHUB_TOKEN").or(variable("GITHUB_TOKEN"));
    let token = token.context(Problem::misuse(
        "there is no token",
        "set TESTDECISION_GITHUB_TOKEN to `${{ github.token }}`",
    ))?;
    let api = variable("TESTDECISION_GITHUB_API_URL").or(variable("GITHUB_API_URL"));
    let api = api
        .as_deref()
        .unwrap_or(github::PUBLIC_API)
        .parse()
        .map_err(anyhow::Error::msg)?;
    GitHub::new(
        &api,
        &required("GITHUB_REPOSITORY")?,
        &token.into(),
        variable("TESTDECISION_GITHUB_LOGIN"),
    )
}

/// Only someone with write access can start a workflow by hand, so it counts as a command.
fn dispatched(forge: &GitHub, number: Option<u64>, payload: &Value) -> Result<Job> {
    let number = match number {
        Some(number) => number,
        None => {
            let branch = required("GITHUB_REF_NAME")?;
            let open = forge
                .pull_requests_from(&branch, 0)?
                .into_iter()
                .find(|found| found.state == State::Open);
            let open = open.context(Problem::misuse(
                format!("the branch `{branch}` has no open pull request"),
                "start the workflow on a pull request's branch, or give `pull-request`",
            ))?;
            open.number
        }
    };
    let repository = Repository {
        forge: Kind::GitHub,
        id: payload["repository"]["id"].as_u64().unwrap_or_default(),
        name: required("GITHUB_REPOSITORY")?,
        installation: None,
    };
    Ok(Job::new(
        repository,
        number,
        Task::Extend(Request::default()),
    ))
}

pub fn is_here() -> bool {
    variable("GITHUB_EVENT_NAME").is_some() && !super::gitlab::is_here()
}

/// Gives whether this job has a page to show it on.
pub fn add_to_summary(markdown: &str) -> Result<bool> {
    append("GITHUB_STEP_SUMMARY", &format!("{markdown}\n"))
}

pub fn set_outputs(outputs: &[(&str, String)]) -> Result<()> {
    // A line break would start another output.
    let line =
        |(name, value): &(&str, String)| format!("{name}={}\n", value.replace(['\r', '\n'], " "));
    append(
        "GITHUB_OUTPUT",
        &String::from_iter(outputs.iter().map(line)),
    )
    .map(drop)
}

fn append(file_variable: &str, text: &str) -> Result<bool> {
    let Some(path) = variable(file_variable) else {
        return Ok(false);
    };
    let file = std::fs::OpenOptions::new()
        .append(true)
        .create(true)
        .open(path);
    let written = file.and_then(|mut file| file.write_all(text.as_bytes()));
    written
        .map(|()| true)
        .with_context(|| format!("cannot write to {file_variable}"))
}

/// Workflow commands that mark the changed lines that no test runs.
pub fn annotations(report: &Report) -> String {
    annotations_with(report, &Details::default())
}

/// The findings of high concern come first, and then the longest runs of lines.
pub(crate) fn annotations_with(report: &Report, details: &Details) -> String {
    let data = |text: &str| {
        text.replace('%', "%25")
            .replace('\r', "%0D")
            .replace('\n', "%0A")
            .replace("##[", "## [")
    };
    let warning = |path: &str, lines: RangeInclusive<u32>, title: &str, text: &str| {
        let file = data(path).replace(':', "%3A").replace(',', "%2C");
        let (first, last, text) = (lines.start(), lines.end(), data(text));
        format!("::warning file={file},line={first},endLine={last},title={title}::{text}\n")
    };
    let mut commands = Vec::new();
    for finding in &report.findings {
        let detail = details.of(finding);
        let is_its_target =
            |target: &&TargetReport| (&target.path, &target.name) == (&finding.path, &finding.name);
        let line = detail.line.or(report
            .targets
            .iter()
            .find(is_its_target)
            .map(|target| target.line));
        if let Some(line) = line.filter(|_| detail.concern == Concern::High) {
            commands.push(warning(
                &finding.path,
                line..=line,
                finding.kind.title(),
                &finding.message,
            ));
        }
    }
    let mut runs = Vec::new();
    for target in &report.targets {
        let is_changed = |line: &&u32| target.changed_lines.contains(line);
        let lines = Vec::from_iter(target.uncovered_lines.iter().filter(is_changed).copied());
        runs.extend(line_runs(&lines).map(|run| (target, run)));
    }
    runs.sort_by_key(|(_, run)| Reverse(run.end() - run.start()));
    commands.extend(runs.into_iter().map(|(target, run)| {
        warning(
            &target.path,
            run,
            "Not covered",
            &format!("No test runs this part of {}.", target.name),
        )
    }));
    if let left @ 1.. = commands.len().saturating_sub(MAX_ANNOTATIONS) {
        commands.truncate(MAX_ANNOTATIONS);
        commands.push(format!("::notice::GitHub shows {MAX_ANNOTATIONS} marks. The job's summary has the other {left}.\n"));
    }
    commands.concat()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::concern::Detail;
    use crate::report::{Finding, FindingKind, Strategy};

    #[test]
    fn the_ten_marks_go_to_a_high_finding_and_the_longest_runs() {
        let (mut report, mut details) = (Report::empty(Strategy::Best, 0), Details::default());
        let lines = Vec::from_iter((1..=12).map(|line| 2 * line).chain(30..=32));
        report.targets.push(TargetReport {
            uncovered_lines: lines.clone(),
            changed_lines: lines,
            ..TargetReport::default()
        });
        for (message, concern) in [("meant", Concern::Low), ("odd\n::error::", Concern::High)] {
            let finding = Finding {
                kind: FindingKind::Crash,
                path: "a.py".into(),
                name: "f".into(),
                message: message.into(),
            };
            details.insert(
                &finding,
                Detail {
                    concern,
                    line: Some(7),
                    ..Detail::default()
                },
            );
            report.findings.push(finding);
        }
        let commands = annotations_with(&report, &details);
        let commands = Vec::from_iter(commands.lines());
        assert_eq!(
            commands[0],
            "::warning file=a.py,line=7,endLine=7,title=Crash::odd%0A::error::"
        );
        assert!(commands[1].contains("line=30,endLine=32"));
        assert_eq!(
            commands[10..],
            ["::notice::GitHub shows 10 marks. The job's summary has the other 4."]
        );
    }

    #[test]
    fn only_changed_lines_are_marked_and_names_stay_text() {
        let mut report = Report::empty(Strategy::Best, 0);
        report.targets.push(TargetReport {
            path: "a,line=1::%0A.py".into(),
            name: "f\n::error::##[group]".into(),
            uncovered_lines: vec![2, 5, 6],
            changed_lines: vec![4, 5, 6],
            ..TargetReport::default()
        });
        assert_eq!(
            annotations(&report),
            "::warning file=a%2Cline=1%3A%3A%250A.py,line=5,endLine=6,title=Not covered::No test runs this part of f%0A::error::## [group].\n"
        );
    }
}
