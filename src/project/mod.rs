//! A repository as a Python project: its files, layout, targets, environment and baseline.

mod archive;
pub mod baseline;
mod environment;
mod layout;
mod manifest;
mod paths;
mod product_code;
mod related;
pub(crate) mod settings;
mod style;
pub mod targets;
mod values;
mod workspace;

use std::cell::{OnceCell, RefCell};
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Context, Result, ensure};

pub(crate) use self::environment::advice_on_variable;
pub use self::paths::{file_name, folder_of, is_within, join, resolve};
pub use self::style::AsyncStyle;
pub use self::workspace::Part;

use self::manifest::Manifest;
use crate::config::Config;
use crate::config::services::Services;
use crate::error::Problem;
use crate::git::history;
use crate::python::{self, Module, Sources};

/// Never part of a project, whether or not git ignores them.
const FOREIGN_FOLDERS: [&str; 8] = [
    ".git",
    ".nox",
    ".tox",
    ".venv",
    ".pytest_cache",
    "__pycache__",
    "node_modules",
    "site-packages",
];

pub struct Project {
    pub root: PathBuf,
    pub config: Config,
    pub(crate) services: Services,
    /// The root of the repository that it is part of.
    top: PathBuf,
    /// Relative to the root, with `/` between folders.
    files: BTreeSet<String>,
    parsed: RefCell<HashMap<String, Rc<Module>>>,
    outer: OnceCell<Option<Box<Outer>>>,
    manifest: OnceCell<Manifest>,
    pytest_settings: OnceCell<Option<BTreeMap<String, String>>>,
    test_patterns: OnceCell<Vec<globset::GlobMatcher>>,
    test_text: OnceCell<String>,
    names_in_tests: OnceCell<Rc<BTreeSet<String>>>,
    imported_by_tests: OnceCell<BTreeSet<String>>,
    by_module_name: OnceCell<HashMap<String, String>>,
    importers: OnceCell<HashMap<String, Vec<String>>>,
}

/// The repository around a project that is only one of its folders.
struct Outer {
    project: Project,
    folder: String,
}

impl Project {
    pub fn open(dir: &Path, config: &Config) -> Result<Self> {
        let root = dir
            .canonicalize()
            .ok()
            .filter(|root| root.is_dir())
            .with_context(|| {
                Problem::misuse(
                    format!("{} is not a folder", dir.display()),
                    "give the project's root folder",
                )
            })?;
        let top = history::top_folder(&root);
        Ok(Self {
            config: config.clone(),
            ..Self::at(root, top)
        })
    }

    fn at(root: PathBuf, top: Option<PathBuf>) -> Self {
        let (top, tracked, mut untracked) = match (
            history::tracked_files(&root),
            history::untracked_files(&root),
        ) {
            (Ok(tracked), Ok(untracked)) if !tracked.is_empty() => (top, tracked, untracked),
            _ => (None, Vec::new(), walk(&root)),
        };
        let environments: Vec<String> = untracked
            .iter()
            .filter_map(|path| path.strip_suffix("pyvenv.cfg"))
            .map(str::to_owned)
            .collect();
        untracked.retain(|path| {
            // An untracked `.env` holds a developer's secrets, which must not reach the sandbox.
            let is_foreign =
                |part: &str| FOREIGN_FOLDERS.contains(&part) || part.starts_with(".env");
            !path.split('/').any(is_foreign)
                && !environments.iter().any(|folder| path.starts_with(folder))
        });
        let files = tracked.into_iter().chain(untracked);
        let files = files
            .filter(|path| root.join(path).symlink_metadata().is_ok())
            .collect();
        Self::new(root.clone(), top.unwrap_or(root), files)
    }

    fn new(root: PathBuf, top: PathBuf, files: BTreeSet<String>) -> Self {
        Self {
            root,
            config: Config::default(),
            services: Services::new(),
            top,
            files,
            parsed: RefCell::default(),
            outer: OnceCell::new(),
            manifest: OnceCell::new(),
            pytest_settings: OnceCell::new(),
            test_patterns: OnceCell::new(),
            test_text: OnceCell::new(),
            names_in_tests: OnceCell::new(),
            imported_by_tests: OnceCell::new(),
            by_module_name: OnceCell::new(),
            importers: OnceCell::new(),
        }
    }

    fn manifest(&self) -> &Manifest {
        self.manifest.get_or_init(|| Manifest::of(self))
    }

    pub(crate) fn all_files(&self) -> impl Iterator<Item = &str> {
        self.files.iter().map(String::as_str)
    }

    pub fn has(&self, path: &str) -> bool {
        self.files.contains(path)
    }

