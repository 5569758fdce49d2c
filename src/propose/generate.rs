//! Builds fresh values that fit a shape.

use std::collections::HashMap;

use super::shapes::{Class, Kind, MAX_LENGTH, Passing, Shape, ShapeId, Shapes, Signature};
use super::{Rng, vocabulary};
use crate::python::{Argument, Import, Value};

const MAX_DEPTH: usize = 5;
/// From this many arguments on, a call is easier to read with keywords.
const KEYWORDS_FROM: usize = 3;

/// The imports behind the names that generated values use.
pub fn library_imports() -> [Import; 9] {
    [
        Import::module("operator"),
        Import::module("numpy").aliased("np"),
        Import::module("pandas").aliased("pd"),
        Import::from("datetime", "date"),
        Import::from("datetime", "datetime"),
        Import::from("datetime", "timedelta"),
        Import::from("decimal", "Decimal"),
        Import::from("types", "SimpleNamespace"),
        Import::from("unittest.mock", "Mock"),
    ]
}

/// Builds the values of one candidate. They share a length and a range, and draw on each other,
/// since arguments often have to agree.
pub struct Generator<'a> {
    pub shapes: &'a Shapes,
    pub rng: &'a mut Rng,
    length: usize,
    /// When set, whole numbers stay below it, as they must for indexes, grids and graphs.
    ceiling: Option<i64>,
    /// The scalars so far, by their shape's group.
    used: HashMap<ShapeId, Vec<Value>>,
    depth: usize,
}

impl<'a> Generator<'a> {
    pub fn new(shapes: &'a Shapes, rng: &'a mut Rng) -> Self {
        let length = rng.weighted(&[(1, 1), (4, 2), (6, 3), (4, 4), (2, 5), (1, 6)]);
        Self {
            ceiling: rng.weighted(&[
                (12, None),
                (2, Some(2)),
                (1, Some(3)),
                (4, Some(length as i64)),
            ]),
            shapes,
            rng,
            length,
            used: HashMap::new(),
            depth: 0,
        }
    }

    pub fn remember(&mut self, id: ShapeId, value: &Value) {
        if value.is_scalar() && *value != Value::None {
            self.used
                .entry(self.shapes[id].group)
                .or_default()
                .push(value.clone());
        }
    }

    pub fn value(&mut self, id: ShapeId) -> Value {
        let shape = &self.shapes[id];
        if self.depth > MAX_DEPTH
            || (shape.is_nullable && self.rng.chance(if self.depth > 2 { 0.6 } else { 0.15 }))
        {
            return Value::None;
        }
        if let Some(choice) = self.rng.pick(&shape.choices) {
            return choice.clone();
        }
        if let Some(offer) = self.rng.pick(&shape.offers)
            && self.rng.chance(0.4)
        {
            return offer.clone();
        }
        if shape.is_type_checked && self.rng.chance(0.08) {
            return if shape.kinds.contains(&Kind::Str) {
                Value::Int(42)
            } else {
                Value::text("text")
            };
        }
        let kind = *self.rng.pick(&shape.kinds).unwrap_or(&Kind::Int);
        self.of_kind(id, kind)
    }

    pub fn of_kind(&mut self, id: ShapeId, kind: Kind) -> Value {
        let shape = &self.shapes[id];
        let earlier = self
            .used
            .get(&shape.group)
            .map(Vec::as_slice)
            .unwrap_or_default();
        let known = match self.rng.weighted(&[
            (15, Some(&shape.examples[..])),
            (if kind == Kind::Str { 35 } else { 12 }, Some(earlier)),
            (70, None),
        ]) {
            Some(values) => self
                .rng
                .pick(values)
                .filter(|value| Kind::of(value) == Some(kind))
                .cloned(),
            None => None,
        };
        self.depth += 1;
        let value = known
            .filter(|value| is_sensible(shape, value))
            .unwrap_or_else(|| self.build(id, kind));
        self.depth -= 1;
        self.remember(id, &value);
        value
    }

