//! Works out how to install a project and what its tests need.

mod automation;
mod known;
mod needs;
mod packaging;
mod poetry;
mod requirements;
mod versions;

use std::collections::BTreeSet;

use anyhow::Result;
use sha2::{Digest, Sha256};

pub(super) use self::requirements::{name_of, path_of};

use self::requirements::is_requirements_file;
use super::Project;
use super::targets::Target;
use crate::sandbox::protocol::Layout;
use crate::sandbox::{InstallStep, Recipe};

const INSTALL: &str = "uv pip install";

impl Project {
    pub fn recipe(&self, targets: &[Target], scope: &str) -> Result<Recipe> {
        let mut steps = self.install_steps(targets);
        // This keeps whatever versions the project has chosen.
        let mut tools = vec!["pytest>=7", "coverage[toml]>=7.6"];
        tools.extend(self.django_settings().map(|_| "pytest-django"));
        steps.push(InstallStep::required(install(tools)));
        let lock_holder = self
            .outer()
            .map(|outer| &outer.project)
            .filter(|_| self.locked().is_empty());
        let locked = match self.config.setup {
            Some(_) => Vec::new(),
            None => lock_holder.unwrap_or(self).locked(),
        };
        let (base, folder) = (self.base()?, self.folder().to_owned());

        let mut key = Sha256::new();
        key.update(format!(
            "{scope:?} {base:?} {folder:?} {steps:?} {locked:?}"
        ));
        let (top, paths) = self.archived(targets);
        let is_named = |path: &str| {
            let own = path
                .strip_prefix(&folder)
                .unwrap_or(path)
                .trim_start_matches('/');
            self.config
                .setup
                .iter()
                .flatten()
                .any(|command| command.contains(own))
        };
        for path in paths
            .iter()
            .filter(|path| declares_dependencies(path) || is_named(path))
        {
            key.update(format!("{path:?} {:?}", top.text(path)));
        }
        Ok(Recipe {
            base,
            runtime: self.config.runtime.clone(),
            folder,
            steps,
            locked,
            version: self.own_version(),
            key: hex::encode(key.finalize()),
        })
    }

    pub fn layout(&self, targets: &[Target]) -> Layout {
        let mut roots = Vec::from_iter(
            targets
                .iter()
                .map(|target| self.import_root(&target.path).to_owned()),
        );
        roots.extend(
            self.neighbours(targets)
                .into_iter()
                .map(|neighbour| neighbour.import_root),
        );
        let mut seen = BTreeSet::new();
        roots.retain(|root| seen.insert(root.clone()));
        let mut variables = self.config.env.clone();
        if let Some(settings) = self.django_settings() {
            variables
                .entry("DJANGO_SETTINGS_MODULE".into())
                .or_insert(settings);
        }
        if !self.uses_pytest() {
            let as_unittest = "-o 'python_files=test*.py *_test.py'";
            variables
                .entry("PYTEST_ADDOPTS".into())
                .or_insert(as_unittest.into());
        }
        Layout {
            folder: self.folder().into(),
            roots,
            variables,
        }
    }

    pub fn install_commands(&self, targets: &[Target]) -> Vec<String> {
        self.install_steps(targets)
            .into_iter()
            .map(|step| step.command)
            .collect()
    }

    /// The `setup` setting that would add a package, written as PACKAGE, to what is installed now.
    pub fn setup_with_placeholder(&self, targets: &[Target]) -> String {
        let mut commands = self.install_commands(targets);
        // Named beside the project, the package is taken in a version that suits it.
        let project = if self.manifest().is_package {
            "--editable . "
        } else {
            ""
        };
        commands.push(format!("{INSTALL} {project}PACKAGE"));
        format!("setup: {}", serde_json::Value::from(commands)).replace("\",\"", "\", \"")
    }

    /// False for a suite that is written for unittest or Django's runner alone.
    pub fn uses_pytest(&self) -> bool {
        self.pytest_settings().is_some()
            || self.imported_by_tests().contains("pytest")
            || !self.test_text().contains("TestCase")
            || self
                .python_files()
                .any(|path| path.ends_with("conftest.py"))
            || self
                .manifest()
                .all_requirements()
                .any(|line| line.starts_with("pytest"))
    }

