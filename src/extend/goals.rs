//! What is left to check on a target's covered lines, as a model is told of it.

use std::collections::BTreeMap;

use fixedbitset::FixedBitSet;

use super::definitions::cut;
use super::prepared_target::PreparedTarget;
use super::tuning::TUNING;
use crate::greedy::Checked;
use crate::propose::brief::{Need, Part};
use crate::python::syntax::one_line;

const MAX_MUTANT_BYTES: usize = 140;

/// Live mutants on covered lines that are not among those `shown`, spread over the lines.
pub fn survivors(subject: &PreparedTarget, state: &Checked, shown: &FixedBitSet) -> Vec<usize> {
    let mutants = &subject.mutants;
    let mut live = subject.live_mutants(state);
    live.difference_with(shown);
    let mut seen: BTreeMap<usize, usize> = BTreeMap::new();
    let mut found = Vec::from_iter(
        live.ones()
            .filter(|own| state.lines.contains(mutants[*own].1)),
    );
    found.sort_by_cached_key(|own| {
        let count = seen.entry(mutants[*own].1).or_default();
        *count += 1;
        *count
    });
    found.truncate(TUNING.model.mutants_shown);
    found.sort_by_key(|own| mutants[*own].0.line);
    found
}

/// The branches and the mutants that are left on covered lines.
pub fn parts(subject: &PreparedTarget, state: &Checked, survivors: &[usize]) -> [Part; 2] {
    let uncovered = subject.uncovered_lines(state);
    let branches = subject.focus.branches.iter().enumerate();
    let branches = branches.filter(|(index, (from, to))| {
        let is_marked = |line: &i32| u32::try_from(*line).is_ok_and(|own| uncovered.contains(&own));
        !state.branches.contains(*index) && !is_marked(from) && !is_marked(to)
    });
    let branches = branches.map(|(_, (from, to))| match *to < 0 {
        true => format!("- from line {from} out of the function\n"),
        false => format!("- from line {from} to line {to}\n"),
    });
    let brief = |code: &str| cut(&one_line(code), MAX_MUTANT_BYTES);
    let mutants = survivors.iter().map(|index| {
        let mutant = &subject.mutants[*index].0;
        let (old, new) = (brief(&mutant.original), brief(&mutant.replacement));
        format!("- line {}: `{old}` → `{new}`\n", mutant.line)
    });
    [
        Part::prose(
            Need::Change,
            "No test takes these branches:",
            String::from_iter(branches),
        ),
        Part::prose(
            Need::Mutants,
            "Every test still passes with any one of these mutants. Some may change nothing that matters:",
            String::from_iter(mutants),
        ),
    ]
}
