//! What tests assert, and what they leave alone.

use testdecision::report::Status;

use crate::project::{Project, assert_holds_all, source_of, target};

#[test]
fn each_kind_of_effect_is_asserted_as_a_person_would() {
    let report = Project::adding(
        r#"
from dataclasses import dataclass
from enum import Enum

class Size(Enum):
    SMALL = 1
    LARGE = 2

@dataclass
class Box:
    size: Size
    weight: int

def repack(box: Box) -> Box:
    if box.size is Size.LARGE:
        return Box(Size.SMALL, box.weight)
    return box

def third(amount: int) -> float:
    return amount + 1 / 3

def check(age: int) -> None:
    if age < 18:
        raise ValueError("too young (under 18)")

def announce(name: str) -> None:
    print("Welcome,", name)

def close(basket: list[str]) -> None:
    basket.append("receipt")

def countdown(start: int):
    yield start
    yield start - 1

async def fetch(count: int) -> int:
    return count + 1

def discount(order):
    if order["customer"]["tier"] == "gold" and order["code"].startswith("VIP-"):
        return 20
    return 0
"#,
    )
    .search();

    for target in &report.targets {
        assert_eq!(
            (target.status, target.lines.after),
            (Status::Extended, target.lines.total),
            "{}",
            target.name
        );
    }
    assert_holds_all(
        &source_of(&report),
        &[
            "Box(size=Size.SMALL, weight=",
            "== pytest.approx(",
            r#"pytest.raises(ValueError, match=r"too young \(under 18\)")"#,
            r#"assert capsys.readouterr().out == "Welcome, "#,
            "assert basket == [",
            "list(countdown(",
            "asyncio.run(fetch(",
            r#"{"tier": "gold"}"#,
        ],
    );
}

#[test]
fn what_differs_between_runs_is_not_asserted() {
    let report = Project::adding(
        r#"
import datetime, os, random, tempfile, uuid

def ticket():
    return {
        "kind": "ticket",
        "id": str(uuid.uuid4()),
        "year": datetime.date.today().year,
        "luck": random.random(),
        "where": repr(object()),
        "folder": os.getcwd(),
        "scratch": tempfile.gettempdir(),
    }

def colours():
    return list({"red", "green", "blue", "black", "white"})

def huge():
    return list(range(5000))
"#,
    )
    .search();

    let source = source_of(&report);
    let assertions = Vec::from_iter(
        source
            .lines()
            .filter(|line| line.contains("assert result[\"")),
    );
    assert_eq!(assertions, [r#"    assert result["kind"] == "ticket""#]);
    assert_holds_all(
        &source,
        &[
            r#"sorted(result) == ["black", "blue", "#,
            "len(result) == 5000",
        ],
    );
}

#[test]
fn like_cases_share_one_test_and_each_has_a_name() {
    let source = "def grade(score: int) -> str:\n    if score >= 90:\n        return 'top'\n    if score < 0:\n        raise ValueError('no such score')\n    return 'pass'\n";
    let report = Project::adding(source).search();
    let names = Vec::from_iter(
        target(&report, "grade")
            .tests
            .iter()
            .map(|test| &*test.name),
    );
    assert!(
        names.contains(&"test_grade_raises_when_score_is_negative"),
        "{names:?}"
    );
    assert!(
        names.contains(&"test_grade_by_score[score_is_at_least_ninety]"),
        "{names:?}"
    );
}

#[test]
fn the_toss_of_a_coin_is_not_asserted() {
    let source = "import random\n\ndef serve():\n    return {'score': 0, 'a': random.randint(0, 1), 'b': random.randint(0, 1), 'c': random.randint(0, 1)}\n";
    let source = source_of(&Project::adding(source).search());
    let assertions = Vec::from_iter(source.lines().filter(|line| line.contains("assert")));
    assert_eq!(assertions, [r#"    assert result["score"] == 0"#]);
}

#[test]
fn an_odd_input_is_used_only_to_reach_a_check() {
    let source = "def pick(prices: list[int], index: int) -> int:\n    return prices[index] if index != 0 else 0\n\ndef take(count: int) -> int:\n    if count < 0:\n        raise ValueError('no debts')\n    return count\n";
    let source = source_of(&Project::adding(source).search());
    assert_holds_all(&source, &["take(-1)"]);
    assert!(!source.contains("], -"), "{source}");
}
