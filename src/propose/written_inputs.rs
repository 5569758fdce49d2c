//! The literal inputs of a written test, which search can replace.

use std::rc::Rc;

use ruff_python_ast::{Expr, Stmt};
use ruff_text_size::{Ranged, TextRange};

use super::Scenario;
use super::test_case::TestCase;
use crate::python::{Module, Value, syntax};

/// Calls whose literal arguments name something or state what is expected.
const NO_INPUTS: [&str; 9] = [
    "approx", "delattr", "delenv", "object", "patch", "raises", "setattr", "setenv", "warns",
];

pub struct WrittenInputs<'a> {
    case: &'a TestCase,
    module: Module,
    sites: Vec<(TextRange, Value)>,
}

impl<'a> WrittenInputs<'a> {
    /// The literal arguments of its calls, and the values that its doubles return.
    pub fn of(case: &'a TestCase) -> Option<Self> {
        let module = Module::parse(&case.source).ok()?;
        let body = &case.function_in(&module)?.body;
        let mut places: Vec<&Expr> = Vec::new();
        for call in syntax::expressions(body)
            .into_iter()
            .filter_map(Expr::as_call_expr)
        {
            let name = syntax::last_name(&call.func).unwrap_or_default();
            let takes_inputs = !name.starts_with("assert") && !NO_INPUTS.contains(&name);
            places.extend(call.arguments.args.iter().filter(|_| takes_inputs));
            let keywords = call.arguments.keywords.iter();
            let inputs = keywords
                .filter(|keyword| takes_inputs || keyword.arg.as_deref() == Some("return_value"));
            places.extend(inputs.map(|keyword| &keyword.value));
        }
        let assignments = syntax::statements(body)
            .into_iter()
            .filter_map(Stmt::as_assign_stmt);
        let returns = assignments
            .filter(|assign| syntax::last_name(&assign.targets[0]) == Some("return_value"));
        places.extend(returns.map(|assign| &*assign.value));
        let sites = places
            .into_iter()
            .map(|place| (place.range(), Value::from_syntax(place, &module.text)));
        let sites = Vec::from_iter(sites.filter(|(_, value)| value.is_literal()));
        (!sites.is_empty()).then_some(Self {
            case,
            module,
            sites,
        })
    }

    /// The inputs as the arguments of one call, which is the form that search varies.
    pub fn as_scenario(&self) -> Scenario {
        Scenario {
            setup: Vec::new(),
            call: Value::name("print").call(self.sites.iter().map(|(_, value)| value.clone())),
            known: Rc::default(),
        }
    }

    /// The test with the arguments of a variation on [`Self::as_scenario`].
    pub fn replaced(&self, varied: &Scenario) -> Option<TestCase> {
        let Value::Call(_, arguments) = &varied.call else {
            return None;
        };
        let fits = arguments.len() == self.sites.len()
            && arguments.iter().all(|argument| argument.value.is_literal());
        let pairs = self
            .sites
            .iter()
            .zip(arguments)
            .filter(|((_, old), new)| *old != new.value);
        let edits = Vec::from_iter(pairs.map(|((range, _), new)| (*range, new.value.to_string())));
        (fits && !edits.is_empty()).then(|| {
            self.case
                .with_source(self.module.edited(self.module.range(), edits))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arguments_and_returned_values_change_but_names_and_expectations_stay() {
        let source = |[size, rate, stock]: [i64; 3]| {
            format!(
                "def test_a(mocker):\n    fetch = mocker.patch('shop.rate', return_value={rate})\n    \
                 fetch.stock.return_value = {stock}\n    assert price({size}) == 4\n    fetch.assert_called_with('EUR')\n"
            )
        };
        let case = TestCase::of_model("test_a", source([1, 2, 3]));
        let inputs = WrittenInputs::of(&case).unwrap();
        let mut varied = inputs.as_scenario();
        varied.call.rewrite(&mut |part| {
            if let Value::Int(number) = part {
                *number *= 10;
            }
        });
        assert_eq!(
            inputs.replaced(&varied).unwrap().source,
            source([10, 20, 30])
        );
    }
}
