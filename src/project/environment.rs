//! Works out how to install a project and what its tests need.

use sha2::{Digest, Sha256};
use toml::{Table, Value};

use super::{Project, folder_of};
use crate::config::Config;
use crate::sandbox::Recipe;

const INSTALL: &str = "uv pip install";
/// In order of preference: `dev` often holds far more than the tests need.
const TEST_NAMES: [&str; 4] = ["test", "tests", "testing", "dev"];
const PYTEST_SETTINGS: [&str; 5] = [
    "pyproject.toml",
    "pytest.ini",
    "pytest.toml",
    "setup.cfg",
    "tox.ini",
];
/// What pytest's settings may say, and the plugin without which pytest would reject it.
const PLUGINS_BY_SETTING: [(&str, &str); 6] = [
    ("--cov", "pytest-cov"),
    ("-n auto", "pytest-xdist"),
    ("--numprocesses", "pytest-xdist"),
    ("--timeout", "pytest-timeout"),
    ("asyncio_mode", "pytest-asyncio"),
    ("DJANGO_SETTINGS_MODULE", "pytest-django"),
];
/// Well-known helpers that tests often import without the project declaring them.
const HELPERS: [&str; 5] = [
    "freezegun",
    "hypothesis",
    "mock",
    "pytest_asyncio",
    "pytest_mock",
];

impl Project {
    pub fn recipe(&self, config: &Config, scope: &str) -> Recipe {
        let mut commands = config
            .setup
            .clone()
            .unwrap_or_else(|| self.detected_commands());
        // This keeps whatever versions the project has chosen.
        commands.push(format!("{INSTALL} 'pytest>=7' 'coverage[toml]>=7.6'"));
        let mut key = Sha256::new();
        key.update(format!("{scope:?} {commands:?}"));
        let is_named = |path: &str| {
            config
                .setup
                .iter()
                .flatten()
                .any(|command| command.contains(path))
        };
        for path in self
            .files
            .iter()
            .filter(|path| declares_dependencies(path) || is_named(path))
        {
            key.update(format!("{path:?} {:?}", self.text(path)));
        }
        Recipe {
            commands,
            key: hex::encode(key.finalize()),
        }
    }

    pub(super) fn is_installable(&self) -> bool {
        let pyproject = self.pyproject();
        self.has("setup.py")
            || ["project", "build-system", "tool.poetry"]
                .iter()
                .any(|path| lookup(&pyproject, path).is_some())
    }

    fn pyproject(&self) -> Value {
        Value::Table(
            self.text("pyproject.toml")
                .parse::<Table>()
                .unwrap_or_default(),
        )
    }

    fn detected_commands(&self) -> Vec<String> {
        let pyproject = self.pyproject();
        let first_in = |table: &str| {
            TEST_NAMES
                .into_iter()
                .find(|name| lookup(&pyproject, &format!("{table}.{name}")).is_some())
        };
        let mut commands = Vec::new();
        let extra = first_in("project.optional-dependencies").or_else(|| self.setuptools_extra());
        if self.is_installable() {
            let extra = extra.map(|extra| format!("[{extra}]")).unwrap_or_default();
            let editable = format!("{INSTALL} --editable '.{extra}'");
            // Applications often have a `[project]` table but nothing that a build back end accepts.
            commands.push(
                match lookup(&pyproject, "build-system").is_none() && !self.has("setup.py") {
                    true => {
                        format!("{editable} || {INSTALL} --requirement pyproject.toml --all-extras")
                    }
                    false => editable,
                },
            );
        } else if self.has("requirements.txt") {
            commands.push(format!("{INSTALL} --requirement requirements.txt"));
        }

        let poetry_group = first_in("tool.poetry.group")
            .map(|group| format!("tool.poetry.group.{group}.dependencies"));
        let poetry = lookup(
            &pyproject,
            poetry_group
                .as_deref()
                .unwrap_or("tool.poetry.dev-dependencies"),
        );
        let mut packages: Vec<&str> = poetry
            .and_then(Value::as_table)
            .into_iter()
            .flat_map(Table::keys)
            .map(String::as_str)
            .collect();
        if let Some(group) = first_in("dependency-groups") {
            commands.push(format!("{INSTALL} --group {group}"));
        } else if let (None, Some(path)) = (extra, self.test_requirements()) {
            commands.push(format!("{INSTALL} --requirement {}", quoted(path)));
        }
        let settings: String = PYTEST_SETTINGS.iter().map(|path| self.text(path)).collect();
        packages.extend(
            PLUGINS_BY_SETTING
                .iter()
                .filter(|(setting, _)| settings.contains(setting))
                .map(|(_, plugin)| plugin),
        );
        packages.extend(
            HELPERS
                .iter()
                .filter(|helper| self.imported_by_tests().contains(**helper)),
        );
        if !packages.is_empty() {
            let packages: Vec<String> = packages.into_iter().map(quoted).collect();
            commands.push(format!("{INSTALL} -- {}", packages.join(" ")));
        }
        commands
    }

