//! The package indexes that a project names, whichever tool they are written for, in uv's terms.

use std::collections::{BTreeMap, BTreeSet};

use globset::Glob;
use serde::Serialize;
use toml::Value;
use url::Url;

use super::poetry;
use super::requirements::{name_of, option_in};
use super::shell::quoted;
use crate::project::Project;
use crate::project::settings::{lookup, strings};

/// The install's home folder is thrown away with its container.
const FOLDER: &str = "~/.config/uv";
const PUBLIC_HOSTS: [&str; 2] = ["pypi.org", "pypi.python.org"];
/// Stands for the project's folder, which only the shell knows.
const HERE: &str = "{project}";

#[derive(Default)]
pub struct Indexes {
    /// These are asked for every package, before the public index.
    first: Vec<Index>,
    /// These serve the packages that are pinned to them, by the index's name.
    named: BTreeMap<String, String>,
    /// For each pinned package, the index's name under each marker.
    pins: BTreeMap<String, BTreeMap<Option<String>, String>>,
}

/// An entry of uv's `index` setting.
#[derive(Clone, Default, PartialEq, Serialize)]
struct Index {
    name: Option<String>,
    url: String,
    format: Option<&'static str>,
    explicit: Option<bool>,
    default: Option<bool>,
}

impl Indexes {
    pub fn read(&mut self, project: &Project) {
        let file = project.toml("pyproject.toml");
        self.read_poetry(&file, &project.toml("poetry.lock"));
        self.read_pipfile(&project.toml("Pipfile"));
        self.read_pdm(&file, project);
        // uv reads these itself, but drops a default index if the operator has one too.
        let own = project.toml("uv.toml");
        for settings in lookup(&file, "tool.uv").into_iter().chain([&own]) {
            let is_set = |index: &Value, key: &str| index.get(key) == Some(&Value::Boolean(true));
            let defaults = tables(settings.get("index"))
                .filter(|index| is_set(index, "default") && !is_set(index, "explicit"))
                .map(|index| index.get("url"));
            let older = ["index-url", "pip.index-url"].map(|key| lookup(settings, key));
            for url in defaults.chain(older).filter_map(|url| url?.as_str()) {
                self.ask_first(url, None);
            }
        }
    }

    /// From the lines of requirements files.
    pub fn read_options(&mut self, lines: &[String]) {
        for (option, url) in lines.iter().filter_map(|line| option_in(line)) {
            match option {
                "-i" | "--index-url" | "--extra-index-url" => self.ask_first(url, None),
                "-f" | "--find-links" => self.ask_first(url, Some("flat")),
                _ => {}
            }
        }
    }

    fn read_poetry(&mut self, file: &Value, lock: &Value) {
        let groups = lookup(file, "tool.poetry.group").and_then(Value::as_table);
        let lists = (groups.into_iter().flatten())
            .map(|(_, group)| group.get("dependencies"))
            .chain([lookup(file, "tool.poetry.dependencies")])
            .chain([lookup(file, "tool.poetry.dev-dependencies")]);
        let sources = Vec::from_iter(tables(lookup(file, "tool.poetry.source")));
        self.pin(&sources, lists);
        let (mut last_primary, mut keeps_public) = (None, false);
        for source in sources {
            let Some(url) = private_url(source) else {
                keeps_public = true;
                continue;
            };
            let is_secondary = source.get("secondary") == Some(&Value::Boolean(true));
            let usual = if is_secondary { "secondary" } else { "primary" };
            match text(source, "priority").unwrap_or(usual) {
                "explicit" => {}
                "supplemental" | "secondary" if !self.may_serve_unpinned(source, lock) => {}
                "supplemental" | "secondary" => self.ask_first(url, None),
                _ => {
                    self.ask_first(url, None);
                    last_primary = Some(url);
                }
            }
        }
        // For Poetry, a primary source switches the public index off.
        if let Some(url) = last_primary.filter(|_| !keeps_public) {
            self.replace_public(url);
        }
    }

    fn may_serve_unpinned(&self, source: &Value, lock: &Value) -> bool {
        let is_served =
            |package: &&Value| lookup(package, "source.reference") == source.get("name");
        lock.get("package").is_none()
            || tables(lock.get("package"))
                .filter(is_served)
                .filter_map(|package| name_of(text(package, "name")?))
                .any(|name| !self.pins.contains_key(&name))
    }

    /// Pipenv takes all that is not pinned from the first source.
    fn read_pipfile(&mut self, file: &Value) {
        let sources = Vec::from_iter(tables(file.get("source")));
        let lists = ["packages", "dev-packages"].map(|key| file.get(key));
        self.pin(&sources, lists.into_iter());
        if let Some(url) = sources.first().and_then(|source| private_url(source)) {
            self.ask_first(url, None);
            self.replace_public(url);
        }
    }

    fn read_pdm(&mut self, file: &Value, project: &Project) {
        for source in tables(lookup(file, "tool.pdm.source")) {
            let (Some(name), Some(url)) = (text(source, "name"), private_url(source)) else {
                continue;
            };
            let is_flat = text(source, "type") == Some("find_links");
            self.ask_first(url, is_flat.then_some("flat"));
            if name == "pypi" {
                self.replace_public(url);
            }
            self.named.insert(index_name(name), address(url));
            let patterns = strings(source.get("include_packages"));
            let patterns = patterns.iter().filter_map(|glob| Glob::new(glob).ok());
            for pattern in patterns.filter(|_| !is_flat) {
                let pattern = pattern.compile_matcher();
                let declared = project.manifest().all_requirements();
                for package in declared.filter_map(|line| name_of(line)) {
                    if pattern.is_match(&package) {
                        self.pins.insert(package, [(None, index_name(name))].into());
                    }
                }
            }
        }
    }

