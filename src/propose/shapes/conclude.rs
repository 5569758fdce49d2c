//! Weighs the evidence, and settles on each shape's kind.

use std::collections::BTreeMap;

use super::{Kind, Shape, ShapeId, Shapes, push_new, works_with};
use crate::propose::{Scenario, vary, vocabulary};
use crate::python::Value;

/// Kinds that are tried with no vote for them, each with its head start.
const COMMON: [(Kind, f32); 6] = [
    (Kind::Int, 0.5),
    (Kind::List, 0.4),
    (Kind::Str, 0.3),
    (Kind::Float, 0.2),
    (Kind::Tuple, 0.1),
    (Kind::Dict, 0.05),
];
const MAX_ALTERNATIVES: usize = 3;
const MAX_EXAMPLES: usize = 24;

impl Shapes {
    /// Notes the values that a scenario passes. Only the project's own say what the kinds are.
    pub fn learn(&mut self, scenario: &Scenario, is_authority: bool) {
        let mut passed = Vec::new();
        vary::visit_sites(&mut scenario.clone(), self, &mut |value, shape| {
            passed.extend(shape.map(|shape| (shape, value.clone())))
        });
        passed
            .iter()
            .for_each(|(shape, value)| self.learn_value(*shape, value, is_authority));
    }

    pub fn learn_value(&mut self, id: ShapeId, value: &Value, is_authority: bool) {
        let Some(kind) = Kind::of(value) else {
            return;
        };
        if is_authority {
            self.vote(id, kind, 3.5);
            for item in value
                .items()
                .into_iter()
                .flatten()
                .filter(|_| kind != Kind::Tuple)
            {
                let element = self.element_of(id);
                self.learn_value(element, item, true);
            }
        }
        if value.is_literal()
            && self[id].examples.len() < MAX_EXAMPLES
            && value.to_string().len() < 80
        {
            push_new(&mut self[id].examples, value.clone());
        }
    }

    pub(super) fn conclude(&mut self) {
        // Merging parts can give another shape new ones, so once is not always enough.
        for _ in 0..2 {
            (0..self.shapes.len()).for_each(|id| self.settle_container(self.resolve(id)));
        }
        let inputs = self.inputs();
        for &id in &inputs {
            self.name_parts(id);
            for (kind, weight) in vocabulary::kinds_for(&self[id].name) {
                self.vote(id, kind, weight);
            }
        }
        let groups = self.groups();
        inputs
            .iter()
            .rev()
            .for_each(|&id| self.weigh_as_text(id, &groups));
        for id in (0..self.shapes.len())
            .filter(|id| self.merged_into[*id] == *id)
            .collect::<Vec<_>>()
        {
            let group = self.group_of(id);
            let ranked = self.ranked(id, &groups[&group]);
            let related = groups[&group]
                .iter()
                .flat_map(|other| self[*other].constants.clone());
            let related = related.fold(Vec::new(), |mut all, constant| {
                push_new(&mut all, constant);
                all
            });
            let shape = &mut self.shapes[id];
            shape.related = related;
            // A check for some types does not rule out the one that the rest of the code implies.
            let is_implied = !shape.is_declared && shape.is_type_checked && !shape.uses.is_empty();
            if shape.kinds.is_empty() || is_implied {
                push_new(&mut shape.kinds, ranked[0]);
            }
            if !shape.is_declared {
                shape.alternatives = ranked
                    .into_iter()
                    .filter(|kind| !shape.kinds.contains(kind))
                    .take(MAX_ALTERNATIVES)
                    .collect();
            }
        }
        (0..self.shapes.len()).for_each(|id| self.shapes[id].group = self.group_of(id));
    }

    fn groups(&self) -> BTreeMap<ShapeId, Vec<ShapeId>> {
        let mut groups: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for id in (0..self.shapes.len()).filter(|id| self.merged_into[*id] == *id) {
            groups.entry(self.group_of(id)).or_default().push(id);
        }
        groups
    }

    fn peers(&self, id: ShapeId) -> Vec<ShapeId> {
        let group = self.group_of(self.resolve(id));
        (0..self.shapes.len())
            .filter(|other| self.merged_into[*other] == *other && self.group_of(*other) == group)
            .collect()
    }

