//! Has the sandbox search for differences between the two commits, and weighs what it finds.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::Result;

use super::changed_files::{self, ChangedFiles};
use super::intent::Intent;
use super::{model, pins, wording};
use crate::extend::Options;
use crate::extend::budget::Budget;
use crate::extend::growth::Growth;
use crate::extend::model_client::ModelClient;
use crate::extend::prepared_target::{PreparedTarget, spans};
use crate::extend::suspicion::Suspicion;
use crate::git::history;
use crate::project::baseline::{Baseline, file_of};
use crate::project::{Part, Project};
use crate::propose::Rng;
use crate::report::concern::{Concern, Detail};
use crate::report::{Finding, FindingKind};
use crate::sandbox::comparison::{Comparison, ComparisonJob, Difference, DifferenceKind, Suspect};
use crate::sandbox::protocol::ReachingTest;
use crate::sandbox::{RunnerError, Sandbox};

/// Of the budget. The search also gets what the loop leaves.
const SHARE_IF_UNREACHED: f64 = 0.05;
const LARGEST_SHARE: f64 = 0.6;
const SMALLEST_SHARE: f64 = 0.25;
/// What the loop takes from the largest share for each function with uncovered changed lines.
const SHARE_FOR_A_GAP: f64 = 0.07;
const MODELS_SHARE: f64 = 0.3;
const JUDGING: Duration = Duration::from_secs(30);
const MAX_TESTS: usize = 400;
const SLOW_TEST_SECONDS: f64 = 0.2;
const MAX_NAMESAKES: usize = 100;
const MAX_NAMED_TESTS: usize = 5;
const MAX_REPRODUCER_BYTES: usize = 20_000;

pub struct Differences<'a> {
    part: &'a Part,
    subjects: &'a [PreparedTarget],
    baseline: &'a Baseline,
    options: &'a Options,
    base: &'a str,
    files: ChangedFiles,
}

impl<'a> Differences<'a> {
    /// `None` if no code that worked on the base commit is known to run anything that has changed.
    pub fn plan(
        part: &'a Part,
        (subjects, baseline): (&'a [PreparedTarget], &'a Baseline),
        options: &'a Options,
        base: &'a str,
    ) -> Result<Option<Self>> {
        let is_used = |subject: &PreparedTarget| {
            subject.target.has_changed()
                || (subject.target.earlier.is_none() && is_reached(subject))
        };
        if !subjects.iter().any(is_used) {
            return Ok(None);
        }
        let files = ChangedFiles::since(&part.project, base)?;
        let has_history = files.sources.iter().any(|file| file.old.is_some());
        Ok(has_history.then_some(Self {
            part,
            subjects,
            baseline,
            options,
            base,
            files,
        }))
    }

    /// Of the budget, to be kept from the loop.
    pub fn share(&self) -> f64 {
        let has_gap = |subject: &&PreparedTarget| {
            !subject
                .changed_statements()
                .is_subset(&subject.before.lines)
        };
        let gaps = self.subjects.iter().filter(has_gap).count() as f64;
        match self.subjects.iter().any(is_reached) {
            false => SHARE_IF_UNREACHED,
            true => (LARGEST_SHARE - gaps * SHARE_FOR_A_GAP).max(SMALLEST_SHARE),
        }
    }

