//! Makes a candidate of a variant: drops the steps that no longer matter, and asserts what has changed.

use std::collections::{HashMap, VecDeque};

use anyhow::Result;

use crate::extend::draft::{Body, Draft};
use crate::extend::evaluator::Evaluator;
use crate::extend::executor::{Care, Job};
use crate::extend::quality;
use crate::extend::tuning::TUNING;
use crate::extend::write::{self, Claims};
use crate::greedy::Checked;
use crate::project::AsyncStyle;
use crate::propose::amplify::{self, Knowledge, Obstacle, Variant};
use crate::python::syntax;
use crate::sandbox::cases::CaseRun;
use crate::sandbox::protocol::{Observation, Role};

pub struct Finisher<'a> {
    known: &'a Knowledge<'a>,
    async_style: AsyncStyle,
    /// What each unchanged original shows, by its key.
    originals: HashMap<String, Option<Observation>>,
}

impl<'a> Finisher<'a> {
    pub fn new(known: &'a Knowledge<'a>, async_style: AsyncStyle) -> Self {
        Self {
            known,
            async_style,
            originals: HashMap::new(),
        }
    }

    /// `equals` all take `path`, and each comes with the seed that it stems from.
    pub fn admit_one_of(
        &mut self,
        evaluator: &mut Evaluator<'_>,
        equals: &[(&Variant, &Variant)],
        path: &Checked,
    ) -> Result<Option<Variant>> {
        let mut empty = None;
        let mut waiting =
            VecDeque::from_iter(equals.iter().map(|(own, seed)| ((*own).clone(), *seed)));
        while let Some((variant, seed)) = waiting.pop_front() {
            let Some((variant, claims)) = self.claims(evaluator, &variant, seed, path)? else {
                continue;
            };
            // An empty result is what a broken query gives too, so any other is better.
            if claims.is_empty_result() {
                let filled = amplify::repairs(&variant, &Obstacle::EmptyResult, self.known);
                let filled = filled.into_iter().take(1).filter(|_| empty.is_none());
                filled.for_each(|own| waiting.push_front((own, seed)));
                empty.get_or_insert((variant, claims));
            } else if admit(evaluator, &variant, &claims, self.async_style)? {
                return Ok(Some(variant));
            }
        }
        let Some((variant, claims)) = empty else {
            return Ok(None);
        };
        Ok(admit(evaluator, &variant, &claims, self.async_style)?.then_some(variant))
    }

    fn claims(
        &mut self,
        evaluator: &mut Evaluator<'_>,
        variant: &Variant,
        seed: &Variant,
        path: &Checked,
    ) -> Result<Option<(Variant, Claims)>> {
        let mut variant = amplify::shorter(variant, &[]);
        for key in amplify::made_up_keys(&variant, self.known) {
            let Some(plainer) = amplify::without_key(&variant, &key, self.known) else {
                continue;
            };
            let run = evaluator
                .executor
                .run_one(Draft::Variant(&plainer, false), &Job::isolated())?;
            if run.trial.outcome.is_testable() && evaluator.subject.checked(&run.trial) == *path {
                let words = syntax::snake_case(&key);
                variant.changes.retain(|change| !change.ends_with(&words));
                (variant.steps, variant.act) = (plainer.steps, plainer.act);
            }
        }
        variant
            .views
            .extend(amplify::headers_set_by(self.known.target));
        let mut seen = observe(evaluator, &variant, Role::Twin)?;
        let is_timely = seen
            .as_ref()
            .is_none_or(|seen| seen.unstable.iter().any(|subject| subject == "result"));
        if is_timely
            && let Some(frozen) = amplify::repairs(&variant, &Obstacle::Clock, self.known).pop()
        {
            (seen, variant) = (observe(evaluator, &frozen, Role::Twin)?, frozen);
        }
        let Some(seen) = seen else {
            return Ok(None);
        };
        let has_original = variant.cost != seed.cost;
        if has_original && seen.raises.is_none() && !self.originals.contains_key(&seed.key()) {
            self.originals
                .insert(seed.key(), observe(evaluator, seed, Role::Main)?);
        }
        let original = self
            .originals
            .get(&seed.key())
            .filter(|_| has_original)
            .and_then(Option::as_ref);
        let Some(claims) = Claims::of(&variant, seen, original, evaluator.subject, path) else {
            return Ok(None);
        };
        Ok(Some((variant, claims)))
    }
}

