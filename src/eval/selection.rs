//! Picks the tasks of a run.

use anyhow::{Result, bail};
use sha2::{Digest, Sha256};

use super::Task;
use crate::error::Problem;

/// The tasks named in `only` (all, if it is empty), cut down to `sample`, in the file's order.
///
/// The sample is the ids with the smallest hashes. Unlike a shuffle, that depends on neither the
/// file's order nor a library's version, and a smaller sample is always part of a larger one.
pub fn select(mut tasks: Vec<Task>, only: &[String], sample: Option<usize>) -> Result<Vec<Task>> {
    if let Some(id) = only.iter().find(|id| tasks.iter().all(|t| t.id != **id)) {
        bail!(Problem::misuse(
            format!("no task has the id {id:?}"),
            "give --only values of `task_id` or `task_num`, separated by commas",
        ));
    }
    tasks.retain(|task| only.is_empty() || only.contains(&task.id));

    let hash = |task: &Task| hex::encode(Sha256::digest(&task.id));
    let mut hashes: Vec<_> = tasks.iter().map(hash).collect();
    hashes.sort();
    if let Some(first_left_out) = sample.and_then(|size| hashes.get(size)) {
        tasks.retain(|task| hash(task) < *first_left_out);
    }
    Ok(tasks)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each character is an id.
    fn chosen(ids: &str, only: &str, sample: Option<usize>) -> Result<String> {
        let tasks = ids.chars().map(|id| Task {
            id: id.into(),
            target: String::new(),
            module: String::new(),
            buggy_modules: Vec::new(),
        });
        let only: Vec<String> = only.chars().map(String::from).collect();
        let tasks = select(tasks.collect(), &only, sample)?;
        Ok(tasks.into_iter().map(|task| task.id).collect())
    }

    #[test]
    fn a_sample_is_the_ids_with_the_smallest_hashes() {
        // The hashes of 1, 2, 3 and 4 begin with 6b, d4, 4e and 4b.
        assert_eq!(chosen("1234", "", Some(2)).unwrap(), "34");
        assert_eq!(chosen("4321", "", Some(3)).unwrap(), "431");
        assert_eq!(chosen("1234", "", Some(9)).unwrap(), "1234");
        assert_eq!(chosen("1234", "21", Some(1)).unwrap(), "1");
    }

    #[test]
    fn an_unknown_id_is_named() {
        let error = chosen("12", "17", None).unwrap_err();
        assert_eq!(error.to_string(), "no task has the id \"7\"");
    }
}
