//! A test on its way: as a proposer gave it, and as the runner needs it.

use crate::greedy::Checked;
use crate::propose::reply::WrittenTest;
use crate::propose::{Scenario, Search, Step};
use crate::python::{Function, Import, Value, syntax};
use crate::report::Origin;
use crate::sandbox::protocol::{self, Observation, Probe};

/// A test that the loop has chosen.
#[derive(Clone)]
pub struct Test {
    pub subject: usize,
    pub step: u32,
    pub origin: Origin,
    pub checked: Checked,
    pub body: Body,
}

#[derive(Clone)]
pub enum Body {
    Observed(Box<Staged>, Observation),
    Written(WrittenTest),
}

impl Body {
    pub fn probe(&self) -> Probe {
        match self {
            Self::Observed(staged, seen) => Probe {
                unstable: seen.unstable.clone(),
                ..staged.probe()
            },
            Self::Written(test) => written_probe(test),
        }
    }
}

/// A scenario whose mutable arguments have names, so that a change to them can be seen.
#[derive(Clone)]
pub struct Staged {
    pub scenario: Scenario,
    /// The parameter that takes each argument of the call, where that is known.
    pub parameters: Vec<Option<String>>,
    watch: Vec<String>,
    returns_value: bool,
}

impl Staged {
    pub fn new(scenario: &Scenario, function: &Function, search: &Search) -> Self {
        let mut staged = scenario.clone();
        let (mut parameters, mut getters) = (Vec::new(), Vec::new());
        if let Value::Call(callee, arguments) = &scenario.call {
            let mut arguments = arguments.clone();
            for (position, argument) in arguments.iter_mut().enumerate() {
                let keyword = argument.keyword.as_deref();
                let parameter = keyword.or(search.parameter_name(callee, position, keyword));
                parameters.push(parameter.map(str::to_owned));
                if matches!(
                    argument.value,
                    Value::List(_) | Value::Dict(_) | Value::Set(_) | Value::Call(..)
                ) {
                    let name = staged.unused_name(parameter.unwrap_or("argument"));
                    let value = std::mem::replace(&mut argument.value, Value::name(&name));
                    staged.setup.push(Step::Assign(name, value));
                }
            }
            if let Value::Attribute(receiver, method) = &**callee
                && method == function.name()
                && matches!(&**receiver, Value::Name(name) if scenario.variables().contains(name.as_str()))
            {
                getters.extend(
                    search
                        .getters()
                        .map(|getter| format!("{receiver}.{getter}()")),
                );
            }
            staged.call = Value::Call(callee.clone(), arguments);
        }
        let watched = &staged.call.names() & &staged.variables();
        Self {
            watch: watched
                .into_iter()
                .map(str::to_owned)
                .chain(getters)
                .collect(),
            scenario: staged,
            parameters,
            returns_value: function.returns_value(),
        }
    }

    pub fn probe(&self) -> Probe {
        Probe {
            watch: self.watch.clone(),
            returns_value: self.returns_value,
            ..plain_probe(&self.scenario)
        }
    }
}

fn lines<T: ToString>(items: impl IntoIterator<Item = T>) -> String {
    items
        .into_iter()
        .map(|item| item.to_string() + "\n")
        .collect()
}

/// Enough for tracing, where nothing is observed.
pub fn plain_probe(scenario: &Scenario) -> Probe {
    Probe {
        imports: lines(scenario.imports()),
        fixtures: scenario.fixtures(),
        setup: lines(&scenario.setup),
        call: scenario.call.to_string(),
        ..Probe::default()
    }
}

pub fn written_probe(test: &WrittenTest) -> Probe {
    Probe {
        imports: lines(&test.imports),
        setup: lines(test.support.iter().chain([&test.source])),
        written: Some(protocol::WrittenTest {
            function: test.name.clone(),
            case: None,
        }),
        ..Probe::default()
    }
}

/// Whether all that the runner has sent as code is one expression, or one name, where one belongs.
pub fn is_well_formed(seen: &Observation) -> bool {
    let is_expression =
        |text: &String| !text.contains(['\n', '\r']) && Value::parse(text).is_some();
    let is_import = |(module, name): &(String, String)| {
        module
            .split('.')
            .chain([&**name])
            .all(syntax::is_identifier)
    };
    let expressions = seen
        .checks
        .iter()
        .flat_map(|check| [&check.subject, &check.expected]);
    expressions
        .chain(&seen.raises)
        .chain(&seen.warns)
        .all(is_expression)
        && seen.imports.iter().all(is_import)
}

pub fn imports_of(seen: &Observation) -> impl Iterator<Item = Import> {
    seen.imports
        .iter()
        .map(|(module, name)| Import::from(module, name))
}
