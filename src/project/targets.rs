//! The functions to test: those that a change touches, or those that the user names.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::path::Path;
use std::rc::Rc;
use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use similar::{ChangeTag, TextDiff};

use super::product_code::is_turned_off;
use super::{Project, values};
use crate::error::Problem;
use crate::git::{blobs, history};
use crate::python::{Function, Module};

const MAX_CHANGED_FILES: usize = 20_000;
const MAX_READERS: usize = 50;
const MAX_FUNCTIONS: usize = 100_000;
const MAX_CHANGED_BYTES: usize = 64 << 20;

#[derive(Clone)]
pub struct Target {
    pub path: String,
    pub function: Function,
    /// All of its lines, unless it has an earlier version.
    pub changed_lines: BTreeSet<u32>,
    /// The function at the base commit, if the same file held it there.
    pub earlier: Option<Function>,
}

#[derive(Default)]
pub struct Targets {
    pub found: Vec<Target>,
    /// Files that had to be passed over, each with the cause.
    pub notes: Vec<String>,
}

impl Targets {
    fn skip(&mut self, path: &str, cause: &anyhow::Error) {
        self.notes.push(format!(
            "Skipped {path}, which does not parse as Python ({cause:#}). Fix it and run again."
        ));
    }
}

/// `FILE` for every function in a file, or `FILE::QUALNAME` for one function or class.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct TargetSpec {
    pub path: String,
    pub name: Option<String>,
}

impl FromStr for TargetSpec {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (path, name) = match text.split_once("::") {
            Some((path, name)) => (path, Some(name.replace("::", "."))),
            None => (text, None),
        };
        if path.is_empty() || name.as_deref() == Some("") {
            return Err("expected FILE or FILE::QUALNAME, such as shop/cart.py::Cart.total".into());
        }
        Ok(Self {
            path: path.to_owned(),
            name,
        })
    }
}

impl Target {
    /// Whether it has an earlier version that may behave differently.
    pub fn has_changed(&self) -> bool {
        self.earlier.as_ref().is_some_and(|earlier| {
            earlier.fingerprint() != self.function.fingerprint()
                || !lines_with_changed_values(earlier, &self.function).is_empty()
        })
    }

    pub fn new(path: &str, function: Function, earlier_versions: &[Function]) -> Self {
        let is_same = |other: &&Function| {
            other.qualified_name() == function.qualified_name()
                && other.binding() == function.binding()
        };
        let earlier = earlier_versions.iter().find(is_same).cloned();
        let mut changed_lines = changed_lines(earlier.as_ref(), &function);
        if let Some(earlier) = earlier.as_ref().filter(|_| changed_lines.is_empty()) {
            changed_lines = lines_with_changed_values(earlier, &function);
        }
        Self {
            path: path.to_owned(),
            changed_lines,
            function,
            earlier,
        }
    }
}

fn lines_with_changed_values(earlier: &Function, function: &Function) -> BTreeSet<u32> {
    values::lines_reading(
        function,
        &values::changed(&earlier.module, &function.module),
    )
}

fn changed_lines(earlier: Option<&Function>, function: &Function) -> BTreeSet<u32> {
    fn trimmed(function: &Function) -> Vec<&str> {
        function
            .numbered_lines()
            .map(|(_, line)| line.trim())
            .collect()
    }
    let (old, new) = (earlier.map(trimmed).unwrap_or_default(), trimmed(function));
    let mut position = *function.lines().start();
    let mut changed = BTreeSet::new();
    for change in TextDiff::from_slices(&old, &new).iter_all_changes() {
        // A removal counts for the line that now stands in its place.
        if change.tag() != ChangeTag::Equal {
            changed.insert(position.min(*function.lines().end()));
        }
        position += u32::from(change.tag() != ChangeTag::Delete);
    }
    changed
}

fn functions_in(content: Option<Vec<u8>>) -> Vec<Function> {
    let module = content.and_then(|content| Module::read(&content).ok());
    module
        .map(|module| Function::all_in(&Rc::new(module)))
        .unwrap_or_default()
}

pub fn too_much(limit: String) -> Problem {
    Problem::new(
        format!("the change touches more than {limit}"),
        "list generated code under `exclude` in .testdecision.yml, or name files with `--target`",
    )
}

/// A file's earlier functions by name, so that a large file costs no more than its size.
struct Versions(HashMap<String, Vec<Function>>);

impl Versions {
    fn of(functions: &[Function]) -> Self {
        let mut by_name = HashMap::<_, Vec<_>>::new();
        for function in functions {
            by_name
                .entry(function.qualified_name())
                .or_default()
                .push(function.clone());
        }
        Self(by_name)
    }

