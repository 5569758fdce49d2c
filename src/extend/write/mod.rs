//! Lays tests out as the files that a person would have written.

mod amplified;
mod case;
mod claims;
mod conditions;
mod host;
mod idioms;
mod imports;
mod inputs;
mod message;
mod names;
mod new_code;
mod optional;
mod placement;
mod table;
mod title;
mod wording;

use std::collections::{BTreeMap, BTreeSet};

pub use self::amplified::amplified;
use self::case::Case;
pub use self::case::is_hidden_by_literal;
pub use self::claims::Claims;
use self::host::HostClass;
pub use self::new_code::NewCode;
pub use self::placement::{Position, Written};
use super::draft::{Body, Staged, Test};
use super::prepared_target::PreparedTarget;
use crate::greedy::Checked;
use crate::project::{AsyncStyle, Project, folder_of};
use crate::propose::test_case::{Author, Home, TestCase};
use crate::python::outline::{self, Outline};
use crate::python::test_module::TestModule;
use crate::python::{Import, Module, insertion, syntax, unittest};
use crate::report::TestFile;
use crate::sandbox::protocol::Observation;

/// One file for each module that has tests, and one for each file that offered tests come from.
pub fn files(
    tests: &[Test],
    subjects: &[PreparedTarget],
    project: &Project,
    taken: &BTreeSet<String>,
) -> Written {
    let mut by_module: BTreeMap<_, BTreeMap<usize, Vec<usize>>> = BTreeMap::new();
    let mut by_home: BTreeMap<_, Vec<(usize, &TestCase, &Home)>> = BTreeMap::new();
    for (index, test) in tests.iter().enumerate() {
        let case = test.body.written();
        if let Some((case, home)) = case.and_then(|case| Some((case, case.home.as_ref()?))) {
            by_home
                .entry((&home.path, &home.module.text, test.body.offer().is_some()))
                .or_default()
                .push((index, case, home));
            continue;
        }
        // An autouse fixture or a module's mark would act on the other tests of its file.
        let apart = case.filter(|case| acts_on_its_module(case)).map(|_| index);
        let file = by_module
            .entry((&subjects[test.subject].target.path, apart))
            .or_default();
        file.entry(test.subject).or_default().push(index);
    }
    let (mut files, mut positions) = (Vec::new(), BTreeMap::new());
    let (mut hosts, mut is_offered, mut taken) = (Vec::new(), Vec::new(), taken.clone());
    // Each of a model's tests has a home of its own, and those of one function belong together.
    let mut by_home = Vec::from_iter(by_home);
    by_home.sort_by_key(|((path, ..), cases)| (*path, cases[0].0));
    for ((.., is_offer), cases) in by_home {
        let home = cases[0].2;
        let (content, names) = file_of_home(home, cases.iter().map(|(_, case, _)| *case), project);
        let place = |function: String| Position {
            file: files.len(),
            function,
            case: None,
        };
        positions.extend(
            cases
                .iter()
                .map(|(index, ..)| *index)
                .zip(names.into_iter().map(place)),
        );
        hosts.push(project.has(&home.path).then(|| home.path.clone()));
        is_offered.push(is_offer);
        let own = Vec::from_iter(
            cases
                .iter()
                .map(|(index, ..)| &subjects[tests[*index].subject]),
        );
        let module = &own[0].target.path;
        // A copy is named after what it tests, unless its original's folder has fixtures of its own.
        let is_about_module = !is_offer
            && own.iter().all(|subject| subject.target.path == *module)
            && folder_of(&home.path) == own[0].focus.test_folder;
        let path = (project.test_path_beside(&home.path, &taken))
            .filter(|_| !is_about_module)
            .unwrap_or_else(|| project.new_test_path(module, &topics(own.into_iter()), &taken));
        taken.insert(path.clone());
        files.push(TestFile { path, content });
    }
    for ((module, _), by_subject) in by_module {
        let host = by_subject
            .keys()
            .find_map(|subject| host::host_of(&subjects[*subject], project));
        hosts.push(host.clone());
        is_offered.push(false);
        let mut file = File {
            index: files.len(),
            names: host
                .iter()
                .flat_map(|host| test_names(&project.text(host)))
                .collect(),
            host,
            prefix: project.test_prefix(),
            ..File::default()
        };
        for (subject, indexes) in &by_subject {
            let own = Vec::from_iter(indexes.iter().map(|index| &tests[*index]));
            positions.extend(
                indexes
                    .iter()
                    .zip(file.add(&subjects[*subject], &own, project))
                    .map(|(index, place)| (*index, place)),
            );
        }
        let topics = topics(by_subject.keys().map(|subject| &subjects[*subject]));
        let path = project.new_test_path(module, &topics, &taken);
        taken.insert(path.clone());
        let source = file.module.source();
        let is_ours = by_subject
            .values()
            .flatten()
            .all(|index| tests[*index].body.written().is_none());
        let host = file
            .host
            .filter(|_| is_ours)
            .and_then(|host| project.parse(&host).ok());
        let adapted = host.and_then(|host| imports::module_as_in(&host, &source, project));
        files.push(TestFile {
            path,
            content: adapted.unwrap_or(source),
        });
    }
    let licence = project.licence_header();
    for (file, is_offer) in files.iter_mut().zip(&is_offered) {
        if !is_offer && !file.content.starts_with('#') {
            file.content.insert_str(0, &licence);
        }
    }
    Written {
        files,
        hosts,
        is_offered,
        positions: positions.into_values().collect(),
    }
}

