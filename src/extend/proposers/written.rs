//! Varies the inputs of the model's tests, whose set-up may reach what search's own cannot.

use anyhow::Result;

use super::Proposer;
use crate::extend::budget::Budget;
use crate::extend::draft::{Body, Draft};
use crate::extend::evaluator::Evaluator;
use crate::extend::executor::{Care, Job};
use crate::extend::tuning::TUNING;
use crate::greedy::Checked;
use crate::propose::fill::Blanks;
use crate::propose::test_case::{Author, TestCase};
use crate::propose::written_inputs::WrittenInputs;
use crate::sandbox::protocol::Outcome;

#[derive(Default)]
pub struct WrittenVariations {
    /// Entries before this one have had their turn.
    next: usize,
}

impl Proposer for WrittenVariations {
    fn propose(&mut self, evaluator: &mut Evaluator<'_>, _: &Checked) -> Result<()> {
        let budget = evaluator.budget.part(TUNING.shares.varying_written);
        // A variation that is kept joins the end of the archive, and so has its own turn.
        loop {
            let parent = evaluator
                .archive
                .eligible()
                .skip_while(|(id, _)| *id < self.next)
                .find_map(|(id, entry)| {
                    let case = entry
                        .body
                        .as_ref()?
                        .written()
                        .filter(|case| case.author == Author::Model)?;
                    Some((id, case.clone()))
                });
            let Some((id, case)) = parent else {
                return Ok(());
            };
            self.next = id + 1;
            for _ in 0..TUNING.explore.written_rounds {
                let left = evaluator
                    .subject
                    .everything()
                    .gain_over(&evaluator.archive.within_reach());
                if left.lines + left.branches > 0 && !budget.is_spent() {
                    vary(evaluator, id, &case, budget)?;
                }
            }
        }
    }
}

fn vary(evaluator: &mut Evaluator<'_>, id: usize, case: &TestCase, budget: Budget) -> Result<()> {
    let (Some(inputs), target) = (WrittenInputs::of(case), evaluator.subject.function().name())
    else {
        return Ok(());
    };
    let (parent, comparisons) = (inputs.as_scenario(), &evaluator.archive[id].comparisons);
    let varied = (0..TUNING.explore.written_batch)
        .map(|_| evaluator.search.offspring(&parent, comparisons, &parent));
    let mut variants = Vec::from_iter(varied.filter_map(|varied| inputs.replaced(&varied)));
    variants.sort_by(|a, b| (a.source.len(), &a.source).cmp(&(b.source.len(), &b.source)));
    variants.dedup_by(|a, b| a.source == b.source);

    let blanks = Vec::from_iter(variants.iter().map(|variant| Blanks::of(variant, target)));
    let recording = |(variant, blanks): (&TestCase, &Option<Blanks<'_>>)| {
        Body::Written(
            blanks
                .as_ref()
                .map_or_else(|| variant.clone(), Blanks::recording),
        )
    };
    let copies = Vec::from_iter(variants.iter().zip(&blanks).map(recording));
    let runs = evaluator.executor.run(
        &Vec::from_iter(copies.iter().map(Draft::Finished)),
        &Job::batch(Care::Patient, budget),
    )?;
    for ((variant, blanks), run) in variants.iter().zip(&blanks).zip(runs) {
        let is_gain = !evaluator
            .subject
            .checked(&run.trial)
            .is_within(&evaluator.archive.within_reach());
        if run.trial.outcome == Outcome::Returned && is_gain {
            let filled = blanks
                .as_ref()
                .and_then(|blanks| blanks.filled(&run.recorded));
            // The model's name and expected values were meant for other inputs.
            let mut case = filled.unwrap_or_else(|| variant.clone());
            case.corrections.clear();
            let case = case.renamed(&format!(
                "test_{}_with_other_input",
                target.trim_matches('_')
            ));
            let job = Job {
                compare: true,
                ..Job::isolated()
            };
            let run = evaluator
                .executor
                .run_one(Draft::Finished(&Body::Written(case.clone())), &job)?;
            evaluator.admit_written(case, run).ok();
        }
    }
    Ok(())
}