    fn setuptools_extra(&self) -> Option<&'static str> {
        let declarations = self.text("setup.cfg") + &self.text("setup.py");
        let (_, extras) = declarations.split_once("extras_require")?;
        TEST_NAMES.into_iter().find(|name| {
            [
                format!("\n{name} ="),
                format!("\"{name}\":"),
                format!("'{name}':"),
            ]
            .iter()
            .any(|key| extras.contains(key))
        })
    }

    fn test_requirements(&self) -> Option<&str> {
        let candidates = || {
            self.files.iter().filter(|path| {
                is_requirements(path)
                    && !path.contains("doc")
                    && folder_of(folder_of(path)).is_empty()
            })
        };
        let named = |word: &str| {
            candidates()
                .filter(|path| path.contains(word))
                .min_by_key(|path| path.len())
        };
        named("test").or_else(|| named("dev")).map(String::as_str)
    }
}

fn lookup<'a>(table: &'a Value, path: &str) -> Option<&'a Value> {
    path.split('.').try_fold(table, Value::get)
}

fn is_requirements(path: &str) -> bool {
    (path.contains("requirements") || path.contains("constraints")) && path.ends_with(".txt")
}

/// A change to such a file makes a cached environment stale. Extension modules are built into it.
fn declares_dependencies(path: &str) -> bool {
    const ENDINGS: [&str; 10] = [
        "pyproject.toml",
        "setup.py",
        "setup.cfg",
        ".lock",
        ".c",
        ".cpp",
        ".h",
        ".pyx",
        ".pxd",
        ".rs",
    ];
    is_requirements(path) || ENDINGS.iter().any(|ending| path.ends_with(ending))
}

fn quoted(word: &str) -> String {
    format!("'{}'", word.replace('\'', r"'\''"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn recipe(files: &[(&str, &str)]) -> Recipe {
        Project::of(files).1.recipe(&Config::default(), "")
    }

    #[test]
    fn finds_the_test_extra_and_the_plugins_that_the_settings_need() {
        let pyproject = "\u{feff}[build-system]\r\n[project.optional-dependencies]\r\ndev = []\r\ntests = []\r\n";
        let found = recipe(&[
            ("pyproject.toml", pyproject),
            ("tox.ini", "addopts = --cov"),
            ("test_a.py", "import mock"),
        ]);
        assert_eq!(
            found.commands[..2],
            [
                "uv pip install --editable '.[tests]'",
                "uv pip install -- 'pytest-cov' 'mock'"
            ]
        );
    }

    #[test]
    fn a_file_name_stays_one_shell_word() {
        let found = recipe(&[("requirements-test'; x '.txt", "")]);
        assert_eq!(
            found.commands[0],
            r"uv pip install --requirement 'requirements-test'\''; x '\''.txt'"
        );
    }

    #[test]
    fn the_key_follows_dependencies_and_scope_but_not_source() {
        let key = |requirement, source| {
            recipe(&[("requirements.txt", requirement), ("a.py", source)]).key
        };
        assert_eq!(key("six", "x = 1"), key("six", "x = 2"));
        assert_ne!(key("six", ""), key("attrs", ""));
        let (_folder, project) = Project::of(&[]);
        assert_ne!(
            project.recipe(&Config::default(), "a").key,
            project.recipe(&Config::default(), "b").key
        );
    }
}