    fn build(&mut self, id: ShapeId, kind: Kind) -> Value {
        let shape = &self.shapes[id];
        match kind {
            Kind::Bool => Value::Bool(self.rng.chance(0.5)),
            Kind::Int | Kind::Float => self.number(shape, kind),
            Kind::Str => Value::Str(self.text(id)),
            Kind::Bytes => match self.rng.pick(&shape.constants) {
                Some(bytes @ Value::Bytes(_)) => bytes.clone(),
                _ => Value::Bytes(self.text(id).into_bytes()),
            },
            Kind::List | Kind::Tuple
                if let Some(constant) = self.rng.pick(&shape.constants)
                    && Kind::of(constant) == Some(kind)
                    && self.rng.chance(0.6) =>
            {
                constant.clone()
            }
            Kind::List => Value::List(self.items(id)),
            Kind::Tuple => Value::Tuple(self.items(id)),
            Kind::Set => Value::Set(distinct(self.items(id), |item| item)),
            Kind::Dict => Value::Dict(self.pairs(id)),
            Kind::Object => self.object(shape),
            Kind::Callable => self.function(shape),
            Kind::Array => Value::name("np")
                .attribute("array")
                .call([Value::List(self.items(id))]),
            Kind::Frame => self.frame(shape),
            Kind::Date | Kind::DateTime => {
                let mut parts = vec![
                    self.rng.one_of([2020, 2023, 2024]),
                    self.rng.within(1..=12),
                    self.rng.one_of([1, 10, 15, 28]),
                ];
                if kind == Kind::DateTime {
                    parts.extend([self.rng.within(0..=23), self.rng.one_of([0, 15, 30])]);
                }
                Value::name(if kind == Kind::Date {
                    "date"
                } else {
                    "datetime"
                })
                .call(parts.into_iter().map(Value::Int))
            }
            Kind::Duration => {
                let amount = Argument::keyword(
                    self.rng.one_of(["days", "hours", "minutes", "seconds"]),
                    Value::Int(self.rng.one_of([1, 2, 5, 30, 90, 0, -1])),
                );
                Value::Call(Box::new(Value::name("timedelta")), vec![amount])
            }
            Kind::Decimal => {
                let kind = self.rng.one_of([Kind::Int, Kind::Float]);
                Value::name("Decimal").call([Value::Str(self.number(shape, kind).to_string())])
            }
            Kind::Path => Value::template(
                "{} / {}",
                vec![
                    Value::name("tmp_path"),
                    Value::text(self.rng.one_of(["notes.txt", "data"])),
                ],
            ),
        }
    }

    fn number(&mut self, shape: &Shape, kind: Kind) -> Value {
        let attempts = (0..8).map(|_| as_number(self.any_number(shape, kind), kind, shape));
        let sensible = attempts
            .into_iter()
            .find(|number| is_sensible(shape, number));
        sensible.unwrap_or_else(|| {
            as_number(
                vocabulary::range_for(&shape.name).map_or(2.0, |range| *range.end() as f64),
                kind,
                shape,
            )
        })
    }

    fn any_number(&mut self, shape: &Shape, kind: Kind) -> f64 {
        let numbers = |values: &[Value]| Vec::from_iter(values.iter().filter_map(Value::as_number));
        let near = match self.rng.weighted(&[
            (40, &shape.constants),
            (12, &shape.related),
            (4, &self.shapes.ambient),
            (44, &Vec::new()),
        ]) {
            values if values.is_empty() => None,
            values => self.rng.pick(&numbers(values)).copied(),
        };
        let fraction = if kind == Kind::Float {
            self.rng.one_of([0.0, 0.0, 0.5, 0.5, 0.25])
        } else {
            0.0
        };
        if let Some(constant) = near {
            let step = if kind == Kind::Float && constant.fract() != 0.0 {
                0.1
            } else {
                1.0
            };
            return constant + step * self.rng.one_of([0.0, 0.0, 0.0, 1.0, -1.0, 2.0]);
        }
        let whole = match (vocabulary::range_for(&shape.name), self.ceiling) {
            (Some(range), _) => self.rng.within(range),
            (None, Some(ceiling)) if self.depth > 1 => self.rng.within(0..=ceiling - 1),
            (None, _) if shape.is_index && self.rng.chance(0.75) => {
                self.rng.within(0..=self.length as i64)
            }
            (None, _) => match self.rng.weighted(&[(60, 0), (12, 1), (16, 2), (12, 3)]) {
                0 => self.rng.within(0..=9),
                1 => self.rng.within(-9..=-1),
                2 => self.rng.within(10..=40),
                _ => self.rng.one_of([
                    10, 20, 50, 100, 150, 250, 500, 1000, 5000, 100_000, -20, -100,
                ]),
            },
        };
        whole as f64 + fraction
    }

