//! What each parameter is likely to be, from annotations, defaults, docstrings, examples and use.
//!
//! Every value that the code handles gets a [`Shape`], which collects evidence. Shapes of one
//! value are *merged*; shapes that meet in a comparison or a sum are *grouped*, and lend each other
//! their kind and their constants.

mod annotations;
mod callers;
mod calls;
mod classes;
mod conclude;
mod entry_points;
mod expressions;
mod infer;

use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};

pub use infer::infer;

use super::Fixture;
use crate::python::{Function, Imports, Value};

pub type ShapeId = usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Int,
    List,
    Str,
    Float,
    Tuple,
    Dict,
    Set,
    Bool,
    Bytes,
    Object,
    Callable,
    Array,
    Frame,
    Date,
    DateTime,
    Duration,
    Decimal,
    Path,
}

impl Kind {
    pub fn of(value: &Value) -> Option<Self> {
        Some(match value {
            Value::Bool(_) => Self::Bool,
            Value::Int(_) => Self::Int,
            Value::Float(_) => Self::Float,
            Value::Str(_) => Self::Str,
            Value::Bytes(_) => Self::Bytes,
            Value::List(_) => Self::List,
            Value::Tuple(_) => Self::Tuple,
            Value::Set(_) => Self::Set,
            Value::Dict(_) => Self::Dict,
            _ => return None,
        })
    }

    pub fn is_number(self) -> bool {
        matches!(self, Self::Int | Self::Float)
    }
}

/// The longest sequence that search builds because the code asks for its last item.
pub const MAX_LENGTH: usize = 40;

#[derive(Clone, Debug, Default)]
pub struct Shape {
    pub name: String,
    /// The kinds that inputs take, the usual one first.
    pub kinds: Vec<Kind>,
    /// Other kinds that the evidence allows, in case the usual one is a wrong guess.
    pub alternatives: Vec<Kind>,
    /// The kinds come from an annotation.
    pub is_declared: bool,
    pub is_nullable: bool,
    /// The code refuses other types, so one is needed to reach that check.
    pub is_type_checked: bool,
    /// The only values allowed, as for an enum.
    pub choices: Vec<Value>,
    /// What the code compares it with.
    pub constants: Vec<Value>,
    /// The constants of its group.
    pub related: Vec<Value>,
    /// Values that the project or the model has used for it.
    pub examples: Vec<Value>,
    /// Ready-made values: the project's fixtures, and what passes a type check that no kind does.
    pub offers: Vec<Value>,
    /// What the code looks for in it.
    pub members: Vec<Value>,
    pub prefixes: Vec<String>,
    pub suffixes: Vec<String>,
    pub patterns: Vec<String>,
    /// The separator that it is split on, and the list that results.
    pub pieces: Option<(String, ShapeId)>,
    /// The number that it is converted to.
    pub parsed: Option<ShapeId>,
    pub element: Option<ShapeId>,
    /// What it is subscripted with, and what that gives.
    pub key: Option<ShapeId>,
    pub entry: Option<ShapeId>,
    pub items: BTreeMap<i64, ShapeId>,
    pub fields: BTreeMap<String, ShapeId>,
    pub attributes: BTreeMap<String, ShapeId>,
    /// Each method that is called on it, with its result.
    pub methods: BTreeMap<String, ShapeId>,
    pub classes: Vec<usize>,
    /// Lengths that the code compares its length with.
    pub lengths: Vec<usize>,
    pub exact_length: Option<usize>,
    pub min_length: usize,
    /// Its rows all have one length.
    pub is_grid: bool,
    pub is_index: bool,
    /// A negative number would make no sense in it.
    pub is_unsigned: bool,
    pub group: ShapeId,
    votes: BTreeMap<Kind, f32>,
    /// For each use, the kinds that it works with.
    uses: Vec<&'static [Kind]>,
    length_of: Option<ShapeId>,
    type_of: Option<ShapeId>,
    is_measured: bool,
    /// It runs over a `range` with this fixed end.
    counts_to: Option<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Passing {
    Positional,
    Either,
    Keyword,
    /// `*args`, whose shape is a list.
    Rest,
    /// `**kwargs`, whose shape is a dict.
    Keywords,
}

#[derive(Clone, Debug)]
pub struct Parameter {
    pub name: String,
    pub shape: ShapeId,
    pub passing: Passing,
    pub is_optional: bool,
}

#[derive(Clone, Debug)]
pub struct Signature {
    pub name: String,
    pub parameters: Vec<Parameter>,
    pub is_async: bool,
}

impl Signature {
    /// The parameter that takes the argument at `position`.
    pub fn parameter(&self, position: usize, keyword: Option<&str>) -> Option<&Parameter> {
        let with = |passing| {
            self.parameters
                .iter()
                .find(|parameter| parameter.passing == passing)
        };
        match keyword {
            Some(keyword) => self
                .parameters
                .iter()
                .find(|parameter| parameter.name == keyword)
                .or_else(|| with(Passing::Keywords)),
            None => {
                let is_positional = |parameter: &&Parameter| {
                    matches!(parameter.passing, Passing::Positional | Passing::Either)
                };
                self.parameters
                    .get(position)
                    .filter(is_positional)
                    .or_else(|| with(Passing::Rest))
            }
        }
    }
}

#[derive(Clone, Debug)]
pub struct Class {
    /// The expression that names it.
    pub path: Value,
    pub constructor: Signature,
    /// An enum's members, which stand in for a constructor.
    pub members: Vec<Value>,
    /// Public methods that change an instance.
    pub mutators: Vec<Signature>,
    /// Public methods that take nothing and only report on an instance.
    pub getters: Vec<String>,
    /// `self`, as its methods use it.
    pub instance: ShapeId,
}

/// A function that a test can call to reach the target.
pub struct EntryPoint {
    pub function: Function,
    pub signature: Signature,
    /// The class of its receiver.
    pub owner: Option<usize>,
    /// If it hands out a function of its own: that one, and any which that hands out in turn.
    pub closures: Vec<Signature>,
    /// The receiver's public attributes that it reads.
    pub attributes: BTreeMap<String, ShapeId>,
    /// The environment variables that it or its receiver's constructor reads.
    pub variables: Vec<String>,
}

/// All that is known about calling one function.
pub struct Shapes {
    shapes: Vec<Shape>,
    /// For a shape that was merged into another, that other one.
    merged_into: Vec<ShapeId>,
    pub classes: Vec<Class>,
    /// The target itself, and then its public callers if it is private.
    pub entry_points: Vec<EntryPoint>,
    /// For the names that generated values use.
    pub imports: Imports,
    /// Every string and number in the code that was read.
    pub ambient: Vec<Value>,
}

impl Index<ShapeId> for Shapes {
    type Output = Shape;

