//! What a model is told of a target's surroundings, and the files to which it may add its tests.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use ruff_python_ast::Stmt;

use super::definitions::{self, cut};
use super::prepared_target::PreparedTarget;
use super::tuning::TUNING;
use crate::project::baseline::file_of;
use crate::project::{AsyncStyle, Project, folder_of};
use crate::propose::addition::Addition;
use crate::propose::brief::{self, Need, Part};
use crate::propose::test_case::{Home, TestCase};
use crate::python::outline::{self, Outline};
use crate::python::{Import, Module, syntax};

/// The room for the tests that are shown of the first file, and of the second.
const EXCERPT_BYTES: [usize; 2] = [4000, 2000];
const MAX_TESTS: usize = 5;
const MAX_FILES: usize = 12;
const MAX_FIXTURE_BYTES: usize = 3000;
const MAX_LIST_BYTES: usize = 1200;

pub struct Briefing<'a> {
    project: &'a Project,
    subject: &'a PreparedTarget,
    /// The file for a test that names none.
    host: Option<&'a str>,
    /// The file whose tests are shown first.
    nearest: Option<&'a str>,
    pub parts: Vec<Part>,
}

impl<'a> Briefing<'a> {
    pub fn of(subject: &'a PreparedTarget, project: &'a Project) -> Self {
        let (target, files) = (&subject.target, nearest_files(subject, project));
        let is_host = |path: &&str| project.is_about(path, target) || reaching(subject, path) > 0;
        let host = files.first().copied().filter(is_host);
        let mut parts = Vec::new();
        for (position, path) in files.iter().enumerate() {
            let need = [Need::NearestTests, Need::Background][position];
            let home = home(path, project);
            parts.extend(
                home.iter().flat_map(|home| {
                    excerpt(home, subject, project, need, EXCERPT_BYTES[position])
                }),
            );
        }
        parts.push(Part::prose(
            Need::NearestTests,
            "",
            advice(subject, project, host),
        ));
        let lines = &subject.uncovered_lines(&subject.before) | &target.changed_lines;
        parts.extend(definitions::around(&target.function, &lines, project));
        let earlier = target.earlier.iter();
        parts.extend(earlier.map(|earlier| Part::change(earlier, &target.function)));
        Self {
            project,
            subject,
            host,
            nearest: files.first().copied(),
            parts: brief::fitting(&parts, TUNING.model.briefing_bytes),
        }
    }

    /// A reply as far as a test's name, beside the nearest test. A small model seldom gets the file
    /// and the class right by itself.
    pub fn reply_start(&self) -> String {
        let (mut start, mut indent) = ("```python\n".to_owned(), "");
        if let Some(home) = self.nearest.and_then(|path| home(path, self.project)) {
            start += &format!("# {}\n", home.path);
            let outline = Outline::of(&home.module, &home.outer);
            let nearest = ranked_tests(&home, &outline, self.subject)
                .into_iter()
                .next();
            if let Some(class) = nearest.and_then(|id| home.module.class(id.split_once("::")?.0)) {
                let bases = class
                    .arguments
                    .as_ref()
                    .map(|own| home.module.source(&**own));
                start += &format!("class {}{}:\n", class.name, bases.unwrap_or_default());
                indent = "    ";
            }
        }
        // The test of a coroutine may need a mark and `async def`.
        match self.subject.function().def.is_async {
            true => start,
            false => format!("{start}{indent}def test"),
        }
    }

    /// The project's file in which the test belongs, as it is now.
    pub fn home_of(&self, addition: &Addition) -> Option<Home> {
        let path = match addition.path.as_deref() {
            None => self.host,
            named => self.project.test_files().find(|path| Some(*path) == named),
        };
        let path = path.filter(|path| !self.subject.unimportable.contains(*path));
        home(path?, self.project)
    }

    /// In its file if it fits there, and otherwise for a new one.
    pub fn case_of(&self, addition: &Addition) -> TestCase {
        let (target, project) = (self.subject.function(), self.project);
        let joined =
            (self.home_of(addition)).and_then(|home| addition.joining(&home, target, project));
        joined.unwrap_or_else(|| {
            let package = project
                .module_and_package(&new_path(self.subject, project))
                .1;
            addition.alone(&package, target, project)
        })
    }
}

fn new_path(subject: &PreparedTarget, project: &Project) -> String {
    project.new_test_path(&subject.target.path, &[], &BTreeSet::new())
}

