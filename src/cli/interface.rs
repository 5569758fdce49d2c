//! Holds all that a script or a workflow can name to what the releases have offered.

use std::collections::BTreeSet;
use std::path::Path;

use clap::CommandFactory;

use super::Cli;

fn read(path: impl AsRef<Path>) -> String {
    std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(path)).unwrap()
}

/// One line for each thing that a caller may rely on.
fn facts_of(command: &clap::Command, path: &str, facts: &mut BTreeSet<String>) {
    facts.insert(path.to_owned());
    for argument in command.get_arguments() {
        let name = match (argument.get_long(), argument.get_index()) {
            (Some(long), _) => format!("{path} --{long}"),
            (None, index) => format!("{path} argument {}", index.unwrap()),
        };
        let takes_value = argument.get_action().takes_values();
        let traits = [
            Some(
                if takes_value {
                    "takes a value"
                } else {
                    "takes no value"
                }
                .to_owned(),
            ),
            (!argument.is_required_set()).then(|| "is optional".into()),
            matches!(argument.get_action(), clap::ArgAction::Append)
                .then(|| "can be repeated".into()),
            argument
                .get_short()
                .map(|short| format!("is also -{short}")),
            argument
                .get_env()
                .map(|variable| format!("reads {}", variable.display())),
        ];
        let values = argument
            .get_possible_values()
            .into_iter()
            .map(|value| format!("takes {}", value.get_name()));
        let defaults = argument
            .get_default_values()
            .iter()
            .map(|value| format!("defaults to {}", value.display()));
        let described = traits
            .into_iter()
            .flatten()
            .chain(values.chain(defaults).filter(|_| takes_value));
        facts.extend(described.map(|fact| format!("{name} {fact}")));
    }
    for inner in command
        .get_subcommands()
        .filter(|inner| inner.get_name() != "help")
    {
        facts_of(inner, &format!("{path} {}", inner.get_name()), facts);
    }
}

fn interface() -> BTreeSet<String> {
    let (mut command, mut facts) = (Cli::command(), BTreeSet::new());
    command.build();
    facts_of(&command, "testdecision", &mut facts);
    let action: serde_json::Value = serde_yaml::from_str(&read("action.yml")).unwrap();
    let schema = serde_json::json!(schemars::schema_for!(crate::config::Settings));
    for (kind, table) in [
        ("action input", &action["inputs"]),
        ("action output", &action["outputs"]),
        ("setting", &schema["properties"]),
    ] {
        facts.extend(
            table
                .as_object()
                .unwrap()
                .keys()
                .map(|name| format!("{kind} {name}")),
        );
    }
    facts
}

#[test]
fn all_that_a_release_has_offered_is_still_there() {
    let (released, interface) = (read("tests/stored/interface.txt"), interface());
    let lost = Vec::from_iter(released.lines().filter(|fact| !interface.contains(*fact)));
    assert!(lost.is_empty(), "a release has promised these: {lost:#?}");
}

#[test]
fn all_that_is_offered_now_is_promised() {
    let stored = read("tests/stored/interface.txt");
    let promised = BTreeSet::from_iter(stored.lines().map(str::to_owned));
    let new = Vec::from_iter(interface().difference(&promised).cloned());
    assert!(
        new.is_empty(),
        "add these lines to tests/stored/interface.txt:\n{}\n",
        new.join("\n")
    );
}