    fn install_steps(&self, targets: &[Target]) -> Vec<InstallStep> {
        if let Some(setup) = &self.config.setup {
            return setup.iter().cloned().map(InstallStep::required).collect();
        }
        let (manifest, needs) = (self.manifest(), self.needs());
        let neighbours = self.neighbours(targets);
        let is_foreign = |line: &&String| {
            let name = name_of(line);
            name.is_some()
                && name != manifest.name
                && neighbours.iter().all(|other| other.name != name)
        };
        // Named once they are in place, they bring their dependencies. Named by path again, they
        // would clash with the path by which another package declares them.
        let local = neighbours
            .iter()
            .map(|neighbour| neighbour.name.as_deref().unwrap_or(&neighbour.path));
        let of_extras = needs
            .extras
            .iter()
            .filter_map(|name| manifest.extras.get(name))
            .flatten();
        let dependencies = manifest
            .dependencies
            .iter()
            .chain(of_extras)
            .filter(is_foreign);
        let without_project = Vec::from_iter(local.clone().chain(dependencies.map(String::as_str)));

        let mut steps = Vec::new();
        if !neighbours.is_empty() {
            let editable = neighbours
                .iter()
                .flat_map(|neighbour| ["--editable", &neighbour.path]);
            steps.push(InstallStep::required(install(
                ["--no-deps"].into_iter().chain(editable),
            )));
        }
        if manifest.is_package {
            let extras = Vec::from_iter(needs.extras.iter().cloned()).join(",");
            let project = if extras.is_empty() {
                ".".into()
            } else {
                format!(".[{extras}]")
            };
            let fallback = if without_project.is_empty() {
                "true".into()
            } else {
                install(without_project)
            };
            steps.push(InstallStep {
                fallbacks: Vec::from_iter(manifest.may_not_build.then_some(fallback)),
                ..InstallStep::required(install(["--editable", &project].into_iter().chain(local)))
            });
        } else if !without_project.is_empty() {
            steps.push(InstallStep::required(install(without_project)));
        }
        let likely = needs
            .likely
            .iter()
            .map(|list| Vec::from_iter(list.iter().filter(is_foreign).cloned()));
        steps.extend(likely.filter_map(best_effort));
        let files = needs.files.iter().flat_map(|path| ["--requirement", path]);
        let declared = Vec::from_iter(
            files.chain(needs.declared.iter().filter(is_foreign).map(String::as_str)),
        );
        steps.extend((!declared.is_empty()).then(|| InstallStep::required(install(declared))));
        steps.extend(best_effort(self.guessed(targets)));
        steps
    }
}

fn install<'a>(arguments: impl IntoIterator<Item = &'a str>) -> String {
    let quoted = |word: &str| match word
        .chars()
        .all(|letter| letter.is_ascii_alphanumeric() || "-_./".contains(letter))
    {
        true => word.to_owned(),
        false => format!("'{}'", word.replace('\'', r"'\''")),
    };
    format!(
        "{INSTALL} {}",
        Vec::from_iter(arguments.into_iter().map(quoted)).join(" ")
    )
}

/// All together if they can be, and else each that can.
fn best_effort(requirements: Vec<String>) -> Option<InstallStep> {
    let each = requirements.iter().filter(|_| requirements.len() > 1);
    (!requirements.is_empty()).then(|| InstallStep {
        command: install(requirements.iter().map(String::as_str)),
        fallbacks: each.map(|line| install([line.as_str()])).collect(),
        is_required: false,
    })
}

/// A change to such a file makes a cached environment stale. Extension modules are built into it.
fn declares_dependencies(path: &str) -> bool {
    const ENDINGS: [&str; 9] = [
        "pyproject.toml",
        "setup.py",
        "setup.cfg",
        ".c",
        ".cpp",
        ".h",
        ".pyx",
        ".pxd",
        ".rs",
    ];
    is_requirements_file(path)
        || path.ends_with(".lock")
        || ENDINGS.iter().any(|ending| path.ends_with(ending))
}

#[cfg(test)]
mod tests;