    /// Decides whether subscripts are keys or positions, and merges the parts that are then one.
    fn settle_container(&mut self, id: ShapeId) {
        let shape = self[id].clone();
        if shape.parts().next().is_none() {
            return;
        }
        let key_kind = shape.key.map(|key| self.ranked(key, &self.peers(key))[0]);
        let is_keyed = |kind: Kind| matches!(kind, Kind::Str | Kind::Tuple | Kind::Object);
        if key_kind.is_some_and(is_keyed) && !shape.is_declared {
            self.require(id, works_with::KEYED);
            self.vote(id, Kind::Dict, 2.0);
        }
        if shape
            .kinds
            .first()
            .copied()
            .unwrap_or_else(|| self.ranked(id, &[id])[0])
            == Kind::Dict
        {
            let key = self.key_of(id);
            self.require(key, works_with::HASHABLE);
            self.vote(key, Kind::Str, 0.6);
            shape
                .element
                .into_iter()
                .for_each(|element| self.merge(key, element));
            for field in shape.fields.values() {
                shape
                    .entry
                    .into_iter()
                    .for_each(|entry| self.group(entry, *field));
            }
            return;
        }
        if let Some(key) = shape.key {
            self.vote(key, Kind::Int, 2.0);
            for peer in self.peers(key) {
                self[peer].is_index = true;
                if let Some(length) = self[peer].counts_to {
                    push_new(&mut self[id].lengths, length);
                }
            }
        }
        if let Some(element) = shape.element.or(shape.entry).filter(|_| {
            !(shape.is_declared
                && shape.kinds.contains(&Kind::Tuple)
                && shape.exact_length.is_some())
        }) {
            // `len(rows[0])` stands for the length of every row.
            self[id].is_grid |= shape
                .items
                .get(&0)
                .is_some_and(|row| self[*row].is_measured)
                || self[element].key.is_some();
            self[id].element = Some(element);
            let is_split =
                shape.kinds == [Kind::List] && !shape.is_declared && shape.entry.is_none();
            for &part in shape.entry.iter().chain(shape.items.values()) {
                if is_split {
                    self.vote(part, Kind::Str, 3.0)
                } else {
                    self.merge(element, part)
                }
            }
        }
    }

    /// An element of `prices` is a price.
    fn name_parts(&mut self, id: ShapeId) {
        let name = self[id].name.clone();
        self[id].is_unsigned |= self[id].is_index || vocabulary::is_amount(&name);
        for part in Vec::from_iter(
            self[id]
                .element
                .iter()
                .chain(self[id].items.values())
                .copied(),
        ) {
            self[part].is_unsigned |= self[id].is_unsigned;
        }
        if let (Some(element), Some(singular)) = (
            self[id].element,
            name.strip_suffix('s').filter(|singular| singular.len() > 2),
        ) && self[element].name.len() < 3
        {
            self[element].name = singular.to_owned();
        }
    }

    /// A sequence is a string if its elements are letters, and is none if they are anything else.
    fn weigh_as_text(&mut self, id: ShapeId, groups: &BTreeMap<ShapeId, Vec<ShapeId>>) {
        let shape = self[id].clone();
        for part in shape
            .element
            .iter()
            .chain(shape.items.values())
            .map(|part| self.resolve(*part))
            .collect::<Vec<_>>()
        {
            let peers = &groups[&self.group_of(part)];
            let has_evidence = peers
                .iter()
                .any(|peer| !self[*peer].uses.is_empty() || !self[*peer].votes.is_empty());
            let is_letter =
                |value: &Value| value.as_str().is_some_and(|text| text.chars().count() == 1);
            let inner = &self[part];
            let is_compound = inner.parts().next().is_some()
                || inner.pieces.is_some()
                || !inner.patterns.is_empty()
                || !inner.prefixes.is_empty()
                || !inner.members.is_empty();
            if is_compound
                || (has_evidence && self.ranked(part, peers)[0] != Kind::Str)
                || !inner.constants.iter().all(is_letter)
            {
                self.require(
                    id,
                    &[
                        Kind::List,
                        Kind::Tuple,
                        Kind::Set,
                        Kind::Dict,
                        Kind::Array,
                        Kind::Frame,
                        Kind::Bytes,
                    ],
                );
            } else if !inner.constants.is_empty() || inner.exact_length == Some(1) {
                self.vote(id, Kind::Str, 1.8);
            }
        }
        if shape.element.is_none() && shape.members.iter().any(|member| member.as_str().is_some()) {
            self.vote(id, Kind::Str, 0.6);
        }
        if shape.element.is_none()
            && (2..=4).contains(&shape.items.len())
            && shape.items.keys().all(|index| (0..4).contains(index))
        {
            self.vote(id, Kind::Tuple, 0.6);
        }
    }

