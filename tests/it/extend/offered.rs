//! `--candidates`: tests that a person or a coding agent offers.

use std::collections::BTreeMap;

use serde_json::Value;
use testdecision::report::Report;

use crate::project::{Project, assert_fails, assert_holds_all, source_of, stdout_of};

const SHOP: &str = "\
RATE = 2
SEEN = []

def fee(kind: str) -> int:
    if kind == 'a':
        return 1
    if kind == 'b':
        return 2
    if kind == 'c':
        return 3
    if kind == 'never':
        return 4
    return 0
";

const OLDER: &str = "from shop import fee\n\n\ndef test_old():\n    assert fee('z') == 0\n";

/// The summary, and the report as it was saved.
fn offer(project: &Project, files: &[(&str, &str)], flags: &str) -> (String, Value) {
    let offered = Project::new(files);
    let command = format!(
        "extend --candidates {} --report .git/report.json {flags}",
        offered.root().display()
    );
    let summary = stdout_of(project.run(&command));
    (
        summary,
        serde_json::from_str(&project.read(".git/report.json")).unwrap(),
    )
}

fn verdicts(report: &Value) -> BTreeMap<&str, &str> {
    let candidates = report["candidates"].as_array().unwrap().iter();
    candidates
        .map(|each| {
            (
                each["name"].as_str().unwrap(),
                each["verdict"].as_str().unwrap(),
            )
        })
        .collect()
}

fn shop() -> Project {
    Project::changing(
        &[("conftest.py", ""), ("tests/test_shop.py", OLDER)],
        &[("shop.py", SHOP)],
    )
}

#[test]
fn only_tests_that_pass_hold_steady_and_add_something_ship_and_each_other_has_its_verdict() {
    let never = "    assert fee('never') == 4\n";
    let newer = format!(
        "import datetime, os, random\nfrom unittest.mock import patch\nimport pytest, shop\n{OLDER}
def test_good():
    # As written.
    assert fee( 'a' ) == 1
def test_same_as_old():
    assert fee('z') == 0
def test_elsewhere():
    assert shop.RATE == 2
def test_wrong():
    assert fee('never') == 5
def test_lacks_fixture(imagined):\n{never}
@pytest.mark.skip(reason='later')
def test_skipped():\n{never}
def test_ends_python():\n{never}    os._exit(0)
def test_chance():\n{never}    assert random.random() < 0.7
def test_hash_seed():\n{never}    assert os.environ['PYTHONHASHSEED'] == '0'
def test_date():\n{never}    assert datetime.date.today() < datetime.date.fromtimestamp(os.path.getmtime('/proc/self') + 9e6)
def test_no_assertion():
    fee('never')
def test_own_value():
    fee('never')
    x = 1
    assert x
def test_mocked():
    with patch('shop.fee', return_value=4):
        assert shop.fee('never') == 4
def test_leaks_variable():
    os.environ['STAGE'] = 'test'\n{never}
def test_leaks_global():
    shop.RATE = 3\n{never}
def test_leaks_item():
    shop.SEEN.append(1)\n{never}
def test_leaves_file():
    open('left.txt', 'w').close()\n{never}"
    );
    let project = shop();
    let files = [
        ("tests/test_shop.py", &*newer),
        ("tests/test_broken.py", "def test_a(:\n"),
    ];
    let (summary, report) = offer(&project, &files, "--only-candidates");

    let expected = [
        ("kept", &["good"][..]),
        ("no_gain", &["same_as_old", "elsewhere"]),
        (
            "failed",
            &["wrong", "lacks_fixture", "skipped", "ends_python"],
        ),
        ("flaky", &["chance", "hash_seed", "date"]),
        (
            "rejected",
            &[
                "no_assertion",
                "own_value",
                "mocked",
                "leaks_variable",
                "leaks_global",
                "leaks_item",
                "leaves_file",
            ],
        ),
    ];
    let mut verdicts = verdicts(&report);
    assert_eq!(verdicts.remove(""), Some("failed"));
    for (verdict, names) in expected {
        for name in names {
            assert_eq!(
                verdicts.remove(&*format!("test_{name}")),
                Some(verdict),
                "{name}\n{summary}"
            );
        }
    }
    assert_eq!(verdicts, BTreeMap::new());
    assert_holds_all(
        &summary,
        &[
            "tests/test_broken.py: it cannot be read: line 1",
            "assert 4 == 5",
            "fails in its set-up with `FixtureLookupError: fixture 'imagined' not found`",
            "mocks or redefines `fee`",
            "leaks state",
        ],
    );
    assert_eq!(report["targets"][0]["tests"][0]["origin"], "offered");
    assert_eq!(project.read("tests/test_shop.py"), OLDER);
    assert_eq!(
        project.read("tests/test_shop_cases.py"),
        "from shop import fee\n\n\ndef test_good():\n    # As written.\n    assert fee( 'a' ) == 1\n"
    );
    testdecision::bot::read_report(&project.path(".git/report.json")).unwrap();
}

