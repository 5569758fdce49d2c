//! Finds the offered Python files, and the place of each in the project.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::error::Problem;
use crate::project::{Project, file_name, folder_of, join};
use crate::python::{MAX_SOURCE_BYTES, Module};

const MAX_FILES: usize = 5000;

/// By their paths from the project's root.
#[derive(Default)]
pub struct OfferedFiles {
    pub tests: Vec<(String, PathBuf)>,
    /// `conftest.py` files and other modules that the tests may import.
    pub helpers: BTreeMap<String, PathBuf>,
}

impl OfferedFiles {
    /// A test file with no place of its own goes into `test_folder`.
    pub fn find(given: &[PathBuf], project: &Project, test_folder: &str) -> Result<Self> {
        let mut found = Self::default();
        let place_of = |name: &str| {
            let mut namesakes = project.test_files().filter(|path| file_name(path) == name);
            namesakes
                .next()
                .map_or_else(|| join(test_folder, name), str::to_owned)
        };
        for path in given {
            let problem = |flaw: &str| {
                Problem::misuse(
                    format!("--candidates {}: {flaw}", path.display()),
                    "name a pytest file, or a folder that is laid out like the project",
                )
            };
            let path = path
                .canonicalize()
                .with_context(|| problem("there is no such file or folder"))?;
            if path.is_file() {
                let inside = path.strip_prefix(&project.root).ok().and_then(Path::to_str);
                let name = path.file_name().unwrap_or_default().to_string_lossy();
                found.tests.push((
                    inside.map_or_else(|| place_of(&name), str::to_owned),
                    path.clone(),
                ));
                continue;
            }
            let before = found.tests.len();
            let walk = ignore::WalkBuilder::new(&path)
                .standard_filters(false)
                .hidden(true)
                .sort_by_file_name(Ord::cmp)
                .build();
            for entry in walk
                .flatten()
                .filter(|entry| entry.file_type().is_some_and(|kind| kind.is_file()))
            {
                let Some(place) = entry
                    .path()
                    .strip_prefix(&path)?
                    .to_str()
                    .filter(|place| place.ends_with(".py"))
                else {
                    continue;
                };
                if project.is_test_file(place) {
                    let place = if folder_of(place).is_empty() {
                        place_of(place)
                    } else {
                        place.to_owned()
                    };
                    found.tests.push((place, entry.path().to_owned()));
                } else if project.is_test_code(place) {
                    found
                        .helpers
                        .insert(place.to_owned(), entry.path().to_owned());
                }
                ensure!(
                    found.tests.len() + found.helpers.len() <= MAX_FILES,
                    problem(&format!("it holds more than {MAX_FILES} files of tests"))
                );
            }
            ensure!(
                found.tests.len() > before,
                problem("no file in it is named as the project's tests are")
            );
        }
        Ok(found)
    }

    /// A helper, or a test file that another imports from.
    pub fn module(&self, path: &str) -> Option<Module> {
        let test = self
            .tests
            .iter()
            .find(|(place, _)| place == path)
            .map(|(_, file)| file);
        read(self.helpers.get(path).or(test)?).ok()
    }

    pub fn paths(&self) -> impl Iterator<Item = &str> {
        self.helpers
            .keys()
            .chain(self.tests.iter().map(|(place, _)| place))
            .map(String::as_str)
    }
}

pub fn read(file: &Path) -> Result<Module> {
    let mut bytes = Vec::new();
    std::fs::File::open(file)?
        .take(MAX_SOURCE_BYTES as u64 + 1)
        .read_to_end(&mut bytes)?;
    Module::read(&bytes)
}
