//! Poetry's and Pipenv's tables of dependencies, as ordinary requirement lines.
//!
//! The tools themselves are not run, since they would bypass the operator's index.

use toml::Value;

use super::requirements::{is_archive, name_of};
use crate::project::settings::strings;

/// A Pipfile can give a condition on each of these under its own key.
const MARKER_KEYS: [&str; 7] = [
    "implementation_name",
    "os_name",
    "platform_machine",
    "platform_python_implementation",
    "platform_system",
    "python_version",
    "sys_platform",
];

/// A dependency, or one of its forms if it has several for different platforms.
pub struct Dependency<'a> {
    pub name: &'a str,
    entry: &'a Value,
}

pub fn dependencies(table: Option<&Value>) -> impl Iterator<Item = Dependency<'_>> {
    let entries = table.and_then(Value::as_table).into_iter().flatten();
    let packages = entries.filter(|(name, _)| *name != "python");
    packages.flat_map(|(name, entry)| {
        let forms = entry
            .as_array()
            .map_or(std::slice::from_ref(entry), Vec::as_slice);
        forms.iter().map(move |entry| Dependency { name, entry })
    })
}

/// Optional dependencies are left out unless they are `wanted`.
pub fn requirements(table: Option<&Value>, wanted: &[String]) -> Vec<String> {
    let is_needed = |dependency: &Dependency<'_>| {
        dependency.entry.get("optional").and_then(Value::as_bool) != Some(true)
            || (wanted.iter()).any(|name| name_of(name) == name_of(dependency.name))
    };
    let needed = dependencies(table).filter(is_needed);
    needed.map(|dependency| dependency.line()).collect()
}

impl<'a> Dependency<'a> {
    fn text(&self, key: &str) -> Option<&'a str> {
        self.entry.get(key)?.as_str()
    }

    /// The name of the index that it must come from.
    pub fn index(&self) -> Option<&'a str> {
        self.text("source").or(self.text("index"))
    }

    fn line(&self) -> String {
        if let Some(folder) = self.text("path").filter(|path| !is_archive(path)) {
            return format!("--editable {folder}");
        }
        let mut line = self.name.to_owned();
        let extras = strings(self.entry.get("extras"));
        if !extras.is_empty() {
            line += &format!("[{}]", extras.join(","));
        }
        if let Some(address) = self.address() {
            line += &format!(" @ {address}");
        } else if let Some(versions) = self.entry.as_str().or(self.text("version")) {
            // Of several alternatives, the newest is likeliest to suit the Python.
            line.extend(alternatives(versions).pop());
        }
        line.extend(self.marker().map(|marker| format!(" ; {marker}")));
        line
    }

    fn address(&self) -> Option<String> {
        let first = |keys: &[&str]| keys.iter().find_map(|key| self.text(key));
        let mut address = match self.text("git").map(|url| url.trim_start_matches("git+")) {
            Some(url) if url.contains("://") => format!("git+{url}"),
            // As in `git@host:team/name.git`.
            Some(url) => format!("git+ssh://{}", url.replacen(':', "/", 1)),
            None => first(&["url", "file", "path"])?.to_owned(),
        };
        address.extend(first(&["rev", "tag", "branch", "ref"]).map(|name| format!("@{name}")));
        address.extend(first(&["subdirectory"]).map(|folder| format!("#subdirectory={folder}")));
        Some(address)
    }

    pub fn marker(&self) -> Option<String> {
        let own = MARKER_KEYS
            .iter()
            .filter_map(|key| Some(format!("{key} {}", self.text(key)?)));
        let conditions = (self.text("markers").map(str::to_owned).into_iter())
            .chain(self.text("python").and_then(python_marker))
            .chain(self.text("platform").and_then(platform_marker))
            .chain(own);
        joined(conditions, "and")
    }
}

fn joined(conditions: impl Iterator<Item = String>, word: &str) -> Option<String> {
    conditions.reduce(|left, right| format!("({left}) {word} ({right})"))
}

fn python_marker(constraint: &str) -> Option<String> {
    let condition = |clause: &str| {
        let (operator, version) = clause.split_at(clause.find(char::is_numeric)?);
        let variable = match version.matches('.').count() {
            0 | 1 => "python_version",
            _ => "python_full_version",
        };
        Some(format!("{variable} {operator} \"{version}\""))
    };
    let each = alternatives(constraint).into_iter();
    joined(
        each.filter_map(|clauses| joined(clauses.split(',').filter_map(condition), "and")),
        "or",
    )
}

