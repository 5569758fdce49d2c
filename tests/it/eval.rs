//! `testdecision eval`, from a task file to a comparison.

use std::fs;
use std::path::Path;
use std::process::{Command, Output};
use std::sync::{Arc, Barrier};

use serde_json::{Value, json};

use crate::project::assert_holds_all;
use crate::scripted_server::ScriptedServer;

const SIGN: &str = "\
def sign(number: int) -> str:
    if number < 0:
        return 'negative'
    return 'not negative'
";
const LARGER: &str = "\
class Solution:
    def larger(self, a: int, b: int) -> int:
        if a > b:
            return a
        return b
";

fn eval(dir: &Path, arguments: &str) -> Output {
    Command::new(env!("CARGO_BIN_EXE_testdecision"))
        .current_dir(dir)
        .arg("eval")
        .args(arguments.split(' '))
        .output()
        .unwrap()
}

fn stdout_of_success(output: Output) -> String {
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{stderr}");
    String::from_utf8(output.stdout).unwrap()
}

fn stderr_of_misuse(output: Output) -> String {
    let stderr = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(2), "{stderr}");
    stderr
}

fn results(out: &Path) -> Vec<Value> {
    let text = fs::read_to_string(out.join("results.jsonl")).unwrap();
    text.lines().map(|line| line.parse().unwrap()).collect()
}

#[test]
fn a_run_scores_its_tasks_resumes_and_compares() {
    let dir = tempfile::tempdir().unwrap();
    let (dir, out) = (dir.path(), dir.path().join("out"));
    let variants = [SIGN.replace('<', ">"), format!("# No bug here.\n{SIGN}")];
    let tasks = json!([
        {"task_id": "../sign", "func_name": "sign", "code": SIGN, "buggy_code": variants},
        {"task_num": 7, "func_name": "larger", "python_solution": LARGER},
        {"task_id": "broken", "func_name": "f", "code": "def f(:"},
    ]);
    fs::write(dir.join("tasks.json"), tasks.to_string()).unwrap();
    let run = "tasks.json --out out --model none --sandbox process --jobs 2";

    let summary = stdout_of_success(eval(dir, run));
    assert!(summary.contains("line coverage     66.7%"), "{summary}");
    assert!(summary.contains("branch coverage   66.7%"), "{summary}");
    assert!(summary.contains("bug detection     50.0%"), "{summary}");
    let kept = out.join("tasks/7/seed-0");
    let report = fs::read_to_string(kept.join("report.json")).unwrap();
    let file = &report.parse::<Value>().unwrap()["files"][0];
    let shipped = fs::read_to_string(kept.join(file["path"].as_str().unwrap())).unwrap();
    assert_eq!(shipped, file["content"]);

    // This is how a kill leaves a task. One that ran again would show another time.
    fs::remove_file(kept.join("result.json")).unwrap();
    let before = results(&out);
    stdout_of_success(eval(dir, &format!("run {run}")));
    let after = results(&out);
    assert_eq!(after[0], before[0]);
    assert_eq!(after[1]["line"], 100.0);

    let refusal = stderr_of_misuse(eval(dir, &format!("{run} --steps 2")));
    assert!(refusal.contains("steps was 5 and is now 2"), "{refusal}");

    let table = stdout_of_success(eval(dir, "compare out out --svg chart.svg"));
    assert!(table.contains("3   66.7   66.7    +0.0"), "{table}");
    let chart = fs::read_to_string(dir.join("chart.svg")).unwrap();
    assert!(chart.contains("Branch coverage"));
}

#[test]
fn a_bad_task_file_is_misuse_and_writes_nothing() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("tasks.jsonl"), "\n{\"task_id\": 1}\n").unwrap();
    let error = stderr_of_misuse(eval(dir.path(), "tasks.jsonl --out out --model none"));
    assert!(error.contains("line 2: `func_name` is missing"), "{error}");
    assert!(!dir.path().join("out").exists());
}

/// Search finds only `shut`.
const LOCK: &str = "\
import zlib
def unlock(word: str) -> str:
    if zlib.crc32(word.encode()) == 2964457641:
        return 'open'
    return 'shut'
";

/// Only a repair, a path's conditions or a plan get the right answer out of it.
fn locksmith(prompt: &str) -> String {
    let hints = [
        "repaired",
        "ends with `return 'open'`",
        "First say in a comment",
    ];
    let is_helped = hints.iter().any(|hint| prompt.contains(hint));
    let result = if is_helped { "open" } else { "ajar" };
    format!("def test_open():\n    assert unlock('sesame') == '{result}'\n")
}

#[test]
fn one_command_runs_each_baseline_and_prints_the_papers_figures_beside_ours() {
    let (dir, server) = (
        tempfile::tempdir().unwrap(),
        ScriptedServer::start(locksmith),
    );
    let task = json!({"task_id": "lock", "func_name": "unlock", "code": LOCK});
    fs::write(dir.path().join("locks.jsonl"), task.to_string()).unwrap();
    let command = format!(
        "tables locks.jsonl --out out --budget 6s --sandbox process --model {0} --testctrl {0}",
        server.url
    );
    let tables = stdout_of_success(eval(dir.path(), &command));
    assert_holds_all(
        &tables,
        &[
            "| Base model | 0.0 (51.42) |",
            "(16.86) | 1 |",
            "| SymPrompt | 66.7 (34.50) |",
            "| ChatTester | 66.7 (44.15) |",
            "| CodaMOSA's way | 100.0 (52.73) |",
            "| TestCTRL's style | 66.7 (43.14) |",
            "| `best` | 100.0 |",
            "(67.14) | needs `--tuned` |",
        ],
    );
    assert_eq!(
        results(&dir.path().join("out/locks/model-guided"))[0]["tokens"],
        5000
    );

    let asked = server.prompts().len();
    assert_eq!(stdout_of_success(eval(dir.path(), &command)), tables);
    assert_eq!(server.prompts().len(), asked);
}

#[test]
fn tasks_share_a_model_at_once_and_each_counts_its_own_tokens() {
    // Neither task is answered until the other has asked too.
    let (dir, both) = (tempfile::tempdir().unwrap(), Arc::new(Barrier::new(2)));
    let server = ScriptedServer::start(move |prompt| {
        tokio::task::block_in_place(|| both.wait());
        locksmith(prompt)
    });
    let task = |id| json!({"task_id": id, "func_name": "unlock", "code": LOCK});
    let tasks = json!([task("front"), task("back")]).to_string();
    fs::write(dir.path().join("locks.json"), tasks).unwrap();
    let command = format!(
        "locks.json --out out --strategy blind --steps 2 --jobs 2 --sandbox process --model {}",
        server.url
    );
    stdout_of_success(eval(dir.path(), &command));

    let results = results(&dir.path().join("out"));
    let tokens = Vec::from_iter(results.iter().map(|result| &result["tokens"]));
    assert_eq!(tokens, [2000, 2000]);
}
