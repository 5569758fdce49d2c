//! All that describes the settings to people and editors, made from the comments of `Settings`.

use serde_json::{Map, Value, json};

use super::{FILE_NAME, Settings};

struct Key {
    name: String,
    description: String,
    /// As YAML, with the key.
    example: String,
}

pub fn schema() -> Value {
    schemars::schema_for!(Settings).to_value()
}

fn keys() -> Vec<Key> {
    let key = |(name, property): (&String, &Value)| Key {
        name: name.clone(),
        description: property["description"]
            .as_str()
            .unwrap_or_default()
            .to_owned(),
        example: serde_yaml::to_string(&json!({name: property["examples"][0]})).unwrap_or_default(),
    };
    schema()["properties"]
        .as_object()
        .unwrap_or(&Map::new())
        .iter()
        .map(key)
        .collect()
}

/// The next step for a message of the YAML reader.
pub(super) fn suggestion(cause: &str) -> String {
    let keys = keys();
    if let Some(unknown) = cause
        .strip_prefix("unknown field `")
        .and_then(|rest| rest.split('`').next())
    {
        let likeness =
            |key: &&Key| (strsim::jaro_winkler(&key.name, &unknown.to_lowercase()) * 100.0) as u32;
        if let Some(nearest) = keys
            .iter()
            .filter(|key| likeness(key) >= 80)
            .max_by_key(likeness)
        {
            return format!("did you mean `{}`?", nearest.name);
        }
    }
    match keys.iter().find(|key| cause.starts_with(&key.name)) {
        Some(key) => format!("write it like this:\n{}", key.example.trim_end()),
        None => "docs/configuration.md shows each key".into(),
    }
}

/// `docs/configuration.md`.
pub fn page() -> String {
    let section = |key: Key| {
        format!(
            "\n## `{}`\n\n{}\n\n```yaml\n{}```\n",
            key.name,
            key.description.replace('\n', " "),
            key.example
        )
    };
    format!(
        "<!-- Made from src/config/settings.rs by `TESTDECISION_UPDATE=1 tests/run unit reference`. -->\n\n\
         # Configuration\n\n\
         `{FILE_NAME}` lies in the project's root. Every key is optional, and most projects need none. \
         `testdecision init` writes a file that sets `placement: existing` and has the others as comments. The bot reads it from the base branch, on top of the [owner's defaults](bot.md#defaults-for-many-repositories).\n\n\
         For completion in an editor, use the [JSON schema](testdecision.schema.json), which `testdecision init --schema` also prints.\n{}",
        String::from_iter(keys().into_iter().map(section))
    )
}

/// A file that holds every key as a comment.
pub fn template() -> String {
    let comment = |key: Key| {
        let lines = key.description.lines().chain(key.example.lines());
        format!(
            "\n{}",
            String::from_iter(lines.map(|line| format!("# {line}\n")))
        )
    };
    format!(
        "# Settings for TestDecision. Every key is optional.\n{}",
        String::from_iter(keys().into_iter().map(comment))
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;

    #[test]
    fn the_published_files_are_current() {
        for (name, content) in [
            ("configuration.md", page()),
            ("testdecision.schema.json", format!("{:#}\n", schema())),
        ] {
            let path = format!("{}/docs/{name}", env!("CARGO_MANIFEST_DIR"));
            if std::env::var_os("TESTDECISION_UPDATE").is_some() {
                std::fs::write(&path, &content).unwrap();
            }
            assert_eq!(
                std::fs::read_to_string(path).unwrap(),
                content,
                "set TESTDECISION_UPDATE=1"
            );
        }
    }

    #[test]
    fn the_schema_and_the_reader_agree() {
        let examples = keys().into_iter().map(|key| (key.example, true));
        let others = [
            ("setup: a", false),
            ("setpu: []", false),
            ("env: {A: [1]}", false),
            ("env: {A: 1}", true),
        ];
        for (text, is_valid) in
            examples.chain(others.map(|(text, is_valid)| (text.into(), is_valid)))
        {
            let instance = serde_yaml::from_str(&text).unwrap();
            assert_eq!(
                jsonschema::is_valid(&schema(), &instance),
                is_valid,
                "{text}"
            );
            assert_eq!(Config::parse(text.as_bytes()).is_ok(), is_valid, "{text}");
        }
    }
}
