//! The search proposer: fresh candidates, and variations on those that did well.

use std::collections::HashSet;
use std::rc::Rc;

use super::generate::{Generator, is_sensible, library_imports};
use super::naturalness::{Likeness, Naturalness, fits};
use super::receivers::{self, Receiver};
use super::shapes::{self, Kind, ShapeId, Shapes};
use super::{Fixture, IMPLAUSIBLE_COST, Rng, Scenario, Step, entry, vary};
use crate::python::{Binding, Function, Import, Imports, Sources, Value};
use crate::sandbox::protocol::Comparison;

const MAX_STEPS: usize = 6;
const MAX_RECEIVERS: usize = 300;
/// With this many of the project's own, search builds none: it could break a rule that they keep.
const ENOUGH_RECEIVERS: usize = 3;

pub struct Search {
    function: Function,
    shapes: Shapes,
    naturalness: Naturalness,
    known: Rc<Imports>,
    /// Objects of the project's own on which the target has proved callable.
    receivers: Vec<Receiver>,
    learnt: usize,
    #[deprecated = "use `Search::rng`"]
    pub dice: Rng,
}

/// Another kind for a group of inputs whose kind is only inferred.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Guess {
    group: ShapeId,
    kind: Kind,
}

/// The kinds that a [`Guess`] replaced.
pub struct Undo(Vec<(ShapeId, Vec<Kind>)>);

// The released field `dice` is where the generator is kept.
#[allow(deprecated)]
impl Search {
    /// `examples` are the project's own calls.
    pub fn new(
        function: &Function,
        sources: &dyn Sources,
        examples: &[Scenario],
        fixtures: &[Fixture],
        seed: u64,
    ) -> Self {
        let mut shapes = shapes::infer(function, sources, examples);
        shapes.offer(fixtures);
        let mut known: Imports = library_imports().into_iter().map(Import::entry).collect();
        known.extend(shapes.imports.clone());
        let names = shapes
            .entry_points
            .iter()
            .map(|entry_point| entry_point.function.outermost_name());
        known.extend(names.map(|name| Import::from(&function.module.name, name).entry()));
        Self {
            function: function.clone(),
            naturalness: Naturalness::new(&shapes),
            shapes,
            known: Rc::new(known),
            receivers: Vec::new(),
            learnt: 0,
            dice: Rng::new(seed),
        }
    }

    pub fn rng(&mut self) -> &mut Rng {
        &mut self.dice
    }

    fn with_generator(
        &mut self,
        scenario: &Scenario,
        change: impl FnOnce(&mut Generator<'_>, &mut Scenario),
    ) -> Scenario {
        let mut scenario = scenario.clone();
        change(
            &mut Generator::new(&self.shapes, &mut self.dice),
            &mut scenario,
        );
        vary::conform(&mut scenario, &self.shapes);
        // A new value may use a name that the author of the example had no need to import.
        if scenario
            .free_names()
            .iter()
            .any(|name| !scenario.known.contains_key(*name) && self.known.contains_key(*name))
        {
            scenario.known = Rc::new(
                self.known
                    .iter()
                    .chain(&*scenario.known)
                    .map(|(name, import)| (name.clone(), import.clone()))
                    .collect(),
            );
        }
        scenario
    }

    pub fn fresh(&mut self) -> Scenario {
        if let Some(receiver) = self.dice.pick(&self.receivers).cloned()
            && (self.receivers.len() >= ENOUGH_RECEIVERS || self.dice.chance(0.5))
        {
            return self.call_on(&receiver);
        }
        let entry_point = match &self.shapes.entry_points[..] {
            [only] => only,
            entry_points => &entry_points[self.dice.below(entry_points.len())],
        };
        let mut scenario = entry::scenario(
            entry_point,
            &self.known,
            &mut Generator::new(&self.shapes, &mut self.dice),
        );
        vary::conform(&mut scenario, &self.shapes);
        scenario
    }

    /// Objects that the target may be callable on, the simplest first.
    pub fn possible_receivers<'a>(
        &self,
        examples: impl Iterator<Item = &'a Scenario>,
        fixtures: &[Fixture],
    ) -> Vec<Receiver> {
        let is_built_by_it =
            ["__init__", "__new__", "__post_init__"].contains(&self.function.name());
        let takes_instance =
            !is_built_by_it && !matches!(self.function.binding(), Binding::Class | Binding::Static);
        let Some(class) = self.function.classes.last().filter(|_| takes_instance) else {
            return Vec::new();
        };
        let mut found = Vec::from_iter(fixtures.iter().map(receivers::from_fixture));
        found.extend(examples.flat_map(|example| receivers::in_example(example, class)));
        let mut seen = HashSet::new();
        found.retain(|receiver| {
            receiver.setup.len() <= MAX_STEPS && seen.insert(receiver.to_string())
        });
        found.sort_by_key(|receiver| receiver.setup.len());
        found.truncate(MAX_RECEIVERS);
        found
    }

