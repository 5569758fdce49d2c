//! The search for differences between the two commits, and the concern that each gets.

use std::process::Command;

use serde_json::Value;

use crate::project::{Project, assert_fails, stdout_of};
use crate::tools::{ours, tool};

const CART: &str = "
PRICES = {'pen': 300, 'lamp': 5200}

def total(item, is_member=False):
    price = PRICES[item]
    if is_member:
        price -= price // 10
    return price + (0 if price >= 5000 else 495)

def label(item):
    return item.title()
";

const TESTS: &str = "
import pytest
from cart import label, total

@pytest.fixture
def member():
    return True

def test_lamp():
    assert total('lamp') == 5200

def test_member(member):
    assert total('pen', is_member=member) == 765

def test_label():
    assert label('desk lamp') == 'Desk Lamp'
";

fn report(project: &Project, flags: &str) -> Value {
    let command = format!("extend --model none --dry-run --report .git/report.json{flags}");
    stdout_of(project.run(&command));
    project.read(".git/report.json").parse().unwrap()
}

fn finding_in<'a>(report: &'a Value, name: &str) -> &'a Value {
    let all = report["findings"].as_array().unwrap();
    let own = Vec::from_iter(all.iter().filter(|finding| finding["name"] == name));
    assert_eq!(own.len(), 1, "{all:#?}");
    own[0]
}

/// What the reproducer prints in the working tree.
fn printed(project: &Project, finding: &Value) -> String {
    let mut python = Command::new(tool("python3"));
    python.args(["-B", "-c", finding["reproducer"].as_str().unwrap()]);
    stdout_of(python.current_dir(project.root()).output().unwrap())
}

#[test]
fn a_regression_beside_a_tested_change_is_of_high_concern_and_is_not_pinned() {
    let project = Project::new(&[("cart.py", CART), ("tests/test_cart.py", TESTS)]);
    let regressed = CART.replace("if price >=", "if PRICES[item] >=");
    project.write("cart.py", regressed.replace("title", "capitalize"));
    project.write(
        "tests/test_cart.py",
        TESTS.replace("Desk Lamp", "Desk lamp"),
    );
    let report = report(&project, "");

    let regression = finding_in(&report, "total");
    assert_eq!(regression, &report["findings"][0]);
    assert_eq!(
        (&regression["concern"], &regression["line"]),
        (&"high".into(), &8.into())
    );
    assert!(!report["files"].to_string().contains("4680"));
    assert_eq!(report["findings"][1]["name"], "label");
    assert_eq!(report["findings"][1]["concern"], "low");
    assert!(
        report["notes"]
            .to_string()
            .contains("tests/test_cart.py::test_label")
    );

    assert_eq!(printed(&project, regression), "4680\n");
    project.write("cart.py", CART);
    assert_eq!(printed(&project, regression), "5175\n");
}

#[test]
fn a_changed_pattern_is_followed_and_a_description_explains_it() {
    let source = "import re\n\nCODE = re.compile('[A-Za-z]+')\n\ndef is_code(text):\n    return bool(CODE.fullmatch(text))\n";
    let tests = "from codes import is_code\n\ndef test_code():\n    assert is_code('AB')\n";
    let project = Project::new(&[("codes.py", source), ("tests/test_codes.py", tests)]);
    project.write("codes.py", source.replace("a-z", ""));
    project.write(".git/text", "`is_code` no longer takes small letters");
    let report = report(&project, " --description .git/text");

    let finding = finding_in(&report, "is_code");
    assert_eq!(
        (&finding["concern"], &finding["line"]),
        (&"low".into(), &3.into())
    );
    assert_eq!(printed(&project, finding), "False\n");
}

#[test]
fn an_error_for_a_parameter_that_the_base_lacks_is_no_difference() {
    let base =
        "def at(hour):\n    if hour > 23:\n        raise ValueError('no hour')\n    return hour\n";
    let tests = "import contextlib, pytest\nfrom clock import at\n\ndef test_late():\n    with contextlib.nullcontext():\n        with pytest.raises(ValueError):\n            at(24)\n";
    let project = Project::new(&[("clock.py", base), ("tests/test_clock.py", tests)]);
    project.write("clock.py", base.replace("(hour)", "(hour, zone=None)"));
    project.write("tests/test_clock.py", tests.replace("24", "24, 'UTC'"));
    assert_eq!(report(&project, "")["findings"], serde_json::json!([]));
}

