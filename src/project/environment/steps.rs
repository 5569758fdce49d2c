//! The commands that install a project and what its tests need, in their order.

use super::needs::Needs;
use super::requirements::{direct_reference, name_of, option_in};
use super::shell::{install, quoted};
use super::sources::Sources;
use crate::project::Project;
use crate::project::targets::Target;
use crate::project::workspace::Neighbour;
use crate::sandbox::InstallStep;

struct Plan<'a> {
    project: &'a Project,
    needs: Needs,
    neighbours: Vec<Neighbour>,
    /// One for each neighbour.
    packages: Vec<Project>,
}

impl Project {
    pub(super) fn install_steps(&self, targets: &[Target]) -> Vec<InstallStep> {
        if let Some(setup) = &self.config.setup {
            return setup.iter().cloned().map(InstallStep::required).collect();
        }
        let neighbours = self.neighbours(targets);
        let open = |neighbour: &Neighbour| self.repository().inner(&neighbour.folder);
        let plan = Plan {
            project: self,
            needs: self.needs(),
            packages: neighbours.iter().map(open).collect(),
            neighbours,
        };
        plan.steps(&self.guessed(targets))
    }
}

impl Plan<'_> {
    fn steps(&self, guessed: &[String]) -> Vec<InstallStep> {
        let (project, needs) = (self.project, &self.needs);
        let in_files = (needs.files.iter()).flat_map(|path| project.requirements_in(path));
        let in_files = Vec::from_iter(in_files);
        let declared = [
            &self.dependencies()[..],
            &self.of_neighbours(),
            &self.for_running(),
            &in_files,
            &needs.declared,
        ];
        let sources = Sources::of(project, &self.packages, needs, &declared.concat());

        let mut first = sources.preparation();
        if !self.neighbours.is_empty() {
            let editable =
                (self.neighbours.iter()).flat_map(|neighbour| ["--editable", &neighbour.path]);
            first.push(install(["--no-deps"].into_iter().chain(editable)));
        }
        let mut steps = Vec::from_iter(first.into_iter().map(InstallStep::required));
        steps.extend(self.main_step(&sources));
        let likely = needs.likely.iter().map(|list| self.foreign(list));
        steps.extend(likely.filter_map(|list| best_effort(&sources, &list)));

        let (for_pip, for_uv): (Vec<_>, Vec<_>) =
            needs.files.iter().partition(|path| self.needs_pip(path));
        let by_pip =
            (for_pip.iter()).map(|path| format!("pip install --requirement {}", quoted(path)));
        let files = Vec::from_iter(for_uv.iter().flat_map(|path| ["--requirement", path]));
        let implied = if files.is_empty() { &[][..] } else { &in_files };
        let by_uv = sources.command(&files, &self.foreign(&needs.declared), implied);
        steps.extend(by_pip.chain(by_uv).map(InstallStep::required));
        steps.extend(best_effort(&sources, &self.foreign(guessed)));
        steps
    }

    /// Installs the project with its dependencies, or those alone if it is no package.
    fn main_step(&self, sources: &Sources<'_>) -> Option<InstallStep> {
        let manifest = self.project.manifest();
        let local = self.local_arguments();
        let local = Vec::from_iter(local.iter().map(String::as_str));
        let (for_uv, lines): (Vec<_>, Vec<_>) =
            (self.dependencies().into_iter()).partition(|line| sources.is_known_to_uv(line));
        let of_neighbours = self.of_neighbours();
        // uv takes an address only from a package that it builds itself, or from its arguments.
        let mut addresses = references(&of_neighbours);

        let without_project = if for_uv.is_empty() {
            sources.command(&local, &[&lines[..], &addresses].concat(), &of_neighbours)
        } else {
            let extras = (self.needs.extras.iter())
                .filter(|name| manifest.extras.contains_key(*name))
                .flat_map(|name| ["--extra", name]);
            let file = ["--requirement", "pyproject.toml"]
                .into_iter()
                .chain(extras);
            let arguments = Vec::from_iter(file.chain(local.clone()));
            sources.command(
                &arguments,
                &addresses,
                &[&lines[..], &of_neighbours].concat(),
            )
        };
        if !manifest.is_package {
            return without_project.map(InstallStep::required);
        }

        addresses.extend(self.unmatched_addresses(&lines));
        let project = match Vec::from_iter(self.needs.extras.iter().cloned()).join(",") {
            extras if extras.is_empty() => ".".into(),
            extras => format!(".[{extras}]"),
        };
        let arguments = [&["--editable", &project][..], &local].concat();
        let command = sources.command(&arguments, &addresses, &[lines, of_neighbours].concat())?;
        let fallback = without_project.unwrap_or("true".into());
        Some(InstallStep {
            fallbacks: Vec::from_iter(manifest.may_not_build.then_some(fallback)),
            ..InstallStep::required(command)
        })
    }

    /// Addresses in the requirements file that may be those of dependencies, where a name cannot
    /// show it: the line has none, or `setup.py` computes its list.
    fn unmatched_addresses(&self, dependencies: &[String]) -> Vec<String> {
        let is_computed =
            dependencies.is_empty() && self.project.text("setup.py").contains("install_requires");
        let names = Vec::from_iter(dependencies.iter().filter_map(|line| name_of(line)));
        let mentions_one = |address: &str| {
            let address = address.to_lowercase().replace('_', "-");
            names.iter().any(|name| address.contains(name))
        };
        let mut addresses = references(&self.for_running());
        addresses.retain(|line| is_computed || (name_of(line).is_none() && mentions_one(line)));
        addresses
    }

    /// Named once they are in place, neighbours bring their dependencies. Named by path again, they
    /// would clash with the path by which another package declares them.
    fn local_arguments(&self) -> Vec<String> {
        let arguments = |(neighbour, package): (&Neighbour, &Project)| {
            let known_to_uv = package.uv_sources();
            let dependencies = self.foreign(&package.manifest().dependencies);
            let mut names = dependencies.iter().filter_map(|line| name_of(line));
            if names.any(|name| known_to_uv.contains(&name)) {
                let file = format!("{}/pyproject.toml", neighbour.path);
                return vec!["--requirement".into(), file];
            }
            vec![neighbour.name.as_ref().unwrap_or(&neighbour.path).clone()]
        };
        let pairs = self.neighbours.iter().zip(&self.packages);
        pairs.flat_map(arguments).collect()
    }

    /// The project's own, with those of the extras that its tests need.
    fn dependencies(&self) -> Vec<String> {
        let manifest = self.project.manifest();
        let extras = (self.needs.extras.iter()).filter_map(|name| manifest.extras.get(name));
        self.foreign(manifest.dependencies.iter().chain(extras.flatten()))
    }

    fn of_neighbours(&self) -> Vec<String> {
        let packages = self.packages.iter();
        self.foreign(packages.flat_map(|package| &package.manifest().dependencies))
    }

    fn for_running(&self) -> Vec<String> {
        let file = self.project.runtime_requirements();
        file.map_or(Vec::new(), |path| self.project.requirements_in(path))
    }

    /// The lines that name a package from outside the repository.
    fn foreign<'a>(&self, lines: impl IntoIterator<Item = &'a String>) -> Vec<String> {
        let is_foreign = |line: &&String| {
            let name = name_of(line);
            name.is_some()
                && name != self.project.manifest().name
                && self.neighbours.iter().all(|other| other.name != name)
        };
        lines.into_iter().filter(is_foreign).cloned().collect()
    }

    /// uv refuses a file that asks for an editable install from git.
    fn needs_pip(&self, path: &str) -> bool {
        let lines = self.project.requirements_in(path);
        (lines.iter()).any(|line| option_in(line).is_some() && direct_reference(line).is_some())
    }
}

fn references(lines: &[String]) -> Vec<String> {
    Vec::from_iter(lines.iter().filter_map(|line| direct_reference(line)))
}

/// All together if they can be, and else each that can.
fn best_effort(sources: &Sources<'_>, lines: &[String]) -> Option<InstallStep> {
    let each = lines.chunks(1).filter(|_| lines.len() > 1);
    Some(InstallStep {
        command: sources.command(&[], lines, &[])?,
        fallbacks: Vec::from_iter(each.filter_map(|line| sources.command(&[], line, &[]))),
        is_required: false,
    })
}
