//! Requirement lines, and the files that list them.

use std::convert::Infallible;
use std::fmt;
use std::path::Path;

use pep508_rs::{ExtraName, Pep508Url, Requirement, VersionOrUrl};

use crate::project::settings::lines;
use crate::project::{Project, folder_of, resolve};

const MAX_INCLUDES: usize = 4;

/// Takes any text after `@`, since build tools have placeholders of their own there.
#[derive(Debug)]
struct AnyUrl;

impl Pep508Url for AnyUrl {
    type Err = Infallible;

    fn parse_url(_: &str, _: Option<&Path>) -> Result<Self, Infallible> {
        Ok(Self)
    }
}

impl fmt::Display for AnyUrl {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a URL")
    }
}

fn parse(requirement: &str) -> Option<Requirement<AnyUrl>> {
    requirement.parse().ok()
}

/// The normalised name of the package that a line asks for. Options and paths have none.
pub fn name_of(requirement: &str) -> Option<String> {
    Some(parse(requirement)?.name.to_string())
}

/// The normalised extras of `name[a,b]` or of `./folder[a,b]`.
pub fn extras_of(requirement: &str) -> Vec<String> {
    let named = || parse(&format!("folder[{}", requirement.split_once('[')?.1));
    let extras = parse(requirement).or_else(named).map(|found| found.extras);
    Vec::from_iter(extras.iter().flatten().map(ToString::to_string))
}

/// `Test_All` and `test-all` are one extra.
pub fn normal_extra(name: &str) -> String {
    name.parse::<ExtraName>()
        .map_or(name.to_owned(), |name| name.to_string())
}

/// The folder that a line installs from, as in `-e ../core` or `core @ file:../core`.
pub fn path_of(requirement: &str) -> Option<&str> {
    let mut line = requirement.rsplit(" @ ").next()?.trim();
    for prefix in [
        "--editable",
        "-e",
        "file://",
        "file:",
        "${PROJECT_ROOT}/",
        "{root:uri}/",
    ] {
        line = line
            .strip_prefix(prefix)
            .unwrap_or(line)
            .trim_start_matches([' ', '=']);
    }
    let is_path = line.starts_with('.') || (line.contains('/') && !line.contains(':'));
    let is_folder = is_path || (line != requirement && !line.contains(':'));
    line.split(['[', '#', ';'])
        .next()
        .map(str::trim)
        .filter(|_| is_folder && !line.starts_with('-'))
}

pub fn is_archive(path: &str) -> bool {
    [".whl", ".tar.gz", ".zip"]
        .iter()
        .any(|ending| path.ends_with(ending))
}

/// A line that gives a package's address, in a form that uv takes. pip also knows
/// `-e git+https://host/a#egg=a`.
pub fn direct_reference(line: &str) -> Option<String> {
    if let Some(requirement) = parse(line) {
        let has_address = matches!(requirement.version_or_url, Some(VersionOrUrl::Url(_)));
        return (has_address && path_of(line).is_none_or(is_archive)).then(|| line.to_owned());
    }
    let address = match option_in(line) {
        Some(("-e" | "--editable", address)) => address,
        Some(_) => return None,
        None => line,
    };
    if name_of(address).is_some() {
        return direct_reference(address);
    }
    if !is_archive(address) && (!address.contains("://") || path_of(address).is_some()) {
        return None;
    }
    let egg = address.split_once("egg=").map(|(_, rest)| rest);
    let name = egg.and_then(|rest| name_of(rest.split(['&', ';']).next()?));
    Some(name.map_or(address.to_owned(), |name| format!("{name} @ {address}")))
}

/// The option of a line such as `--index-url=URL` or `-iURL`, with its value.
pub fn option_in(line: &str) -> Option<(&str, &str)> {
    let (option, value) = match line.strip_prefix('-')?.starts_with('-') {
        true => line.split_once([' ', '\t', '='])?,
        false => line.split_at_checked(2)?,
    };
    Some((option, value.trim_start_matches([' ', '\t', '='])))
}

pub fn is_requirements_file(path: &str) -> bool {
    (path.contains("requirements") || path.contains("constraints")) && path.ends_with(".txt")
}

