//! Reads `pyproject.toml`, `setup.cfg`, `setup.py` and `Pipfile` into a [`Manifest`].
//!
//! The crate pyproject-toml is of no use here: it fills `${NAME}` in a requirement's URL from our
//! own environment, which would hand a token to the pull request's install.

use anyhow::{Result, bail};
use ruff_python_ast::Expr;
use toml::Value as Toml;

use super::poetry;
use super::requirements::{name_of, normal_extra};
use crate::error::Problem;
use crate::project::manifest::Manifest;
use crate::project::settings::{lines, lookup, strings};
use crate::project::{Project, join};
use crate::python::{Module, Value, syntax};

const MAX_GROUP_DEPTH: usize = 4;

impl Project {
    /// One that counted as empty would lose the project's dependencies, and their sources.
    pub(super) fn check_packaging_files(&self) -> Result<()> {
        for path in ["pyproject.toml", "Pipfile"] {
            if let Err(error) = self.text(path).parse::<toml::Table>() {
                bail!(Problem::new(
                    format!("cannot read {}: {error}", join(self.folder(), path)),
                    "correct the file, or list the commands that install the project under `setup` in .testdecision.yml",
                ));
            }
        }
        Ok(())
    }
}

impl Manifest {
    pub fn of(project: &Project) -> Self {
        let mut manifest = Self::default();
        manifest.read_setup_script(project);
        manifest.read_setup_cfg(project);
        manifest.read_pyproject(&project.toml("pyproject.toml"), project.has("setup.py"));
        let pipfile = project.toml("Pipfile");
        (manifest.dependencies).extend(poetry::requirements(pipfile.get("packages"), &[]));
        manifest.add_group(
            "dev",
            poetry::requirements(pipfile.get("dev-packages"), &[]),
        );
        manifest
    }

    pub fn all_requirements(&self) -> impl Iterator<Item = &String> {
        let optional = self.extras.values().chain(self.groups.values()).flatten();
        self.dependencies.iter().chain(optional)
    }

    fn add_group(&mut self, name: &str, requirements: Vec<String>) {
        if !requirements.is_empty() {
            self.groups
                .entry(name.into())
                .or_default()
                .extend(requirements);
        }
    }

    fn read_pyproject(&mut self, file: &Toml, has_script: bool) {
        let get = |path: &str| lookup(file, path);
        let text = |path: &str| get(path).and_then(Toml::as_str);
        let entries = |path: &str| get(path).and_then(Toml::as_table).into_iter().flatten();
        let is_off = |path: &str| get(path).and_then(Toml::as_bool) == Some(false);

        self.is_package |= get("project")
            .or(get("build-system"))
            .or(get("tool.poetry"))
            .is_some();
        self.is_package &= !is_off("tool.uv.package") && !is_off("tool.poetry.package-mode");
        self.may_not_build =
            !has_script && (get("build-system").is_none() || get("tool.poetry").is_some());
        let name = text("project.name").or(text("tool.poetry.name"));
        self.name = name.and_then(name_of).or(self.name.take());
        if let Some(python) = text("project.requires-python") {
            self.python = vec![python.into()];
        } else if let Some(python) = text("tool.poetry.dependencies.python") {
            self.python = poetry::alternatives(python);
        }
        self.dependencies
            .extend(strings(get("project.dependencies")));
        (self.dependencies).extend(poetry::requirements(get("tool.poetry.dependencies"), &[]));
        for (name, list) in entries("project.optional-dependencies") {
            self.extras.insert(normal_extra(name), strings(Some(list)));
        }
        for (name, list) in entries("tool.poetry.extras") {
            let listed =
                poetry::requirements(get("tool.poetry.dependencies"), &strings(Some(list)));
            self.extras.insert(normal_extra(name), listed);
        }
        for (name, _) in entries("dependency-groups") {
            self.add_group(name, dependency_group(file, name, 0));
            self.uv_groups.insert(name.clone());
        }
        for (name, group) in entries("tool.poetry.group") {
            self.add_group(name, poetry::requirements(group.get("dependencies"), &[]));
        }
        for (name, list) in entries("tool.pdm.dev-dependencies") {
            self.add_group(name, strings(Some(list)));
        }
        for (name, environment) in entries("tool.hatch.envs") {
            let name = match name.as_str() {
                "hatch-test" => "test",
                "default" => "dev",
                name => name,
            };
            self.add_group(name, strings(environment.get("dependencies")));
            self.add_group(name, strings(environment.get("extra-dependencies")));
        }
        self.add_group(
            "dev",
            poetry::requirements(get("tool.poetry.dev-dependencies"), &[]),
        );
        self.add_group("dev", strings(get("tool.uv.dev-dependencies")));
        (self.uv_groups).extend(get("tool.uv.dev-dependencies").map(|_| "dev".to_owned()));
        let paths =
            entries("tool.uv.sources").filter_map(|(_, source)| source.get("path")?.as_str());
        self.source_paths = paths.map(str::to_owned).collect();
    }