    /// A pin to an index that is not declared is kept, so that uv stops and says so.
    fn pin<'a>(&mut self, sources: &[&Value], lists: impl Iterator<Item = Option<&'a Value>>) {
        let mut public = BTreeSet::from(["pypi".to_owned()]);
        for source in sources {
            let name = index_name(text(source, "name").unwrap_or_default());
            if let Some(url) = private_url(source) {
                public.remove(&name);
                self.named.insert(name, address(url));
            } else {
                public.insert(name);
            }
        }
        for dependency in lists.flat_map(poetry::dependencies) {
            if let Some(index) = dependency.index().map(index_name)
                && let Some(package) = name_of(dependency.name)
                && !public.contains(&index)
            {
                let pins = self.pins.entry(package).or_default();
                pins.insert(dependency.marker(), index);
                // uv wants markers that exclude each other.
                if pins.contains_key(&None) {
                    pins.retain(|marker, _| marker.is_none());
                }
            }
        }
    }

    fn ask_first(&mut self, url: &str, format: Option<&'static str>) {
        let index = Index {
            url: address(url),
            format,
            ..Index::default()
        };
        if !is_public(url) && !self.first.contains(&index) {
            self.first.push(index);
        }
    }

    fn replace_public(&mut self, url: &str) {
        if self.first.iter().all(|index| index.default.is_none()) {
            self.first.push(Index {
                url: address(url),
                default: Some(true),
                ..Index::default()
            });
        }
    }

    /// The value for uv's `--group` that takes a pinned package from its index.
    pub fn group_for(&self, package: &str) -> Option<String> {
        (self.pins.contains_key(package)).then(|| format!("{FOLDER}/pyproject.toml:{package}"))
    }

    /// The commands that tell uv of the indexes. Only a `pyproject.toml` can pin a package to one.
    pub fn commands(&self) -> Vec<String> {
        let write = |name: &str, content: toml::Table| {
            let text = content.to_string();
            let lines = text.lines().filter(|line| !line.is_empty()).map(quoted);
            let lines = Vec::from_iter(lines).join(" ").replace(HERE, "'\"$PWD\"'");
            // With `-C`, someone who tries the command at home keeps their own settings.
            format!("mkdir -p {FOLDER} && set -C && printf '%s\\n' {lines} > {FOLDER}/{name}")
        };
        let mut commands = Vec::new();
        if !self.first.is_empty() {
            let first = value(&self.first);
            commands.push(write("uv.toml", toml::toml! { index = first }));
        }
        if !self.pins.is_empty() {
            commands.push(write("pyproject.toml", self.pins_as_project()));
        }
        commands
    }

    fn pins_as_project(&self) -> toml::Table {
        #[derive(Serialize)]
        struct Source<'a> {
            index: &'a str,
            marker: &'a Option<String>,
        }
        let (mut groups, mut sources) = (BTreeMap::new(), BTreeMap::new());
        for (package, pins) in &self.pins {
            let line = |marker: &Option<String>| match marker {
                Some(marker) => format!("{package} ; {marker}"),
                None => package.clone(),
            };
            groups.insert(package, Vec::from_iter(pins.keys().map(line)));
            let each = pins.iter().map(|(marker, index)| Source { index, marker });
            sources.insert(package, Vec::from_iter(each));
        }
        let indexes = Vec::from_iter(self.named.iter().map(|(name, url)| Index {
            name: Some(name.clone()),
            url: url.clone(),
            explicit: Some(true),
            ..Index::default()
        }));
        let (groups, sources, indexes) = (value(&groups), value(&sources), value(&indexes));
        toml::toml! {
            dependency-groups = groups
            [tool.uv]
            sources = sources
            index = indexes
        }
    }
}

fn value(data: &impl Serialize) -> Value {
    Value::try_from(data).expect("TOML can hold lists and tables of text")
}

fn tables(list: Option<&Value>) -> impl Iterator<Item = &Value> {
    list.and_then(Value::as_array).into_iter().flatten()
}

fn text<'a>(table: &'a Value, key: &str) -> Option<&'a str> {
    table.get(key)?.as_str()
}

fn private_url(source: &Value) -> Option<&str> {
    text(source, "url").filter(|url| !is_public(url))
}

fn is_public(url: &str) -> bool {
    Url::parse(url).is_ok_and(|url| PUBLIC_HOSTS.contains(&url.host_str().unwrap_or_default()))
}

/// Poetry ignores case, and uv allows few signs.
fn index_name(name: &str) -> String {
    let is_odd = |letter: char| !letter.is_ascii_alphanumeric() && !"-_.".contains(letter);
    name.to_lowercase().replace(is_odd, "-")
}

/// Without a last slash, and without credentials that are variables, since the install has none.
/// The sandbox then recognises an index for which the operator has credentials.
fn address(url: &str) -> String {
    let url = url.trim_end_matches('/');
    match url.split_once("://") {
        Some((scheme, rest)) => match rest.split_once('@') {
            Some((user, place)) if user.contains('$') => format!("{scheme}://{place}"),
            _ => url.to_owned(),
        },
        None if url.starts_with('/') => url.to_owned(),
        None => format!("{HERE}/{url}"),
    }
}