fn platform_marker(constraint: &str) -> Option<String> {
    let condition = |clause: &str| {
        let operator = if clause.contains('!') { "!=" } else { "==" };
        let name = clause.trim_matches([' ', '!', '=', '*']);
        (!name.is_empty()).then(|| format!("sys_platform {operator} \"{name}\""))
    };
    let each = constraint.split('|');
    joined(
        each.filter_map(|clauses| joined(clauses.split(',').filter_map(condition), "and")),
        "or",
    )
}

/// A constraint such as `^1.2 || ~2.0` as PEP 440 specifiers, of which one must hold.
pub fn alternatives(constraint: &str) -> Vec<String> {
    let alternative = |text: &str| {
        let mut clauses: Vec<String> = Vec::new();
        for word in text
            .split([',', ' '])
            .filter(|word| !word.is_empty() && *word != "*")
        {
            match clauses.last_mut() {
                Some(operator) if !operator.contains(char::is_numeric) => *operator += word,
                _ => clauses.push(word.into()),
            }
        }
        Vec::from_iter(clauses.iter().map(|clause| specifier(clause))).join(",")
    };
    constraint
        .replace("||", "|")
        .split('|')
        .map(alternative)
        .collect()
}

fn specifier(clause: &str) -> String {
    let version = clause.trim_start_matches(['^', '~']);
    let numbers = Vec::from_iter(
        version
            .split('.')
            .map_while(|part| part.parse::<u32>().ok()),
    );
    let last = numbers.len().saturating_sub(1);
    let raised = match clause.chars().next() {
        Some('0'..='9') => return format!("=={clause}"),
        _ if numbers.is_empty() => return clause.into(),
        Some('^') => numbers
            .iter()
            .position(|number| *number > 0)
            .unwrap_or(last),
        _ => last.min(1),
    };
    let kept = numbers[..raised].iter().map(|number| format!("{number}."));
    format!(
        ">={version},<{}{}",
        String::from_iter(kept),
        numbers[raised].saturating_add(1)
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn constraints_mean_what_poetry_says_they_do() {
        for (constraint, expected) in [
            ("^1.2.3", ">=1.2.3,<2"),
            ("^0.2.3", ">=0.2.3,<0.3"),
            ("~1.2.3", ">=1.2.3,<1.3"),
            ("~=1.2", "~=1.2"),
            ("1.2.*", "==1.2.*"),
            (">= 1.2 <2", ">=1.2,<2"),
            ("*", ""),
        ] {
            assert_eq!(alternatives(constraint), [expected]);
        }
        assert_eq!(alternatives("~2.7 || ^3.9"), [">=2.7,<2.8", ">=3.9,<4"]);
    }

    #[test]
    fn no_key_of_a_dependency_is_lost() {
        for (entry, expected) in [
            (
                "{ git = 'https://host/a.git', tag = 'v1', subdirectory = 'lib', extras = ['b'] }",
                &["a[b] @ git+https://host/a.git@v1#subdirectory=lib"][..],
            ),
            (
                "{ git = 'git@host:team/a.git', ref = 'main' }",
                &["a @ git+ssh://git@host/team/a.git@main"],
            ),
            (
                "{ url = 'https://host/a.zip', platform = '!=win32' }",
                &[r#"a @ https://host/a.zip ; sys_platform != "win32""#],
            ),
            ("{ path = 'wheels/a.whl' }", &["a @ wheels/a.whl"]),
            ("{ path = '../a' }", &["--editable ../a"]),
            (
                r#"{ version = '*', os_name = "== 'nt'" }"#,
                &["a ; os_name == 'nt'"],
            ),
            (
                "[{ version = '1', python = '<3.9.2' }, { version = '2', python = '^3.10' }]",
                &[
                    r#"a==1 ; python_full_version < "3.9.2""#,
                    r#"a==2 ; (python_version >= "3.10") and (python_version < "4")"#,
                ],
            ),
        ] {
            let table = Value::Table(format!("a = {entry}").parse().unwrap());
            assert_eq!(requirements(Some(&table), &[]), expected);
        }
    }
}
