//! Pairs a right and a wrong solution of each problem, from LiveCodeBench's graded submissions.

use std::collections::BTreeMap;
use std::path::Path;
use std::rc::Rc;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use super::task::Task;
use crate::error::Problem;
use crate::python::{Function, Module};

const FILE_ENDING: &str = "_eval_all.json";
/// The paper takes the problems from after June 2024.
const FIRST_DATE: &str = "2024-07";
/// The benchmark grades a solution with all the names of these in scope, and with the modules.
const MODULES: &str = "string re datetime collections heapq bisect copy math random statistics \
                       itertools functools operator io sys json";

#[derive(Deserialize)]
struct Submission {
    question_id: String,
    contest_date: String,
    /// Empty for a problem that is solved by a program, which reads standard input.
    starter_code: String,
    code_list: Vec<String>,
    graded_list: Vec<bool>,
}

#[derive(Default)]
struct Pair {
    target: String,
    right: Option<String>,
    wrong: Option<String>,
}

pub fn is_at(path: &Path) -> bool {
    path.is_dir() || is_graded(path)
}

fn is_graded(path: &Path) -> bool {
    path.to_string_lossy().to_lowercase().ends_with(FILE_ENDING)
}

/// Of one model's file, or of all the files in a folder, in the order of their paths.
pub fn read(path: &Path) -> Result<Vec<Task>> {
    let hint = "give a task file, or a checkout of LiveCodeBench/submissions";
    let mut pairs = BTreeMap::<String, Pair>::new();
    let mut walk = ignore::WalkBuilder::new(path);
    for entry in walk
        .standard_filters(false)
        .sort_by_file_path(Path::cmp)
        .build()
    {
        let entry = entry.context(Problem::misuse(
            format!("cannot read {}", path.display()),
            hint,
        ))?;
        if !is_graded(entry.path()) {
            continue;
        }
        let parse = || anyhow::Ok(serde_json::from_slice(&std::fs::read(entry.path())?)?);
        let submissions: Vec<Submission> = parse().context(Problem::misuse(
            format!("{} holds no graded submissions", entry.path().display()),
            hint,
        ))?;
        for own in submissions
            .into_iter()
            .filter(|own| *own.contest_date >= *FIRST_DATE)
        {
            pairs.entry(own.question_id.clone()).or_default().take(own);
        }
    }
    let tasks = Vec::from_iter(pairs.into_iter().filter_map(|(id, pair)| {
        Some(Task {
            id,
            target: pair.target,
            module: pair.right?,
            buggy_modules: vec![pair.wrong?],
        })
    }));
    ensure!(
        !tasks.is_empty(),
        Problem::misuse(
            format!(
                "{} has no problem with both a right and a wrong solution",
                path.display()
            ),
            hint
        )
    );
    Ok(tasks)
}

impl Pair {
    /// A solution that lacks the method would fail every test, and so is no bug to detect.
    fn take(&mut self, submission: Submission) {
        let name = submission
            .starter_code
            .split_once("class Solution")
            .and_then(|(_, class)| Some(class.split_once("def ")?.1.split_once('(')?.0));
        let Some(name) = name else {
            return;
        };
        self.target = format!("Solution.{name}");
        for (code, is_right) in submission.code_list.iter().zip(submission.graded_list) {
            let slot = if is_right {
                &mut self.right
            } else {
                &mut self.wrong
            };
            if slot.is_none() && defines(code, &self.target) {
                *slot = Some(with_imports(code));
            }
        }
    }
}

fn defines(code: &str, target: &str) -> bool {
    let functions = Module::parse(code).map(|module| Function::all_in(&Rc::new(module)));
    functions.is_ok_and(|all| all.iter().any(|own| own.qualified_name() == target))
}

fn with_imports(code: &str) -> String {
    // `builtins` takes `pow` back from `math` and `operator`.
    let all = MODULES.split(' ').chain(["builtins", "typing"]);
    let names = all.map(|module| format!("from {module} import *\n"));
    let modules = MODULES
        .split(' ')
        .map(|module| format!("import {module}\n"));
    format!(
        "{}\n\n{}\n",
        String::from_iter(names.chain(modules)),
        code.trim_end()
    )
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_pair_may_come_from_two_models_and_is_of_a_recent_problem_with_a_method() {
        let solution =
            |value: u32| format!("class Solution:\n    def f(self):\n        return {value}");
        let record = |id: &str, date: &str, codes: &[(&str, bool)]| {
            let (code_list, graded_list): (Vec<_>, Vec<_>) = codes.iter().copied().unzip();
            let starter = if id == "program" {
                ""
            } else {
                "class Solution:\n    def f(self):\n"
            };
            json!({"question_id": id, "contest_date": date, "starter_code": starter,
                "code_list": code_list, "graded_list": graded_list})
        };
        let (right, wrong) = (solution(1), solution(2));
        let both = [(&*right, true), (&*wrong, false)];
        let first = json!([
            record("pair", "2024-07-06", &[("", false), (&right, true)]),
            record("old", "2024-06-30", &both),
            record("program", "2024-07-06", &both),
            record("solved", "2024-07-06", &both[..1]),
        ]);
        let folder = tempfile::tempdir().unwrap();
        for (name, records) in [
            ("a_eval_all.json", first),
            (
                "B_EVAL_ALL.JSON",
                json!([record("pair", "2024-07-06", &both[1..])]),
            ),
        ] {
            let path = folder.path().join(name);
            std::fs::write(path, records.to_string()).unwrap();
        }
        let [task] = &read(folder.path()).unwrap()[..] else {
            panic!()
        };
        assert_eq!((&*task.id, &*task.target), ("pair", "Solution.f"));
        assert!(
            task.module.ends_with("return 1\n") && task.buggy_modules[0].ends_with("return 2\n")
        );
    }
}