fn topics<'a>(subjects: impl Iterator<Item = &'a PreparedTarget>) -> Vec<String> {
    let public = subjects
        .map(PreparedTarget::function)
        .filter(|own| !own.is_private());
    Vec::from_iter(BTreeSet::from_iter(public.map(names::topic)))
}

fn test_names(source: &str) -> Vec<String> {
    let names = source
        .split("def ")
        .skip(1)
        .filter_map(|rest| rest.split('(').next());
    names.map(str::to_owned).collect()
}

/// The home with only these tests and what they need, and the name that each has there.
fn file_of_home<'a>(
    home: &Home,
    cases: impl Iterator<Item = &'a TestCase>,
    project: &Project,
) -> (String, Vec<String>) {
    let (mut text, mut ids) = (home.module.text.clone(), Vec::new());
    let (mut taken, package) = (
        BTreeSet::from_iter(test_names(&text)),
        project.module_and_package(&home.path).1,
    );
    for case in cases {
        if !matches!(case.author, Author::Amplifier(_)) {
            ids.push(case.name.clone());
            continue;
        }
        let own = case.name.rsplit("::").next().unwrap_or_default();
        let case = case.renamed(&names::distinct(own.to_owned(), &mut taken));
        // One that does not fit is missing from the file, and so fails the gates.
        let module = Module::parse(&case.source).ok();
        let longer = module.and_then(|module| {
            insertion::insert(&text, (&package, project), &module, &[&case.name], false)
        });
        text = longer.map_or(text, |longer| longer.text);
        ids.push(case.name);
    }
    let names = Vec::from_iter(ids.iter().map(String::as_str));
    let kept = Module::parse(&text).map(|module| Outline::of(&module, &home.outer).keeping(&names));
    let mut kept = kept.unwrap_or_default();
    if let Some(prefix) = project.test_prefix() {
        for id in &mut ids {
            let old = id.rsplit("::").next().unwrap_or_default().to_owned();
            let new = names::distinct(old.replacen("test", &prefix, 1), &mut taken);
            kept = kept.replace(&format!("def {old}("), &format!("def {new}("));
            *id = id.replace(&old, &new);
        }
    }
    (kept, ids)
}

fn acts_on_its_module(case: &TestCase) -> bool {
    Module::parse(&case.source).is_ok_and(|module| module.body.iter().any(outline::is_module_wide))
}

/// A module with only this test, as it would ship but for its name.
pub fn alone(staged: &Staged, seen: &Observation, async_style: AsyncStyle) -> String {
    let checked = Checked::default();
    let case = Case::new(staged, seen, &checked, async_style);
    String::from_iter(case.imports().iter().map(|import| format!("{import}\n")))
        + &case.source("test_candidate")
}

#[derive(Default)]
struct File {
    index: usize,
    host: Option<String>,
    module: TestModule,
    names: BTreeSet<String>,
    /// Takes the place of `test` in a name.
    prefix: Option<String>,
}

