//! Environment variables that a project's code cannot do without.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use regex::Regex;

use crate::project::Project;
use crate::project::settings::lines;

/// These are the project's only if git tracks them.
const EXAMPLE_FILES: [&str; 4] = [".env.template", ".env.sample", ".env.example", ".env.test"];
/// Each costs a search of the project's source.
const MAX_VARIABLES: usize = 200;

impl Project {
    /// With the plain values that the project gives them for its tests. A variable that has a default
    /// is left alone, since CI's value may point to a service that the sandbox lacks.
    pub(super) fn required_variables(&self) -> BTreeMap<String, String> {
        let examples = EXAMPLE_FILES.map(|path| Some(self.text(path)));
        let tox = self.section("tox.ini", "testenv").unwrap_or_default();
        let tox = tox.get("setenv").or(tox.get("set_env")).cloned();
        let lists = examples.into_iter().chain([tox]);
        let assignments = lists
            .flat_map(|text| lines(text.as_ref()))
            .filter_map(|line| assignment(&line));
        let is_plain = |(name, value): &(String, String)| {
            !name.is_empty()
                && (name.chars()).all(|letter| letter.is_ascii_alphanumeric() || letter == '_')
                && !value.contains(['$', '{', '\0'])
        };
        let given = assignments.chain(self.ci_variables()).filter(is_plain);
        let mut variables = BTreeMap::from_iter(given.take(MAX_VARIABLES));
        if !variables.is_empty() {
            let sources = self.source_files().map(|path| self.text(path));
            let sources = Vec::from_iter(sources.filter(|text| {
                text.contains("env") || text.contains("config") || text.contains("BaseSettings")
            }));
            variables.retain(|name, _| is_required(name, &sources));
        }
        variables
    }
}

fn assignment(line: &str) -> Option<(String, String)> {
    let (name, value) = line.trim_start_matches("export ").split_once('=')?;
    let value = value.trim().trim_matches(['"', '\'']);
    Some((name.trim().into(), value.into()))
}

/// Whether the code reads it, and only ever without a default or a check.
fn is_required(name: &str, sources: &[String]) -> bool {
    let pattern = |text: String| Regex::new(&text).expect("a name holds no special signs");
    let quoted = format!(r#"["']{name}["']"#);
    let mention = pattern(quoted.clone());
    // The calls are those of django-environ, environs and python-decouple.
    let read = pattern(format!(
        r"environ\[{quoted}\]\s*(?:[^=\s]|==|$)|\b(?:env(?:\.\w+)?|config)\({quoted}(?:, *cast=\w+)?\)"
    ));
    let field = pattern(format!(r"(?mi)^[ \t]+{name}: [^=\n]+$"));
    let count = |pattern: &Regex| -> usize {
        (sources.iter().map(|text| pattern.find_iter(text).count())).sum()
    };
    let mut settings = sources.iter().filter(|text| text.contains("BaseSettings"));
    let reads = count(&read);
    (reads > 0 && reads == count(&mention)) || settings.any(|text| field.is_match(text))
}

/// What to tell a user whose code has failed with `error`, if that is for want of a variable.
pub fn advice_on_variable(error: &str) -> Option<String> {
    static MISSING: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r#"(?:KeyError: '|Set the |UndefinedValueError: |[Ee]nvironment variable "?)([A-Z][A-Z0-9_]+)\b"#)
            .expect("a valid pattern")
    });
    let name = &MISSING.captures(error)?[1];
    Some(format!(
        "If `{name}` is an environment variable, give it a value for tests in .testdecision.yml: `env: {{{name}: VALUE}}`"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_the_code_cannot_do_without_is_taken_from_ci_and_examples() {
        let workflow = "env: {SITE: outer, PORT: 80}\njobs:\n  test:\n    env:\n      SITE: shop.example\n      \
            TOKEN: ${{ secrets.TOKEN }}\n      DATABASE: postgres\n      CACHE: redis\n    steps:\n      - run: pytest";
        let source = "SITE = os.environ['SITE']\nPORT = env.int(\"PORT\")\nTOKEN = os.environ['TOKEN']\n\
            DATABASE = os.environ.get('DATABASE', 'sqlite')\nif 'CACHE' in os.environ:\n    CACHE = os.environ['CACHE']\n\
            class Settings(BaseSettings):\n    region: str\n    debug: bool = False\n";
        let (_folder, project) = Project::of(&[
            (".github/workflows/ci.yml", workflow),
            (
                "tox.ini",
                "[testenv]\nsetenv =\n  REGION = 'north'\n  DEBUG=1\n  SITE=tox",
            ),
            ("settings.py", source),
            (".env.example", "TOKEN=untracked"),
        ]);
        let expected = [
            ("PORT", "80"),
            ("REGION", "north"),
            ("SITE", "shop.example"),
        ];
        assert_eq!(
            project.required_variables(),
            expected
                .map(|(name, value)| (name.into(), value.into()))
                .into()
        );
    }

    #[test]
    fn a_missing_variable_leads_to_its_setting() {
        for error in [
            "KeyError: 'SITE_NAME'",
            "ImproperlyConfigured: Set the SITE_NAME environment variable",
        ] {
            let advice = advice_on_variable(error).unwrap();
            assert!(advice.ends_with("`env: {SITE_NAME: VALUE}`"), "{advice}");
        }
        assert_eq!(advice_on_variable("KeyError: 'price'"), None);
    }
}