    pub fn length(&mut self, shape: &Shape) -> usize {
        let mentioned = self
            .rng
            .pick(&shape.lengths)
            .copied()
            .filter(|_| self.rng.chance(0.5));
        let length = match (shape.exact_length, mentioned) {
            (Some(exact), _) if shape.lengths.is_empty() || self.rng.chance(0.8) => return exact,
            (_, Some(length)) => {
                return (length + self.rng.one_of([1, 1, 1, 0, 2]))
                    .saturating_sub(1)
                    .min(MAX_LENGTH);
            }
            _ if shape.element.is_none() && shape.min_length > 0 => shape.min_length,
            _ if self.depth <= 1 && self.rng.chance(0.05) => return 0,
            _ if self.rng.chance(0.65) => self.length,
            _ => 1 + self.rng.below(if self.depth > 1 { 4 } else { 7 }),
        };
        length.max(shape.min_length)
    }

    fn items(&mut self, id: ShapeId) -> Vec<Value> {
        let length = self.length(&self.shapes[id]);
        let mut items: Vec<Value> = (0..length)
            .map(|index| self.item(id, index, length))
            .collect();
        if self.shapes[id].exact_length.is_none() && self.rng.chance(0.2) {
            sort(&mut items);
        }
        items
    }

    pub fn item(&mut self, sequence: ShapeId, index: usize, length: usize) -> Value {
        let shape = &self.shapes[sequence];
        match (
            self.rng.pick(&shape.members),
            self.shapes.item(sequence, index, length),
        ) {
            (Some(member), part) if part.is_none() || self.rng.chance(0.5) => member.clone(),
            (_, Some(part)) => self.value(part),
            // Nothing is known of it but that its siblings exist.
            _ => match shape.items.values().next() {
                Some(sibling) if self.shapes[*sibling].kinds == [Kind::Str] => {
                    Value::text(self.word())
                }
                _ => Value::Int(self.rng.within(1..=9)),
            },
        }
    }

    fn pairs(&mut self, id: ShapeId) -> Vec<(Value, Value)> {
        let shape = &self.shapes[id];
        let fields = shape
            .fields
            .keys()
            .map(|key| Value::text(key))
            .chain(shape.items.keys().map(|key| Value::Int(*key)));
        let mut keys: Vec<Value> = fields.filter(|key| !shape.members.contains(key)).collect();
        keys.extend(
            shape
                .members
                .iter()
                .filter(|_| self.rng.chance(0.6))
                .cloned(),
        );
        if shape.entry.is_some() || (shape.fields.is_empty() && shape.members.is_empty()) {
            let count = self.length(shape).min(4);
            keys.extend((0..count).map(|_| self.key(id)));
        }
        distinct(keys, |key| key)
            .into_iter()
            .map(|key| (key.clone(), self.entry(id, &key)))
            .collect()
    }

    pub fn key(&mut self, dict: ShapeId) -> Value {
        let shape = &self.shapes[dict];
        let key = shape.key.or(shape.element).map(|key| self.value(key));
        key.filter(|key| !matches!(key, Value::List(_) | Value::Dict(_) | Value::Set(_)))
            .unwrap_or_else(|| Value::text(self.word()))
    }

