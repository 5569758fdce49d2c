//! A repository's settings, from `.testdecision.yml`.

pub mod reference;

use std::collections::BTreeMap;
use std::io::Read;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ignore::gitignore::{Gitignore, GitignoreBuilder};
use schemars::JsonSchema;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use crate::error::Problem;

pub const FILE_NAME: &str = ".testdecision.yml";
const MAX_BYTES: usize = 64 * 1024;
const MAX_SUITE_BUDGET: Duration = Duration::from_secs(30 * 60);

/// Settings for TestDecision, all optional. The bot reads them from the base branch.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(title = FILE_NAME)]
pub struct Config {
    /// Shell commands that replace the detected install. They run in the project's root, in a
    /// virtual environment, with `uv` and `pip` at hand. pytest and Coverage.py are added if they
    /// are missing.
    #[schemars(example = ["uv pip install --editable '.[postgres]'", "uv pip install responses"])]
    pub setup: Option<Vec<String>>,
    /// A Docker image to build the sandbox on, in place of `python:X-slim`. Use one for a compiler,
    /// git or system libraries. It needs `sh`, and `python3` of 3.9 or later with its venv module.
    /// Its Python packages stay importable.
    #[schemars(example = &"python:3.13-bookworm")]
    pub image: Option<String>,
    /// The Docker runtime for the sandbox, such as gVisor's `runsc`. The variable
    /// `TESTDECISION_RUNTIME` overrides it, and a server takes only that.
    #[schemars(example = &"runsc")]
    pub runtime: Option<String>,
    /// Variables for the tests. They are no place for a secret, since the pull request's code sees
    /// them.
    #[schemars(with = "BTreeMap<String, Scalar>")]
    #[schemars(example = serde_json::json!({"DJANGO_SETTINGS_MODULE": "shop.settings.test"}))]
    pub env: BTreeMap<String, String>,
    /// The folders and files that hold the suite. New tests go among them. By default, pytest's own
    /// settings decide.
    #[serde(deserialize_with = "inner_paths")]
    #[schemars(example = ["tests/unit"])]
    pub tests: Vec<String>,
    /// Files whose changes get no tests, as `.gitignore` patterns. `--target` overrides them.
    #[schemars(example = ["migrations/", "*_pb2.py"])]
    pub exclude: Vec<String>,
    /// How long the project's own suite may run, up to `30m`. If it needs more, only the tests
    /// related to the change run, for as long again. The default is half of `--budget`, and at least
    /// a minute.
    #[serde(deserialize_with = "suite_budget")]
    #[schemars(with = "Option<String>", example = &"10m")]
    pub suite_budget: Option<Duration>,
    /// Whether the bot also runs on drafts. `/testdecision extend` always does.
    #[schemars(example = true)]
    pub drafts: bool,
    /// If any are listed, the bot runs by itself only on pull requests that have one of them.
    #[schemars(example = ["needs-tests"])]
    pub labels: Vec<String>,
    /// The bot does not run by itself on a pull request that has one of these labels.
    #[schemars(example = ["dependencies"])]
    pub skip_labels: Vec<String>,
}

/// YAML lets `DEBUG: 1` go without quotes.
#[derive(JsonSchema)]
#[schemars(untagged, inline)]
#[expect(dead_code, reason = "it only describes the schema")]
enum Scalar {
    Text(String),
    Number(f64),
    Flag(bool),
}

impl Config {
    pub fn load(project: &Path) -> Result<Self> {
        let path = project.join(FILE_NAME);
        if !path.is_file() {
            return Ok(Self::default());
        }
        let (real, root) = (path.canonicalize()?, project.canonicalize()?);
        let is_yaml = real
            .extension()
            .is_some_and(|ending| ending == "yml" || ending == "yaml");
        // An error would quote the file, which could be git's own or `.env`.
        ensure!(
            real.starts_with(root) && is_yaml,
            Problem::misuse(
                format!("{FILE_NAME} is a link that leads to no YAML file of the project"),
                "replace it with a copy of the file",
            )
        );
        let mut bytes = Vec::new();
        std::fs::File::open(&path)
            .and_then(|file| file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes))
            .with_context(|| format!("cannot read {FILE_NAME}"))?;
        Self::parse(&bytes)
    }

    /// For a caller that would rather not read what [`Self::parse`] is going to refuse.
    pub fn check_size(bytes: usize) -> Result<()> {
        ensure!(
            bytes <= MAX_BYTES,
            invalid(
                format!("it is larger than {MAX_BYTES} bytes"),
                "move long commands into a script"
            )
        );
        Ok(())
    }

    pub fn parse(bytes: &[u8]) -> Result<Self> {
        Self::check_size(bytes.len())?;
        // `decode` follows a byte order mark, which covers what Windows editors save.
        let (text, _, is_malformed) = encoding_rs::UTF_8.decode(bytes);
        ensure!(
            !is_malformed,
            invalid("it is not UTF-8", "save it again in that encoding")
        );
        let config: Option<Self> = serde_yaml::from_str(&untabbed(&text)).map_err(|error| {
            let cause = error.to_string();
            invalid(&cause, reference::suggestion(&cause))
        })?;
        let config = config.unwrap_or_default();
        config.excluded()?;
        Ok(config)
    }

    pub fn excluded(&self) -> Result<Gitignore> {
        let mut patterns = GitignoreBuilder::new("");
        for pattern in &self.exclude {
            let added = patterns.add_line(None, pattern);
            added.map_err(|error| {
                invalid(
                    format!("exclude: {error}"),
                    reference::suggestion("exclude"),
                )
            })?;
        }
        Ok(patterns.build()?)
    }

    pub fn suite_time(&self, budget: Duration) -> Duration {
        let share = (budget / 2).clamp(Duration::from_secs(60), MAX_SUITE_BUDGET);
        self.suite_budget.unwrap_or(share)
    }
}