fn advice(subject: &PreparedTarget, project: &Project, host: Option<&str>) -> String {
    let mut text = match host {
        Some(path) => format!(
            "Your tests go into {path}, unless another of the project's test files suits them better."
        ),
        None => format!(
            "No test file is about this module, so your tests go into the new file {}, which needs all its imports.",
            new_path(subject, project)
        ),
    };
    if subject.function().def.is_async {
        text += &match project.async_style() {
            AsyncStyle::Plain => " No pytest plugin runs `async def` tests here.".into(),
            AsyncStyle::Automatic => " An `async def` test needs no mark here.".into(),
            AsyncStyle::Marked(mark) => format!(" An `async def` test needs `pytest.mark.{mark}`."),
        };
    }
    let inner = subject.function().inner_imports().into_iter();
    let mut optional = BTreeSet::from_iter(inner.map(|(_, module)| module));
    optional.retain(|module| project.may_lack(module));
    for module in optional {
        text += &format!(
            " `{module}` is optional, so a test that needs it imports it itself, and is skipped without it."
        );
    }
    let failing = BTreeSet::from_iter(
        subject
            .failing
            .iter()
            .map(|test| without_parameters(&test.id)),
    );
    if !failing.is_empty() {
        text += &format!(
            "\nThese tests run the function and fail now, perhaps because of the change. Mending them is their author's job: {}",
            cut(&Vec::from_iter(failing).join(", "), MAX_LIST_BYTES)
        );
    }
    text
}

fn without_parameters(id: &str) -> &str {
    id.split('[').next().unwrap_or(id)
}

fn reaching(subject: &PreparedTarget, path: &str) -> usize {
    let tests = subject.reaching.iter().chain(&subject.failing);
    tests.filter(|test| file_of(&test.id) == path).count()
}

/// The file where a reader would look for its tests, and another if that shows better how to reach it.
fn nearest_files<'a>(subject: &PreparedTarget, project: &'a Project) -> Vec<&'a str> {
    let (target, function) = (&subject.target, subject.function());
    let mut reached = Vec::from_iter(
        project
            .test_files()
            .filter(|path| reaching(subject, path) > 0),
    );
    reached.sort_by_cached_key(|path| Reverse(reaching(subject, path)));
    let folders = |path: &str| BTreeSet::from_iter(syntax::words(folder_of(path)));
    let shared_folders = |path: &str| folders(path).intersection(&folders(&target.path)).count();
    let mut related = project.related_tests(std::slice::from_ref(target));
    related.sort_by_cached_key(|path| Reverse(shared_folders(path)));
    let beside = (project.test_files()).find(|path| folder_of(path) == subject.focus.test_folder);
    let mut files = Vec::from_iter(
        (related.into_iter().take(MAX_FILES))
            .chain(reached.iter().copied().take(MAX_FILES))
            .chain(beside),
    );
    files.retain(|path| !subject.unimportable.contains(*path));
    // A method's name alone may be another class's.
    let names_it = |path: &str| {
        let text = project.text(path);
        syntax::has_word(&text, function.outermost_name())
            && (syntax::has_word(&text, function.name()) || function.name().starts_with("__"))
    };
    files.sort_by_cached_key(|path| {
        let evidence = [
            (5, project.is_namesake(path, &target.path)),
            (4, reaching(subject, path) > 0),
            (3, names_it(path)),
            (2, project.is_about(path, target)),
            (2, folder_of(path) == subject.focus.test_folder),
        ];
        let points = evidence.map(|(weight, holds)| weight * usize::from(holds));
        Reverse(points.iter().sum::<usize>() + 3 * shared_folders(path))
    });
    let Some(&first) = files.first() else {
        return files;
    };
    let shows_more = |path: &&str| {
        *path != first
            && reaching(subject, path) > 0
            && (reaching(subject, first) == 0 || names_it(path) && !names_it(first))
    };
    [first]
        .into_iter()
        .chain(files.into_iter().find(shows_more))
        .collect()
}

fn conftests(path: &str, project: &Project) -> Vec<(String, Rc<Module>)> {
    let paths = project.conftests(folder_of(path));
    Vec::from_iter(paths.filter_map(|own| Some((own.to_owned(), project.parse(own).ok()?))))
}

fn home(path: &str, project: &Project) -> Option<Home> {
    let conftests = conftests(path, project);
    Some(Home {
        path: path.into(),
        module: project.parse(path).ok()?,
        outer: Rc::new(Outline::outer_fixtures(
            conftests.iter().map(|(_, own)| &**own),
        )),
    })
}