    pub fn entry(&mut self, dict: ShapeId, key: &Value) -> Value {
        match self.shapes.field(dict, key) {
            Some(field) => self.value(field),
            None => Value::Int(self.rng.within(1..=9)),
        }
    }

    fn object(&mut self, shape: &Shape) -> Value {
        if let Some(&class) = self.rng.pick(&shape.classes) {
            return self.instance(&self.shapes.classes[class]);
        }
        let mut arguments: Vec<_> = shape
            .attributes
            .iter()
            .map(|(name, part)| Argument::keyword(name, self.value(*part)))
            .collect();
        for (name, result) in &shape.methods {
            let returns = vec![Argument::keyword("return_value", self.value(*result))];
            arguments.push(Argument::keyword(
                name,
                Value::Call(Box::new(Value::name("Mock")), returns),
            ));
        }
        Value::Call(Box::new(Value::name("SimpleNamespace")), arguments)
    }

    pub fn instance(&mut self, class: &Class) -> Value {
        match self.rng.pick(&class.members) {
            Some(member) => member.clone(),
            None => self.call(class.path.clone(), &class.constructor),
        }
    }

    fn function(&mut self, shape: &Shape) -> Value {
        let is_predicate = shape
            .entry
            .is_some_and(|result| self.shapes[result].kinds == [Kind::Bool]);
        let source = match (shape.exact_length.unwrap_or(1), is_predicate) {
            (0, _) => {
                return Value::template(
                    "lambda: {}",
                    vec![shape.entry.map_or(Value::None, |result| self.value(result))],
                );
            }
            (1, true) => self.rng.one_of(["bool", "lambda value: value > 2"]),
            (1, false) => self
                .rng
                .one_of(["lambda value: value", "lambda value: value * 2"]),
            (2, true) => "lambda first, second: first < second",
            (2, false) => "lambda first, second: first + second",
            _ => "lambda *values: values[0]",
        };
        Value::template(source, Vec::new())
    }

    fn frame(&mut self, shape: &Shape) -> Value {
        let row = shape
            .element
            .into_iter()
            .flat_map(|row| &self.shapes[row].fields);
        let mut columns = Vec::new();
        for (name, &column) in shape.fields.iter().chain(row) {
            let is_scalar = |kind: &Kind| kind.is_number() || *kind == Kind::Str;
            let kind = self.shapes[column]
                .kinds
                .iter()
                .copied()
                .find(is_scalar)
                .unwrap_or(Kind::Int);
            columns.push((
                Value::text(name),
                Value::List(
                    (0..self.length)
                        .map(|_| self.of_kind(column, kind))
                        .collect(),
                ),
            ));
        }
        if columns.is_empty() {
            columns.push((
                Value::text("value"),
                Value::List((1..=self.length as i64).map(Value::Int).collect()),
            ));
        }
        Value::name("pd")
            .attribute("DataFrame")
            .call([Value::Dict(distinct(columns, |(name, _)| name))])
    }

    fn is_passed_on(&self, rest: ShapeId) -> bool {
        let rest = &self.shapes[rest];
        rest.is_opaque() && rest.parts().all(|part| self.shapes[part].is_opaque())
    }