    fn read_setup_cfg(&mut self, project: &Project) {
        let section = |name: &str| project.section("setup.cfg", name).unwrap_or_default();
        let options = section("options");
        if let Some(name) = section("metadata").get("name") {
            self.name = name_of(name);
        }
        self.python.extend(options.get("python_requires").cloned());
        self.dependencies
            .extend(lines(options.get("install_requires")));
        self.add_group("test", lines(options.get("tests_require")));
        for (name, listed) in section("options.extras_require") {
            self.extras
                .insert(normal_extra(&name), lines(Some(&listed)));
        }
    }

    /// Only what `setup()` is given as literals or constants, since the script must not run here.
    fn read_setup_script(&mut self, project: &Project) {
        self.is_package = project.has("setup.py");
        let Ok(script) = Module::parse(&project.text("setup.py")) else {
            return;
        };
        let calls = syntax::expressions(&script.body)
            .into_iter()
            .filter_map(Expr::as_call_expr);
        let calls = calls.filter(|call| syntax::last_name(&call.func) == Some("setup"));
        for keyword in calls.flat_map(|call| &call.arguments.keywords) {
            let mut value = Value::from_syntax(&keyword.value, &script.text);
            for _ in 0..2 {
                value.rewrite(&mut |part| {
                    if let Value::Name(name) = part
                        && let Some(constant) =
                            script.constant(name).filter(|value| !value.is_name_expr())
                        && !syntax::Names::of_expression(constant)
                            .read
                            .contains(name.as_str())
                    {
                        *part = Value::from_syntax(constant, &script.text);
                    }
                });
            }
            match (keyword.arg.as_deref(), &value) {
                (Some("name"), Value::Str(name)) => self.name = name_of(name),
                (Some("python_requires"), Value::Str(python)) => self.python.push(python.clone()),
                (Some("install_requires"), _) => self.dependencies.extend(listed(&value)),
                (Some("tests_require"), _) => self.add_group("test", listed(&value)),
                (Some("extras_require"), Value::Dict(pairs)) => {
                    self.extras.extend(pairs.iter().filter_map(|(name, list)| {
                        Some((normal_extra(name.as_str()?), listed(list)))
                    }))
                }
                _ => {}
            }
        }
    }
}

/// The strings of a list, or of a sum of lists.
fn listed(value: &Value) -> Vec<String> {
    match value {
        Value::Str(text) => vec![text.clone()],
        Value::List(parts)
        | Value::Tuple(parts)
        | Value::Code {
            operands: parts, ..
        } => parts.iter().flat_map(listed).collect(),
        _ => Vec::new(),
    }
}

fn dependency_group(file: &Toml, name: &str, depth: usize) -> Vec<String> {
    let group = file
        .get("dependency-groups")
        .and_then(|groups| groups.get(name));
    let items = group.and_then(Toml::as_array).into_iter().flatten();
    let included = items.filter_map(|item| item.get("include-group")?.as_str());
    let included = included
        .filter(|_| depth < MAX_GROUP_DEPTH)
        .flat_map(|other| dependency_group(file, other, depth + 1));
    strings(group).into_iter().chain(included).collect()
}
