//! The test files that have to do with a target, judged without running them.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::Project;
use super::targets::Target;
use crate::python::syntax;

/// How many imports may lie between a test file and the target's module.
const MAX_DISTANCE: usize = 3;

impl Project {
    /// The closest first: by the module's name in the file's, by mention, and then by imports.
    pub fn related_tests(&self, targets: &[Target]) -> Vec<&str> {
        let mut modules = BTreeSet::from_iter(
            targets
                .iter()
                .map(|target| target.function.module.name.clone()),
        );
        let mut distances: BTreeMap<&str, usize> = BTreeMap::new();
        for distance in 0..MAX_DISTANCE {
            let all = modules.iter().flat_map(|module| self.importers_of(module));
            let importers = BTreeSet::from_iter(all.filter(|path| !distances.contains_key(path)));
            modules = importers
                .iter()
                .map(|path| self.module_and_package(path).0)
                .collect();
            distances.extend(importers.into_iter().map(|path| (path, distance)));
        }
        let names = BTreeSet::from_iter(
            targets
                .iter()
                .map(|target| target.function.outermost_name()),
        );
        let rank = |test: &str| {
            let is_namesake = targets
                .iter()
                .any(|target| self.is_namesake(test, &target.path));
            let text = self.text(test);
            let is_mentioned = names.iter().any(|name| text.contains(name));
            let distance = distances.get(test).copied();
            (is_namesake || distance.is_some()).then_some((!is_namesake, !is_mentioned, distance))
        };
        let mut ranked = Vec::from_iter(
            self.test_files()
                .filter_map(|test| Some((rank(test)?, test))),
        );
        ranked.sort_unstable();
        ranked.into_iter().map(|(_, test)| test).collect()
    }

    /// Whether a reader would look in this test file for tests of `target`.
    pub(crate) fn is_about(&self, test: &str, target: &Target) -> bool {
        let function = &target.function;
        // A word in a comment or a string is no use of the name.
        let is_used = self.parse(test).is_ok_and(|module| {
            let mut names = syntax::expressions(&module.body).into_iter();
            names.any(|own| syntax::last_name(own) == Some(function.outermost_name()))
        });
        self.is_namesake(test, &target.path)
            || is_used
            || self.imports_of(test).contains(&function.module.name)
    }

    /// The test code that a test file imports, such as the module of its base class.
    pub(crate) fn test_helpers(&self, test: &str) -> Vec<&str> {
        let modules = self.imports_of(test).into_iter();
        let paths = modules.filter_map(|module| self.paths_by_module().get(&module));
        paths
            .map(String::as_str)
            .filter(|path| self.is_test_code(path))
            .collect()
    }

    fn importers_of(&self, module: &str) -> Vec<&str> {
        let importers = self.importers.get_or_init(|| {
            let mut importers = HashMap::<_, Vec<_>>::new();
            for path in self.python_files() {
                for module in self.imports_of(path) {
                    importers.entry(module).or_default().push(path.to_owned());
                }
            }
            importers
        });
        let paths = importers.get(module).into_iter().flatten();
        paths.map(String::as_str).collect()
    }

    /// The modules that a file may import, since `from a import b` can name the module `a.b`.
    fn imports_of(&self, path: &str) -> BTreeSet<String> {
        let imports = self
            .parse(path)
            .map(|module| module.imports())
            .unwrap_or_default();
        let names = imports.into_values().flat_map(|import| {
            let inner = import.name.map(|name| format!("{}.{name}", import.module));
            inner.into_iter().chain([import.module])
        });
        names.collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::project::targets;

    #[test]
    fn tests_are_related_by_name_or_through_imports() {
        let (_folder, project) = Project::of(&[
            ("shop/cart.py", "def total():\n    return 1"),
            ("shop/till.py", "from . import cart"),
            ("tests/test_cart.py", ""),
            ("tests/test_a_till.py", "import shop.till"),
            ("tests/test_sums.py", "from shop.cart import total"),
            ("tests/test_other.py", "import json"),
        ]);
        let targets = targets::named(&project, &["shop/cart.py".parse().unwrap()], None).unwrap();
        assert_eq!(
            project.related_tests(&targets.found),
            [
                "tests/test_cart.py",
                "tests/test_sums.py",
                "tests/test_a_till.py"
            ]
        );
    }
}