    pub fn adopt(&mut self, receiver: Receiver) {
        self.receivers.push(receiver);
    }

    /// A fresh call of the target on an object of the project's.
    pub fn call_on(&mut self, receiver: &Receiver) -> Scenario {
        // An object that one expression builds can stand for the other side of an operator.
        let peer = self
            .dice
            .pick(&self.receivers)
            .and_then(|other| match &other.setup[..] {
                [Step::Assign(_, value)]
                    if value
                        .names()
                        .iter()
                        .all(|name| receiver.known.contains_key(*name)) =>
                {
                    Some(value.clone())
                }
                _ => None,
            });
        self.with_generator(receiver, |generator, scenario| {
            let receiver = scenario.call.clone();
            let peer = peer.or_else(|| Some(receiver.clone()));
            scenario.call =
                entry::on_instance(generator.shapes.target(), receiver, peer, generator);
        })
    }

    /// `comparisons` are those seen when `parent` ran.
    pub fn offspring(
        &mut self,
        parent: &Scenario,
        comparisons: &[Comparison],
        donor: &Scenario,
    ) -> Scenario {
        let receiver =
            self.shapes
                .entry_points
                .iter()
                .enumerate()
                .find_map(|(index, entry_point)| {
                    let usual = entry::receiver_name(&self.shapes, entry_point, &self.known)?;
                    let called = match &parent.call {
                        Value::Call(callee, _)
                            if let Value::Attribute(receiver, method) = &**callee =>
                        {
                            (method == entry_point.function.name()
                                && entry_point.function.binding() == Binding::Instance)
                                .then(|| (**receiver).clone())
                        }
                        _ => None,
                    };
                    let usual = parent
                        .variables()
                        .contains(usual.as_str())
                        .then_some(Value::Name(usual));
                    Some((
                        index,
                        usual
                            .or(called)
                            .filter(|receiver| !matches!(receiver, Value::Call(..)))?,
                    ))
                });
        self.with_generator(parent, |generator, scenario| {
            for _ in 0..generator.rng.weighted(&[(6, 1), (3, 2), (2, 3), (1, 5)]) {
                let can_add = receiver.is_some() && scenario.setup.len() < MAX_STEPS;
                let can_drop = scenario
                    .setup
                    .iter()
                    .any(|step| matches!(step, Step::Do(_)));
                match generator.rng.weighted(&[
                    (20, 0),
                    (5, 1),
                    (3, 2),
                    (2, 3),
                    (3 * u32::from(can_add), 4),
                    (u32::from(can_drop), 5),
                ]) {
                    1 if !comparisons.is_empty() => {
                        let comparison = &comparisons[generator.rng.below(comparisons.len())];
                        generator.steer(scenario, comparison);
                    }
                    2 => generator.cross(scenario, donor),
                    3 => generator.simplify(scenario),
                    4 => scenario.setup.extend(receiver.as_ref().and_then(
                        |(entry_point, receiver)| {
                            entry::change(
                                &generator.shapes.entry_points[*entry_point],
                                receiver,
                                generator,
                            )
                        },
                    )),
                    5 => generator.prune(scenario),
                    _ => generator.vary(scenario),
                }
            }
        })
    }

    /// With `keep_values`, only whole steps are dropped.
    pub fn simpler(&mut self, scenario: &Scenario, keep_values: bool) -> Scenario {
        self.with_generator(scenario, |generator, scenario| {
            for _ in 0..generator.rng.weighted(&[(5, 1), (3, 2), (2, 4)]) {
                if keep_values || generator.rng.chance(0.2) {
                    generator.prune(scenario);
                }
                if !keep_values {
                    generator.simplify(scenario);
                }
            }
            if !keep_values && generator.rng.chance(0.15) {
                generator.respell(scenario);
            }
        })
    }

    /// With a new value wherever the scenario has one of another kind than is now assumed.
    pub fn refitted(&mut self, scenario: &Scenario) -> Scenario {
        self.with_generator(scenario, |generator, scenario| {
            let shapes = generator.shapes;
            vary::visit_sites(scenario, shapes, &mut |value, id| {
                if let (Some(kind), Some(id)) = (Kind::of(value), id)
                    && !shapes[id].kinds.contains(&kind)
                {
                    *value = generator.value(id);
                }
            });
        })
    }

    pub fn cost(&self, scenario: &Scenario) -> u32 {
        self.naturalness.cost(scenario, &self.shapes)
            + IMPLAUSIBLE_COST * u32::from(self.uses_private_api(scenario))
    }

    /// Whether it sets its receiver's state from outside, or calls a private target that has public
    /// callers. Such a test breaks when the code is only rearranged.
    pub fn uses_private_api(&self, scenario: &Scenario) -> bool {
        scenario.sets_attributes() || self.calls_private_target(scenario)
    }

    pub(crate) fn calls_private_target(&self, scenario: &Scenario) -> bool {
        self.shapes.entry_points.len() > 1 && scenario.call.called() == Some(self.function.name())
    }

