//! Steps towards a plainer input. The caller keeps those that lose no gain.

use std::collections::HashMap;

use super::generate::{Generator, as_number, is_sensible};
use super::shapes::{Kind, Passing, Shape};
use super::vary::{replace_site, sites, visit_sites};
use super::{Scenario, Step, vocabulary};
use crate::python::Value;

impl Generator<'_> {
    /// Drops a step or the last of a chain of calls, which leaves the author's values as they were.
    pub fn prune(&mut self, scenario: &mut Scenario) {
        if let Value::Call(callee, _) = &scenario.call
            && let Value::Attribute(earlier, _) = &**callee
            && matches!(**earlier, Value::Call(..))
            && self.rng.chance(0.3)
        {
            scenario.call = (**earlier).clone();
            return;
        }
        let droppable: Vec<usize> = (0..scenario.setup.len())
            .filter(|index| !matches!(scenario.setup[*index], Step::Assign(..)))
            .collect();
        if let Some(&index) = self.rng.pick(&droppable) {
            scenario.setup.remove(index);
            scenario.slice();
        }
    }

    /// Spells strings with the first letters of the alphabet. Letters that were equal stay so, and those that the code mentions stay.
    pub fn respell(&mut self, scenario: &mut Scenario) {
        let mentioned = Vec::from_iter(self.shapes.ambient.iter().filter_map(Value::as_str));
        let is_free = |letter: &char| {
            letter.is_ascii_lowercase() && !mentioned.contains(&&*letter.to_string())
        };
        let mut unused = ('a'..='z').filter(is_free);
        let mut spelling = HashMap::new();
        visit_sites(scenario, self.shapes, &mut |value, id| {
            if let Value::Str(text) = value
                && id.is_none_or(|id| self.shapes[id].choices.is_empty())
                && !mentioned.contains(&&**text)
            {
                let respelt = |letter| match is_free(&letter) {
                    true => *spelling
                        .entry(letter)
                        .or_insert_with(|| unused.next().unwrap_or(letter)),
                    false => letter,
                };
                *text = text.chars().map(respelt).collect();
            }
        });
    }

    pub fn simplify(&mut self, scenario: &mut Scenario) {
        let all = sites(scenario, self.shapes);
        let weights: Vec<(u32, usize)> = all
            .iter()
            .map(|(value, _)| {
                2 + 2 * value
                    .children()
                    .len()
                    .max(value.as_str().map_or(0, |text| text.len() / 2))
                    as u32
            })
            .zip(0..)
            .collect();
        if weights.is_empty() {
            return;
        }
        let site = self.rng.weighted(&weights);
        let (mut value, id) = all[site].clone();
        let unknown = Shape::default();
        let shape = id.map_or(&unknown, |id| &self.shapes[id]);
        match &mut value {
            _ if !shape.choices.is_empty() => {}
            Value::Int(_) | Value::Float(_) => value = self.rounder(&value, shape),
            Value::Str(text) => *text = self.plainer(text, shape),
            Value::List(items) | Value::Tuple(items) | Value::Set(items)
                if shape.exact_length.is_none() && items.len() > shape.min_length =>
            {
                let start = self.rng.below(items.len());
                let count = self.rng.one_of([1, 1, 2, items.len() / 2]);
                items.drain(start..(start + count).min(items.len()));
            }
            Value::Dict(pairs) if !pairs.is_empty() => {
                drop(pairs.remove(self.rng.below(pairs.len())))
            }
            Value::Call(callee, arguments) => {
                let signature = callee
                    .last_name()
                    .and_then(|name| self.shapes.signature(name));
                let position = self.rng.below(arguments.len());
                let keyword = arguments
                    .get(position)
                    .and_then(|argument| argument.keyword.as_deref());
                let parameter =
                    signature.and_then(|signature| signature.parameter(position, keyword));
                if position < arguments.len()
                    && parameter.is_some_and(|parameter| {
                        parameter.is_optional
                            && (keyword.is_some() || parameter.passing == Passing::Rest)
                    })
                {
                    arguments.remove(position);
                }
            }
            _ => {}
        }
        // Equal values often have to stay equal, as a key that is stored and then looked up.
        if all[site].0.is_scalar() && self.rng.chance(0.5) {
            visit_sites(scenario, self.shapes, &mut |other, _| {
                if *other == all[site].0 {
                    *other = value.clone()
                }
            });
        } else {
            replace_site(scenario, self.shapes, site, value);
        }
    }

    fn rounder(&mut self, value: &Value, shape: &Shape) -> Value {
        let number = value.as_number().unwrap_or_default();
        let magnitude = 10f64.powf(number.abs().max(1.0).log10().floor());
        let known: Vec<f64> = shape
            .examples
            .iter()
            .chain(&shape.constants)
            .filter_map(Value::as_number)
            .collect();
        let rounder = match self.rng.below(6) {
            0 => (number / magnitude).round() * magnitude,
            1 => (number / 5.0).round() * 5.0,
            2 => (number / 2.0).round(),
            3 => number.abs().round(),
            4 => *self.rng.pick(&known).unwrap_or(&10.0),
            _ => self.rng.within(1..=9) as f64,
        };
        let kind = Kind::of(value).unwrap_or(Kind::Int);
        Some(as_number(rounder, kind, shape))
            .filter(|rounder| is_sensible(shape, rounder))
            .unwrap_or_else(|| value.clone())
    }

    fn plainer(&mut self, text: &str, shape: &Shape) -> String {
        let mut letters: Vec<char> = text.chars().collect();
        let start = self.rng.below(letters.len());
        match self.rng.below(4) {
            0 => {
                let examples = shape
                    .examples
                    .iter()
                    .chain(&shape.constants)
                    .filter_map(Value::as_str);
                let plain = vocabulary::texts_for(&shape.name)
                    .unwrap_or(vocabulary::WORDS)
                    .iter()
                    .chain(vocabulary::LETTER_RUNS);
                self.rng
                    .pick(&Vec::from_iter(examples.chain(plain.copied())))
                    .copied()
                    .unwrap_or(text)
                    .to_owned()
            }
            // A whole word, with the separator before it.
            1 => {
                let is_boundary = |index: &usize| !letters[*index].is_alphanumeric();
                let (from, to) = (
                    (0..start).rev().find(is_boundary),
                    (start..letters.len()).find(is_boundary),
                );
                letters.drain(
                    from.unwrap_or(0)
                        ..to.map_or(letters.len(), |to| to + usize::from(from.is_none())),
                );
                letters.into_iter().collect()
            }
            _ => {
                letters.drain(start..(start + self.rng.one_of([1, 1, 2, 4])).min(letters.len()));
                letters.into_iter().collect()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::propose::rng::Rng;
    use crate::propose::shapes::infer;
    use crate::python::testing::{NoSources, function};

    #[test]
    fn a_value_that_its_type_lists_keeps_its_spelling() {
        let source = "type Side = Literal['left', 'right']\ndef turn(side: Side, sign: str): return side + sign";
        let shapes = infer(&function(source), &NoSources, &[]);
        let mut scenario = Scenario {
            setup: Vec::new(),
            call: Value::parse("turn('left', 'stop')").unwrap(),
            known: Default::default(),
        };
        Generator::new(&shapes, &mut Rng::new(0)).respell(&mut scenario);
        assert_eq!(scenario.call, Value::parse("turn('left', 'abcd')").unwrap());
    }
}
