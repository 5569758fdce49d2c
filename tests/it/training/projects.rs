//! Training on the prompt of `best`, in a real project.

use serde_json::json;

use super::rewards::Server;
use super::{GRADE, read_lines};
use crate::project::{Project, assert_holds_all, stdout_of};
use crate::scripted_server::ScriptedServer;

const TESTS: &str = "
import pytest
from grades import grade

@pytest.fixture
def top():
    return 95

def test_usual():
    assert grade(50) == 'B'
";
const GOOD: &str = "def test_top(top):\n    assert grade(top) == 'A'\n";
const WRONG: &str = "def test_negative():\n    assert grade(-1) == 'B'\n";

fn reply(tests: &str) -> String {
    format!("```python\n# test_grades.py\n{tests}```")
}

#[test]
fn a_dataset_holds_what_extend_asks_and_a_reply_is_paid_for_its_gain_with_the_projects_fixtures() {
    let project = Project::new(&[
        ("school/grades.py", GRADE),
        ("school/marks.py", &GRADE.replace("grade", "mark")),
        ("school/ranks.py", &GRADE.replace("grade", "rank")),
        ("school/test_grades.py", TESTS),
    ]);
    let teacher = ScriptedServer::start(|_| reply(GOOD));
    let model = format!("--model {}", teacher.url);
    stdout_of(project.run(&format!("dataset school --prompt best --out data {model}")));

    let mut rows = read_lines(&project, "data/train.jsonl");
    rows.sort_by_key(|row| row["task_id"].to_string());
    let (grade, rank) = (&rows[0], &rows[1]);
    // A reply about the function that is held out would be paid for in vain.
    assert_eq!(read_lines(&project, "data/test.jsonl").len(), 1);
    assert_eq!(teacher.prompts().len(), 2);
    assert_eq!(
        (&grade["completion"], &rank["completion"]),
        (&json!(reply(GOOD)), &json!(""))
    );
    assert_holds_all(
        grade["prompt"].as_str().unwrap(),
        &["return letter  #uncovered", "def test_usual"],
    );

    let server = Server::start(&format!("--project {}", project.path("school").display()));
    let replies = [
        GOOD,
        &format!("{GOOD}\n{WRONG}"),
        WRONG,
        "def test_old():\n    assert grade(1) == 'B'\n",
    ];
    let rewards = server.rewards(&replies.map(|tests| (grade["state"].clone(), reply(tests))));
    assert!(rewards[0] > 0.3, "{rewards:?}");
    assert_eq!(rewards[1..], [rewards[0] / 2.0, 0.0, 0.0]);

    let command = format!("extend school --target grades.py --no-search {model}");
    let summary = stdout_of(project.run(&command));
    assert_holds_all(&summary, &["lines 3 → 5 of 6", "test_top"]);
}
