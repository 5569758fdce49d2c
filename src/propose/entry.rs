//! Writes the call that reaches the target, as a person would write it.

use std::rc::Rc;

use super::generate::Generator;
use super::shapes::Shapes;
use super::{Scenario, Step};
use crate::python::{Binding, Function, Imports, Value, syntax};

/// Special methods, and the syntax that calls them.
const OPERATORS: [(&str, &str); 16] = [
    ("__add__", "{} + {}"),
    ("__sub__", "{} - {}"),
    ("__mul__", "{} * {}"),
    ("__truediv__", "{} / {}"),
    ("__floordiv__", "{} // {}"),
    ("__mod__", "{} % {}"),
    ("__and__", "{} & {}"),
    ("__or__", "{} | {}"),
    ("__eq__", "{} == {}"),
    ("__ne__", "{} != {}"),
    ("__lt__", "{} < {}"),
    ("__le__", "{} <= {}"),
    ("__gt__", "{} > {}"),
    ("__ge__", "{} >= {}"),
    ("__getitem__", "{}[{}]"),
    ("__neg__", "-{}"),
];
const BUILTINS: [&str; 9] = [
    "len", "str", "repr", "bool", "int", "float", "iter", "abs", "reversed",
];

/// The variable that holds a method's receiver.
pub fn receiver_name(shapes: &Shapes, known: &Rc<Imports>) -> Option<String> {
    let class = &shapes.classes[shapes.owner?];
    let empty = Scenario {
        setup: Vec::new(),
        call: Value::None,
        known: known.clone(),
    };
    Some(empty.unused_name(&syntax::snake_case(&class.constructor.name)))
}

pub fn scenario(
    function: &Function,
    known: &Rc<Imports>,
    generator: &mut Generator<'_>,
) -> Scenario {
    let shapes = generator.shapes;
    let mut path = function.classes.iter().map(String::as_str);
    let class_path = path
        .next()
        .map(|outermost| path.fold(Value::name(outermost), Value::attribute));
    let mut setup = Vec::new();
    let call = match (class_path, shapes.binding) {
        (None, _) => generator.call(Value::name(function.name()), &shapes.target),
        (Some(class), _) if ["__init__", "__new__"].contains(&function.name()) => {
            generator.call(class, &shapes.target)
        }
        (Some(class), Binding::Class | Binding::Static) => {
            generator.call(class.attribute(function.name()), &shapes.target)
        }
        (Some(path), _) => {
            let class = shapes
                .owner
                .filter(|_| function.classes.len() == 1)
                .map(|class| &shapes.classes[class]);
            let instance = class.map_or_else(|| path.call([]), |class| generator.instance(class));
            if function.name() == "__post_init__" {
                return Scenario {
                    setup,
                    call: instance,
                    known: known.clone(),
                };
            }
            let name = receiver_name(shapes, known).unwrap_or_else(|| "instance".into());
            setup.push(Step::Assign(name.clone(), instance));
            let count = generator.dice.weighted(&[(3, 0), (4, 1), (3, 2), (1, 3)]);
            setup.extend((0..count).filter_map(|_| change(&name, generator)));
            on_instance(function, Value::Name(name), generator)
        }
    };
    Scenario {
        setup,
        call,
        known: known.clone(),
    }
}

/// A call that changes the receiver before the target runs.
pub fn change(receiver: &str, generator: &mut Generator<'_>) -> Option<Step> {
    let shapes = generator.shapes;
    let method = generator
        .dice
        .pick(&shapes.classes[shapes.owner?].mutators)?;
    Some(Step::Do(
        generator.call(Value::name(receiver).attribute(&method.name), method),
    ))
}

fn on_instance(function: &Function, receiver: Value, generator: &mut Generator<'_>) -> Value {
    let (name, shapes) = (function.name(), generator.shapes);
    let mut operands = vec![receiver.clone()];
    let is_comparison =
        ["__eq__", "__ne__", "__lt__", "__le__", "__gt__", "__ge__"].contains(&name);
    operands.extend(
        shapes
            .target
            .parameters
            .iter()
            .map(|parameter| match shapes.owner {
                Some(class) if is_comparison && generator.dice.chance(0.7) => {
                    generator.instance(&shapes.classes[class])
                }
                _ => generator.value(parameter.shape),
            }),
    );
    let operator = OPERATORS
        .iter()
        .find(|(method, syntax)| *method == name && syntax.matches("{}").count() == operands.len());
    let builtin = BUILTINS
        .iter()
        .find(|builtin| name == format!("__{builtin}__"));
    match (shapes.binding, operator, builtin) {
        (Binding::Getter, ..) => receiver.attribute(name),
        (Binding::Setter, ..) => {
            operands.insert(1, Value::text(name));
            Value::name("setattr").call(operands)
        }
        (_, Some((_, syntax)), _) => Value::template(syntax, operands),
        (_, _, Some(builtin)) => Value::name(builtin).call(operands),
        _ if name == "__contains__" && operands.len() == 2 => {
            Value::template("{} in {}", operands.into_iter().rev().collect())
        }
        _ if name == "__call__" => generator.call(receiver, &shapes.target),
        _ => generator.call(receiver.attribute(name), &shapes.target),
    }
}