    /// Refuses a link to anything but the repository's own files, such as `.git/config` or `.env`.
    fn read(&self, path: &str) -> Result<Vec<u8>> {
        let real = self.root.join(path).canonicalize()?;
        let is_listed = || {
            let inner = real.strip_prefix(&self.top).ok().and_then(Path::to_str);
            inner.is_some_and(|inner| self.repository().has(inner))
        };
        ensure!(
            (self.has(path) && real == self.root.join(path)) || is_listed(),
            "it is a link that leads out of the repository's files"
        );
        let limit = python::MAX_SOURCE_BYTES;
        ensure!(
            real.metadata()?.len() <= limit as u64,
            "it is larger than {limit} bytes"
        );
        Ok(std::fs::read(real)?)
    }

    /// A file that is only searched for hints, so that a missing or odd one counts as empty.
    pub fn text(&self, path: &str) -> String {
        encoding_rs::UTF_8
            .decode(&self.read(path).unwrap_or_default())
            .0
            .replace("\r\n", "\n")
            .replace('\r', "\n")
    }

    /// A plain file's text as it is saved, if that is UTF-8.
    pub(crate) fn exact_text(&self, path: &str) -> Option<String> {
        let is_plain = self.root.join(path).canonicalize().ok()? == self.root.join(path);
        String::from_utf8(self.read(path).ok()?)
            .ok()
            .filter(|_| is_plain)
    }

    pub fn parse(&self, path: &str) -> Result<Rc<Module>> {
        if let Some(module) = self.parsed.borrow().get(path) {
            return Ok(module.clone());
        }
        let mut module = Module::read(&self.read(path)?)?;
        (module.name, module.package) = self.module_and_package(path);
        let module = Rc::new(module);
        self.parsed
            .borrow_mut()
            .insert(path.to_owned(), module.clone());
        Ok(module)
    }

    /// Whether the project itself has a module or package of this top-level name.
    fn provides(&self, name: &str) -> bool {
        let is_named = |module: &String| module.split('.').next() == Some(name);
        self.paths_by_module().keys().any(is_named)
            || self
                .python_files()
                .any(|path| self.is_test_code(path) && file_name(path) == format!("{name}.py"))
    }

    fn paths_by_module(&self) -> &HashMap<String, String> {
        self.by_module_name.get_or_init(|| {
            self.python_files()
                .map(|path| (self.module_and_package(path).0, path.to_owned()))
                .collect()
        })
    }

    /// The Python files that are not test code.
    pub fn source_files(&self) -> impl Iterator<Item = &str> {
        self.python_files().filter(|path| !self.is_test_code(path))
    }

    fn python_files(&self) -> impl Iterator<Item = &str> {
        self.files
            .iter()
            .map(String::as_str)
            .filter(|path| path.ends_with(".py"))
    }
}

impl Sources for Project {
    fn module(&self, name: &str) -> Option<Rc<Module>> {
        self.parse(self.paths_by_module().get(name)?).ok()
    }
}

fn walk(root: &Path) -> Vec<String> {
    let mut walker = ignore::WalkBuilder::new(root);
    walker.hidden(false).parents(false).require_git(false);
    walker.filter_entry(|entry| {
        !FOREIGN_FOLDERS
            .iter()
            .any(|name| entry.file_name() == *name)
    });
    let files = walker
        .build()
        .flatten()
        .filter(|entry| entry.file_type().is_some_and(|kind| !kind.is_dir()));
    files
        .filter_map(|entry| Some(entry.path().strip_prefix(root).ok()?.to_str()?.to_owned()))
        .collect()
}

#[cfg(test)]
impl Project {
    /// The project lives as long as the returned folder.
    pub fn of(files: &[(&str, &str)]) -> (tempfile::TempDir, Self) {
        let folder = tempfile::tempdir().unwrap();
        for (path, content) in files {
            let path = folder.path().join(path);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, content).unwrap();
        }
        let project = Self::open(folder.path(), &Config::default()).unwrap();
        (folder, project)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_and_virtual_environments_are_no_part_of_a_project() {
        let (_folder, project) = Project::of(&[
            ("a.py", ""),
            (".env", ""),
            ("env/pyvenv.cfg", ""),
            ("env/b.py", ""),
        ]);
        assert_eq!(Vec::from_iter(project.files), ["a.py"]);
    }

    #[test]
    fn a_link_out_of_the_project_is_not_followed() {
        let (outside, _) = Project::of(&[("secret.py", "")]);
        let (folder, project) = Project::of(&[]);
        std::os::unix::fs::symlink(outside.path().join("secret.py"), folder.path().join("a.py"))
            .unwrap();
        assert!(
            project
                .parse("a.py")
                .err()
                .unwrap()
                .to_string()
                .contains("leads out")
        );
    }
}