#[test]
fn an_error_that_pydantic_passes_on_is_blamed_on_its_validator() {
    let base = "import pydantic\n\ndef total(counts):\n    return sum(counts)\n\nclass Order(pydantic.BaseModel):\n    counts: list[int]\n";
    let validator = "\n    @pydantic.field_validator('counts')\n    @classmethod\n    def filled(cls, counts):\n        if not counts:\n            raise ValueError('no counts')\n        return counts\n";
    let tests = "from shop import Order, total\n\ndef test_total():\n    assert total(Order(counts=[2]).counts) == 2\n";
    let project = Project::new(&[
        ("requirements.txt", "pydantic"),
        ("shop.py", base),
        ("tests/test_shop.py", tests),
    ]);
    project.write(
        "shop.py",
        base.replace("sum(counts)", "sum(counts, 0)") + validator,
    );
    let report = report(&project, " --budget 15s");

    assert_eq!(finding_in(&report, "Order.filled")["concern"], "low");
    assert!(!report["files"].to_string().contains("pydantic_core"));
}

#[test]
fn a_description_that_cannot_be_read_is_a_mistake_in_the_command() {
    let output = Project::adding("").run("extend --description missing.md");
    assert_fails(output, 2, &["cannot read the description missing.md"]);
}

#[test]
fn refactorings_that_keep_behaviour_give_no_finding() {
    let (project, folder) = (Project::new(&[]), ours("tests/projects/refactorings"));
    project.copy_in(&folder.join("base"));
    project.commit();
    project.copy_in(&folder.join("head"));
    let report = report(&project, " --budget 8s --steps 1");

    assert_eq!(report["targets"].as_array().unwrap().len(), 26);
    assert_eq!(report["findings"], Value::Array(Vec::new()));
}

#[test]
fn a_changed_function_is_entered_through_a_method_that_no_test_calls() {
    let source = "
def _joined(items):
    return ', '.join(items)

class Cart:
    def __init__(self, items):
        self.items = [item.strip() for item in items]

    def receipt(self):
        return _joined(self.items)
";
    let tests =
        "from cart import Cart\n\ndef test_cart():\n    assert Cart(['pen', 'ink']).items\n";
    let project = Project::new(&[("cart.py", source), ("tests/test_cart.py", tests)]);
    let changed = source.replace("join(items)", "join(sorted(items))");
    project.write("cart.py", changed.replace(".strip()", ".strip(None)"));
    let report = report(&project, " --budget 20s");
    assert_eq!(
        printed(&project, finding_in(&report, "_joined")),
        "'ink, pen'\n"
    );
}

#[test]
fn the_reproducers_of_a_crash_and_of_a_docstring_example_show_them() {
    let source = "def mean(prices: list[int]) -> float:\n    return sum(prices) / len(prices)\n\ndef fee():\n    '''\n    >>> fee()\n    9\n    '''\n    return 8\n";
    let project = Project::adding(source);
    let report = report(&project, "");
    assert_eq!(
        printed(&project, finding_in(&report, "mean")),
        "ZeroDivisionError\n"
    );
    assert!(printed(&project, finding_in(&report, "fee")).contains("Got:\n    8"));
}

#[test]
fn a_base_that_needs_a_package_that_has_gone_is_not_compared_and_the_note_names_it() {
    let project = Project::new(&[
        ("cart.py", &format!("import dropped\n{CART}")),
        ("tests/conftest.py", "import cart\n"),
        ("tests/test_cart.py", TESTS),
    ]);
    project.write("cart.py", CART.replace("495", "499"));
    let notes = report(&project, " --budget 2s")["notes"].to_string();
    assert!(notes.contains("No module named 'dropped'"), "{notes}");
}

#[test]
fn a_regression_does_not_keep_back_the_test_of_a_new_case_on_the_way_to_it() {
    let base = "def _cents(item):\n    return 300 if item == 'pen' else 5200\n\ndef total(item, count=1):\n    return _cents(item) * count\n";
    let tests = "from cart import total\n\ndef test_pen():\n    assert total('pen', count=2) == 600\n\ndef test_lamp():\n    assert total('lamp') > 0\n";
    let project = Project::new(&[("cart.py", base), ("tests/test_cart.py", tests)]);
    let discount =
        "    if count > 9:\n        return _cents(item) * (count - 1)\n    return _cents";
    let head = base.replace("    return _cents", discount);
    project.write("cart.py", head.replace("else 5200", "else len(item)"));
    let report = report(&project, " --budget 20s");
    let first = &report["findings"][0];
    assert!(
        first["name"] == "_cents" && first["concern"] == "high",
        "{first}"
    );
    assert_eq!(
        report["targets"][1]["uncovered_lines"],
        serde_json::json!([])
    );
}
