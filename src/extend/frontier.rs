//! The candidates that search goes on from.

use std::collections::{BTreeMap, HashSet};

use super::entry::Entry;
use super::tuning::TUNING;
use crate::greedy::Checked;
use crate::report::Origin;

/// The entries that showed something new, of which search tries small changes.
#[derive(Default)]
pub struct Frontier {
    pub members: Vec<usize>,
    paths: HashSet<(Checked, bool)>,
    /// By any entry, and by those that can be tests.
    reached: Checked,
    pub covered: Checked,
    /// For each comparison, the entry whose operands came nearest to each other.
    pub nearest: BTreeMap<usize, (f64, usize)>,
}

impl Frontier {
    pub fn consider(&mut self, id: usize, entry: &Entry) {
        let mut is_new = !entry.checked.is_within(if entry.is_eligible() {
            &self.covered
        } else {
            &self.reached
        });
        is_new |= entry.origin != Origin::Search;
        is_new |= self.paths.len() < TUNING.explore.paths
            && self
                .paths
                .insert((entry.checked.clone(), entry.is_eligible()));
        for comparison in &entry.comparisons {
            let nearest = self
                .nearest
                .entry(comparison.index)
                .or_insert((f64::MAX, id));
            if comparison.distance < nearest.0 {
                *nearest = (comparison.distance, id);
                is_new = true;
            }
        }
        self.reached.add(&entry.checked);
        if entry.is_eligible() {
            self.covered.add(&entry.checked);
        }
        self.members.extend(is_new.then_some(id));
    }

    pub fn size(&self) -> usize {
        goals(&self.reached) + goals(&self.covered)
    }
}

pub fn goals(checked: &Checked) -> usize {
    checked.lines.count_ones(..) + checked.branches.count_ones(..)
}