    fn index(&self, id: ShapeId) -> &Shape {
        &self.shapes[self.resolve(id)]
    }
}

impl IndexMut<ShapeId> for Shapes {
    fn index_mut(&mut self, id: ShapeId) -> &mut Shape {
        let id = self.resolve(id);
        &mut self.shapes[id]
    }
}

impl Shapes {
    pub fn resolve(&self, mut id: ShapeId) -> ShapeId {
        while self.merged_into[id] != id {
            id = self.merged_into[id];
        }
        id
    }

    pub fn target(&self) -> &EntryPoint {
        &self.entry_points[0]
    }

    fn signatures(&self) -> impl Iterator<Item = &Signature> {
        let of_entry_points = self.entry_points.iter().flat_map(|entry_point| {
            [&entry_point.signature]
                .into_iter()
                .chain(&entry_point.closures)
        });
        let of_classes = self
            .classes
            .iter()
            .flat_map(|class| [&class.constructor].into_iter().chain(&class.mutators));
        of_entry_points.chain(of_classes)
    }

    /// The signature that a call to this name most likely has.
    pub fn signature(&self, callee: &str) -> Option<&Signature> {
        self.signatures().find(|signature| signature.name == callee)
    }

    /// Offers each fixture to the inputs that have its name or its class.
    pub fn offer(&mut self, fixtures: &[Fixture]) {
        for id in self.inputs() {
            let classes = self[id]
                .classes
                .iter()
                .map(|class| &self.classes[*class].constructor.name);
            let classes = Vec::from_iter(classes);
            let fitting = fixtures.iter().filter(|fixture| {
                fixture.name == self[id].name
                    || fixture
                        .class
                        .as_ref()
                        .is_some_and(|class| classes.contains(&class))
            });
            let names = Vec::from_iter(fitting.map(|fixture| Value::name(&fixture.name)));
            self[id].offers.extend(names);
        }
    }

    /// The shape of the item at `index` in a sequence of `length`.
    pub fn item(&self, sequence: ShapeId, index: usize, length: usize) -> Option<ShapeId> {
        let shape = &self[sequence];
        let by_position = [index as i64, index as i64 - length as i64]
            .iter()
            .find_map(|position| shape.items.get(position));
        by_position.copied().or(shape.element)
    }

