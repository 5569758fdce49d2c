//! Objects from the project's own tests on which a method can be called.
//!
//! No type is inferred here: the sandbox builds each, and shows which are of the right class.

use std::rc::Rc;

use super::{Fixture, Scenario, Step};
use crate::python::{Imports, Value, syntax};

/// A scenario whose call is the object itself.
pub type Receiver = Scenario;

pub fn from_fixture(fixture: &Fixture) -> Receiver {
    Scenario {
        setup: Vec::new(),
        call: Value::name(&fixture.name),
        known: Rc::new(Imports::new()),
    }
}

/// The example's variables, what its calls are made on, and its result. `class` names the last.
pub fn in_example(example: &Scenario, class: &str) -> Vec<Receiver> {
    let variables = example.variables();
    let mut objects = Vec::from_iter(example.setup.iter().filter_map(|step| match step {
        Step::Assign(name, value) if !value.is_literal() => Some(Value::name(name)),
        _ => None,
    }));
    for value in example.values() {
        value.walk(&mut |part| {
            let is_held = |base: &Value| base.names().iter().any(|name| variables.contains(name));
            match part {
                Value::Attribute(base, _)
                    if matches!(**base, Value::Attribute(..)) && is_held(base) =>
                {
                    objects.push((**base).clone());
                }
                _ => {}
            }
        });
    }
    let held = objects.into_iter().map(|call| Scenario {
        call,
        ..example.clone()
    });
    let mut found = Vec::from_iter(held);

    let name = example.unused_name(&syntax::snake_case(class));
    let mut result = example.clone();
    let call = std::mem::replace(&mut result.call, Value::name(&name));
    result.setup.push(Step::Assign(name, call));
    found.push(result);
    found.iter_mut().for_each(Scenario::slice);
    found
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::propose::harvest;

    #[test]
    fn variables_their_parts_and_the_result_are_tried() {
        let example =
            harvest::from_recording("from shop import Shop\nshop = Shop()\nshop.till.open()")
                .unwrap();
        assert_eq!(
            Vec::from_iter(in_example(&example, "Till").iter().map(ToString::to_string)),
            [
                "shop = Shop(); shop",
                "shop = Shop(); shop.till",
                "shop = Shop(); till = shop.till.open(); till"
            ]
        );
    }
}