    pub(crate) fn likeness(&self, scenario: &Scenario) -> Likeness {
        self.naturalness.likeness(scenario, &self.shapes)
    }

    #[deprecated = "use `uses_private_api`"]
    pub fn pries(&self, scenario: &Scenario) -> bool {
        self.uses_private_api(scenario)
    }

    /// Whether it has `None` where one of the project's objects is owed, and nothing checks for that.
    pub fn lacks_an_object(&self, scenario: &Scenario) -> bool {
        !self.shapes.classes.is_empty()
            && vary::sites(scenario, &self.shapes)
                .iter()
                .any(|(value, id)| {
                    let shape = id
                        .filter(|_| *value == Value::None)
                        .map(|id| &self.shapes[id]);
                    shape.is_some_and(|shape| {
                        shape.is_declared && !shape.is_nullable && !shape.classes.is_empty()
                    })
                })
    }

    /// Adds the values of a scenario to those that search draws on.
    pub fn learn(&mut self, scenario: &Scenario) {
        self.shapes.learn(scenario, false);
        self.naturalness = Naturalness::new(&self.shapes);
        self.learnt += 1;
    }

    /// How many scenarios it has learnt from.
    pub(crate) fn learnt(&self) -> usize {
        self.learnt
    }

    /// The guesses worth trying, the likeliest first.
    pub fn guesses(&self) -> Vec<Guess> {
        let mut guesses = Vec::new();
        for rank in 0..3 {
            for shape in self.shapes.inputs().into_iter().map(|id| &self.shapes[id]) {
                let kind = shape
                    .alternatives
                    .get(rank)
                    .filter(|_| !shape.is_type_checked);
                kind.into_iter().for_each(|&kind| {
                    shapes::push_new(
                        &mut guesses,
                        Guess {
                            group: shape.group,
                            kind,
                        },
                    )
                });
            }
        }
        guesses
    }

    pub fn assume(&mut self, guess: Guess) -> Undo {
        let is_affected = |id: &ShapeId| {
            self.shapes[*id].group == guess.group
                && self.shapes[*id].alternatives.contains(&guess.kind)
        };
        let affected: Vec<ShapeId> = self
            .shapes
            .inputs()
            .into_iter()
            .filter(is_affected)
            .collect();
        Undo(
            affected
                .into_iter()
                .map(|id| {
                    (
                        id,
                        std::mem::replace(&mut self.shapes[id].kinds, vec![guess.kind]),
                    )
                })
                .collect(),
        )
    }

    pub fn retract(&mut self, undo: Undo) {
        undo.0
            .into_iter()
            .for_each(|(id, kinds)| self.shapes[id].kinds = kinds);
    }

    /// Whether a value goes against its annotation.
    pub fn breaks_annotations(&self, scenario: &Scenario) -> bool {
        let sites = vary::sites(scenario, &self.shapes);
        sites.iter().any(|(value, id)| {
            id.is_some_and(|id| {
                self.shapes[id].is_declared
                    && !self.shapes[id].is_type_checked
                    && !fits(value, &self.shapes[id])
            })
        })
    }

    /// Whether annotations or the project's own calls vouch for every value, so that a crash is the
    /// code's fault and not a wrong guess of ours.
    pub fn is_vouched_for(&self, scenario: &Scenario) -> bool {
        !self.uses_private_api(scenario)
            && vary::sites(scenario, &self.shapes)
                .iter()
                .all(|(value, id)| match id.map(|id| &self.shapes[id]) {
                    // An annotation seldom says which keys or how many items the function is owed.
                    Some(shape) if matches!(value, Value::Dict(_)) && !shape.fields.is_empty() => {
                        false
                    }
                    Some(shape)
                        if value.items().is_some_and(|items| {
                            items.len() < shape.min_length.max(shape.exact_length.unwrap_or(0))
                                && !items.is_empty()
                        }) =>
                    {
                        false
                    }
                    Some(shape) => {
                        let is_like_an_example = value.is_scalar()
                            && shape
                                .examples
                                .iter()
                                .any(|example| Kind::of(example) == Kind::of(value));
                        (shape.is_declared || is_like_an_example)
                            && fits(value, shape)
                            && is_sensible(shape, value)
                    }
                    None => matches!(value, Value::Call(..)),
                })
    }

    /// The name of the parameter that takes an argument of `call`.
    pub fn parameter_name(
        &self,
        callee: &Value,
        position: usize,
        keyword: Option<&str>,
    ) -> Option<&str> {
        Some(
            &self
                .shapes
                .signature(callee.last_name()?)?
                .parameter(position, keyword)?
                .name,
        )
    }

    /// Calls that report on the target's receiver without changing it.
    pub fn getters(&self) -> impl Iterator<Item = &String> {
        let getters = self
            .shapes
            .target()
            .owner
            .into_iter()
            .flat_map(|class| &self.shapes.classes[class].getters);
        getters.filter(|name| *name != self.function.name()).take(3)
    }
}
