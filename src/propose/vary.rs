//! Makes new candidates from old ones, by small changes that keep each value to its kind.

use std::collections::HashMap;

use super::generate::{Generator, as_number, distinct, is_sensible, sort};
use super::shapes::{Kind, MAX_LENGTH, Passing, Shape, ShapeId, Shapes};
use super::text::{alphabet, is_inspected};
use super::{Scenario, Step};
use crate::python::{Argument, Value};
use crate::sandbox::protocol::{Comparison, Operand};

pub type Visit<'a> = dyn FnMut(&mut Value, Option<ShapeId>) + 'a;

/// Visits each value that search may change, outer ones first, with its shape where that is known.
pub fn visit_sites(scenario: &mut Scenario, shapes: &Shapes, visit: &mut Visit<'_>) {
    // A variable takes the shape of the parameter that it is passed to, so uses go first.
    let mut variables = HashMap::new();
    descend(&mut scenario.call, None, shapes, &mut variables, visit);
    for step in scenario.setup.iter_mut().rev() {
        match step {
            Step::Assign(name, value) => {
                let shape = variables.remove(name.as_str());
                descend(value, shape, shapes, &mut variables, visit);
            }
            Step::Do(value) => descend(value, None, shapes, &mut variables, visit),
            Step::Verbatim { .. } => {}
        }
    }
}

fn descend(
    value: &mut Value,
    shape: Option<ShapeId>,
    shapes: &Shapes,
    variables: &mut HashMap<String, ShapeId>,
    visit: &mut Visit<'_>,
) {
    let is_site = match &*value {
        Value::Name(name) => {
            variables.extend(shape.map(|shape| (name.clone(), shape)));
            false
        }
        Value::Call(callee, _) => {
            shape.is_some()
                || callee
                    .last_name()
                    .is_some_and(|name| shapes.signature(name).is_some())
        }
        Value::Attribute(..) | Value::Code { .. } | Value::None => shape.is_some(),
        _ => true,
    };
    if is_site {
        visit(value, shape);
    }
    let mut inner = |value: &mut Value, shape| descend(value, shape, shapes, variables, visit);
    match value {
        Value::List(items) | Value::Tuple(items) | Value::Set(items) => {
            let length = items.len();
            items.iter_mut().enumerate().for_each(|(index, item)| {
                inner(
                    item,
                    shape.and_then(|shape| shapes.item(shape, index, length)),
                )
            });
        }
        Value::Dict(pairs) => {
            for (key, entry) in pairs {
                inner(entry, shape.and_then(|shape| shapes.field(shape, key)));
                let is_field = |shape: &ShapeId| {
                    key.as_str()
                        .is_some_and(|key| shapes[*shape].fields.contains_key(key))
                        || shapes[*shape].members.contains(key)
                };
                if let Some(keys) = shape
                    .filter(|shape| !is_field(shape))
                    .and_then(|shape| shapes[shape].key)
                {
                    inner(key, Some(keys));
                }
            }
        }
        Value::Call(callee, arguments) => {
            let name = callee.last_name().unwrap_or_default().to_owned();
            inner(callee, None);
            // The parts of these only make sense together, so they are replaced whole.
            if shape.is_some()
                && [
                    "date",
                    "datetime",
                    "timedelta",
                    "Decimal",
                    "UUID",
                    "DataFrame",
                    "slice",
                ]
                .contains(&&*name)
            {
                return;
            }
            let attribute = arguments.get(1).and_then(|name| {
                shapes
                    .target()
                    .attributes
                    .get(name.value.as_str()?)
                    .copied()
            });
            for (position, argument) in arguments.iter_mut().enumerate() {
                let keyword = argument.keyword.as_deref();
                let part = match (&*name, shapes.signature(&name)) {
                    (_, Some(signature)) => shapes.argument(signature, position, keyword),
                    ("array" | "Mock", _) => shape,
                    ("SimpleNamespace", _) => shape.zip(keyword).and_then(|(shape, name)| {
                        shapes[shape]
                            .attributes
                            .get(name)
                            .or(shapes[shape].methods.get(name))
                            .copied()
                    }),
                    // An attribute's name is no input.
                    ("setattr" | "getattr", _) if position == 1 => continue,
                    ("setenv", _) if position == 0 => continue,
                    ("setattr", _) if position == 2 => {
                        attribute.or_else(|| shapes.argument(&shapes.target().signature, 0, None))
                    }
                    ("setitem" | "delitem", _) if position > 0 => {
                        shapes.argument(&shapes.target().signature, position - 1, None)
                    }
                    _ => None,
                };
                inner(&mut argument.value, part);
            }
        }
        _ if shape.is_some() => {}
        _ => value
            .children_mut()
            .into_iter()
            .for_each(|child| inner(child, None)),
    }
}

