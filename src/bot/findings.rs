//! The findings in a comment: a few of high concern in full, and the rest as lines to unfold.

use super::markdown::{self, code, paragraphs, prose};
use crate::report::concern::{Concern, Detail, Details};
use crate::report::{Finding, Report};

const MAX_IN_FULL: usize = 3;
const MAX_REPRODUCER_BYTES: usize = 3000;

pub struct Findings<'a> {
    /// Those of high concern first.
    all: Vec<(&'a Finding, Detail)>,
    pub high: usize,
}

impl<'a> Findings<'a> {
    pub fn of(report: &'a Report, details: &Details) -> Self {
        let mut all = Vec::from_iter(
            report
                .findings
                .iter()
                .map(|finding| (finding, details.of(finding))),
        );
        all.sort_by_key(|(_, detail)| detail.concern);
        let high = all.partition_point(|(_, detail)| detail.concern == Concern::High);
        Self { all, high }
    }

    /// `link` makes the link to a line of a file.
    pub fn in_full(&self, link: impl Fn(&str, u32) -> String) -> Vec<String> {
        let one = |(finding, detail): &(&Finding, Detail)| {
            let line = detail
                .line
                .map(|line| format!(", line {}", link(&finding.path, line)));
            paragraphs([
                format!("{}{}", heading(finding), line.unwrap_or_default()),
                match before_and_after(&finding.message) {
                    Some((before, after)) => format!(
                        "- **Before:** {}\n- **After:** {}",
                        prose(before),
                        prose(after)
                    ),
                    None => format!("- {}", markdown::line(&finding.message)),
                },
                reproducer(detail),
            ])
        };
        self.all[..self.high.min(MAX_IN_FULL)]
            .iter()
            .map(one)
            .collect()
    }

    pub fn others(&self) -> Vec<String> {
        let one = |(finding, detail): &(&Finding, Detail)| {
            let mark = if detail.concern == Concern::High {
                "⚠️ "
            } else {
                ""
            };
            format!("{mark}{}: {}", heading(finding), prose(&finding.message))
        };
        self.all[self.high.min(MAX_IN_FULL)..]
            .iter()
            .map(one)
            .collect()
    }
}

fn heading(finding: &Finding) -> String {
    let place = code(&format!("{}::{}", finding.path, finding.name));
    format!("**{}** in {place}", finding.kind.title())
}

/// A change of behaviour reads "`call` returned `0`, now returns `1`".
fn before_and_after(message: &str) -> Option<(&str, &str)> {
    const TURN: &str = ", now ";
    let is_outside_code = |at: &usize| message[..*at].matches('`').count().is_multiple_of(2);
    let at = message
        .match_indices(TURN)
        .map(|(at, _)| at)
        .find(is_outside_code)?;
    Some((&message[..at], &message[at + TURN.len()..]))
}

/// Whole or not at all, and never with a character that would hide a part of it from a reader.
fn reproducer(detail: &Detail) -> String {
    let Some(source) = &detail.reproducer else {
        return String::new();
    };
    let source = source.replace("\r\n", "\n");
    if source.len() > MAX_REPRODUCER_BYTES || !markdown::is_safe_in_fence(&source) {
        return "The reproducer cannot be shown here. `testdecision extend --report FILE` saves it.".into();
    }
    let usage = match &detail.reproducer_path {
        Some(path) => format!("Save it as {} and run pytest, on each commit.", code(path)),
        None => "Run it with Python, on each commit.".into(),
    };
    let content = paragraphs([usage, markdown::fenced("python", source.trim_end())]);
    markdown::folded("Reproducer", &content)
}
