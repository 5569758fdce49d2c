//! Poetry's and Pipenv's tables of dependencies, as ordinary requirement lines.

use toml::Value;

use crate::project::settings::strings;

/// Optional dependencies are left out unless they are `wanted`.
pub fn requirements(table: Option<&Value>, wanted: &[String]) -> Vec<String> {
    let line = |(name, entry): (&String, &Value)| {
        let text = |key: &str| entry.get(key).and_then(Value::as_str);
        let is_optional = entry.get("optional").and_then(Value::as_bool) == Some(true);
        if name == "python" || (is_optional && !wanted.contains(name)) {
            return None;
        }
        if let Some(path) = text("path") {
            return Some(format!("--editable {path}"));
        }
        let extras = strings(entry.get("extras")).join(",");
        let extras = if extras.is_empty() {
            extras
        } else {
            format!("[{extras}]")
        };
        // Of several alternatives, the newest is likeliest to suit the Python.
        let versions = entry.as_str().or(text("version")).map(alternatives);
        let versions = versions.and_then(|mut versions| versions.pop());
        let marker = text("markers").map(|marker| format!("; {marker}"));
        Some(format!(
            "{name}{extras}{}{}",
            versions.unwrap_or_default(),
            marker.unwrap_or_default()
        ))
    };
    let entries = table.and_then(Value::as_table).into_iter().flatten();
    entries.filter_map(line).collect()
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
}
