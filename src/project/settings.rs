//! Reads the TOML and INI files in which a project keeps its tools' settings. These are only
//! searched for hints, so one that is missing or malformed counts as empty.

use std::collections::BTreeMap;

use configparser::ini::Ini;
use globset::{Glob, GlobMatcher};
use toml::{Table, Value};

use super::{Project, file_name};

const DEFAULT_PATTERNS: [&str; 2] = ["test_*.py", "*_test.py"];

/// Where pytest looks, in its order: each file with its section.
const PYTEST_SECTIONS: [(&str, &str); 8] = [
    ("pytest.toml", "pytest"),
    (".pytest.toml", "pytest"),
    ("pytest.ini", "pytest"),
    (".pytest.ini", "pytest"),
    ("pyproject.toml", "tool.pytest.ini_options"),
    ("pyproject.toml", "tool.pytest"),
    ("tox.ini", "pytest"),
    ("setup.cfg", "tool:pytest"),
];

/// Each value as text, with a line for each item of a list. Keys are in lower case, with `_` for `-`.
pub type Section = BTreeMap<String, String>;

pub fn lookup<'a>(table: &'a Value, path: &str) -> Option<&'a Value> {
    path.split('.').try_fold(table, Value::get)
}

/// The strings of a list, without its other items.
pub fn strings(list: Option<&Value>) -> Vec<String> {
    let items = list.and_then(Value::as_array).into_iter().flatten();
    items.filter_map(Value::as_str).map(str::to_owned).collect()
}

/// The lines of a setting that hold something.
pub fn lines(setting: Option<&String>) -> Vec<String> {
    let lines = setting.into_iter().flat_map(|text| text.lines());
    let lines = lines.map(|line| line.split(" #").next().unwrap_or(line).trim());
    lines
        .filter(|line| !line.is_empty() && !line.starts_with('#'))
        .map(str::to_owned)
        .collect()
}

/// A TOML table or an INI section, by the file's name.
fn section(path: &str, content: &str, name: &str) -> Option<Section> {
    let plain = |key: &str| key.to_lowercase().replace('-', "_");
    if path.ends_with(".toml") {
        let text = |value: &Value| match value {
            Value::String(text) => text.clone(),
            Value::Array(_) => strings(Some(value)).join("\n"),
            other => other.to_string(),
        };
        let file = Value::Table(content.parse().ok()?);
        let table = lookup(&file, name)?.as_table()?;
        return Some(
            table
                .iter()
                .map(|(key, value)| (plain(key), text(value)))
                .collect(),
        );
    }
    let mut ini = Ini::new();
    ini.set_multiline(true);
    // A semicolon starts a requirement's marker.
    ini.set_inline_comment_symbols(Some(&[]));
    let section = ini.read(content.to_owned()).ok()?.remove(name)?;
    let entries = section.into_iter();
    Some(
        entries
            .map(|(key, value)| (plain(&key), value.unwrap_or_default()))
            .collect(),
    )
}

pub fn pytest_files() -> impl Iterator<Item = &'static str> {
    PYTEST_SECTIONS.iter().map(|(path, _)| *path)
}

/// `read` gives the text of each of [`pytest_files`] in one folder.
pub fn pytest_section(read: impl Fn(&str) -> String) -> Option<Section> {
    (PYTEST_SECTIONS.iter()).find_map(|(path, name)| section(path, &read(path), name))
}

/// What pytest's `python_files` says of a file's name.
pub fn test_patterns(pytest: Option<&Section>) -> Vec<GlobMatcher> {
    let setting = pytest.and_then(|pytest| pytest.get("python_files"));
    let names = setting
        .into_iter()
        .flat_map(|text| text.split_whitespace())
        .map(file_name);
    // `*.py` leaves the choice to `testpaths`.
    let mut patterns = Vec::from_iter(names.filter(|name| !["*", "*.py"].contains(name)));
    if patterns.is_empty() {
        patterns = DEFAULT_PATTERNS.into();
    }
    let globs = patterns
        .into_iter()
        .filter_map(|pattern| Glob::new(pattern).ok());
    globs.map(|glob| glob.compile_matcher()).collect()
}

impl Project {
    pub(super) fn toml(&self, path: &str) -> Value {
        Value::Table(self.text(path).parse::<Table>().unwrap_or_default())
    }

    pub(super) fn section(&self, path: &str, name: &str) -> Option<Section> {
        section(path, &self.text(path), name)
    }

    pub(super) fn pytest_settings(&self) -> Option<&Section> {
        let find = || pytest_section(|path| self.text(path));
        self.pytest_settings.get_or_init(find).as_ref()
    }

    pub(super) fn pytest_setting(&self, key: &str) -> Vec<&str> {
        let value = self
            .pytest_settings()
            .and_then(|settings| settings.get(key));
        value.map_or(Vec::new(), |value| value.split_whitespace().collect())
    }
}
