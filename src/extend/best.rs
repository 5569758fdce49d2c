//! The strategy `best`: the greedy loop over an archive that several proposers fill.

use anyhow::Result;

use super::budget::Budget;
use super::draft::Body;
use super::evaluator::Evaluator;
use super::executor::Executor;
use super::findings;
use super::floor::Floor;
use super::growth::{Growth, GrowthContext};
use super::prepared_target::PreparedTarget;
use super::proposers::{
    Amplifier, Climber, EarlierTests, Explorer, ModelCalls, ModelTests, OfferedProposer,
    ProjectProposer, Proposer, Proposers, Simplifier, WrittenVariations,
};
use super::rejection::Rejection;
use super::tuning::TUNING;
use crate::greedy::{Candidate, Checked, Pool, Suite, Utility};
use crate::python::Function;
use crate::report::Origin;

struct ArchivePool<'a, 'run> {
    evaluator: &'a mut Evaluator<'run>,
    proposers: Proposers<'a>,
}

impl Pool for ArchivePool<'_, '_> {
    const UTILITY: Utility = Utility::All;
    const IS_EXHAUSTIVE: bool = true;

    fn propose(&mut self, state: &Checked) -> Result<Vec<Candidate>> {
        self.proposers.propose(self.evaluator, state)?;
        let archive = &self.evaluator.archive;
        let leaders = archive.leaders(state, TUNING.climb.proposals);
        Ok(leaders
            .into_iter()
            .map(|id| archive.candidate(id))
            .collect())
    }

    fn confirm(&mut self, id: usize) -> Result<Option<Checked>> {
        self.evaluator.confirm(id)
    }
}

pub fn grow(
    executor: &mut dyn Executor,
    subject: &PreparedTarget,
    context: GrowthContext<'_, '_>,
) -> Result<Growth> {
    let GrowthContext {
        project,
        options,
        model: _,
        examples,
        nearest,
        floor,
        offered,
        only_offered,
        contribution,
        searched,
        mut start,
        budget,
    } = context;
    if offered.is_empty() {
        start = without_needless_mutants(start, subject, &floor);
    }
    // Where the project shows how to test it, a capable model follows that better than search does.
    let is_model_first = contribution.is_preferred
        && !contribution.tests.is_empty()
        && offered.is_empty()
        && searched.is_none();
    let for_loop = match subject.earlier_focus() {
        Some(_) if !only_offered => budget.part(TUNING.shares.before_findings),
        _ => budget,
    };
    let search_for = |function: &Function| examples.search(function, project, options.seed);
    let evaluator = &mut Evaluator::new(
        executor,
        subject,
        search_for(subject.function()),
        floor,
        &start,
        for_loop.part(TUNING.shares.before_simplifying),
    );
    let mut growth = Growth {
        counts: contribution.counts,
        ..Growth::default()
    };
    let searched = searched.unwrap_or_default();

    let mut written = ModelTests {
        tests: contribution.tests,
        are_preferred: contribution.is_preferred,
    };
    written.propose(evaluator, &start)?;
    let mut suite = Suite::new(start.clone());
    if is_model_first {
        let proposers = Vec::new();
        suite.grow(
            &mut ArchivePool {
                evaluator,
                proposers,
            },
            options.steps,
        )?;
    }
    let mut proposers: Proposers<'_> = vec![Box::new(OfferedProposer(offered))];
    proposers.push(Box::new(EarlierTests(Vec::from_iter(
        searched.tests.into_iter().zip(searched.costs),
    ))));
    if !only_offered {
        proposers.push(Box::new(Amplifier {
            nearest,
            steps: options.steps,
            finished: &mut growth.variants,
        }));
        proposers.push(Box::new(ProjectProposer {
            examples: Some(&examples),
            findings: &mut growth.findings,
        }));
        proposers.push(Box::new(ModelCalls(contribution.scenarios)));
        proposers.push(Box::new(Explorer::default()));
        proposers.push(Box::new(WrittenVariations::default()));
        proposers.push(Box::new(Climber::new(for_loop, options.steps)));
    }
    let pool = ArchivePool {
        evaluator,
        proposers,
    };
    match is_model_first {
        true => fill_gaps(&mut suite, &start, pool, options.steps, for_loop)?,
        false => decide(&mut suite, pool, options.steps, for_loop)?,
    }

    suite.settle(Utility::All);
    (growth.tests, growth.costs) = (suite.choices.iter())
        .filter_map(|choice| Some((evaluator.test(choice)?, choice.test.cost)))
        .unzip();
    log_passed_over(evaluator, &suite.state());
    growth.obstacle = evaluator.archive.obstacle();
    growth.unfit = evaluator.archive.only_unfit(&suite.state());
    growth.passed_over = passed_over(evaluator, &suite.state());
    if !only_offered {
        evaluator.budget = budget;
        growth
            .findings
            .extend(findings::behaviour_changes(evaluator, search_for)?);
        growth.findings.extend(findings::crashes(evaluator)?);
    }
    if !searched.findings.is_empty() {
        growth.findings = searched.findings;
    }
    growth.variants.extend(searched.variants);
    growth.unfit = growth.unfit.or(searched.unfit);
    Ok(growth)
}

