//! Where a project keeps its modules and its tests.

use std::collections::{BTreeMap, BTreeSet};

use regex::Regex;
use ruff_python_stdlib::identifiers::is_identifier;

use super::Project;

const BUILD_FILES: [&str; 3] = ["pyproject.toml", "setup.py", "setup.cfg"];

pub fn folder_of(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(folder, _)| folder)
}

fn name_of(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

fn join(folder: &str, name: &str) -> String {
    if folder.is_empty() {
        name.to_owned()
    } else {
        format!("{folder}/{name}")
    }
}

/// A file that pytest collects by default.
fn is_test_file(path: &str) -> bool {
    let name = name_of(path);
    name.ends_with("_test.py") || (name.starts_with("test_") && name.ends_with(".py"))
}

/// Tests, their helpers, and the scripts that build and run them.
pub fn is_test_code(path: &str) -> bool {
    is_test_file(path)
        || ["conftest.py", "tests.py", "noxfile.py"].contains(&name_of(path))
        || ["setup.py", "docs/conf.py"].contains(&path)
        || folder_of(path)
            .split('/')
            .any(|folder| ["tests", "test"].contains(&folder))
}

impl Project {
    pub fn test_files(&self) -> impl Iterator<Item = &str> {
        self.python_files().filter(|path| is_test_file(path))
    }

    /// The top-level names that the project's test code imports.
    pub(super) fn imported_by_tests(&self) -> &BTreeSet<String> {
        self.imported_by_tests.get_or_init(|| {
            let import = Regex::new(r"(?m)^\s*(?:from|import)\s+(\w+)").expect("a valid pattern");
            let names = |text: String| {
                Vec::from_iter(import.captures_iter(&text).map(|found| found[1].to_owned()))
            };
            self.python_files()
                .filter(|path| is_test_code(path))
                .flat_map(|path| names(self.text(path)))
                .collect()
        })
    }

    /// The folder that must be on Python's path for `path` to be imported under its real name.
    pub fn import_root<'a>(&self, path: &'a str) -> &'a str {
        let mut folder = folder_of(path);
        while !folder.is_empty() {
            let first_name = path[folder.len() + 1..]
                .split(['/', '.'])
                .next()
                .unwrap_or_default();
            let is_root = ["src", "lib"].contains(&name_of(folder))
                || !is_identifier(name_of(folder))
                || BUILD_FILES.iter().any(|name| self.has(&join(folder, name)))
                || (self.imported_by_tests().contains(first_name)
                    && !self.imported_by_tests().contains(name_of(folder)));
            // Tests that say `from src.x import y` make `src` a package.
            let is_package = self.has(&join(folder, "__init__.py"))
                || (folder == "src" && self.imported_by_tests().contains("src"));
            if is_root && !is_package {
                break;
            }
            folder = folder_of(folder);
        }
        folder
    }

    pub(super) fn module_and_package(&self, path: &str) -> (String, String) {
        let relative = path[self.import_root(path).len()..].trim_start_matches('/');
        let package = folder_of(relative).replace('/', ".");
        match name_of(relative) {
            "__init__.py" => (package.clone(), package),
            _ => (
                relative
                    .strip_suffix(".py")
                    .unwrap_or(relative)
                    .replace('/', "."),
                package,
            ),
        }
    }

    /// The folder for new tests of the module at `path`.
    pub fn test_folder(&self, path: &str) -> String {
        let stem = self.stem(path);
        let is_namesake = |test: &str| {
            [format!("test_{stem}.py"), format!("{stem}_test.py")]
                .contains(&name_of(test).to_owned())
        };
        let mut scores: BTreeMap<&str, (usize, bool, usize)> = BTreeMap::new();
        for test in self.test_files() {
            let folder = folder_of(test);
            let shared = folder
                .split('/')
                .zip(self.import_root(path).split('/'))
                .take_while(|(a, b)| a == b && !a.is_empty());
            let score = scores.entry(folder).or_insert((shared.count(), false, 0));
            score.1 |= is_namesake(test);
            score.2 += 1;
        }
        if let Some((folder, _)) = scores.into_iter().rev().max_by_key(|(_, score)| *score) {
            return folder.to_owned();
        }
        let existing = ["tests", "test"]
            .into_iter()
            .find(|folder| self.python_files().any(|file| folder_of(file) == *folder));
        // Only from beside a module that is not installed can plain `pytest` import it.
        let fallback = if self.is_installable() {
            "tests"
        } else {
            self.import_root(path)
        };
        existing.unwrap_or(fallback).to_owned()
    }

    /// A path for new tests of `functions` whose name no file has and `taken` does not hold.
    /// The name must be new in every folder, since pytest cannot import two test modules of one name.
    pub fn new_test_path(
        &self,
        path: &str,
        functions: &[String],
        taken: &BTreeSet<String>,
    ) -> String {
        let (suffixed, prefixed): (Vec<_>, Vec<_>) = self
            .test_files()
            .partition(|test| test.ends_with("_test.py"));
        let folder = self.test_folder(path);
        let to_path = |topic: String| match suffixed.len() > prefixed.len() {
            true => join(&folder, &format!("{topic}_test.py")),
            false => join(&folder, &format!("test_{topic}.py")),
        };
        let is_free = |path: &String| {
            self.root.join(path).symlink_metadata().is_err()
                && !self
                    .files
                    .iter()
                    .chain(taken)
                    .any(|other| name_of(other).eq_ignore_ascii_case(name_of(path)))
        };
        let stem = self.stem(path);
        let mut topics = vec![stem.clone()];
        if let [only] = functions {
            topics.push(if only.contains(&stem) {
                only.clone()
            } else {
                format!("{stem}_{only}")
            });
        }
        if self
            .python_files()
            .filter(|other| name_of(other) == name_of(path))
            .count()
            > 1
            && !path.ends_with("__init__.py")
        {
            topics = vec![self.module_and_package(path).0.replace('.', "_")];
        }
        let first = topics[0].clone();
        let further = (0..).map(|round| format!("{first}{}_cases", "_more".repeat(round)));
        topics
            .into_iter()
            .chain(further)
            .map(to_path)
            .find(is_free)
            .expect("the names are endless")
    }

    fn stem(&self, path: &str) -> String {
        let (module, _) = self.module_and_package(path);
        let stem = module
            .rsplit('.')
            .next()
            .unwrap_or_default()
            .trim_matches('_')
            .to_lowercase();
        if stem.is_empty() {
            "package".into()
        } else {
            stem
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn modules_get_the_names_that_python_gives_them() {
        let (_folder, project) = Project::of(&[
            ("src/space/inner/a.py", ""),
            ("flat/__init__.py", ""),
            ("backend/app/__init__.py", ""),
            ("backend/tests/test_app.py", "import app"),
        ]);
        let name = |path| project.module_and_package(path).0;
        assert_eq!(name("src/space/inner/a.py"), "space.inner.a");
        assert_eq!(name("flat/__init__.py"), "flat");
        assert_eq!(name("backend/app/views.py"), "app.views");
        assert_eq!(name("my scripts/tool.py"), "tool");
        assert_eq!(name("single.py"), "single");
    }

    #[test]
    fn new_tests_go_beside_the_old_and_never_take_their_name() {
        let (_folder, project) = Project::of(&[
            ("shop/cart.py", ""),
            ("test/unit/test_cart.py", ""),
            ("test/unit/test_cart_total.py", ""),
        ]);
        let path = |function: &str, taken: &[&str]| {
            project.new_test_path(
                "shop/cart.py",
                &[function.into()],
                &taken.iter().map(ToString::to_string).collect(),
            )
        };
        assert_eq!(path("add", &[]), "test/unit/test_cart_add.py");
        assert_eq!(path("total", &[]), "test/unit/test_cart_cases.py");
        assert_eq!(
            path("total", &["elsewhere/test_cart_cases.py"]),
            "test/unit/test_cart_more_cases.py"
        );
    }

    #[test]
    fn a_project_without_tests_gets_them_where_plain_pytest_can_import_it() {
        assert_eq!(Project::of(&[("a.py", "")]).1.test_folder("a.py"), "");
        assert_eq!(
            Project::of(&[("a.py", ""), ("setup.py", "")])
                .1
                .test_folder("a.py"),
            "tests"
        );
    }
}
