//! Every candidate that has reached the target, from any proposer. It runs nothing.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::ops::{Index, IndexMut};

use super::draft::Body;
use super::entry::Entry;
use super::frontier::Frontier;
use super::quality::PathStandard;
use super::rejection::{Flaw, Rejection};
use crate::greedy::{Candidate, Checked, Utility};
use crate::report::Gain;
use crate::sandbox::protocol::Observation;

pub struct Archive {
    entries: Vec<Entry>,
    pub frontier: Frontier,
    /// What is checked before any of them.
    pub start: Checked,
    paths: HashMap<Checked, PathStandard>,
    /// What is covered without any implausible input.
    covered_plausibly: Checked,
    /// What is covered with the copies of the project's own tests.
    amplified: Checked,
    /// Why candidates made no test, and how often.
    rejections: BTreeMap<String, usize>,
}

impl Archive {
    pub fn new(start: &Checked) -> Self {
        Self {
            entries: Vec::new(),
            frontier: Frontier::default(),
            start: start.clone(),
            paths: HashMap::new(),
            covered_plausibly: start.clone(),
            amplified: start.clone(),
            rejections: BTreeMap::new(),
        }
    }

    /// Gives the ids of those that reach the target. Of the others it keeps only the rejection.
    pub fn add(&mut self, entries: impl IntoIterator<Item = Entry>) -> Vec<usize> {
        let (first, covered_before) = (self.entries.len(), self.covered_plausibly.clone());
        for mut entry in entries {
            if entry.is_eligible() && entry.body.as_ref().is_some_and(Body::is_amplified) {
                self.amplified.add(&entry.path());
            }
            let is_outdone = entry.scenario.is_some()
                && entry.path().is_within(&self.amplified)
                && !entry.path().is_within(&self.start);
            if entry.is_eligible() && is_outdone {
                entry.verdict = Err(Rejection::HardToRead);
            } else if entry.is_eligible() && entry.scenario.is_some() {
                entry.verdict = self
                    .paths
                    .entry(entry.path())
                    .or_default()
                    .judge_input(entry.cost);
            } else if self
                .paths
                .get(&entry.path())
                .is_some_and(|path| path.is_excluded)
            {
                entry.verdict = entry.verdict.and(Err(Rejection::ContradictsDocstring));
            }
            if let Err(rejection) = &entry.verdict {
                self.count(rejection);
            } else if !entry.is_implausible {
                self.covered_plausibly.add(&entry.path());
            }
            if !entry.checked.lines.is_clear() {
                self.frontier.consider(self.entries.len(), &entry);
                self.entries.push(entry);
            }
        }
        let affected = if self.covered_plausibly == covered_before {
            first
        } else {
            0
        };
        for entry in &mut self.entries[affected..] {
            if entry.is_implausible
                && !entry.is_confirmed
                && entry.is_eligible()
                && entry.path().is_within(&self.covered_plausibly)
            {
                entry.verdict = Err(Rejection::HardToRead);
            }
        }
        (first..self.entries.len()).collect()
    }

    pub fn reject(&mut self, id: usize, rejection: Rejection) {
        self.count(&rejection);
        self.entries[id].verdict = Err(rejection);
    }

    /// Holds an entry's result against those of the others on its path.
    pub fn note_result(&mut self, id: usize, seen: &Observation) {
        let entry = &mut self.entries[id];
        let standard = self.paths.entry(entry.path()).or_default();
        let verdict = match (standard.judge_result(seen), entry.tried.is_none()) {
            (Ok(cost), true) => standard
                .judge_input(entry.cost)
                .map(|()| entry.cost += cost),
            (verdict, _) => verdict.map(drop),
        };
        verdict.unwrap_or_else(|rejection| self.reject(id, rejection));
    }