    fn namesakes(&self, function: &Function) -> &[Function] {
        self.0
            .get(&function.qualified_name())
            .map_or(&[], Vec::as_slice)
    }
}

/// Tells the Python files whose functions are tested.
pub(crate) fn source_filter(project: &Project) -> Result<impl Fn(&str) -> bool> {
    let excluded = project.config.excluded()?;
    Ok(move |path: &str| {
        path.ends_with(".py")
            && !project.is_test_code(path)
            && match excluded.matched_path_or_any_parents(path, false) {
                ignore::Match::None => project.is_product_code(path),
                listed => listed.is_whitelist(),
            }
    })
}

/// Each function that would be tested if it changed, with its file.
#[cfg(feature = "research")]
pub(crate) fn all(project: &Project) -> Result<Vec<(&str, Function)>> {
    let (is_source, mut all) = (source_filter(project)?, Vec::new());
    for path in project.python_files().filter(|path| is_source(path)) {
        let functions = project.parse(path).into_iter();
        let functions = functions.flat_map(|module| Function::all_in(&module));
        all.extend((functions.filter(|own| !is_turned_off(own))).map(|own| (path, own)));
    }
    Ok(all)
}

/// The functions whose behaviour may differ between the commit `base` and the working tree.
pub fn changed(project: &Project, base: &str) -> Result<Targets> {
    let is_source = source_filter(project)?;
    let is_source = |path: &String| is_source(path);
    let mut changes = history::changed_files(&project.root, base)?;
    changes.retain(|change| {
        change
            .new
            .as_ref()
            .map_or(change.old.as_ref().is_some_and(is_source), |path| {
                is_source(path) && project.has(path)
            })
    });
    ensure!(
        changes.len() <= MAX_CHANGED_FILES,
        too_much(format!("{MAX_CHANGED_FILES} Python files"))
    );
    changes.sort_by(|a, b| a.new.cmp(&b.new));
    let old_paths: Vec<String> = changes
        .iter()
        .filter_map(|change| change.old.clone())
        .collect();
    let mut old_contents = blobs::read_at(&project.root, base, &old_paths)?.into_iter();

    let mut targets = Targets::default();
    let mut departed = HashSet::new();
    let (mut arrived, mut readers, mut bytes) = (Vec::new(), Vec::new(), 0);
    for change in changes {
        let old = functions_in(
            change
                .old
                .as_ref()
                .and_then(|_| old_contents.next().flatten()),
        );
        let path = change.new.as_deref().unwrap_or_default();
        let new = match change
            .new
            .as_ref()
            .map(|path| project.parse(path))
            .transpose()
        {
            Ok(module) => module
                .map(|module| Function::all_in(&module))
                .unwrap_or_default(),
            Err(error) => {
                targets.skip(path, &error);
                continue;
            }
        };
        bytes += new.first().map_or(0, |function| function.module.text.len());
        ensure!(
            arrived.len() + new.len() <= MAX_FUNCTIONS && bytes <= MAX_CHANGED_BYTES,
            too_much(format!(
                "{MAX_FUNCTIONS} functions or {} MiB of Python",
                MAX_CHANGED_BYTES >> 20
            ))
        );
        let old_versions = Versions::of(&old);
        let mut unmatched: HashSet<u64> = old.iter().map(Function::fingerprint).collect();
        let known = unmatched.clone();
        let changed_values = match (old.first(), new.first()) {
            (Some(was), Some(now)) if change.old == change.new => {
                values::changed(&was.module, &now.module)
            }
            _ => BTreeSet::new(),
        };
        for function in new {
            let fingerprint = function.fingerprint();
            unmatched.remove(&fingerprint);
            if is_turned_off(&function) {
                continue;
            }
            if !known.contains(&fingerprint) {
                let earlier = old_versions.namesakes(&function);
                let mut target = Target::new(path, function, earlier);
                target.earlier.take_if(|_| change.old != change.new);
                arrived.push((fingerprint, target));
            } else if readers.len() < MAX_READERS
                && !values::lines_reading(&function, &changed_values).is_empty()
            {
                let earlier = old_versions.namesakes(&function);
                readers.push(Target::new(path, function, earlier));
            }
        }
        departed.extend(unmatched);
    }
    // A function that left one file and arrived unchanged in another has only moved.
    targets.found = arrived
        .into_iter()
        .filter(|(fingerprint, _)| !departed.contains(fingerprint))
        .map(|(_, target)| target)
        .collect();
    // Beside changed functions they get no tests, but the search for differences follows them.
    if targets.found.is_empty() {
        targets.found = readers;
    }
    Ok(targets)
}

