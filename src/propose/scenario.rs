//! A test without its assertions: some setup, and one call whose outcome the sandbox observes.

use std::collections::BTreeSet;
use std::fmt;
use std::rc::Rc;

use crate::python::{Import, Imports, Value, syntax};

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    Assign(String, Value),
    Do(Value),
    /// A statement that is kept as it was written.
    Verbatim {
        source: String,
        reads: BTreeSet<String>,
        binds: BTreeSet<String>,
    },
}

impl Step {
    pub fn value(&self) -> Option<&Value> {
        match self {
            Self::Assign(_, value) | Self::Do(value) => Some(value),
            Self::Verbatim { .. } => None,
        }
    }

    pub fn reads(&self) -> BTreeSet<&str> {
        match self {
            Self::Assign(_, value) | Self::Do(value) => value.names(),
            Self::Verbatim { reads, .. } => reads.iter().map(String::as_str).collect(),
        }
    }

    pub fn binds(&self) -> BTreeSet<&str> {
        match self {
            Self::Assign(name, _) => BTreeSet::from([name.as_str()]),
            Self::Do(_) => BTreeSet::new(),
            Self::Verbatim { binds, .. } => binds.iter().map(String::as_str).collect(),
        }
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Assign(name, value) => write!(f, "{name} = {value}"),
            Self::Do(value) => match value.statement() {
                Some(statement) => f.write_str(&statement),
                None => value.fmt(f),
            },
            Self::Verbatim { source, .. } => f.write_str(source),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Scenario {
    pub setup: Vec<Step>,
    pub call: Value,
    /// What its free names mean. One that is not here is a builtin or a pytest fixture.
    pub known: Rc<Imports>,
}

impl Scenario {
    pub fn values(&self) -> impl Iterator<Item = &Value> {
        self.setup
            .iter()
            .filter_map(Step::value)
            .chain([&self.call])
    }

    #[deprecated = "change `setup` and `call` directly"]
    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut Value> {
        let setup = self.setup.iter_mut().filter_map(|step| match step {
            Step::Assign(_, value) | Step::Do(value) => Some(value),
            Step::Verbatim { .. } => None,
        });
        setup.chain([&mut self.call])
    }

    pub fn variables(&self) -> BTreeSet<&str> {
        self.setup.iter().flat_map(Step::binds).collect()
    }

    /// The names that it reads before it has bound them.
    pub fn free_names(&self) -> BTreeSet<&str> {
        let mut free = self.call.names();
        for step in self.setup.iter().rev() {
            free = &(&free - &step.binds()) | &step.reads();
        }
        free
    }

    pub fn imports(&self) -> Vec<&Import> {
        self.free_names()
            .into_iter()
            .filter_map(|name| self.known.get(name))
            .collect()
    }

    pub fn fixtures(&self) -> Vec<String> {
        let names = self.free_names().into_iter();
        names
            .filter(|name| !self.known.contains_key(*name) && !syntax::is_builtin(name))
            .map(str::to_owned)
            .collect()
    }

    /// Whether search has put an object into a state that its own methods may never allow.
    pub fn sets_attributes(&self) -> bool {
        let is_assignment =
            |step: &Step| matches!(step, Step::Do(call) if call.called() == Some("setattr"));
        self.setup.iter().any(is_assignment)
    }

    /// Drops the steps that the call cannot depend on.
    pub fn slice(&mut self) {
        let mut live: BTreeSet<String> = self.call.names().into_iter().map(str::to_owned).collect();
        let variables: BTreeSet<String> = self.variables().into_iter().map(str::to_owned).collect();
        let mut kept = Vec::new();
        for step in self.setup.drain(..).rev() {
            let reads = step.reads();
            // A statement that touches no variable is there for its effect on something else.
            let has_effect = step.binds().is_empty()
                && (reads.iter().all(|name| !variables.contains(*name))
                    || reads
                        .iter()
                        .any(|name| variables.contains(*name) && live.contains(*name)));
            let is_loop = matches!(step, Step::Verbatim { .. })
                && reads
                    .iter()
                    .any(|name| variables.contains(*name) && live.contains(*name));
            if has_effect || is_loop || step.binds().iter().any(|name| live.contains(*name)) {
                if let Step::Assign(name, _) = &step {
                    live.remove(name);
                }
                live.extend(reads.into_iter().map(str::to_owned));
                kept.push(step);
            }
        }
        self.setup = kept.into_iter().rev().collect();
    }

    /// Moves each variable that is read once, and only by the call, into the call.
    pub fn inline(&mut self, may_inline: impl Fn(&str, &Value) -> bool) {
        for index in (0..self.setup.len()).rev() {
            let Step::Assign(name, value) = &self.setup[index] else {
                continue;
            };
            let (mut uses, mut is_in_code) = (0, false);
            self.call.walk(&mut |part| {
                uses += usize::from(matches!(part, Value::Name(used) if used == name));
                is_in_code |= matches!(part, Value::Code { names, .. } if names.contains(name));
            });
            // Moving a value past later steps is safe only if they cannot change what it reads.
            let inputs: BTreeSet<&str> = &value.names() & &self.variables();
            let is_touched = |step: &Step| {
                step.reads()
                    .iter()
                    .chain(&step.binds())
                    .any(|other| other == name || inputs.contains(other))
            };
            let is_operand_safe = !matches!(value, Value::Code { .. });
            if uses == 1
                && !is_in_code
                && is_operand_safe
                && !self.setup[index + 1..].iter().any(is_touched)
                && may_inline(name, value)
            {
                let variable = Value::name(name);
                let value = value.clone();
                self.call.rewrite(&mut |part| {
                    if *part == variable {
                        *part = value.clone();
                    }
                });
                self.setup.remove(index);
            }
        }
    }

    /// A variable name like `wanted` that hides nothing and that linters accept.
    pub fn unused_name(&self, wanted: &str) -> String {
        let mut name = match wanted.trim_start_matches('_') {
            "" | "l" | "I" | "O" => "values".to_owned(),
            name => name.to_owned(),
        };
        let is_taken = |name: &str| {
            ["result", "pytest", "self", "request"].contains(&name)
                || syntax::is_builtin(name)
                || !ruff_python_stdlib::identifiers::is_identifier(name)
                || self.known.contains_key(name)
                || self.variables().contains(name)
        };
        while is_taken(&name) {
            name = format!("given_{}", syntax::snake_case(&name));
        }
        name
    }
}

/// On one line, as a finding quotes it.
impl fmt::Display for Scenario {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.setup
            .iter()
            .try_for_each(|step| write!(f, "{step}; "))?;
        self.call.fmt(f)
    }
}