    /// Keeps tests away from the path that this entry takes.
    pub fn exclude_path(&mut self, id: usize) {
        let excluded = self.entries[id].path();
        for entry in self
            .entries
            .iter_mut()
            .filter(|entry| entry.path() == excluded)
        {
            entry.verdict = Err(Rejection::ContradictsDocstring);
        }
        self.paths.entry(excluded).or_default().is_excluded = true;
    }

    fn count(&mut self, rejection: &Rejection) {
        if !rejection.is_relative() {
            *self.rejections.entry(rejection.to_string()).or_default() += 1;
        }
    }

    pub fn all(&self) -> impl DoubleEndedIterator<Item = (usize, &Entry)> {
        self.entries.iter().enumerate()
    }

    pub fn eligible(&self) -> impl Iterator<Item = (usize, &Entry)> {
        self.all().filter(|(_, entry)| entry.is_eligible())
    }

    pub fn eligible_ids(&self, is_wanted: impl Fn(&Entry) -> bool) -> Vec<usize> {
        self.eligible()
            .filter(|(_, entry)| is_wanted(entry))
            .map(|(id, _)| id)
            .collect()
    }

    /// What a suite of all eligible entries would check.
    pub fn within_reach(&self) -> Checked {
        self.start
            .with(self.eligible().map(|(_, entry)| &entry.checked))
    }

    /// The entries with the largest known gain, the best first.
    pub fn leaders(&self, state: &Checked, count: usize) -> Vec<usize> {
        let rank = |(id, entry): (usize, &Entry)| {
            let gain = entry.checked.gain_over(state);
            (
                Reverse(Utility::All.of(Gain {
                    mutants: if entry.needs_coverage {
                        0
                    } else {
                        gain.mutants
                    },
                    ..gain
                })),
                entry.cost,
                id,
            )
        };
        let is_worth_a_test = |(_, entry): &(usize, &Entry)| {
            !entry.needs_coverage || !entry.checked.lines.is_subset(&state.lines)
        };
        let mut ranked = Vec::from_iter(self.eligible().filter(is_worth_a_test).map(rank));
        if ranked.len() > count {
            ranked.select_nth_unstable(count);
            ranked.truncate(count);
        }
        ranked.sort_unstable();
        ranked.into_iter().map(|(.., id)| id).collect()
    }

    pub fn candidate(&self, id: usize) -> Candidate {
        Candidate {
            id,
            checked: self[id].merit(),
            cost: self[id].cost,
        }
    }

    /// What only unfit candidates add to `state`, with the flaw of the plainest of them.
    pub fn only_unfit(&self, state: &Checked) -> Option<(Checked, Flaw)> {
        let unfit = Vec::from_iter(self.entries.iter().filter_map(|entry| match entry.verdict {
            Err(Rejection::Unfit(flaw)) if !entry.checked.lines.is_subset(&state.lines) => {
                Some((entry, flaw))
            }
            _ => None,
        }));
        let (_, flaw) = unfit.iter().min_by_key(|(entry, _)| entry.cost)?;
        Some((
            Checked::default().with(unfit.iter().map(|(entry, _)| &entry.checked)),
            *flaw,
        ))
    }

    /// The commonest rejection, when no candidate at all can be a test.
    pub fn obstacle(&self) -> Option<String> {
        if self.paths.values().any(|path| path.is_excluded) {
            return Some("its docstring disagrees with it, so no test pins that result".into());
        }
        let (rejection, _) = self.rejections.iter().max_by_key(|(_, count)| **count)?;
        let is_hopeless = self
            .eligible()
            .all(|(_, entry)| entry.tried.is_none() && !entry.checked.is_within(&self.start));
        is_hopeless.then(|| {
            format!("no call to it could be made into a test; the typical one {rejection}")
        })
    }
}

impl Index<usize> for Archive {
    type Output = Entry;

    fn index(&self, id: usize) -> &Entry {
        &self.entries[id]
    }
}

impl IndexMut<usize> for Archive {
    fn index_mut(&mut self, id: usize) -> &mut Entry {
        &mut self.entries[id]
    }
}
