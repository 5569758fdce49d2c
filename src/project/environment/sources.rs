//! Keeps a package that has a source of its own from being sought by name on the public index,
//! where anyone can publish under that name.

use std::collections::BTreeSet;

use toml::Value;

use super::indexes::Indexes;
use super::needs::Needs;
use super::requirements::{direct_reference, name_of};
use super::shell::install;
use crate::project::manifest::Manifest;
use crate::project::settings::lookup;
use crate::project::{Project, folder_of};

pub struct Sources<'a> {
    manifest: &'a Manifest,
    indexes: Indexes,
    /// The declared lines that give a package's address.
    references: Vec<String>,
    /// The packages whose source uv reads from `pyproject.toml`.
    known_to_uv: BTreeSet<String>,
}

impl<'a> Sources<'a> {
    /// `declared` are the lines that the project and its tests cannot do without.
    pub fn of(
        project: &'a Project,
        neighbours: &[Project],
        needs: &Needs,
        declared: &[String],
    ) -> Self {
        let mut indexes = Indexes::default();
        let above = Vec::from_iter(
            (project.nearest("pyproject.toml"))
                .filter(|path| folder_of(path) != project.folder())
                .map(|path| project.repository().inner(folder_of(&path))),
        );
        for each in [project].into_iter().chain(neighbours).chain(&above) {
            indexes.read(each);
        }
        indexes.read_options(&needs.options);
        Self {
            manifest: project.manifest(),
            indexes,
            references: Vec::from_iter(declared.iter().filter_map(|line| direct_reference(line))),
            known_to_uv: project.uv_sources(),
        }
    }

    /// What must run before the first install.
    pub fn preparation(&self) -> Vec<String> {
        self.indexes.commands()
    }

    /// The command that installs `lines` beside `arguments`, which bring the packages of `implied`.
    pub fn command(
        &self,
        arguments: &[&str],
        lines: &[String],
        implied: &[String],
    ) -> Option<String> {
        let mut parts = Vec::new();
        let named = lines.iter().filter(|line| !self.is_known_to_uv(line));
        let sources = lines.iter().chain(implied);
        for part in (named.map(|line| vec![line.clone()]))
            .chain(sources.flat_map(|line| self.arguments_for(line)))
        {
            if !parts.contains(&part) {
                parts.push(part);
            }
        }
        let words = parts.concat();
        let all = (arguments.iter().copied()).chain(words.iter().map(String::as_str));
        (!arguments.is_empty() || !words.is_empty()).then(|| install(all))
    }

    pub fn is_known_to_uv(&self, line: &str) -> bool {
        name_of(line).is_some_and(|name| self.known_to_uv.contains(&name))
    }

    /// The arguments that tell uv where the line's package comes from.
    fn arguments_for(&self, line: &str) -> Vec<Vec<String>> {
        let Some(name) = name_of(line).filter(|_| direct_reference(line).is_none()) else {
            return Vec::new();
        };
        if self.known_to_uv.contains(&name) {
            return Vec::from_iter(self.list_that_holds(&name));
        }
        let references = (self.references.iter())
            .filter(|reference| name_of(reference).as_ref() == Some(&name))
            .map(|reference| vec![reference.clone()]);
        let pin = self.indexes.group_for(&name);
        references
            .chain(pin.map(|group| vec!["--group".into(), group]))
            .collect()
    }

    /// uv applies a source only to what it reads from the file itself, so it gets the shortest list
    /// that holds the package. The project's own dependencies are in place already.
    fn list_that_holds(&self, name: &str) -> Option<Vec<String>> {
        let manifest = self.manifest;
        let holds =
            |list: &[String]| (list.iter()).any(|line| name_of(line).as_deref() == Some(name));
        let groups = (manifest.groups.iter())
            .filter(|(group, _)| manifest.uv_groups.contains(*group))
            .map(|(group, list)| (vec!["--group", group], list));
        let extras = (manifest.extras.iter()).map(|(extra, list)| {
            (
                vec!["--requirement", "pyproject.toml", "--extra", extra],
                list,
            )
        });
        let (arguments, _) = groups
            .chain(extras)
            .filter(|(_, list)| holds(list) && !holds(&manifest.dependencies))
            .min_by_key(|(_, list)| list.len())?;
        Some(arguments.into_iter().map(str::to_owned).collect())
    }
}

impl Project {
    /// The packages under `[tool.uv.sources]`. A workspace's members inherit those of its root.
    pub(super) fn uv_sources(&self) -> BTreeSet<String> {
        let names = |path: String| {
            let file = self.repository().toml(&path);
            let sources = lookup(&file, "tool.uv.sources").and_then(Value::as_table);
            Vec::from_iter((sources.into_iter().flatten()).filter_map(|(name, _)| name_of(name)))
        };
        self.nearest("pyproject.toml").flat_map(names).collect()
    }
}