#[test]
fn a_test_brings_its_class_and_new_fixtures_and_search_adds_what_is_left() {
    let conftest = "import pytest\n\n@pytest.fixture(params=['a', 'b'])\ndef kind(request):\n    yield request.param\n";
    let tests = "import unittest\nfrom shop import fee\n\ndef test_kinds(kind):\n    assert fee(kind) == ord(kind) - 96\n\n\
        class Fees(unittest.TestCase):\n    def setUp(self):\n        self.kind = 'c'\n\n    def test_c(self):\n        self.assertEqual(fee(self.kind), 3)\n\n    \
        def test_wrong(self):\n        with self.subTest():\n            self.assertEqual(fee('never'), 0)\n";
    let project = shop();
    let (summary, report) = offer(
        &project,
        &[
            ("tests/conftest.py", conftest),
            ("tests/test_kinds.py", tests),
        ],
        "--model none",
    );
    assert_eq!(
        verdicts(&report),
        BTreeMap::from([
            ("test_kinds", "kept"),
            ("Fees::test_c", "kept"),
            ("Fees::test_wrong", "failed")
        ]),
        "{summary}"
    );
    let report: Report = serde_json::from_value(report).unwrap();
    assert_eq!(report.targets[0].lines.after, report.targets[0].lines.total);
    assert_holds_all(
        &project.read("tests/test_kinds.py"),
        &["def kind(request)", "def setUp"],
    );
    assert!(!source_of(&report).contains("test_wrong") && report.files.len() == 2);
}

#[test]
fn the_oldest_pytest_runs_candidates_too() {
    let project = shop();
    project.write("requirements-test.txt", "pytest==6.2.5");
    let tests = "import pytest\nfrom shop import fee\n\nclass TestFee:\n    @pytest.mark.parametrize('kind', 'ab')\n    \
        def test_kinds(self, kind, tmp_path):\n        assert fee(kind) == ord(kind) - 96\n\n    def test_wrong(self):\n        assert fee('c') == 0\n";
    let (summary, report) = offer(&project, &[("test_fee.py", tests)], "--model none");
    assert_eq!(
        verdicts(&report),
        BTreeMap::from([
            ("TestFee::test_kinds", "kept"),
            ("TestFee::test_wrong", "failed")
        ]),
        "{summary}"
    );
    assert_holds_all(&summary, &["assert 3 == 0", "lines 55% → 100%"]);
}

#[test]
fn a_path_that_holds_no_tests_is_misuse() {
    let project = shop();
    assert_fails(
        project.run("extend --candidates nowhere"),
        2,
        &["no such file or folder", "name a pytest file"],
    );
    assert_fails(
        project.run("extend --candidates .git"),
        2,
        &["no file in it is named as"],
    );
    assert_fails(
        project.run("extend --only-candidates"),
        2,
        &["--candidates"],
    );
}