/// The twin moves the clock between its runs, so what follows the date shows as unstable.
fn observe(
    evaluator: &mut Evaluator<'_>,
    variant: &Variant,
    role: Role,
) -> Result<Option<Observation>> {
    let job = Job {
        repeats: if role == Role::Twin { 2 } else { 1 },
        ..Job::repeated(role)
    };
    let run = evaluator
        .executor
        .run_one(Draft::Variant(variant, true), &job)?;
    tracing::trace!(
        "Observed {:?} {:?} {:?}",
        run.refusal,
        run.failure,
        run.trial.observation
    );
    Ok(quality::of_run(&run).ok().and(run.trial.observation))
}

fn admit(
    evaluator: &mut Evaluator<'_>,
    variant: &Variant,
    claims: &Claims,
    async_style: AsyncStyle,
) -> Result<bool> {
    let body =
        |variant: &Variant| write::amplified(variant, claims, async_style).map(Body::Written);
    let Some(whole) = body(variant) else {
        return Ok(false);
    };
    let mut run = evaluator
        .executor
        .run_one(Draft::Finished(&whole), &Job::isolated())?;
    let mut best = whole;
    let path = evaluator.subject.checked(&run.trial);
    if run.trial.outcome.is_testable() && !claims.is_empty_result() {
        // Each step and fixture goes if the test passes without it and adds as much.
        let (steps, fixtures) = (variant.optional_steps(), variant.unnamed_fixtures());
        let without = |parts: &[usize]| {
            let dropped = Vec::from_iter(parts.iter().filter_map(|part| steps.get(*part).copied()));
            let unasked = parts
                .iter()
                .filter_map(|part| fixtures.get(part.checked_sub(steps.len())?));
            let shorter = amplify::shorter(variant, &dropped);
            body(&unasked.fold(shorter, |own, name| own.without_fixture(name)))
        };
        let singles = Vec::from_iter(
            (0..steps.len() + fixtures.len()).filter_map(|part| Some((part, without(&[part])?))),
        );
        let drafts = Vec::from_iter(singles.iter().map(|(_, body)| Draft::Finished(body)));
        let job = Job::batch(
            Care::Patient,
            evaluator.budget.part(TUNING.shares.shortening),
        );
        let runs = evaluator.executor.run(&drafts, &job)?;
        let is_same = |run: &CaseRun| {
            let own = evaluator.subject.checked(&run.trial);
            let covered = evaluator.subject.start().with([&own]);
            // A test of an error is about that alone, whatever else its set-up happens to cover.
            let adds_enough = match claims.is_error() {
                true => covered != evaluator.subject.start(),
                false => path.is_within(&covered),
            };
            run.trial.outcome.is_testable() && own.is_within(&path) && adds_enough
        };
        let needless = singles.iter().zip(&runs).filter(|(_, run)| is_same(run));
        let needless = Vec::from_iter(needless.map(|((part, _), _)| *part));
        if let Some(shorter) = without(&needless).filter(|_| !needless.is_empty()) {
            let again = evaluator
                .executor
                .run_one(Draft::Finished(&shorter), &Job::isolated())?;
            if is_same(&again) {
                (best, run) = (shorter, again);
            }
        }
    }
    let Body::Written(case) = best else {
        return Ok(false);
    };
    tracing::trace!("Finished\n{}\n{:?}", case.source, quality::of_run(&run));
    Ok(evaluator.admit_written(case, run).is_ok())
}