    /// Gives the findings and notes. It takes from `growths` the suspicions that it has settled,
    /// and the tests that would pin a finding of high concern.
    pub fn find(
        &self,
        sandbox: &mut Sandbox,
        model: &mut ModelClient<'_>,
        growths: &mut [Growth],
        description: Option<&str>,
        budget: Budget,
    ) -> Result<(Vec<Suspicion>, Vec<String>)> {
        let project = &self.part.project;
        let own = growths.iter().flat_map(|growth| &growth.findings);
        let mut suspects = Vec::from_iter(own.filter_map(|each| each.suspect.clone()));
        let settled = suspects.len();
        let targets = self.subjects.iter().map(|subject| &subject.target);
        suspects.extend(model::suspects(model, targets, budget.part(MODELS_SHARE))?);
        let comparison = match self.compare(sandbox, &suspects, budget) {
            Err(error) if error.is::<RunnerError>() => {
                tracing::warn!("The two commits could not be compared: {error:#}");
                let cause = format!("{error:#}");
                let note = format!(
                    "The project's tests could not be run on both commits, so changes of behaviour may have gone unseen. The base commit runs with this one's packages. The error was {}.",
                    wording::quote(cause.lines().next().unwrap_or_default().trim())
                );
                return Ok((Vec::new(), vec![note]));
            }
            comparison => comparison?,
        };
        tracing::debug!("Ran {} programs on both commits", comparison.programs);

        let text = description.map_or_else(
            || history::messages_since(&project.root, self.base),
            str::to_owned,
        );
        let changelog = changed_files::changelog_entries(project, self.base)?;
        let (intent, judging) = (
            Intent::new(format!("{text}\n\n{changelog}")),
            Budget::of(JUDGING),
        );
        let (mut found, mut worrying) = (Vec::new(), BTreeSet::new());
        for difference in comparison
            .differences
            .iter()
            .filter(|each| self.is_sound(each))
        {
            let own = suspects[..settled]
                .iter()
                .find(|each| each.name == difference.origin);
            let message = own.map_or_else(|| wording::describe(difference), |own| own.name.clone());
            let mut concern = intent.concern(difference);
            if concern == Concern::High && model::is_meant(model, &intent, &message, judging)? {
                concern = Concern::Low;
            }
            if concern == Concern::High {
                pins::withhold(sandbox, project, self.subjects, growths, difference)?;
                // A second of the same sort in one function is most often the same mistake.
                let sort = [DifferenceKind::Value, DifferenceKind::NoLongerRaises]
                    .map(|kind| difference.kind == kind);
                if !worrying.insert((&difference.path, &difference.name, sort)) {
                    concern = Concern::Low;
                }
            }
            found.push(finding(difference, message, concern));
        }
        for growth in growths {
            growth.findings.retain(|own| {
                let place = (&own.finding.path, &own.finding.name);
                let is_about_it = |other: &Suspicion| {
                    (&other.finding.path, &other.finding.name) == place
                        || other.finding.message == own.finding.message
                };
                own.suspect.is_none() || !found.iter().any(is_about_it)
            });
        }
        Ok((found, Vec::from_iter(outdated(&comparison.outdated_tests))))
    }

    fn compare(
        &self,
        sandbox: &mut Sandbox,
        suspects: &[Suspect],
        budget: Budget,
    ) -> Result<Comparison> {
        let Part {
            project, targets, ..
        } = self.part;
        let failing = self.subjects.iter().flat_map(|subject| &subject.failing);
        let is_whole = self.options.targets.is_empty();
        let wanted = if is_whole {
            Vec::new()
        } else {
            spans(self.subjects)
        };
        let is_test_code = |path: &&str| path.ends_with(".py") && project.is_test_code(path);
        let most_tested = self
            .subjects
            .iter()
            .max_by_key(|subject| subject.reaching.len());
        sandbox.compare(&ComparisonJob {
            layout: &project.layout(targets),
            test_folder: most_tested.map_or("", |subject| &subject.focus.test_folder),
            sources: &self.files.sources,
            wanted: &wanted,
            test_files: project.all_files().filter(is_test_code).collect(),
            changed_tests: &self.files.tests,
            tests: self.tests(project),
            failing_tests: Vec::from_iter(BTreeSet::from_iter(failing.map(|test| &*test.id))),
            documents: changed_files::documents(project),
            suspects,
            seed: self.options.seed,
            seconds: budget.left().as_secs_f64(),
        })
    }

    /// The targets take turns, and each starts with the tests that fail or that are the most
    /// promising. Then come the tests of the changed modules, which may read a changed constant.
    fn tests(&self, project: &Project) -> Vec<&str> {
        let (mut ranked, mut rng) = (Vec::new(), Rng::new(self.options.seed));
        for subject in self.subjects {
            let mut own = Vec::from_iter(&subject.reaching);
            rng.shuffle(&mut own);
            let own = by_promise(own, |line| subject.target.changed_lines.contains(line));
            ranked.extend(own.into_iter().map(|test| &*test.id).enumerate());
            ranked.extend(subject.failing.iter().map(|test| &*test.id).enumerate());
        }
        ranked.sort_by_key(|(rank, _)| *rank);
        let modules = Vec::from_iter(
            self.files
                .sources
                .iter()
                .filter_map(|file| file.new.as_deref()),
        );
        let is_namesake = |file: &&str| {
            modules
                .iter()
                .any(|module| project.is_namesake(file, module))
        };
        let files = BTreeSet::from_iter(self.baseline.tests.keys().map(|id| file_of(id)));
        let files = BTreeSet::from_iter(files.into_iter().filter(is_namesake));
        let all = self.baseline.tests.keys().map(String::as_str);
        let namesakes = all.filter(|id| id.contains("::") && files.contains(file_of(id)));
        let mut seen = BTreeSet::new();
        let tests = ranked
            .into_iter()
            .map(|(_, id)| id)
            .chain(namesakes.take(MAX_NAMESAKES));
        tests
            .filter(|id| seen.insert(*id))
            .take(MAX_TESTS)
            .collect()
    }

