//! Search for any input that reaches each line and branch, before the loop chooses among them.

use anyhow::Result;

use super::Proposer;
use crate::extend::budget::Budget;
use crate::extend::evaluator::{Evaluator, Traced};
use crate::extend::executor::Care;
use crate::extend::frontier::goals;
use crate::extend::tuning::{Explore, TUNING};
use crate::greedy::Checked;
use crate::propose::{Guess, Scenario};
use crate::report::Origin;
use crate::sandbox::cases::CaseRun;
use crate::sandbox::protocol::Outcome;

const EXPLORE: &Explore = &TUNING.explore;

#[derive(Default)]
pub struct Explorer {
    /// How many scenarios search had learnt from when it last explored.
    explored_with: Option<usize>,
}

impl Proposer for Explorer {
    fn propose(&mut self, evaluator: &mut Evaluator<'_>, _: &Checked) -> Result<()> {
        let learnt = evaluator.search.learnt();
        match self.explored_with.replace(learnt) {
            Some(earlier) if earlier == learnt => return Ok(()),
            Some(_) => {}
            None => choose_kinds(evaluator)?,
        }
        explore(evaluator)
    }
}

/// Other targets have more use for the time than one that lacks only mutants.
fn share(evaluator: &Evaluator<'_>, usual: f64) -> Budget {
    let left = evaluator
        .subject
        .everything()
        .gain_over(&evaluator.settled());
    let is_covered = evaluator.floor.has_evidence() && left.lines + left.branches == 0;
    (evaluator.budget).part(if is_covered {
        TUNING.shares.exploring_covered
    } else {
        usual
    })
}

/// Where the kind of an input is only inferred, switches to another if that works clearly better.
fn choose_kinds(evaluator: &mut Evaluator<'_>) -> Result<()> {
    let budget = share(evaluator, TUNING.shares.choosing_kinds);
    let mut best = sample(evaluator, budget)?;
    let count = |batch: &Traced, outcome| {
        batch
            .iter()
            .filter(|(_, run)| run.trial.outcome == outcome)
            .count()
    };
    if count(&best, Outcome::Stopped) > 0 && count(&best, Outcome::Returned) == 0 {
        evaluator.care = Care::Patient;
        evaluator.forget(&best);
        let patient = sample(evaluator, budget)?;
        if count(&patient, Outcome::Returned) == 0 {
            evaluator.care = Care::Quick;
        }
        best.extend(patient);
    }
    for guess in evaluator.search.guesses().into_iter().take(EXPLORE.guesses) {
        if budget.is_spent() || 5 * count(&best, Outcome::Returned) > 4 * best.len() {
            break;
        }
        let undo = evaluator.search.assume(guess);
        let batch = sample(evaluator, budget)?;
        if merit(evaluator, &batch) > 1.2 * merit(evaluator, &best) {
            best = batch;
        } else {
            evaluator.search.retract(undo);
            evaluator.forget(&batch);
        }
    }
    evaluator.keep(best, Origin::Search);
    Ok(())
}

fn sample(evaluator: &mut Evaluator<'_>, budget: Budget) -> Result<Traced> {
    let scenarios = Vec::from_iter((0..EXPLORE.guess_batch).map(|_| evaluator.search.fresh()));
    evaluator.trace(scenarios, evaluator.care, budget)
}

/// How far a batch gets. Getting further before a crash is progress too, when two kinds are wrong.
fn merit(evaluator: &Evaluator<'_>, batch: &Traced) -> f64 {
    let (mut reached, mut covered) = (Checked::default(), Checked::default());
    for (_, run) in batch {
        let checked = evaluator.subject.checked(&run.trial);
        reached.add(&checked);
        if run.trial.outcome.is_testable() {
            covered.add(&checked);
        }
    }
    (goals(&reached) + 2 * goals(&covered)) as f64
}

