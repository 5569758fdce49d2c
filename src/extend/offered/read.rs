//! Makes a candidate of each offered test that the project lacks.

use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Result, ensure};
use ruff_python_ast::comparable::ComparableStmt;

use super::files::{self, OfferedFiles};
use super::helpers;
use super::offer::{Offer, Offers};
use crate::error::Problem;
use crate::extend::rejection::Rejection;
use crate::project::{Project, folder_of};
use crate::propose::test_case::{Author, Home, TestCase};
use crate::python::Module;
use crate::python::outline::Outline;

const MAX_TESTS: usize = 2000;

impl Offers {
    /// It runs none of their code. A file with no place of its own goes into `test_folder`.
    pub fn read(given: &[PathBuf], project: &Project, test_folder: &str) -> Result<Self> {
        let (files, mut offers) = (
            OfferedFiles::find(given, project, test_folder)?,
            Self::default(),
        );
        for (path, file) in &files.tests {
            if let Err(error) = offers.add_file(path, file, &files, project) {
                offers.add(path, "", None, Rejection::Unreadable(format!("{error:#}")));
            }
            ensure!(
                offers.all.len() <= MAX_TESTS,
                Problem::misuse(
                    format!("more than {MAX_TESTS} new tests are offered"),
                    "offer fewer files at a time"
                )
            );
        }
        if offers.all.is_empty() && !given.is_empty() {
            offers.notes.push(
                "The offered files hold no test that the project lacks. A file inside the project counts as one of its own, so keep offered files outside it.".into(),
            );
        }
        Ok(offers)
    }

    fn add_file(
        &mut self,
        path: &str,
        file: &Path,
        files: &OfferedFiles,
        project: &Project,
    ) -> Result<()> {
        let (module, older) = (files::read(file)?, project.parse(path).ok());
        if older
            .as_ref()
            .is_some_and(|older| older.text == module.text)
        {
            return Ok(());
        }
        let outer = helpers::outer_fixtures(folder_of(path), files, project);
        let (outline, older) = (
            Outline::of(&module, &outer),
            older.as_ref().map(|older| Outline::of(older, &outer)),
        );
        let is_known = |name: &&str| {
            older.as_ref().is_some_and(|older| {
                older.tests().any(|known| known == *name)
                    && is_same_code(&older.keeping(&[name]), &outline.keeping(&[name]))
            })
        };
        let names = Vec::from_iter(
            outline
                .tests()
                .filter(|name| !is_known(name))
                .take(MAX_TESTS + 1)
                .map(str::to_owned),
        );
        let module = helpers::with_helpers(path, &module, &outer, files, project)?;
        let home = Home {
            path: path.into(),
            module: Rc::new(module),
            outer: Rc::new(outer.clone()),
        };
        let outline = Outline::of(&home.module, &outer);
        for name in names {
            let case = TestCase {
                home: Some(home.clone()),
                author: Author::Offered(self.all.len()),
                ..TestCase::of_model(&name, outline.keeping(&[&name]))
            };
            self.add(path, &name, Some(case), Rejection::ReachesNoTarget);
        }
        Ok(())
    }

    fn add(&mut self, path: &str, name: &str, case: Option<TestCase>, rejection: Rejection) {
        self.all.push(Offer {
            path: path.into(),
            package: String::new(),
            name: name.into(),
            case,
            reached: Vec::new(),
            rejection,
            shipped_in: None,
        });
    }
}

/// Whatever their comments and formatting.
fn is_same_code(first: &str, second: &str) -> bool {
    first == second
        || Module::parse(first)
            .ok()
            .zip(Module::parse(second).ok())
            .is_some_and(|(first, second)| {
                first
                    .body
                    .iter()
                    .map(ComparableStmt::from)
                    .eq(second.body.iter().map(ComparableStmt::from))
            })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn offered(project: &[(&str, &str)], offer: &[(&str, &str)]) -> Offers {
        let ((_kept, project), (folder, _)) = (Project::of(project), Project::of(offer));
        Offers::read(&[folder.path().into()], &project, "tests").unwrap()
    }

    #[test]
    fn only_new_and_changed_tests_are_offered_and_a_broken_file_costs_only_itself() {
        let older = "def test_same():\n    assert f('a')\ndef test_changed():\n    assert f(1)\n";
        let newer = "\u{feff}import os\r\ndef test_same():\r\n    assert f(\"a\")  # same\r\ndef test_changed():\r\n    assert f(2)\r\ndef test_new():\r\n    assert f(os)\r\n";
        let offers = offered(
            &[("tests/test_a.py", older)],
            &[
                ("tests/test_a.py", newer),
                ("tests/test_b.py", "def test_b(:"),
                ("test_c.py", "def test_c(): pass"),
            ],
        );
        assert_eq!(
            Vec::from_iter(
                offers
                    .all
                    .iter()
                    .map(|offer| format!("{}::{}", offer.path, offer.name))
            ),
            [
                "tests/test_c.py::test_c",
                "tests/test_a.py::test_changed",
                "tests/test_a.py::test_new",
                "tests/test_b.py::"
            ]
        );
        assert!(offers.all[3].report().reason.unwrap().contains("line 1"));
    }

    #[test]
    fn new_fixtures_and_helpers_are_copied_into_the_test_and_old_ones_are_not() {
        let conftest = "import pytest\n@pytest.fixture\ndef cart(): return 1\n";
        let newer_conftest = format!(
            "{conftest}@pytest.fixture\ndef full(cart): return cart\n@pytest.fixture\ndef unused(): pass\n"
        );
        let helpers = "import json\ndef old(): pass\n";
        let test = "from .util import new, old\ndef test_a(full):\n    assert new(old(full))\n";
        let offers = offered(
            &[("tests/conftest.py", conftest), ("tests/util.py", helpers)],
            &[
                ("tests/conftest.py", &newer_conftest),
                (
                    "tests/util.py",
                    &format!("{helpers}def new(a): return json.dumps(a)\n"),
                ),
                ("tests/test_a.py", test),
            ],
        );
        assert_eq!(
            offers.all[0]
                .case
                .as_ref()
                .unwrap()
                .source
                .replace("\n\n\n", "\n")
                .replace("\n\n", "\n"),
            "from .util import old\nimport json\nimport pytest\ndef new(a): return json.dumps(a)\n\
             @pytest.fixture\ndef full(cart): return cart\ndef test_a(full):\n    assert new(old(full))\n"
        );
    }

    #[test]
    fn a_new_helper_that_is_used_through_its_module_is_copied_below_all_imports() {
        let imports =
            "try:\n    import a\nexcept ImportError:\n    a = None\nfrom tests import util\n";
        let offers = offered(
            &[("tests/util.py", "def old(): pass\n")],
            &[
                ("tests/util.py", "def old(): pass\ndef new(): pass\n"),
                (
                    "tests/test_a.py",
                    &format!("{imports}def test_a():\n    assert util.new(util.old(a))\n"),
                ),
            ],
        );
        assert_eq!(
            offers.all[0]
                .case
                .as_ref()
                .unwrap()
                .source
                .replace("\n\n\n", "\n"),
            format!("{imports}def new(): pass\ndef test_a():\n    assert new(util.old(a))\n")
        );
    }
}