/// A copy of each site with its shape, in the order of [`visit_sites`].
pub fn sites(scenario: &Scenario, shapes: &Shapes) -> Vec<(Value, Option<ShapeId>)> {
    let mut found = Vec::new();
    visit_sites(&mut scenario.clone(), shapes, &mut |value, shape| {
        found.push((value.clone(), shape))
    });
    found
}

pub fn replace_site(scenario: &mut Scenario, shapes: &Shapes, site: usize, replacement: Value) {
    let (mut position, mut replacement) = (0, Some(replacement));
    visit_sites(scenario, shapes, &mut |value, _| {
        if let Some(replacement) = replacement.take_if(|_| position == site) {
            *value = replacement;
        }
        position += 1;
    });
}

/// Restores what a change may have broken: even rows, and distinct keys and members.
pub fn conform(scenario: &mut Scenario, shapes: &Shapes) {
    visit_sites(scenario, shapes, &mut |value, shape| match value {
        Value::Dict(pairs) => *pairs = distinct(std::mem::take(pairs), |(key, _)| key),
        Value::Set(members) => *members = distinct(std::mem::take(members), |member| member),
        Value::List(rows) if shape.is_some_and(|shape| shapes[shape].is_grid) => {
            let length = |row: &Value| {
                row.items()
                    .map(Vec::len)
                    .or(row.as_str().map(|text| text.chars().count()))
            };
            let Some(width) = rows.first().and_then(length) else {
                return;
            };
            for row in rows {
                match row {
                    Value::List(cells) | Value::Tuple(cells) => {
                        *cells = cells.iter().cycle().take(width).cloned().collect()
                    }
                    Value::Str(text) => *text = text.chars().cycle().take(width).collect(),
                    _ => {}
                }
            }
        }
        _ => {}
    });
}