/// For each target, whether it had the same lines and read the same values at `commit`. None has,
/// if the repository lacks that commit.
pub(crate) fn unchanged_since(project: &Project, targets: &[Target], commit: &str) -> Vec<bool> {
    let paths = Vec::from_iter(BTreeSet::from_iter(
        targets.iter().map(|target| target.path.clone()),
    ));
    let contents =
        history::is_commit_id(commit).then(|| blobs::read_at(&project.root, commit, &paths));
    let contents = contents.and_then(Result::ok).unwrap_or_default();
    let versions = contents
        .into_iter()
        .map(|content| Versions::of(&functions_in(content)));
    let versions = HashMap::<_, _>::from_iter(paths.iter().zip(versions));
    let is_unchanged = |Target { path, function, .. }: &Target| {
        versions.get(path).is_some_and(|versions| {
            let since = Target::new(path, function.clone(), versions.namesakes(function));
            since.changed_lines.is_empty() && !since.has_changed()
        })
    };
    targets.iter().map(is_unchanged).collect()
}

/// The functions that `specs` name. With a `base`, each is compared with its version there.
pub fn named(project: &Project, specs: &[TargetSpec], base: Option<&str>) -> Result<Targets> {
    let mut targets = Targets::default();
    for spec in specs {
        let path = project_path(project, &spec.path).with_context(|| {
            Problem::misuse(
                format!("{} is not a Python file of the project", spec.path),
                "give a path relative to the project's root, to a file that git does not ignore",
            )
        })?;
        let module = match project.parse(&path) {
            Ok(module) => module,
            Err(error) if specs.len() > 1 => {
                targets.skip(&path, &error);
                continue;
            }
            Err(error) => {
                return Err(error.context(Problem::new(
                    format!("{path} does not parse as Python"),
                    "fix it and run again",
                )));
            }
        };
        let earlier = match base {
            Some(base) => functions_in(
                blobs::read_at(&project.root, base, std::slice::from_ref(&path))?.remove(0),
            ),
            None => Vec::new(),
        };
        for function in select(Function::all_in(&module), spec)? {
            if !targets
                .found
                .iter()
                .any(|other| other.path == path && other.function.def_line() == function.def_line())
            {
                targets.found.push(Target::new(&path, function, &earlier));
            }
        }
    }
    Ok(targets)
}

/// Takes a path from the project's root, or else from the current folder.
fn project_path(project: &Project, given: &str) -> Option<String> {
    [project.root.join(given), Path::new(given).to_owned()]
        .iter()
        .find_map(|path| {
            let relative = path
                .canonicalize()
                .ok()?
                .strip_prefix(&project.root)
                .ok()?
                .to_str()?
                .to_owned();
            (project.has(&relative) && relative.ends_with(".py")).then_some(relative)
        })
}

fn select(mut functions: Vec<Function>, spec: &TargetSpec) -> Result<Vec<Function>, Problem> {
    let Some(wanted) = &spec.name else {
        functions.retain(|function| !is_turned_off(function));
        return Ok(functions);
    };
    let names: Vec<String> = functions.iter().map(Function::qualified_name).collect();
    functions.retain(|function| {
        format!("{}.", function.qualified_name()).starts_with(&format!("{wanted}."))
    });
    if functions.is_empty() {
        let nearest = names
            .iter()
            .min_by_key(|name| (!name.ends_with(wanted), strsim::levenshtein(name, wanted)));
        let hint = nearest.map_or("name a file that defines functions".into(), |name| {
            format!("did you mean `{name}`?")
        });
        return Err(Problem::misuse(
            format!("{} has no function `{wanted}`", spec.path),
            hint,
        ));
    }
    Ok(functions)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::python::testing::function;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn the_changed_lines_are_those_that_were_edited_wherever_the_function_moves(
            edits in prop::collection::vec(any::<bool>(), 1..20),
            lead in 0..30usize,
            line_end in prop::sample::select(vec!["\n", "\r\n"]),
        ) {
            let body = |offset: usize| {
                let line = |(index, is_edited): (usize, &bool)| format!("    x = {}\n", index + offset * usize::from(*is_edited));
                format!("def f():\n{}", String::from_iter(edits.iter().enumerate().map(line)))
            };
            let new = function(&("# moved\n".repeat(lead) + &body(100)).replace('\n', line_end));
            let target = Target::new("shop.py", new, &[function(&body(0))]);
            let edited = (lead as u32 + 2..).zip(&edits).filter(|(_, is_edited)| **is_edited);
            prop_assert_eq!(&target.changed_lines, &edited.map(|(line, _)| line).collect());
            prop_assert_eq!(target.has_changed(), edits.contains(&true));
        }
    }
}
