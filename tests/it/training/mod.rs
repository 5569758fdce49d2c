//! Datasets, rewards, and the trainer in `trainer/`.

mod dataset;
mod pipeline;
mod projects;
mod rewards;

use serde_json::Value;

use crate::project::Project;

const MODEL: &str = "HuggingFaceTB/SmolLM2-135M-Instruct";

const GRADE: &str = "def grade(score: int) -> str:
    if score < 0:
        raise ValueError('negative')
    if score >= 90:
        letter = 'A'
        return letter
    return 'B'
";

const OTHERS: [(&str, &str); 3] = [
    (
        "total",
        "def total(prices: list[int]) -> int:\n    result = 0\n    for price in prices:\n        result += price\n    return result\n",
    ),
    (
        "greet",
        "def greet(name: str) -> str:\n    while name.startswith(' '):\n        name = name[1:]\n    return 'Hello ' + name\n",
    ),
    (
        "half",
        "def half(number: int) -> float:\n    try:\n        return number / 2\n    finally:\n        print(number)\n",
    ),
];

/// A folder with `tasks.jsonl`.
fn with_tasks(tasks: &[(&str, &str)]) -> Project {
    let line = |(name, code): &(&str, &str)| {
        format!(
            "{}\n",
            serde_json::json!({"task_id": name, "func_name": name, "code": code})
        )
    };
    Project::new(&[("tasks.jsonl", &String::from_iter(tasks.iter().map(line)))])
}

fn read_lines(project: &Project, path: &str) -> Vec<Value> {
    project
        .read(path)
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}