impl Generator<'_> {
    /// Changes one value.
    pub fn vary(&mut self, scenario: &mut Scenario) {
        let all = sites(scenario, self.shapes);
        all.iter()
            .for_each(|(value, shape)| shape.iter().for_each(|shape| self.remember(*shape, value)));
        // Without the weights, one long list would draw nearly all changes away from the other arguments.
        let weight = |(value, shape): &(Value, Option<ShapeId>)| {
            let siblings = all.iter().filter(|(_, other)| other == shape).count() as u32;
            1 + (if value.is_scalar() { 12 } else { 10 }) / siblings.isqrt()
        };
        let weighted: Vec<(u32, usize)> = all.iter().map(weight).zip(0..).collect();
        if !weighted.is_empty() {
            let site = self.rng.weighted(&weighted);
            let (value, shape) = &all[site];
            let changed = self.changed(value, *shape, &all);
            replace_site(scenario, self.shapes, site, changed);
        }
    }

    fn changed(
        &mut self,
        value: &Value,
        id: Option<ShapeId>,
        all: &[(Value, Option<ShapeId>)],
    ) -> Value {
        let unknown = Shape::default();
        let shape = id.map_or(&unknown, |id| &self.shapes[id]);
        let is_open = shape.choices.is_empty() && !self.rng.chance(0.3);
        let mut value = value.clone();
        match (&mut value, id) {
            (Value::Bool(flag), _) if is_open || id.is_none() => *flag = !*flag,
            (Value::Int(_) | Value::Float(_), _) if is_open || id.is_none() => {
                return self.nudged(&value, shape, all);
            }
            (Value::Str(text), _)
                if (is_open && is_inspected(shape) && shape.exact_length.is_none())
                    || id.is_none() =>
            {
                *text = self.edited(text, shape)
            }
            (Value::Str(text), Some(id))
                if is_open
                    && self.rng.chance(0.3)
                    && (shape.pieces.is_some()
                        || !shape.members.is_empty()
                        || !shape.patterns.is_empty()) =>
            {
                let separator = shape
                    .pieces
                    .as_ref()
                    .map_or(" ", |(separator, _)| separator);
                *text = format!("{text}{separator}{}", self.text(id));
            }
            (Value::List(items) | Value::Tuple(items) | Value::Set(items), _)
                if (is_open && shape.exact_length.is_none()) || id.is_none() =>
            {
                self.rearrange(items, id)
            }
            (Value::Dict(pairs), Some(id)) if is_open => self.rekey(pairs, id),
            (Value::Call(callee, arguments), _) if is_open || id.is_none() => {
                self.toggle_argument(callee, arguments)
            }
            // It stands inside `np.array(...)`, which is a site of its own.
            (Value::List(_), Some(id)) if shape.kinds.contains(&Kind::Array) => {
                return self.of_kind(id, Kind::List);
            }
            (_, Some(id)) => return self.value(id),
            _ => {}
        }
        value
    }

    fn nudged(&mut self, value: &Value, shape: &Shape, all: &[(Value, Option<ShapeId>)]) -> Value {
        let (number, kind) = (
            value.as_number().unwrap_or_default(),
            Kind::of(value).unwrap_or(Kind::Int),
        );
        let others: Vec<f64> = all
            .iter()
            .filter_map(|(other, _)| {
                other
                    .as_number()
                    .or(other.items().map(|items| items.len() as f64))
            })
            .collect();
        let ambient: Vec<f64> = self
            .shapes
            .ambient
            .iter()
            .filter_map(Value::as_number)
            .collect();
        let unit = if kind == Kind::Float {
            self.rng.one_of([0.5, 1.0, 0.25])
        } else {
            1.0
        };
        let changed =
            match self
                .rng
                .weighted(&[(10, 0), (5, 1), (5, 2), (2, 3), (2, 4), (1, 5), (2, 6)])
            {
                0 => number + unit * self.rng.one_of([1.0, -1.0]),
                1 => number + self.rng.within(-6..=6) as f64,
                2 => {
                    self.rng.pick(&others).unwrap_or(&0.0)
                        + self.rng.one_of([0.0, 0.0, 0.0, 1.0, -1.0])
                }
                3 => number * self.rng.one_of([2.0, 3.0, 10.0]),
                4 => (number / 2.0).trunc(),
                5 => -number,
                _ => *self.rng.pick(&ambient).unwrap_or(&0.0),
            };
        Some(as_number(changed, kind, shape))
            .filter(|changed| is_sensible(shape, changed))
            .unwrap_or_else(|| value.clone())
    }

    fn edited(&mut self, text: &str, shape: &Shape) -> String {
        let mut letters: Vec<char> = text.chars().collect();
        let mut choices: Vec<String> = alphabet(self.shapes, shape)
            .into_iter()
            .map(String::from)
            .collect();
        choices.extend(
            shape
                .members
                .iter()
                .chain(&shape.constants)
                .filter_map(Value::as_str)
                .map(str::to_owned),
        );
        if shape.kinds.is_empty() {
            // Nothing ties this string to a parameter, so any string in the code may belong in it.
            choices.extend(
                self.shapes
                    .ambient
                    .iter()
                    .filter_map(Value::as_str)
                    .filter(|text| text.len() <= 12)
                    .map(str::to_owned),
            );
        }
        if choices.is_empty() || self.rng.chance(0.25) {
            choices = letters
                .iter()
                .chain(&['a'])
                .map(|letter| letter.to_string())
                .collect();
        }
        let piece = self.rng.pick(&choices).cloned().unwrap_or_default();
        let start = self.rng.below(letters.len() + 1);
        let (removed, added) = self.rng.weighted(&[
            (4, (0, true)),
            (4, (1, true)),
            (2, (1, false)),
            (1, (3, true)),
        ]);
        letters.splice(
            start..(start + removed).min(letters.len()),
            piece.chars().filter(|_| added),
        );
        letters
            .into_iter()
            .take(2 * MAX_LENGTH.max(text.len()))
            .collect()
    }

    fn rearrange(&mut self, items: &mut Vec<Value>, id: Option<ShapeId>) {
        let (length, index) = (items.len(), self.rng.below(items.len()));
        match (
            self.rng
                .weighted(&[(8, 0), (3, 1), (4, 2), (2, 3), (1, 4), (1, 5)]),
            id,
        ) {
            (0, Some(id)) if length < MAX_LENGTH => {
                let (position, item) = (
                    self.rng.below(length + 1),
                    self.item(id, length, length + 1),
                );
                items.insert(position, item);
            }
            _ if items.is_empty() => {}
            (0 | 1, _) if length < MAX_LENGTH => {
                items.insert(self.rng.below(length + 1), items[index].clone())
            }
            (3, _) => items.swap(index, self.rng.below(length)),
            (4, _) => sort(items),
            (5, _) => items.reverse(),
            _ => drop(items.remove(index)),
        }
    }

    fn rekey(&mut self, pairs: &mut Vec<(Value, Value)>, id: ShapeId) {
        let shape = &self.shapes[id];
        if !pairs.is_empty() && self.rng.chance(0.4) {
            pairs.remove(self.rng.below(pairs.len()));
            return;
        }
        let named: Vec<Value> = shape
            .fields
            .keys()
            .map(|key| Value::text(key))
            .chain(shape.members.clone())
            .collect();
        let is_named = shape.entry.is_none() || self.rng.chance(0.5);
        let key = self
            .rng
            .pick(&named)
            .filter(|_| is_named)
            .cloned()
            .unwrap_or_else(|| self.key(id));
        pairs.push((key.clone(), self.entry(id, &key)));
    }

    /// Passes an optional argument that was left out, or the other way round.
    fn toggle_argument(&mut self, callee: &Value, arguments: &mut Vec<Argument>) {
        let Some(signature) = callee
            .last_name()
            .and_then(|name| self.shapes.signature(name))
        else {
            return;
        };
        let positional = arguments
            .iter()
            .filter(|argument| argument.keyword.is_none())
            .count();
        let optional: Vec<_> = signature
            .parameters
            .iter()
            .enumerate()
            .filter(|(position, parameter)| {
                parameter.is_optional
                    && (parameter.passing == Passing::Keyword
                        || (parameter.passing == Passing::Either && *position >= positional))
            })
            .collect();
        if let Some((_, parameter)) = self.rng.pick(&optional) {
            match arguments
                .iter()
                .position(|argument| argument.keyword.as_ref() == Some(&parameter.name))
            {
                Some(position) => drop(arguments.remove(position)),
                None => arguments.push(Argument::keyword(
                    &parameter.name,
                    self.value(parameter.shape),
                )),
            }
            let order = |argument: &Argument| {
                argument.keyword.as_ref().map(|name| {
                    signature
                        .parameters
                        .iter()
                        .position(|parameter| parameter.name == *name)
                })
            };
            arguments.sort_by_key(order);
        }
    }

    /// Takes one value from `donor`, or joins the two where they are sequences, so that one input
    /// can reach what both did.
    pub fn cross(&mut self, scenario: &mut Scenario, donor: &Scenario) {
        let (own, given) = (sites(scenario, self.shapes), sites(donor, self.shapes));
        let outer: Vec<usize> = (0..own.len())
            .filter(|site| {
                own[*site].1.is_some()
                    && own
                        .iter()
                        .filter(|(_, shape)| *shape == own[*site].1)
                        .count()
                        == 1
            })
            .collect();
        let Some(&site) = self.rng.pick(&outer) else {
            return;
        };
        let (value, id) = &own[site];
        let (Some((other, _)), Some(id)) = (given.iter().find(|(_, shape)| shape == id), id) else {
            return;
        };
        let shape = &self.shapes[*id];
        let is_joined = shape.exact_length.is_none() && self.rng.chance(0.6);
        let crossed = match (value, other) {
            (Value::List(first), Value::List(second)) if is_joined => Value::List(
                first
                    .iter()
                    .chain(second)
                    .take(MAX_LENGTH)
                    .cloned()
                    .collect(),
            ),
            (Value::Dict(first), Value::Dict(second)) if is_joined => {
                Value::Dict([&first[..], second].concat())
            }
            (Value::Str(first), Value::Str(second)) if is_joined && is_inspected(shape) => {
                Value::Str(format!("{first}{second}"))
            }
            _ => other.clone(),
        };
        replace_site(scenario, self.shapes, site, crossed);
    }

    /// Moves an input so that a comparison's operands meet, or just miss each other.
    pub fn steer(&mut self, scenario: &mut Scenario, comparison: &Comparison) {
        let all = sites(scenario, self.shapes);
        let unknown = Shape::default();
        let mut options = Vec::new();
        for (from, to) in [
            (&comparison.left, &comparison.right),
            (&comparison.right, &comparison.left),
        ] {
            for (site, (value, id)) in all.iter().enumerate() {
                let shape = id.map_or(&unknown, |id| &self.shapes[id]);
                let (weight, moved) = match (value, from, to) {
                    _ if !shape.choices.is_empty() => continue,
                    (
                        Value::Int(_) | Value::Float(_),
                        Operand::Number(from),
                        Operand::Number(to),
                    ) => {
                        let (number, kind) = (
                            value.as_number().unwrap_or_default(),
                            Kind::of(value).unwrap_or(Kind::Int),
                        );
                        let aim = to + self.rng.one_of([0.0, 0.0, 1.0, -1.0]);
                        // The operand may be the input itself, or a sum or a multiple of it.
                        let moved = if *from != 0.0 && self.rng.chance(0.25) {
                            number * aim / from
                        } else {
                            number + aim - from
                        };
                        (
                            if number == *from { 8 } else { 1 },
                            as_number((moved * 100.0).round() / 100.0, kind, shape),
                        )
                    }
                    (Value::Str(text), Operand::Text(from), Operand::Text(to))
                        if text.eq_ignore_ascii_case(from) =>
                    {
                        (8, Value::text(to))
                    }
                    (Value::Str(text), Operand::Text(from), Operand::Text(to))
                        if text.contains(from.as_str()) =>
                    {
                        let starts: Vec<usize> = text
                            .match_indices(from.as_str())
                            .map(|(start, _)| start)
                            .collect();
                        let start = starts[self.rng.below(starts.len())];
                        (
                            4,
                            Value::Str(format!(
                                "{}{to}{}",
                                &text[..start],
                                &text[start + from.len()..]
                            )),
                        )
                    }
                    _ => continue,
                };
                if is_sensible(shape, &moved) {
                    options.push((weight, (site, moved)));
                }
            }
        }
        if !options.is_empty() {
            let chosen = self.rng.weighted(&Vec::from_iter(
                options.iter().map(|(weight, _)| *weight).zip(0..),
            ));
            let (site, moved) = options.swap_remove(chosen).1;
            replace_site(scenario, self.shapes, site, moved);
        }
    }
}
