//! Lays tests out as the files that a person would have written.

mod case;
mod conditions;
mod inputs;
mod names;
mod table;
mod wording;

use std::collections::{BTreeMap, BTreeSet};

use self::case::Case;
use super::draft::{Body, Test};
use super::prepared_target::PreparedTarget;
use crate::project::Project;
use crate::python::test_module::TestModule;
use crate::python::{Import, Module};
use crate::report::TestFile;

pub struct Written {
    pub files: Vec<TestFile>,
    /// One for each test, in their order.
    pub placements: Vec<Placement>,
}

pub struct Placement {
    pub file: usize,
    pub function: String,
    /// The position and id of its row, if it is one of a table.
    pub case: Option<(usize, String)>,
}

impl Placement {
    pub fn is_at(&self, file: &str, node_id: &str) -> bool {
        let parameters = node_id.strip_prefix(&format!("{file}::{}", self.function));
        parameters.is_some_and(|rest| match &self.case {
            // A parametrised fixture puts its own part in the id.
            Some((_, id)) => {
                rest == format!("[{id}]")
                    || (rest.starts_with('[') && rest.ends_with(&format!("-{id}]")))
            }
            None => rest.is_empty() || rest.starts_with('['),
        })
    }
}

/// One file for each module that has tests.
pub fn files(
    tests: &[Test],
    subjects: &[PreparedTarget],
    project: &Project,
    taken: &BTreeSet<String>,
) -> Written {
    let mut by_module: BTreeMap<&str, BTreeMap<usize, Vec<usize>>> = BTreeMap::new();
    for (index, test) in tests.iter().enumerate() {
        by_module
            .entry(&subjects[test.subject].target.path)
            .or_default()
            .entry(test.subject)
            .or_default()
            .push(index);
    }
    let (mut files, mut placements) = (Vec::new(), BTreeMap::new());
    let mut taken = taken.clone();
    for (module, by_subject) in by_module {
        let mut file = File {
            index: files.len(),
            ..File::default()
        };
        for (subject, indexes) in &by_subject {
            let own = Vec::from_iter(indexes.iter().map(|index| &tests[*index]));
            placements.extend(
                indexes
                    .iter()
                    .zip(file.add(&subjects[*subject], &own, project))
                    .map(|(index, place)| (*index, place)),
            );
        }
        let topics = Vec::from_iter(
            by_subject
                .keys()
                .map(|subject| names::topic(subjects[*subject].function())),
        );
        let path = project.new_test_path(module, &topics, &taken);
        taken.insert(path.clone());
        files.push(TestFile {
            path,
            content: file.module.source(),
        });
    }
    Written {
        files,
        placements: placements.into_values().collect(),
    }
}

/// What the test makes the target import, and the maintainers' environment may lack.
fn optional_modules(subject: &PreparedTarget, test: &Test, project: &Project) -> BTreeSet<String> {
    let is_run = |line: &u32| {
        subject
            .focus
            .lines
            .binary_search(line)
            .is_ok_and(|line| test.checked.lines.contains(line))
    };
    let imports = subject.function().inner_imports().into_iter();
    imports
        .filter(|(line, module)| is_run(line) && project.may_lack(module))
        .map(|(_, module)| module)
        .collect()
}

#[derive(Default)]
struct File {
    index: usize,
    module: TestModule,
    names: BTreeSet<String>,
}

impl File {
    fn add(
        &mut self,
        subject: &PreparedTarget,
        tests: &[&Test],
        project: &Project,
    ) -> Vec<Placement> {
        let async_style = project.async_style();
        let topic = names::topic(subject.function());
        let mut placements = BTreeMap::new();
        let mut cases = Vec::new();
        for (position, test) in tests.iter().enumerate() {
            match &test.body {
                Body::Observed(staged, seen) => {
                    let mut case = Case::new(staged, seen, &test.checked, async_style);
                    case.optional_modules = optional_modules(subject, test, project);
                    cases.push((position, case));
                }
                Body::Written(written) => {
                    let function = self.claim(names::for_written(&written.name, &topic));
                    let renamed = written.source.replacen(
                        &format!("def {}", written.name),
                        &format!("def {function}"),
                        1,
                    );
                    let imports = written.imports.iter().map(ToString::to_string);
                    let parts =
                        Vec::from_iter(imports.chain(written.support.clone()).chain([renamed]));
                    // One that does not parse is missing from the file, and so fails the gates.
                    if let Ok(module) = Module::parse(&parts.join("\n")) {
                        self.module.insert(&module);
                    }
                    placements.insert(
                        position,
                        Placement {
                            file: self.index,
                            function,
                            case: None,
                        },
                    );
                }
            }
        }
        let (positions, mut cases): (Vec<usize>, Vec<Case<'_>>) = cases.into_iter().unzip();
        for case in &mut cases {
            case.local_imports = self.import(
                case.imports()
                    .into_iter()
                    .map(|import| project.public(import)),
            );
        }
        let labels = names::labels(subject, &cases);
        for group in table::groups(&cases) {
            let rows = Vec::from_iter(group.iter().map(|index| (&cases[*index], &labels[*index])));
            let topic = names::called_instead(subject.function(), &rows[0].0.scenario)
                .unwrap_or(topic.clone());
            let (function, source, ids) = match rows[..] {
                [(case, label)] => {
                    let function = self.claim(label.test_name(&topic));
                    (function.clone(), case.source(&function), Vec::new())
                }
                _ => {
                    let table = table::Table::new(&rows);
                    let mut names = table.names(&topic);
                    let unused = names.iter().position(|name| !self.names.contains(name));
                    let function = self.claim(names.swap_remove(unused.unwrap_or(0)));
                    self.import([Import::module("pytest")]);
                    (
                        function.clone(),
                        table.source(&function, subject.function()),
                        table.ids,
                    )
                }
            };
            self.module.push(&function, source);
            for (row, index) in group.into_iter().enumerate() {
                let case = ids.get(row).map(|id| (row, id.clone()));
                placements.insert(
                    positions[index],
                    Placement {
                        file: self.index,
                        function: function.clone(),
                        case,
                    },
                );
            }
        }
        placements.into_values().collect()
    }

    /// Gives back the imports that must stand inside the test: those whose name already means
    /// something else, and those that pytest would collect as tests.
    fn import(&mut self, imports: impl IntoIterator<Item = Import>) -> Vec<Import> {
        let mut is_local = |import: &Import| {
            let name = import.bound_name();
            name.starts_with("test") && import.name.is_some()
                || name.starts_with("Test")
                || !self.module.import(import)
        };
        imports
            .into_iter()
            .filter(|import| is_local(import))
            .collect()
    }

    fn claim(&mut self, wanted: String) -> String {
        // A name that ends in `x2` would look like the second of a series.
        let ending = if wanted.ends_with(char::is_numeric) {
            "_case"
        } else {
            ""
        };
        names::distinct(wanted + ending, &mut self.names)
    }
}