/// The tests of `home`, those first that show best how to get to what is left of the subject.
fn ranked_tests<'o>(
    home: &Home,
    outline: &'o Outline<'_>,
    subject: &PreparedTarget,
) -> Vec<&'o str> {
    let function = subject.function();
    let branches = subject.focus.branches.iter().enumerate();
    let open = branches.filter(|(index, _)| !subject.before.branches.contains(*index));
    let forks = BTreeSet::from_iter(open.map(|(_, (from, _))| from.unsigned_abs()));
    let mut ways: BTreeMap<&str, BTreeSet<u32>> = BTreeMap::new();
    for test in subject
        .reaching
        .iter()
        .filter(|test| file_of(&test.id) == home.path)
    {
        let name = without_parameters(&test.id)
            .split_once("::")
            .unwrap_or_default()
            .1;
        ways.entry(name).or_default().extend(&test.lines);
    }
    let definitions = syntax::statements(&home.module.body).into_iter();
    let definitions = definitions.filter_map(Stmt::as_function_def_stmt);
    let sources =
        BTreeMap::from_iter(definitions.map(|def| (def.name.as_str(), home.module.source(def))));
    let words = syntax::words(&function.qualified_name());
    let score = |name: &str| {
        let source = sources.get(name.rsplit("::").next().unwrap_or(name));
        let (own, way) = (syntax::words(name), ways.get(name));
        4 * usize::from(way.is_some())
            + 2 * way.map_or(0, |lines| lines.intersection(&forks).count().min(3))
            + 4 * usize::from(source.is_some_and(|text| syntax::has_word(text, function.name())))
            + 2 * words.iter().filter(|word| own.contains(word)).count()
    };
    let mut tests = Vec::from_iter(outline.tests().map(|name| (score(name), name)));
    tests.sort_by_key(|(score, _)| Reverse(*score));
    // A test that goes the way of a better one has less to add.
    let mut seen = BTreeSet::new();
    for (score, name) in &mut tests {
        let is_repeat = ways.get(name).is_some_and(|way| !seen.insert(way));
        *score -= 3 * usize::from(is_repeat);
    }
    tests.sort_by_key(|(score, _)| Reverse(*score));
    tests.into_iter().map(|(_, name)| name).collect()
}

/// The nearest tests whole, with their fixtures and helpers, and the names of what is not shown.
fn excerpt(
    home: &Home,
    subject: &PreparedTarget,
    project: &Project,
    need: Need,
    bytes: usize,
) -> Vec<Part> {
    let (module, path) = (&home.module, &home.path);
    let outline = Outline::of(module, &home.outer);
    let ranked = ranked_tests(home, &outline, subject);
    let mut shown = Vec::new();
    for name in ranked.iter().take(2 * MAX_TESTS) {
        shown.push(*name);
        if shown.len() > MAX_TESTS || shown.len() > 1 && outline.keeping(&shown).len() > bytes {
            shown.pop();
        }
    }
    let Ok(kept) = Module::parse(&outline.keeping(&shown)) else {
        return Vec::new();
    };
    let is_import = |own: &&Stmt| !Import::all_in(own, &module.package).is_empty();
    let imports = Vec::from_iter(
        module
            .body
            .iter()
            .filter(is_import)
            .map(|own| module.source(own)),
    );
    let removals =
        (kept.body.iter().filter(is_import)).map(|own| (kept.with_comments(own), String::new()));
    let tests = kept.edited(kept.range(), removals);
    let code = format!(
        "{}\n\n\n{}",
        imports.join("\n"),
        cut(tests.trim(), 2 * bytes)
    );
    let mut parts = vec![Part::code(
        need,
        format!("From {path}, with all its imports:"),
        code,
    )];

    let others = Vec::from_iter(ranked.into_iter().filter(|name| !shown.contains(name)));
    parts.push(Part::prose(
        need.max(Need::Definitions),
        "Its other tests, the nearest first:",
        by_class(&others),
    ));
    let mut used = BTreeSet::from_iter(kept.body.iter().flat_map(outline::mentions));
    let helpers = definitions::helpers(module, &used, project);
    used.extend(home.outer.get("").into_iter().flatten().cloned());
    // What those fixtures ask for in turn, as far as a reader would follow.
    for _ in 0..2 {
        let asked = used.iter().filter_map(|name| home.outer.get(name));
        used.extend(Vec::from_iter(asked.flatten().cloned()));
    }
    for (path, conftest) in conftests(path, project) {
        let functions = conftest.body.iter().filter_map(Stmt::as_function_def_stmt);
        let (wanted, spare): (Vec<_>, Vec<_>) = (functions.filter(|def| outline::is_fixture(def)))
            .partition(|def| used.contains(outline::fixture_name(def)));
        parts.extend(wanted.into_iter().map(|def| {
            let code = cut(conftest.source(def), MAX_FIXTURE_BYTES);
            Part::code(need, format!("From {path}:"), code)
        }));
        let spare = Vec::from_iter(spare.into_iter().map(outline::fixture_name)).join(", ");
        parts.push(Part::prose(
            need.max(Need::Definitions),
            format!("Other fixtures of {path}:"),
            cut(&spare, MAX_LIST_BYTES / 2),
        ));
    }
    parts.extend(helpers);
    parts
}

/// As many of the first as a list has room for, with each class named once.
fn by_class(tests: &[&str]) -> String {
    let (mut classes, mut bytes): (Vec<(&str, Vec<&str>)>, usize) = (Vec::new(), 0);
    for (class, name) in tests
        .iter()
        .map(|id| id.rsplit_once("::").unwrap_or(("", id)))
    {
        bytes += name.len() + 2;
        match classes.iter_mut().find(|(own, _)| *own == class) {
            _ if bytes > MAX_LIST_BYTES => break,
            Some((_, names)) => names.push(name),
            None => classes.push((class, vec![name])),
        }
    }
    let line = |(class, names): &(&str, Vec<&str>)| match *class {
        "" => names.join(", "),
        _ => format!("In {class}: {}", names.join(", ")),
    };
    Vec::from_iter(classes.iter().map(line)).join("\n")
}
