//! Writes the call that reaches the target, as a person would write it.

use std::rc::Rc;

use super::generate::Generator;
use super::shapes::{EntryPoint, Shapes};
use super::{Scenario, Step, vocabulary};
use crate::python::{Binding, Imports, Value, syntax};

/// Special methods, and the syntax that calls them.
pub const OPERATORS: [(&str, &str); 22] = [
    ("add", "{} + {}"),
    ("sub", "{} - {}"),
    ("mul", "{} * {}"),
    ("matmul", "{} @ {}"),
    ("truediv", "{} / {}"),
    ("floordiv", "{} // {}"),
    ("mod", "{} % {}"),
    ("pow", "{} ** {}"),
    ("lshift", "{} << {}"),
    ("rshift", "{} >> {}"),
    ("and", "{} & {}"),
    ("or", "{} | {}"),
    ("xor", "{} ^ {}"),
    ("eq", "{} == {}"),
    ("ne", "{} != {}"),
    ("lt", "{} < {}"),
    ("le", "{} <= {}"),
    ("gt", "{} > {}"),
    ("ge", "{} >= {}"),
    ("getitem", "{}[{}]"),
    ("neg", "-{}"),
    ("invert", "~{}"),
];
const BUILTINS: [&str; 12] = [
    "len", "str", "repr", "bool", "int", "float", "iter", "abs", "reversed", "next", "round",
    "format",
];

/// The variable that holds a method's receiver.
pub fn receiver_name(
    shapes: &Shapes,
    entry_point: &EntryPoint,
    known: &Rc<Imports>,
) -> Option<String> {
    let class = &shapes.classes[entry_point.owner?];
    let empty = Scenario {
        setup: Vec::new(),
        call: Value::None,
        known: known.clone(),
    };
    Some(empty.unused_name(&syntax::snake_case(&class.constructor.name)))
}

pub fn scenario(
    entry_point: &EntryPoint,
    known: &Rc<Imports>,
    generator: &mut Generator<'_>,
) -> Scenario {
    let (shapes, function) = (generator.shapes, &entry_point.function);
    let class = entry_point
        .owner
        .filter(|_| function.classes.len() == 1)
        .map(|class| &shapes.classes[class]);
    let mut path = function.classes.iter().map(String::as_str);
    let class_path = match class {
        Some(class) => Some(class.path.clone()),
        None => path
            .next()
            .map(|outermost| path.fold(Value::name(outermost), Value::attribute)),
    };
    let mut setup = Vec::from_iter(
        entry_point
            .variables
            .iter()
            .filter_map(|name| set_variable(name, generator)),
    );
    let mut call = match (class_path, function.binding()) {
        (None, _) => generator.call(Value::name(function.name()), &entry_point.signature),
        (Some(class), _) if ["__init__", "__new__"].contains(&function.name()) => {
            generator.call(class, &entry_point.signature)
        }
        (Some(class), Binding::Class | Binding::Static) => {
            generator.call(class.attribute(function.name()), &entry_point.signature)
        }
        (Some(path), _) => {
            let instance = class.map_or_else(|| path.call([]), |class| generator.instance(class));
            if function.name() == "__post_init__" {
                instance
            } else {
                let name =
                    receiver_name(shapes, entry_point, known).unwrap_or_else(|| "instance".into());
                setup.push(Step::Assign(name.clone(), instance));
                let receiver = Value::Name(name);
                let count = generator.rng.weighted(&[(3, 0), (4, 1), (3, 2), (1, 3)]);
                setup.extend((0..count).filter_map(|_| change(entry_point, &receiver, generator)));
                let peer = class.map(|class| generator.instance(class));
                on_instance(entry_point, receiver, peer, generator)
            }
        }
    };
    for closure in &entry_point.closures {
        call = generator.call(call, closure);
    }
    Scenario {
        setup,
        call,
        known: known.clone(),
    }
}

/// As often as not, the variable is left unset.
fn set_variable(name: &str, generator: &mut Generator<'_>) -> Option<Step> {
    let mentioned = generator
        .shapes
        .ambient
        .iter()
        .filter_map(Value::as_str)
        .filter(|text| *text != name);
    let values = Vec::from_iter(
        mentioned.chain(["1", "true", "10"]).chain(
            vocabulary::texts_for(&name.to_lowercase())
                .unwrap_or_default()
                .iter()
                .copied(),
        ),
    );
    let value = Value::text(generator.rng.pick(&values)?);
    let call = Value::name("monkeypatch")
        .attribute("setenv")
        .call([Value::text(name), value]);
    generator.rng.chance(0.5).then_some(Step::Do(call))
}

/// A call or an assignment that changes the receiver before the target runs.
pub fn change(
    entry_point: &EntryPoint,
    receiver: &Value,
    generator: &mut Generator<'_>,
) -> Option<Step> {
    let shapes = generator.shapes;
    if let Some(&(name, id)) = generator.rng.pick(&Vec::from_iter(&entry_point.attributes))
        && generator.rng.chance(0.25)
    {
        let arguments = [receiver.clone(), Value::text(name), generator.value(*id)];
        return Some(Step::Do(Value::name("setattr").call(arguments)));
    }
    let method = generator
        .rng
        .pick(&shapes.classes[entry_point.owner?].mutators)?;
    let call = generator.call(receiver.clone().attribute(&method.name), method);
    Some(Step::Do(if method.is_async {
        call.awaited()
    } else {
        call
    }))
}

/// `peer` is another instance, for the other side of an operator.
pub fn on_instance(
    entry_point: &EntryPoint,
    receiver: Value,
    peer: Option<Value>,
    generator: &mut Generator<'_>,
) -> Value {
    let name = entry_point.function.name();
    let special = name
        .strip_prefix("__")
        .and_then(|name| name.strip_suffix("__"))
        .unwrap_or_default();
    let operator = |prefix: &str| {
        let found = OPERATORS
            .iter()
            .find(|(method, _)| special.strip_prefix(prefix) == Some(method));
        found.map(|(_, syntax)| *syntax)
    };
    let takes_peer = special != "getitem"
        && ["", "r", "i"]
            .into_iter()
            .any(|prefix| operator(prefix).is_some());
    let required = entry_point
        .signature
        .parameters
        .iter()
        .filter(|parameter| !parameter.is_optional);
    let mut operands = vec![receiver.clone()];
    operands.extend(required.map(|parameter| match &peer {
        Some(peer) if takes_peer && generator.rng.chance(0.5) => peer.clone(),
        _ => generator.value(parameter.shape),
    }));
    let fitting =
        |prefix| operator(prefix).filter(|syntax| syntax.matches("{}").count() == operands.len());
    match entry_point.function.binding() {
        Binding::Getter => receiver.attribute(name),
        Binding::Setter => {
            operands.insert(1, Value::text(name));
            Value::name("setattr").call(operands)
        }
        _ if let Some(syntax) = fitting("") => Value::template(syntax, operands),
        _ if let Some(syntax) = fitting("r") => {
            Value::template(syntax, operands.into_iter().rev().collect())
        }
        _ if fitting("i").is_some() || ["setitem", "delitem"].contains(&special) => {
            Value::name("operator").attribute(special).call(operands)
        }
        _ if BUILTINS.contains(&special) => Value::name(special).call(operands),
        _ if special == "contains" && operands.len() == 2 => {
            Value::template("{} in {}", operands.into_iter().rev().collect())
        }
        _ if special == "call" => generator.call(receiver, &entry_point.signature),
        _ => generator.call(receiver.attribute(name), &entry_point.signature),
    }
}
