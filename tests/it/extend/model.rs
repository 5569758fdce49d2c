//! The loop against a scripted model, which can be as wrong as a real one on demand.

use std::collections::VecDeque;

use anyhow::{Context, Result};
use testdecision::extend::Options;
use testdecision::model::{Model, Request};
use testdecision::report::{CandidateCounts, Origin, Report, Strategy};

use crate::project::{Project, assert_holds_all, source_of};

pub const GRADE: &str = "\
def grade(score):
    if score >= 90:
        return 'top'
    if score >= 50:
        return 'pass'
    return 'fail'
";

const BUSY: &str = "503";

/// Fails at a reply that is `BUSY`, and once its replies have run out.
struct Script {
    replies: VecDeque<String>,
    prompts: Vec<String>,
}

impl Model for Script {
    fn name(&self) -> &str {
        "script"
    }

    fn generate(&mut self, request: &Request<'_>) -> Result<Vec<String>> {
        self.prompts.push(request.prompt.to_owned());
        let busy = self.replies.pop_front_if(|reply| reply == BUSY);
        anyhow::ensure!(busy.is_none(), "the server is busy");
        self.replies.front().context("the server went away")?;
        Ok(self
            .replies
            .drain(..request.samples.min(self.replies.len()))
            .collect())
    }
}

pub fn run(
    source: &str,
    strategy: Strategy,
    steps: u32,
    replies: &[&str],
) -> (Report, Vec<String>) {
    let project = Project::adding(source);
    let mut script = Script {
        replies: replies.iter().map(ToString::to_string).collect(),
        prompts: Vec::new(),
    };
    let report = project.extend(
        &Options {
            strategy,
            steps,
            ..project.options()
        },
        Some(&mut script),
    );
    (report, script.prompts)
}

#[test]
fn the_papers_loop_marks_what_is_uncovered_and_repairs_nothing() {
    let replies = [
        "def test_top():\n    assert grade(95) == 'top'",
        "def test_wrong():\n    assert grade(60) == 'top'",
        "I cannot help with that.",
        "def test_idle():\n    grade(10)",
        "def test_pass_1():\n    assert grade(60) == 'pass'",
    ];
    let (report, prompts) = run(GRADE, Strategy::Paper, 5, &replies);

    assert_eq!(
        Vec::from_iter(
            prompts
                .iter()
                .map(|prompt| prompt.matches("  #uncovered").count())
        ),
        [5, 3, 3, 3, 3]
    );
    let target = &report.targets[0];
    let steps = Vec::from_iter(
        target
            .tests
            .iter()
            .map(|test| (test.step, &*test.name, test.gain.lines)),
    );
    assert_eq!(steps, [(1, "test_top", 2), (5, "test_pass", 2)]);
    assert_eq!(target.uncovered_lines, [6]);
    assert_eq!(
        target.model_candidates,
        CandidateCounts {
            proposed: 5,
            parsed: 4,
            passed: 3
        }
    );
}

#[test]
fn the_baselines_differ_in_what_they_tell_the_model() {
    let (top, fail) = (
        "def test_top():\n    assert grade(95) == 'top'\n",
        "def test_fail():\n    assert grade(5) == 'fail'\n",
    );
    let (report, prompts) = run(GRADE, Strategy::Direct, 2, &[&[top, fail].concat()]);
    assert_eq!((report.test_count(), prompts.len()), (2, 1));

    let (report, prompts) = run(GRADE, Strategy::Direct, 5, &[BUSY, top, fail]);
    assert_eq!((report.test_count(), prompts.len()), (1, 2));

    let (_, blind) = run(GRADE, Strategy::Blind, 2, &[top, fail]);
    assert!(blind[1].contains("def test_top") && !blind[1].contains("do not run"));
    let (_, guided) = run(GRADE, Strategy::Guided, 2, &[top, fail]);
    assert_holds_all(&guided[1], &["def test_top", "do not run lines 4-6"]);
}

#[test]
fn best_takes_the_models_input_and_the_sandboxs_result() {
    let source = "import zlib\n\ndef enter(word: str) -> str:\n    if zlib.crc32(word.encode()) == zlib.crc32(b'emas'[::-1] + b'ness'):\n        return 'open'\n    return 'shut'\n";
    let (report, prompts) = run(
        source,
        Strategy::Best,
        5,
        &["def test_enter():\n    assert enter('sameness') == 'wrong'"],
    );

    assert_holds_all(
        &prompts[0],
        &["return 'open'  #uncovered", "return 'shut'\n"],
    );
    assert_holds_all(&source_of(&report), &["\"sameness\"", "\"open\""]);
    assert!(
        report.targets[0]
            .tests
            .iter()
            .any(|test| test.origin == Origin::Model)
    );
}

#[test]
fn search_finishes_the_job_when_the_model_dies_or_writes_no_test() {
    for (replies, note) in [
        (&[][..], "the server went away"),
        (&["Sorry."][..], "replies held no test"),
    ] {
        let out_of_reach = GRADE.replace("score >= 90", "score != score");
        let (report, _) = run(&out_of_reach, Strategy::Best, 5, replies);
        assert_eq!(report.targets[0].lines.after, 4);
        assert_holds_all(&report.notes.join("\n"), &[note]);
    }
}

#[test]
fn a_small_models_value_replaces_searchs_only_if_the_test_checks_as_much() {
    let source = "def shout(gene: str) -> str:\n    return gene.upper()\n";
    let replies = ["gene = \"BRCA1\"", "gene = \"brca2\" # and more"];
    let (report, prompts) = run(source, Strategy::Best, 5, &replies);
    assert_eq!(prompts.len(), 1);
    assert_holds_all(&source_of(&report), &["\"BRCA"]);
    let mutants = report.targets[0].mutants;
    assert_eq!(mutants.after, mutants.total);
}
