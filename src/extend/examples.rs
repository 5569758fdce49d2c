//! What the project itself shows of how a target is used.

use std::collections::BTreeSet;
use std::rc::Rc;

use super::subject::Subject;
use crate::project::Project;
use crate::project::baseline::file_of;
use crate::propose::Scenario;
use crate::propose::harvest::{self, TestSource};
use crate::propose::prompt::MAX_EXAMPLE_BYTES;

const MAX_TESTS: usize = 30;
const MAX_SCENARIOS: usize = 150;

#[derive(Default)]
pub struct Examples {
    pub scenarios: Vec<Scenario>,
    /// The test to show the model.
    pub nearest_test: Option<String>,
}

impl Examples {
    pub fn of(subject: &Subject, project: &Project) -> Self {
        let function = subject.function();
        let mut examples = Self {
            scenarios: harvest::from_docstring(function),
            nearest_test: None,
        };
        let calls = harvest::from_call_sites(function).into_iter();
        examples
            .scenarios
            .extend(calls.filter(|call| call.fixtures().is_empty()));

        // Those that run the most of the target come first.
        let mut reaching = Vec::from_iter(&subject.reaching);
        reaching.sort_by_key(|test| std::cmp::Reverse(test.lines.len()));
        let mut seen = BTreeSet::new();
        let ids = reaching
            .into_iter()
            .filter_map(|test| test.id.split('[').next());
        let mut shown = Vec::new();
        for id in ids.filter(|id| seen.insert(*id)).take(MAX_TESTS) {
            let Ok(module) = project.parse(file_of(id)) else {
                continue;
            };
            let is_named = |test: &TestSource<'_>| {
                let class = test
                    .class
                    .map(|class| format!("{}::", class.name))
                    .unwrap_or_default();
                id == format!("{}::{class}{}", file_of(id), test.def.name)
            };
            if let Some(test) = TestSource::all_in(&module).into_iter().find(is_named) {
                examples.scenarios.extend(
                    test.scenarios(&Rc::new(module.imports()))
                        .into_iter()
                        .take(MAX_SCENARIOS / 10),
                );
                shown.push(module.dedented(test.def));
            }
        }
        examples.scenarios.truncate(MAX_SCENARIOS);
        shown.retain(|source| source.len() <= MAX_EXAMPLE_BYTES);
        examples.nearest_test = shown
            .into_iter()
            .min_by_key(|source| !source.contains(function.name()));
        examples
    }
}