    /// The shape of the value under `key` in a dict.
    pub fn field(&self, dict: ShapeId, key: &Value) -> Option<ShapeId> {
        let shape = &self[dict];
        let named = match key {
            Value::Str(key) => shape.fields.get(key),
            Value::Int(key) => shape.items.get(key),
            _ => None,
        };
        named.copied().or(shape.entry)
    }

    /// The shape of an argument in a call.
    pub fn argument(
        &self,
        signature: &Signature,
        position: usize,
        keyword: Option<&str>,
    ) -> Option<ShapeId> {
        let parameter = signature.parameter(position, keyword)?;
        match parameter.passing {
            Passing::Rest => self[parameter.shape].element,
            Passing::Keywords => self.field(parameter.shape, &Value::text(keyword?)),
            _ => Some(parameter.shape),
        }
    }

    /// The shapes that inputs are built from, outer ones first.
    pub fn inputs(&self) -> Vec<ShapeId> {
        let parameters = self
            .signatures()
            .flat_map(|signature| &signature.parameters);
        let mut found: Vec<ShapeId> = Vec::new();
        let mut waiting: std::collections::VecDeque<ShapeId> =
            parameters.map(|parameter| parameter.shape).collect();
        while let Some(id) = waiting.pop_front().map(|id| self.resolve(id)) {
            if !found.contains(&id) {
                found.push(id);
                waiting.extend(self[id].parts());
            }
        }
        found
    }

    fn add(&mut self, name: &str) -> ShapeId {
        let id = self.shapes.len();
        self.shapes.push(Shape {
            name: name.to_owned(),
            group: id,
            ..Shape::default()
        });
        self.merged_into.push(id);
        id
    }

    fn vote(&mut self, id: ShapeId, kind: Kind, weight: f32) {
        let votes = self[id].votes.entry(kind).or_default();
        *votes = votes.max(weight);
    }

    /// Records a use that works only with `kinds`.
    fn require(&mut self, id: ShapeId, kinds: &'static [Kind]) {
        push_new(&mut self[id].uses, kinds);
    }

    fn group_of(&self, mut id: ShapeId) -> ShapeId {
        while self.shapes[id].group != id {
            id = self.shapes[id].group;
        }
        id
    }

    fn group(&mut self, first: ShapeId, second: ShapeId) {
        let (first, second) = (self.group_of(first), self.group_of(second));
        self.shapes[first.max(second)].group = first.min(second);
    }

    /// A part of a shape, made on first use.
    fn part(
        &mut self,
        id: ShapeId,
        name: &str,
        slot: impl FnOnce(&mut Shape, ShapeId) -> ShapeId,
    ) -> ShapeId {
        let next = self.shapes.len();
        let part = slot(&mut self[id], next);
        if part == next {
            self.add(name);
        }
        part
    }

    fn element_of(&mut self, id: ShapeId) -> ShapeId {
        self.part(id, "", |shape, next| *shape.element.get_or_insert(next))
    }

    fn key_of(&mut self, id: ShapeId) -> ShapeId {
        self.part(id, "", |shape, next| *shape.key.get_or_insert(next))
    }

    fn entry_of(&mut self, id: ShapeId) -> ShapeId {
        self.part(id, "", |shape, next| *shape.entry.get_or_insert(next))
    }

    fn item_of(&mut self, id: ShapeId, index: i64) -> ShapeId {
        self.part(id, "", |shape, next| {
            *shape.items.entry(index).or_insert(next)
        })
    }

    fn field_of(&mut self, id: ShapeId, key: &str) -> ShapeId {
        self.part(id, key, |shape, next| {
            *shape.fields.entry(key.to_owned()).or_insert(next)
        })
    }

    fn attribute_of(&mut self, id: ShapeId, name: &str) -> ShapeId {
        self.part(id, name, |shape, next| {
            *shape.attributes.entry(name.to_owned()).or_insert(next)
        })
    }

    fn merge(&mut self, first: ShapeId, second: ShapeId) {
        let (first, second) = (self.resolve(first), self.resolve(second));
        if first == second {
            return;
        }
        self.group(first, second);
        self.merged_into[second] = first;
        let other = self.shapes[second].clone();
        for (first, second) in self.shapes[first].absorb(other) {
            self.merge(first, second);
        }
    }
}

impl Shape {
    /// Whether the code does no more with it than pass it on.
    pub fn is_opaque(&self) -> bool {
        self.uses.is_empty() && !self.is_declared && self.examples.is_empty() && !self.is_measured
    }