/// Where the project's tests show how it is tested, only the mutants of the change are worth a test.
pub fn without_needless_mutants(
    mut start: Checked,
    subject: &PreparedTarget,
    floor: &Floor,
) -> Checked {
    if floor.has_evidence() {
        start.mutants.union_with(&subject.mutants_beside_change());
    }
    start
}

/// Chooses the tests, and then simplifies them within `budget`.
fn decide(
    suite: &mut Suite,
    mut pool: ArchivePool<'_, '_>,
    steps: u32,
    budget: Budget,
) -> Result<()> {
    decide_steps(suite, &mut pool, steps)?;
    pool.evaluator.budget = budget;
    pool.proposers = vec![Box::new(Simplifier)];
    suite.revise(&mut pool)?;
    tracing::debug!("Simplified to {}", pool.evaluator.progress(&suite.state()));
    Ok(())
}

/// Adds to the model's `suite` a test for each line and branch that it lacks. Such a test takes the
/// step of one that only kills mutants.
fn fill_gaps(
    suite: &mut Suite,
    start: &Checked,
    mut pool: ArchivePool<'_, '_>,
    steps: u32,
    budget: Budget,
) -> Result<()> {
    let mut state = Checked {
        mutants: pool.evaluator.subject.everything().mutants,
        ..start.clone()
    };
    let mut covering = 0;
    for choice in &suite.choices {
        covering += usize::from(!choice.test.checked.is_within(&state));
        state.add(&choice.test.checked);
    }
    // Even with no step left, search runs for the sake of its findings.
    pool.propose(&state)?;
    let mut rest = Suite::new(state);
    decide(&mut rest, pool, steps - covering as u32, budget)?;
    rest.settle(Utility::All);
    suite.choices.splice(covering..covering, rest.choices);
    suite.choices.truncate(steps as usize);
    Ok(())
}

fn log_passed_over(evaluator: &Evaluator<'_>, state: &Checked) {
    for (_, entry) in evaluator.archive.all() {
        if let Some(case) = entry.body.as_ref().and_then(Body::written)
            && entry.origin == Origin::Model
            && !entry.checked.is_within(state)
        {
            let rejection = entry.verdict.clone().err().unwrap_or(Rejection::NoStepLeft);
            tracing::debug!("The model's {} is left out: it {rejection}", case.name);
        }
    }
}

/// Takes the steps, and then decides each again for as long as that gains something.
fn decide_steps(suite: &mut Suite, pool: &mut ArchivePool<'_, '_>, steps: u32) -> Result<()> {
    suite.grow(pool, steps)?;
    tracing::debug!("Grown to {}", pool.evaluator.progress(&suite.state()));
    let mut stalls = 0;
    for _ in 0..TUNING.revisions.most {
        if pool.evaluator.budget.is_spent() {
            break;
        }
        let has_risen = suite.revise(pool)?;
        suite.grow(pool, steps)?;
        tracing::debug!("Revised to {}", pool.evaluator.progress(&suite.state()));
        stalls = if has_risen { 0 } else { stalls + 1 };
        if stalls == TUNING.revisions.stalls
            || pool
                .evaluator
                .subject
                .everything()
                .is_within(&suite.state())
        {
            break;
        }
    }
    Ok(())
}

/// The offered tests that were left out for another reason than that they add nothing.
fn passed_over(evaluator: &Evaluator<'_>, state: &Checked) -> Vec<(usize, Rejection)> {
    let entries = evaluator.archive.all().filter_map(|(_, entry)| {
        let offer = entry.body.as_ref()?.offer()?;
        let unchosen = (!entry.checked.is_within(state)).then_some(Rejection::NoStepLeft);
        Some((offer, entry.verdict.clone().err().or(unchosen)?))
    });
    entries.collect()
}