fn explore(evaluator: &mut Evaluator<'_>) -> Result<()> {
    let budget = share(evaluator, TUNING.shares.exploring);
    let mut guesses = evaluator.search.guesses().into_iter();
    let mut stalls = 0;
    for round in 0..EXPLORE.rounds.most {
        let open = open_lines(evaluator);
        if round > 0 && (open.is_empty() || stalls == EXPLORE.rounds.stalls || budget.is_spent()) {
            break;
        }
        let (size, near) = (
            evaluator.archive.frontier.size(),
            inputs_reaching_open_lines(evaluator, &open),
        );
        let batch = Vec::from_iter((0..EXPLORE.batch).map(|_| next_input(evaluator, &near)));
        evaluator.try_out(batch, budget)?;
        for guess in guesses.by_ref().take(if stalls > 1 { 3 } else { 0 }) {
            try_guess(evaluator, guess, &near, budget)?;
        }
        stalls = if evaluator.archive.frontier.size() > size {
            0
        } else {
            stalls + 1
        };
    }
    tracing::debug!(
        "Explored to {}",
        evaluator.progress(&evaluator.archive.within_reach())
    );
    Ok(())
}

/// A less likely kind is kept only if it reaches something that the usual one does not.
fn try_guess(
    evaluator: &mut Evaluator<'_>,
    guess: Guess,
    near: &[Vec<usize>],
    budget: Budget,
) -> Result<()> {
    let undo = evaluator.search.assume(guess);
    let batch = Vec::from_iter((0..EXPLORE.guess_batch).map(|_| next_input(evaluator, near)));
    let mut traced = evaluator.trace(batch, evaluator.care, budget)?;
    evaluator.forget(&traced);
    evaluator.search.retract(undo);
    traced.retain(|(_, run)| is_gain(evaluator, run));
    let gainers = traced.iter().cycle().take(EXPLORE.guess_batch);
    let refitted = Vec::from_iter(gainers.map(|(scenario, _)| evaluator.search.refitted(scenario)));
    evaluator.try_out(refitted, budget)?;
    traced.retain(|(_, run)| is_gain(evaluator, run));
    if !traced.is_empty() {
        evaluator.search.assume(guess);
        evaluator.keep(traced, Origin::Search);
    }
    Ok(())
}

fn is_gain(evaluator: &Evaluator<'_>, run: &CaseRun) -> bool {
    run.trial.outcome.is_testable()
        && !evaluator
            .subject
            .checked(&run.trial)
            .is_within(&evaluator.archive.frontier.covered)
}

/// The lines that no test could cover yet, and those that have such a branch.
fn open_lines(evaluator: &Evaluator<'_>) -> Vec<usize> {
    let (focus, archive) = (&evaluator.subject.focus, &evaluator.archive);
    let covered = archive.start.with([&archive.frontier.covered]);
    let branches = focus
        .branches
        .iter()
        .enumerate()
        .filter(|(index, _)| !covered.branches.contains(*index));
    let forks =
        branches.filter_map(|(_, (from, _))| focus.lines.binary_search(&from.unsigned_abs()).ok());
    (0..focus.lines.len())
        .filter(|line| !covered.lines.contains(*line))
        .chain(forks)
        .collect()
}

/// For each open line that is within reach, the members of the frontier that get there.
fn inputs_reaching_open_lines(evaluator: &Evaluator<'_>, open: &[usize]) -> Vec<Vec<usize>> {
    let archive = &evaluator.archive;
    let reaching = |line: &usize| {
        let members = archive.frontier.members.iter().copied();
        Vec::from_iter(members.filter(|id| archive[*id].checked.lines.contains(*line)))
    };
    open.iter()
        .map(reaching)
        .filter(|members| !members.is_empty())
        .collect()
}

fn next_input(evaluator: &mut Evaluator<'_>, near: &[Vec<usize>]) -> Scenario {
    let (rng, frontier) = (evaluator.search.rng(), &evaluator.archive.frontier);
    let parent = match rng.weighted(&[(4, 0), (9, 1), (3, 2), (4, 3)]) {
        0 => None,
        // Of two members, the later has usually come further.
        1 => rng
            .pick(near)
            .and_then(|members| rng.pick(members).max(rng.pick(members)))
            .copied(),
        2 => {
            let unequal = Vec::from_iter(
                frontier
                    .nearest
                    .values()
                    .filter(|(distance, _)| *distance > 0.0),
            );
            rng.pick(&unequal).map(|(_, id)| *id)
        }
        _ => rng.pick(&frontier.members).copied(),
    };
    match (parent, rng.pick(&frontier.members).copied()) {
        (Some(parent), Some(donor)) => evaluator.offspring(parent, donor),
        _ => evaluator.search.fresh(),
    }
}
