//! A test on its way, from a proposer's recipe to the text that ships.

use crate::greedy::Checked;
use crate::propose::amplify::Variant;
use crate::propose::test_case::{Author, TestCase};
use crate::propose::{Scenario, Search, Step};
use crate::python::{Function, Import, Value};
use crate::report::Origin;
use crate::sandbox::cases::Needs;
use crate::sandbox::protocol::{Observation, Probe};

/// What an executor can run.
#[derive(Clone, Copy)]
pub enum Draft<'a> {
    /// Enough for tracing.
    Scenario(&'a Scenario),
    Staged(&'a Staged),
    /// With whether to watch what its act changes, which costs a further run.
    Variant(&'a Variant, bool),
    Finished(&'a Body),
}

#[cfg(test)]
impl<'a> Draft<'a> {
    pub fn body(self) -> Option<&'a Body> {
        match self {
            Self::Finished(body) => Some(body),
            _ => None,
        }
    }
}

/// A test that the loop has chosen.
#[derive(Clone)]
pub struct Test {
    pub subject: usize,
    pub step: u32,
    pub origin: Origin,
    pub checked: Checked,
    /// Its mutants alone are no reason to ship it.
    pub needs_coverage: bool,
    /// The ids of all targets that it enters.
    pub reached: Vec<usize>,
    pub body: Body,
}

/// A test with its assertions.
#[derive(Clone)]
pub enum Body {
    /// Search's, which gets its name and its layout beside the others of its file.
    Observed(Box<Staged>, Observation),
    Written(TestCase),
}

impl Body {
    pub fn written(&self) -> Option<&TestCase> {
        match self {
            Self::Written(case) => Some(case),
            Self::Observed(..) => None,
        }
    }

    pub fn is_amplified(&self) -> bool {
        self.written()
            .is_some_and(|case| matches!(case.author, Author::Amplifier(_)))
    }

    /// Its position among the offered tests.
    pub fn offer(&self) -> Option<usize> {
        match self.written()?.author {
            Author::Offered(index) => Some(index),
            Author::Model | Author::Amplifier(_) => None,
        }
    }
}

/// A scenario whose mutable arguments have names, so that a change to them can be seen.
#[derive(Clone)]
pub struct Staged {
    pub scenario: Scenario,
    /// The parameter that takes each argument of the call, where that is known.
    pub parameters: Vec<Option<String>>,
    pub needs: Needs,
    /// Subjects that are known to differ between runs.
    pub unstable: Vec<String>,
    watch: Vec<String>,
    /// If not, the runner falls back on what the call has left unchanged.
    pub returns_value: bool,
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
            needs: Needs::default(),
            unstable: Vec::new(),
            parameters,
            returns_value: function.returns_value(),
        }
    }

    pub fn with_needs(self, needs: Needs) -> Self {
        Self { needs, ..self }
    }

    pub fn probe(&self) -> Probe {
        Probe {
            unstable: self.unstable.clone(),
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

pub fn plain_probe(scenario: &Scenario) -> Probe {
    Probe {
        imports: lines(scenario.imports()),
        fixtures: scenario.fixtures(),
        setup: lines(&scenario.setup),
        call: scenario.call.to_string(),
        ..Probe::default()
    }
}

pub fn imports_of(seen: &Observation) -> impl Iterator<Item = Import> {
    seen.imports
        .iter()
        .map(|(module, name)| Import::from(module, name))
}