fn invalid(cause: impl std::fmt::Display, hint: impl Into<String>) -> Problem {
    Problem::misuse(format!("{FILE_NAME} is not valid: {cause}"), hint)
}

/// YAML forbids the tabs that some editors indent with.
fn untabbed(text: &str) -> String {
    let line = |line: &str| {
        let content = line.trim_start_matches('\t');
        "  ".repeat(line.len() - content.len()) + content
    };
    text.split_inclusive('\n').map(line).collect()
}

/// Text that `parse` must accept. Failing inside the visitor gives the error its line.
fn parsed<'de, D: Deserializer<'de>, T>(
    source: D,
    parse: fn(&str) -> Result<T, String>,
) -> Result<T, D::Error> {
    struct Text<T>(fn(&str) -> Result<T, String>);

    impl<T> serde::de::Visitor<'_> for Text<T> {
        type Value = T;

        fn expecting(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            formatter.write_str("a string")
        }

        fn visit_str<E: Error>(self, text: &str) -> Result<T, E> {
            self.0(text).map_err(E::custom)
        }
    }

    source.deserialize_str(Text(parse))
}

fn suite_budget<'de, D: Deserializer<'de>>(source: D) -> Result<Option<Duration>, D::Error> {
    parsed(source, |text| match humantime::parse_duration(text) {
        _ if text.is_empty() => Ok(None),
        Ok(time) if !time.is_zero() && time <= MAX_SUITE_BUDGET => Ok(Some(time)),
        _ => Err(format!(
            "`{text}` is not a time with its unit, of up to 30m"
        )),
    })
}

fn inner_paths<'de, D: Deserializer<'de>>(source: D) -> Result<Vec<String>, D::Error> {
    fn inner<'de, D: Deserializer<'de>>(source: D) -> Result<String, D::Error> {
        parsed(source, |path| {
            let parts = Vec::from_iter(path.split('/').filter(|part| !["", "."].contains(part)));
            match path.starts_with('/') || parts.contains(&"..") {
                true => Err(format!("`{path}` is not inside the project")),
                false => Ok(parts.join("/")),
            }
        })
    }

    #[derive(Deserialize)]
    #[serde(transparent)]
    struct Inner(#[serde(deserialize_with = "inner")] String);

    Ok(Vec::<Inner>::deserialize(source)?
        .into_iter()
        .map(|path| path.0)
        .collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_files_as_people_save_them() {
        let text = "\u{feff}setup:\r\n\t- pip install .\r\nenv: {DEBUG: 1}\r\ntests: [./tests/]\r\nsuite_budget:\r\n";
        let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [text.as_bytes(), &utf16] {
            let config = Config::parse(bytes).unwrap();
            assert_eq!(config.setup.unwrap(), ["pip install ."]);
            assert_eq!((&*config.env["DEBUG"], &*config.tests[0]), ("1", "tests"));
        }
    }

    #[test]
    fn a_file_of_comments_means_the_defaults() {
        assert_eq!(
            Config::parse(b"# nothing yet\n").unwrap(),
            Config::default()
        );
    }

    #[test]
    fn a_mistake_gets_its_line_and_a_suggestion() {
        for (mistake, cause, hint) in [
            ("setpu: []", "`setpu`", "did you mean `setup`?"),
            ("colour: red", "`colour`", "docs/configuration.md"),
            (
                "setup: pip install .",
                "expected a sequence",
                "setup:\n- uv pip",
            ),
            ("env: [A]", "expected a map", "env:\n  DJANGO"),
            (
                "suite_budget: 90",
                "`90` is not a time",
                "suite_budget: 10m",
            ),
            (
                "tests: [../other]",
                "not inside the project",
                "tests:\n- tests/unit",
            ),
        ] {
            let error = Config::parse(format!("image: a\n{mistake}\n").as_bytes()).unwrap_err();
            let (message, problem) = (error.to_string(), Problem::within(&error).unwrap());
            assert!(
                message.contains(cause) && message.contains("line 2"),
                "{message}"
            );
            assert!(
                problem.is_misuse && problem.hint.contains(hint),
                "{}",
                problem.hint
            );
        }
    }
}