    /// The runner's answer is untrusted.
    fn is_sound(&self, difference: &Difference) -> bool {
        let is_plain = |path: &String| {
            path.ends_with(".py") && path.split('/').all(|part| !["", ".", ".."].contains(&part))
        };
        (self.files.sources.iter()).any(|file| file.new.as_ref() == Some(&difference.path))
            && difference
                .name
                .split('.')
                .all(crate::python::syntax::is_identifier)
            && difference.reproducer.len() <= MAX_REPRODUCER_BYTES
            && difference.reproducer_path.iter().all(is_plain)
    }
}

/// One test for each way through the function comes before a second for any. Among those, the
/// rarer a changed line that it runs, the sooner: the author has tried that line least.
fn by_promise(
    mut tests: Vec<&ReachingTest>,
    is_changed: impl Fn(&u32) -> bool,
) -> Vec<&ReachingTest> {
    let mut counts = BTreeMap::<u32, usize>::new();
    let lines = tests.iter().flat_map(|test| &test.lines);
    for line in lines.filter(|line| is_changed(line)) {
        *counts.entry(*line).or_default() += 1;
    }
    tests.sort_by_key(|test| test.seconds > SLOW_TEST_SECONDS);
    let mut turns = BTreeMap::<&[u32], usize>::new();
    let mut ranked = Vec::from_iter(tests.into_iter().map(|test| {
        let turn = turns.entry(&test.lines).or_default();
        *turn += 1;
        let rarest = test.lines.iter().filter_map(|line| counts.get(line)).min();
        ((rarest.is_none(), *turn, rarest), test)
    }));
    ranked.sort_by_key(|(rank, _)| *rank);
    ranked.into_iter().map(|(_, test)| test).collect()
}

fn is_reached(subject: &PreparedTarget) -> bool {
    !subject.reaching.is_empty() || !subject.failing.is_empty()
}

fn finding(difference: &Difference, message: String, concern: Concern) -> Suspicion {
    Suspicion {
        finding: Finding {
            kind: FindingKind::BehaviourChange,
            path: difference.path.clone(),
            name: difference.name.clone(),
            message,
        },
        detail: Detail {
            concern,
            line: Some(difference.line),
            reproducer: Some(difference.reproducer.clone()),
            reproducer_path: difference.reproducer_path.clone(),
        },
        suspect: None,
    }
}

fn outdated(tests: &[String]) -> Option<String> {
    let named = Vec::from_iter(tests.iter().take(MAX_NAMED_TESTS).map(wording::quote)).join(", ");
    let rest = match tests.len().saturating_sub(MAX_NAMED_TESTS) {
        0 => String::new(),
        count => format!(" and {count} more"),
    };
    (!tests.is_empty()).then(|| {
        format!("The change edits or removes tests that would see other results now, so those differences count as meant: {named}{rest}.")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_search_starts_from_a_quick_test_of_the_changed_line_that_fewest_run() {
        let tests = [
            ("unchanged", vec![1], 0.0),
            ("usual", vec![1, 2], 0.0),
            ("usual again", vec![1, 2], 0.0),
            ("rare but slow", vec![1, 2, 3], 9.0),
            ("rare", vec![1, 2, 3], 0.0),
        ]
        .map(|(id, lines, seconds)| ReachingTest {
            id: id.into(),
            seconds,
            lines,
        });
        let ranked = by_promise(Vec::from_iter(&tests), |line| *line > 1);
        assert_eq!(
            Vec::from_iter(ranked.iter().map(|test| &*test.id)),
            ["rare", "usual", "rare but slow", "usual again", "unchanged"]
        );
    }
}