    /// The kinds that the fewest uses rule out, the best supported first.
    fn ranked(&self, id: ShapeId, peers: &[ShapeId]) -> Vec<Kind> {
        let own = &self[id];
        // A whole number goes well with a float, so between peers the two count as one.
        let is_like = |a: Kind, b: Kind| a == b || (a.is_number() && b.is_number());
        let peers: Vec<&Shape> = peers.iter().map(|peer| &self[*peer]).collect();
        let mut kinds: Vec<Kind> = COMMON.iter().map(|(kind, _)| *kind).collect();
        peers
            .iter()
            .chain([&own])
            .flat_map(|shape| shape.votes.keys())
            .for_each(|kind| push_new(&mut kinds, *kind));
        let conflicts = |kind: Kind| {
            let own_conflicts = own
                .uses
                .iter()
                .filter(|kinds| !kinds.contains(&kind))
                .count();
            let has_peer_conflict = peers
                .iter()
                .flat_map(|peer| &peer.uses)
                .any(|kinds| !kinds.iter().any(|other| is_like(kind, *other)));
            2 * own_conflicts + usize::from(has_peer_conflict)
        };
        let support = |kind: Kind| {
            let lent = peers
                .iter()
                .flat_map(|peer| &peer.votes)
                .filter(|(other, _)| {
                    is_like(kind, **other) && (kind != Kind::Bool || own.votes.is_empty())
                });
            let head_start = COMMON
                .iter()
                .find(|(common, _)| *common == kind)
                .map_or(0.0, |(_, weight)| *weight);
            own.votes.get(&kind).unwrap_or(&0.0)
                + 0.6 * lent.map(|(_, weight)| *weight).fold(0.0, f32::max)
                + head_start
        };
        kinds.sort_by(|a, b| {
            conflicts(*a)
                .cmp(&conflicts(*b))
                .then(support(*b).total_cmp(&support(*a)))
        });
        let fewest = conflicts(kinds[0]);
        kinds.retain(|kind| conflicts(*kind) <= fewest + 1);
        kinds
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::propose::shapes::infer;
    use crate::python::testing::{NoSources, function};

    /// Each parameter's usual kind, with those of its parts.
    fn kinds(source: &str) -> String {
        fn show(shapes: &Shapes, id: ShapeId) -> String {
            let shape = &shapes[id];
            let parts: Vec<String> = match shape.kinds[0] {
                Kind::List => shape
                    .element
                    .iter()
                    .map(|part| show(shapes, *part))
                    .collect(),
                Kind::Tuple => shape
                    .items
                    .values()
                    .map(|part| show(shapes, *part))
                    .collect(),
                Kind::Dict => shape
                    .fields
                    .iter()
                    .map(|(key, part)| format!("{key}:{}", show(shapes, *part)))
                    .collect(),
                Kind::Object => shape
                    .classes
                    .iter()
                    .map(|class| shapes.classes[*class].path.to_string())
                    .collect(),
                kind => return format!("{kind:?}"),
            };
            format!("{:?}<{}>", shape.kinds[0], parts.join(","))
        }
        let shapes = infer(&function(source), &NoSources, &[]);
        Vec::from_iter(
            shapes
                .target()
                .signature
                .parameters
                .iter()
                .map(|parameter| show(&shapes, parameter.shape)),
        )
        .join(" ")
    }

    #[test]
    fn use_decides_the_kind() {
        for (source, expected) in [
            (
                "def f(a, b, c):\n  if c: return a - 1, b.lower()",
                "Int Str Bool",
            ),
            ("def f(a):\n  for b in a:\n    if b == 'L': return 1", "Str"),
            (
                "def f(a):\n  for b in a:\n    if b == 'left': return 1",
                "List<Str>",
            ),
            (
                "def f(a):\n  for b, c in a:\n    if b.startswith('x'): return c * 0.5 > 1.5",
                "List<Tuple<Str,Int>>",
            ),
            (
                "def f(a):\n  return a['b'] > 0.5 and a.get('c', '')",
                "Dict<b:Float,c:Str>",
            ),
            (
                "def f(a, i):\n  return len(a[0]) + a[i][i]",
                "List<List<Int>> Int",
            ),
            (
                "def f(a, b):\n  w, x, y, z = *a, *b\n  return w - y",
                "Tuple<Int,Int> Tuple<Int,Int>",
            ),
            ("def f(a, b):\n  return float(a) / float(b)", "Int Int"),
            ("def f(a):\n  kind = type(a)\n  return kind == str", "Str"),
            ("T = {'x': 1}\ndef f(a):\n  return T[a]", "Str"),
            (
                "def g(b):\n  return b.split(',')\ndef f(a):\n  return g(a)",
                "Str",
            ),
            (
                "class P:\n  def __init__(self, x):\n    self.x = x\ndef f(a):\n  return a.x",
                "Object<P>",
            ),
        ] {
            assert_eq!(kinds(source), expected, "{source}");
        }
    }

    #[test]
    fn a_separator_may_be_given_by_name() {
        let source = "def f(a):\n  return a.split(sep='.')[1] == 'txt'";
        let shapes = infer(&function(source), &NoSources, &[]);
        let text = &shapes[shapes.target().signature.parameters[0].shape];
        assert_eq!(text.pieces.as_ref().unwrap().0, ".");
    }

    #[test]
    fn annotations_defaults_and_docstrings_decide_the_kind() {
        assert_eq!(
            kinds("def f(a: 'list[float] | None', b=False):\n  return 1"),
            "List<Float> Bool"
        );
        assert_eq!(
            kinds("def f(a):\n  '''\n  a (list of str): names\n  '''\n  return 1"),
            "List<Str>"
        );
    }
}