    pub fn parts(&self) -> impl Iterator<Item = ShapeId> {
        let named = self
            .items
            .values()
            .chain(self.fields.values())
            .chain(self.attributes.values());
        [self.element, self.key, self.entry]
            .into_iter()
            .flatten()
            .chain(named.copied())
    }

    /// Takes over the evidence of `other`, and gives the pairs of parts that must merge in turn.
    fn absorb(&mut self, other: Self) -> Vec<(ShapeId, ShapeId)> {
        fn unite<T: PartialEq>(mine: &mut Vec<T>, theirs: Vec<T>) {
            theirs.into_iter().for_each(|item| push_new(mine, item));
        }
        fn pair_up<K: Ord>(
            mine: &mut BTreeMap<K, ShapeId>,
            theirs: BTreeMap<K, ShapeId>,
        ) -> Vec<(ShapeId, ShapeId)> {
            theirs
                .into_iter()
                .map(|(key, part)| (*mine.entry(key).or_insert(part), part))
                .collect()
        }
        if self.name.is_empty() {
            self.name = other.name;
        }
        if !self.is_declared {
            (self.is_declared, self.choices) = (other.is_declared, other.choices);
            self.is_nullable |= other.is_nullable;
            unite(&mut self.kinds, other.kinds);
        }
        for (kind, weight) in other.votes {
            let votes = self.votes.entry(kind).or_default();
            *votes = votes.max(weight);
        }
        unite(&mut self.uses, other.uses);
        unite(&mut self.constants, other.constants);
        unite(&mut self.examples, other.examples);
        unite(&mut self.offers, other.offers);
        unite(&mut self.members, other.members);
        unite(&mut self.prefixes, other.prefixes);
        unite(&mut self.suffixes, other.suffixes);
        unite(&mut self.patterns, other.patterns);
        unite(&mut self.classes, other.classes);
        unite(&mut self.lengths, other.lengths);
        self.pieces = self.pieces.take().or(other.pieces);
        self.exact_length = self.exact_length.or(other.exact_length);
        self.min_length = self.min_length.max(other.min_length);
        self.is_type_checked |= other.is_type_checked;
        self.is_grid |= other.is_grid;
        self.is_index |= other.is_index;
        self.is_measured |= other.is_measured;
        let slots = [
            (&mut self.element, other.element),
            (&mut self.key, other.key),
            (&mut self.entry, other.entry),
            (&mut self.parsed, other.parsed),
        ];
        let mut pairs: Vec<_> = slots
            .into_iter()
            .filter_map(|(mine, theirs)| Some((*mine.get_or_insert(theirs?), theirs?)))
            .collect();
        pairs.extend(pair_up(&mut self.items, other.items));
        pairs.extend(pair_up(&mut self.fields, other.fields));
        pairs.extend(pair_up(&mut self.attributes, other.attributes));
        pairs.extend(pair_up(&mut self.methods, other.methods));
        pairs
    }
}

pub fn push_new<T: PartialEq>(items: &mut Vec<T>, item: T) {
    if !items.contains(&item) {
        items.push(item);
    }
}

/// The kinds that common operations work with.
mod works_with {
    use super::Kind::{self, *};

    pub const WHOLE: &[Kind] = &[Int];
    pub const NUMBER: &[Kind] = &[Int, Float, Decimal, Array];
    pub const DIFFERENCE: &[Kind] = &[Int, Float, Decimal, Array, Set, Date, DateTime, Duration];
    pub const SUM: &[Kind] = &[
        Int, Float, Decimal, Array, Str, Bytes, List, Tuple, Date, DateTime, Duration,
    ];
    pub const ORDER: &[Kind] = &[
        Int, Float, Decimal, Array, Str, Tuple, Date, DateTime, Duration,
    ];
    pub const BITS: &[Kind] = &[Int, Set];
    pub const NUMERAL: &[Kind] = &[Int, Float, Decimal, Str];
    pub const TEXT: &[Kind] = &[Str, Bytes];
    pub const COLLECTION: &[Kind] = &[List, Tuple, Str, Bytes, Set, Dict, Array, Frame];
    pub const SUBSCRIPT: &[Kind] = &[List, Tuple, Str, Bytes, Dict, Array, Frame];
    pub const SEQUENCE: &[Kind] = &[List, Tuple, Str, Bytes, Array];
    pub const ASSIGNABLE: &[Kind] = &[List, Dict, Array, Frame];
    pub const KEYED: &[Kind] = &[Dict, Frame];
    pub const HASHABLE: &[Kind] = &[Int, Float, Str, Tuple, Bytes];
}