impl Project {
    /// `listed` with each `-r FILE` replaced by that file's lines, and without hashes.
    pub(super) fn expanded(&self, listed: Vec<String>, folder: &str, depth: usize) -> Vec<String> {
        let expand = |line: String| {
            let included =
                option_in(&line).filter(|(option, _)| ["-r", "--requirement"].contains(option));
            match included.map(|(_, path)| resolve(folder, path)) {
                Some(Some(path)) if depth < MAX_INCLUDES => {
                    let listed = lines(Some(&self.text(&path).replace("\\\n", " ")));
                    self.expanded(listed, folder_of(&path), depth + 1)
                }
                Some(_) => Vec::new(),
                None => {
                    let line = line.split("--hash").next().unwrap_or_default();
                    vec![line.trim_end_matches([' ', '\\']).to_owned()]
                }
            }
        };
        let expanded = listed.into_iter().flat_map(expand);
        expanded.filter(|line| !line.is_empty()).collect()
    }

    pub(super) fn requirements_in(&self, path: &str) -> Vec<String> {
        self.expanded(vec![format!("-r {path}")], "", 0)
    }

    /// The lines of the requirements files for running, testing and developing it.
    pub(in crate::project) fn listed_requirements(&self) -> Vec<String> {
        let files = [
            self.runtime_requirements(),
            self.requirements_for("test"),
            self.development_requirements(),
        ];
        files
            .into_iter()
            .flatten()
            .flat_map(|path| self.requirements_in(path))
            .collect()
    }

    pub(super) fn runtime_requirements(&self) -> Option<&str> {
        ["requirements.txt", "requirements/base.txt"]
            .into_iter()
            .find(|path| self.has(path))
    }

    pub(super) fn development_requirements(&self) -> Option<&str> {
        self.requirements_for("dev")
            .or_else(|| self.requirements_for("local"))
    }

    /// The requirements file near the root whose path holds `word`, and says the least besides.
    pub(super) fn requirements_for(&self, word: &str) -> Option<&str> {
        let is_near = |path: &&String| folder_of(folder_of(path)).is_empty();
        let is_named = |path: &&String| {
            let mut words = path.split(|letter: char| !letter.is_alphanumeric());
            words.any(|other| other.starts_with(word))
        };
        (self.files.iter().filter(is_near).filter(is_named))
            .filter(|path| is_requirements_file(path) && !path.contains("constraints"))
            .min_by_key(|path| path.len())
            .map(String::as_str)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_names_a_package_or_a_folder() {
        for (line, name, path) in [
            (
                "Flask_Login[a]>=1; os_name == 'posix'",
                Some("flask-login"),
                None,
            ),
            ("-e ../core[test]", None, Some("../core")),
            ("libs/core", None, Some("libs/core")),
            ("core @ file:../core", Some("core"), Some("../core")),
            ("core @ https://host/core.zip", Some("core"), None),
            ("-e git+https://host/core", None, None),
            ("--find-links wheels/", None, None),
            ("core @ {root:uri}/core", Some("core"), Some("core")),
            ("six (>=1.0)", Some("six"), None),
            ("six and more", None, None),
        ] {
            assert_eq!(
                (name_of(line).as_deref(), path_of(line)),
                (name, path),
                "{line}"
            );
        }
    }

    #[test]
    fn an_address_is_kept_with_its_name() {
        for (line, expected) in [
            ("a @ https://host/a.zip", Some("a @ https://host/a.zip")),
            (
                "-e git+https://host/a#egg=A_b",
                Some("a-b @ git+https://host/a#egg=A_b"),
            ),
            ("-e a @ git+https://host/a", Some("a @ git+https://host/a")),
            ("git+https://host/a", Some("git+https://host/a")),
            ("./wheels/a.whl", Some("./wheels/a.whl")),
            ("-e file:///${PROJECT_ROOT}/a", None),
            ("a @ file:../a", None),
            ("--index-url https://host", None),
            ("a>=1", None),
        ] {
            assert_eq!(direct_reference(line).as_deref(), expected, "{line}");
        }
    }

    #[test]
    fn extras_are_read_from_names_and_folders_but_not_from_urls() {
        assert_eq!(extras_of("a[Test_All, b]>=1"), ["test-all", "b"]);
        assert_eq!(extras_of("-e .[test]"), ["test"]);
        assert!(extras_of("a @ https://[::1]/a.zip").is_empty());
    }
}
