//! Divides tasks into those to train on and those to hold out, with near-duplicates on one side.

use std::collections::{BTreeMap, HashSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::rc::Rc;
use std::sync::LazyLock;

use regex::Regex;
use ruff_python_stdlib::keyword::is_keyword;
use sha2::{Digest, Sha256};

use crate::python::{Function, Module};
use crate::tasks::Task;

const TRAINING_PERCENT: usize = 70;
const SHINGLE_TOKENS: usize = 8;
/// Two functions are near-duplicates if they share this much of their shingles.
const SIMILAR_PERCENT: usize = 70;

/// For each task, whether it is for training.
pub fn split(tasks: &[Task], seed: u64) -> Vec<bool> {
    let mut families = families(&Vec::from_iter(tasks.iter().map(shingles)));
    // By hash, so that the order of the tasks does not matter.
    let rank =
        |index: &usize| <[u8; 32]>::from(Sha256::digest(format!("{seed} {}", tasks[*index].id)));
    families.sort_by_cached_key(|family| family.iter().map(rank).min());
    let (mut is_training, mut count) = (vec![false; tasks.len()], 0);
    for family in families {
        if 100 * count < TRAINING_PERCENT * tasks.len() {
            count += family.len();
            family
                .into_iter()
                .for_each(|index| is_training[index] = true);
        }
    }
    is_training
}

/// Runs of the function's tokens, blind to names, literals, comments and layout.
fn shingles(task: &Task) -> HashSet<u64> {
    static TOKEN: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(
            r#"#.*|"""(?s:.*?)"""|'''(?s:.*?)'''|"(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*'|\w+|\S"#,
        )
        .expect("the pattern is valid")
    });
    let functions = Module::parse(&task.module).map(|module| Function::all_in(&Rc::new(module)));
    let function = functions
        .unwrap_or_default()
        .into_iter()
        .rfind(|function| function.qualified_name() == task.target);
    let source = function.map_or(task.module.clone(), |function| {
        String::from_iter(
            function
                .numbered_lines()
                .map(|(_, line)| format!("{line}\n")),
        )
    });
    let is_prose = |token: &&str| {
        ["#", "\"\"\"", "'''"]
            .iter()
            .any(|start| token.starts_with(start))
    };
    let tokens = TOKEN
        .find_iter(&source)
        .map(|found| found.as_str())
        .filter(|token| !is_prose(token));
    let is_own = |token: &str| {
        !is_keyword(token) && token.starts_with(|c: char| c.is_alphanumeric() || "_\"'".contains(c))
    };
    let tokens = Vec::from_iter(tokens.map(|token| if is_own(token) { "_" } else { token }));
    let hash = |run: &[&str]| {
        let mut hasher = DefaultHasher::new();
        run.hash(&mut hasher);
        hasher.finish()
    };
    tokens
        .windows(SHINGLE_TOKENS.min(tokens.len()).max(1))
        .map(hash)
        .collect()
}

/// The groups that near-duplicates form, directly or through others.
fn families(shingles: &[HashSet<u64>]) -> Vec<Vec<usize>> {
    let are_similar = |one: &HashSet<u64>, other: &HashSet<u64>| {
        let is_enough =
            |shared: usize| 100 * shared >= SIMILAR_PERCENT * (one.len() + other.len() - shared);
        is_enough(one.len().min(other.len())) && is_enough(one.intersection(other).count())
    };
    let mut family_of = Vec::from_iter(0..shingles.len());
    for later in 0..shingles.len() {
        for earlier in 0..later {
            let (old, new) = (family_of[later], family_of[earlier]);
            if old != new && are_similar(&shingles[earlier], &shingles[later]) {
                family_of
                    .iter_mut()
                    .filter(|family| **family == old)
                    .for_each(|family| *family = new);
            }
        }
    }
    let mut families = BTreeMap::<usize, Vec<usize>>::new();
    for (index, family) in family_of.into_iter().enumerate() {
        families.entry(family).or_default().push(index);
    }
    families.into_values().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn task(id: usize, target: &str, module: String) -> Task {
        Task {
            id: id.to_string(),
            target: target.into(),
            module,
            buggy_modules: Vec::new(),
        }
    }

    #[test]
    fn seven_of_ten_are_for_training_and_a_renamed_copy_stays_with_its_original() {
        let operators = ["+", "-", "*", "/", "%", "&", "|", "^", "<", ">"];
        let original = |(id, op): (usize, &&str)| {
            task(
                id,
                "f",
                format!("def f(a, b):\n    return a {op} b {op} 1 {op} a\n"),
            )
        };
        let mut tasks = Vec::from_iter(operators.iter().enumerate().map(original));
        let splits = HashSet::<_>::from_iter((0..20).map(|seed| split(&tasks, seed)));
        assert!(
            splits.len() > 10
                && splits
                    .iter()
                    .all(|sides| sides.iter().filter(|is| **is).count() == 7)
        );

        let copy =
            "import os\ndef add(x, y):\n    '''Adds.'''\n    return x + y + 2 + x  # twice\n";
        tasks.push(task(10, "add", copy.into()));
        assert!(
            (0..20)
                .map(|seed| split(&tasks, seed))
                .all(|sides| sides[0] == sides[10])
        );
    }
}
