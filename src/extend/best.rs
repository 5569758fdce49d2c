//! The strategy `best`: the greedy loop over an archive that several proposers fill.

use anyhow::Result;

use super::evaluator::Evaluator;
use super::executor::Executor;
use super::findings;
use super::growth::{Growth, GrowthContext};
use super::prepared_target::PreparedTarget;
use super::proposers::{
    Amplifier, Climber, Explorer, ModelProposer, OfferedProposer, ProjectProposer, Proposer,
    Proposers, Simplifier, WrittenVariations,
};
use super::rejection::Rejection;
use super::tuning::TUNING;
use crate::greedy::{Candidate, Checked, Pool, Suite, Utility};
use crate::propose::Search;
use crate::propose::prompt::Prompt;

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
        model,
        examples,
        nearest,
        floor,
        offered,
        only_offered,
        mut start,
        budget,
    } = context;
    if floor.has_evidence() && offered.is_empty() {
        start.mutants.union_with(&subject.mutants_beside_change());
    }
    let for_loop = match subject.earlier_focus() {
        Some(_) if !only_offered => budget.part(TUNING.shares.before_findings),
        _ => budget,
    };
    let search = Search::new(
        subject.function(),
        project,
        &examples.scenarios,
        &examples.fixtures,
        options.seed,
    );
    let evaluator = &mut Evaluator::new(
        executor,
        subject,
        search,
        floor,
        &start,
        for_loop.part(TUNING.shares.before_simplifying),
    );
    let mut growth = Growth::default();

    let mut proposers: Proposers<'_> = vec![Box::new(OfferedProposer(offered))];
    if !only_offered {
        proposers.push(Box::new(Amplifier {
            nearest,
            steps: options.steps,
            finished: &mut growth.variants,
        }));
        let search: Proposers<'_> = vec![
            Box::new(ProjectProposer {
                examples: Some(&examples),
                findings: &mut growth.findings,
            }),
            Box::new(Explorer::default()),
            Box::new(WrittenVariations::default()),
        ];
        let prompt = Prompt {
            function: subject.function(),
            example: examples.nearest_test.as_deref(),
            sources: Some(project),
        };
        proposers.push(match model.is_present() {
            true => Box::new(ModelProposer::new(
                model,
                project,
                prompt,
                &mut growth.counts,
                search,
                options.steps,
            )),
            false => Box::new(search),
        });
        proposers.push(Box::new(Climber::new(for_loop, options.steps)));
    }
    let mut suite = Suite::new(start);
    decide_steps(
        &mut suite,
        &mut ArchivePool {
            evaluator,
            proposers,
        },
        options.steps,
    )?;
    evaluator.budget = for_loop;
    suite.revise(&mut ArchivePool {
        evaluator,
        proposers: vec![Box::new(Simplifier)],
    })?;
    tracing::debug!("Simplified to {}", evaluator.progress(&suite.state()));

    suite.settle(Utility::All);
    growth.tests = suite
        .choices
        .iter()
        .filter_map(|choice| evaluator.test(choice))
        .collect();
    growth.obstacle = evaluator.archive.obstacle();
    growth.unfit = evaluator.archive.only_unfit(&suite.state());
    growth.passed_over = passed_over(evaluator, &suite.state());
    if !only_offered {
        evaluator.budget = budget;
        growth
            .findings
            .extend(findings::behaviour_changes(evaluator)?);
        growth.findings.extend(findings::crashes(evaluator)?);
    }
    Ok(growth)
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