    pub fn call(&mut self, callee: Value, signature: &Signature) -> Value {
        let is_plain = |passing| {
            matches!(
                passing,
                Passing::Positional | Passing::Either | Passing::Keyword
            )
        };
        let required = signature
            .parameters
            .iter()
            .filter(|parameter| !parameter.is_optional)
            .count();
        // Extra positional arguments can only follow positional ones.
        let has_rest = signature
            .parameters
            .iter()
            .any(|parameter| parameter.passing == Passing::Rest);
        let optional_share = (2.5 / (signature.parameters.len() - required).max(1) as f64).min(0.6);
        let mut arguments: Vec<Argument> = Vec::new();
        for parameter in &signature.parameters {
            let is_positional_only = parameter.passing == Passing::Positional
                || (has_rest && parameter.passing == Passing::Either);
            if is_plain(parameter.passing)
                && parameter.is_optional
                && !is_positional_only
                && !self.rng.chance(optional_share)
            {
                continue;
            }
            match (parameter.passing, self.value(parameter.shape)) {
                (Passing::Rest, _)
                    if self.is_passed_on(parameter.shape) && self.rng.chance(0.75) => {}
                (Passing::Rest, Value::List(items)) => {
                    arguments.extend(items.into_iter().take(3).map(Argument::positional))
                }
                (Passing::Keywords, Value::Dict(pairs)) => {
                    let is_read = |key: &&str| {
                        self.shapes[parameter.shape].fields.contains_key(*key)
                            && ruff_python_stdlib::identifiers::is_identifier(key)
                    };
                    arguments.extend(pairs.iter().filter_map(|(key, value)| {
                        Some(Argument::keyword(
                            key.as_str().filter(is_read)?,
                            value.clone(),
                        ))
                    }));
                }
                (Passing::Rest | Passing::Keywords, _) => {}
                (passing, value) => {
                    let needs_name = passing == Passing::Keyword
                        || parameter.is_optional
                        || required >= KEYWORDS_FROM
                        || (required > 1 && matches!(value, Value::Bool(_)))
                        || arguments.iter().any(|argument| argument.keyword.is_some());
                    arguments.push(Argument {
                        keyword: (needs_name && !is_positional_only)
                            .then(|| parameter.name.clone()),
                        value,
                    });
                }
            }
        }
        Value::Call(Box::new(callee), arguments)
    }
}

/// A number of the given kind. A whole one becomes a float only for a shape that the code itself
/// compares with that float.
pub fn as_number(number: f64, kind: Kind, shape: &Shape) -> Value {
    let number = (number * 1e6).round() / 1e6;
    let is_compared = !shape.is_declared
        && shape.constants.contains(&Value::Float(number))
        && number.fract() != 0.0;
    match kind == Kind::Float || is_compared {
        true => Value::Float(number + 0.0),
        false => Value::Int(number.round().clamp(-1e15, 1e15) as i64),
    }
}

/// Whether a number is one that its name allows, or one that the code checks for.
pub fn is_sensible(shape: &Shape, value: &Value) -> bool {
    let Some(number) = value.as_number() else {
        return true;
    };
    let constants = || shape.constants.iter().filter_map(Value::as_number);
    let range = vocabulary::range_for(&shape.name)
        .map(|range| (*range.start() as f64, *range.end() as f64));
    let (low, high) = range.unwrap_or((
        if vocabulary::is_amount(&shape.name) {
            0.0
        } else {
            f64::MIN
        },
        f64::MAX,
    ));
    let is_checked_below = constants().any(|constant| constant <= low && number >= constant - 2.0);
    let is_checked_above = constants().any(|constant| constant >= high && number <= constant + 2.0);
    // A year such as 1900 is what a leap-year rule is about.
    let is_century = low > 1000.0 && [1900.0, 2100.0].contains(&number);
    (number >= low || is_checked_below || is_century)
        && (number <= high || is_checked_above || is_century)
}

pub fn distinct<T>(items: Vec<T>, key: impl Fn(&T) -> &Value) -> Vec<T> {
    let is_same = |a: &Value, b: &Value| {
        a == b || (a.as_number().is_some() && a.as_number() == b.as_number())
    };
    items
        .into_iter()
        .fold(Vec::new(), |mut kept: Vec<T>, item| {
            if !kept.iter().any(|other| is_same(key(other), key(&item))) {
                kept.push(item);
            }
            kept
        })
}

pub fn sort(items: &mut [Value]) {
    let number = |value: &Value| {
        value
            .items()
            .and_then(|items| items.first())
            .unwrap_or(value)
            .as_number()
            .unwrap_or(0.0)
    };
    items.sort_by(|a, b| {
        number(a)
            .total_cmp(&number(b))
            .then(a.as_str().cmp(&b.as_str()))
    });
}