impl File {
    fn add(
        &mut self,
        subject: &PreparedTarget,
        tests: &[&Test],
        project: &Project,
    ) -> Vec<Position> {
        let async_style = project.async_style();
        let topic = names::topic(subject.function());
        let mut positions = BTreeMap::new();
        let mut cases = Vec::new();
        for (position, test) in tests.iter().enumerate() {
            match &test.body {
                Body::Observed(staged, seen) => {
                    let mut case = Case::new(staged, seen, &test.checked, async_style);
                    case.optional_modules = optional::imported_on(subject, &test.checked);
                    case.optional_modules.retain(|own| project.may_lack(own));
                    cases.push((position, case));
                }
                Body::Written(written) => {
                    let own_name = written.name.rsplit("::").next().unwrap_or_default();
                    let name = match test.body.is_amplified() {
                        true => own_name.to_owned(),
                        false => names::for_written(own_name, &topic),
                    };
                    let case = written.renamed(&self.claim(name));
                    // One that does not parse is missing from the file, and so fails the gates.
                    let renames = Module::parse(&case.source)
                        .map(|module| self.module.insert(&module))
                        .unwrap_or_default();
                    let parts = case
                        .name
                        .split("::")
                        .map(|part| renames.get(part).map_or(part, String::as_str));
                    let function = Vec::from_iter(parts).join("::");
                    positions.insert(
                        position,
                        Position {
                            file: self.index,
                            function,
                            case: None,
                        },
                    );
                }
            }
        }
        let (places, mut cases): (Vec<usize>, Vec<Case<'_>>) = cases.into_iter().unzip();
        for case in &mut cases {
            case.local_imports = self.import(
                case.imports()
                    .into_iter()
                    .map(|import| project.public(import)),
            );
        }
        let labels = names::labels(subject, &cases);
        let class = match &self.host {
            Some(host) => HostClass::of(subject, host, project),
            None => HostClass::new(subject, project),
        };
        let host = self
            .host
            .as_ref()
            .map(|host| project.text(host))
            .unwrap_or_default();
        let is_annotated =
            2 * host.matches(") -> None:").count() > host.matches("def test").count();
        let groups = match &class {
            Some(_) => Vec::from_iter((0..cases.len()).map(|index| vec![index])),
            None => table::groups(&cases),
        };
        for group in groups {
            let rows = Vec::from_iter(group.iter().map(|index| (&cases[*index], &labels[*index])));
            let topic = names::called_instead(subject.function(), &rows[0].0.scenario)
                .unwrap_or(topic.clone());
            let topic = class
                .as_ref()
                .map_or(topic.clone(), |class| names::within(&class.name, &topic));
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
            let source = match is_annotated {
                true => source.replacen("):\n", ") -> None:\n", 1),
                false => source,
            };
            let is_plain =
                rows[0].0.fixtures().iter().all(|name| name == "caplog") && !rows[0].0.is_in_loop();
            let method = class
                .as_ref()
                .filter(|_| is_plain)
                .and_then(|class| self.push_method(class, &function, &source));
            let function = method.unwrap_or_else(|| {
                self.module.push(&function, source);
                function
            });
            for (row, index) in group.into_iter().enumerate() {
                let case = ids.get(row).map(|id| (row, id.clone()));
                positions.insert(
                    places[index],
                    Position {
                        file: self.index,
                        function: function.clone(),
                        case,
                    },
                );
            }
        }
        positions.into_values().collect()
    }

    /// Gives its name with that of its class.
    fn push_method(&mut self, class: &HostClass, name: &str, function: &str) -> Option<String> {
        let (import, base, method) = match &class.base {
            Some(import) => (
                format!("{import}\n"),
                match import.name {
                    Some(_) => format!("({})", import.bound_name()),
                    None => format!("({}.TestCase)", import.bound_name()),
                },
                unittest::with_its_assertions(function)?,
            ),
            None => (
                String::new(),
                String::new(),
                function
                    .replacen('(', "(self, ", 1)
                    .replacen("self, )", "self)", 1),
            ),
        };
        let method = syntax::with_margin(&method, "", "    ");
        let module = Module::parse(&format!(
            "{import}class {}{base}:\n    {method}\n",
            class.name
        ))
        .ok()?;
        let renames = self.module.insert(&module);
        Some(format!(
            "{}::{name}",
            renames.get(&class.name).unwrap_or(&class.name)
        ))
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
        let wanted = match &self.prefix {
            Some(prefix) => wanted.replacen("test", prefix, 1),
            None => wanted,
        };
        // A name that ends in `x2` would look like the second of a series.
        let ending = if wanted.ends_with(char::is_numeric) {
            "_case"
        } else {
            ""
        };
        names::distinct(wanted + ending, &mut self.names)
    }
}
