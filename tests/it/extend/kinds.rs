//! Each kind of target, and receivers that only the project's own tests know how to build.

use testdecision::report::{Report, Status};

use crate::project::{Project, assert_all_covered, assert_holds_all, source_of, target};

const MAILBOX: &str = "
import asyncio

class Mailbox:
    def __init__(self):
        self._loop = asyncio.get_running_loop()
        self._letters = []

    async def post(self, letter: str) -> int:
        await asyncio.sleep(0)
        self._letters.append(letter)
        return len(self._letters)

async def double(number: int) -> int:
    return 2 * number
";

#[test]
fn methods_of_every_kind_are_called_as_a_person_would() {
    let report = Project::adding(
        r#"
import abc, contextlib, functools, os

class Shape(abc.ABC):
    @abc.abstractmethod
    def area(self): ...

    def doubled(self) -> int:
        return 2 * self.area()

class Square(Shape):
    def __init__(self, side: int):
        self._sides = {"top": side}

    def area(self):
        return self._sides["top"] ** 2

    @property
    def side(self) -> int:
        return self._sides["top"]

    @classmethod
    def unit(cls):
        return cls(1)

    @staticmethod
    def corners() -> int:
        return 4

    def __delitem__(self, name: str):
        if name != "top":
            raise KeyError("no such side")
        self._sides["top"] = 0

    def __rmul__(self, factor: int) -> int:
        return factor * self.area()

@functools.lru_cache
def triple(number: int) -> int:
    return 3 * number

@contextlib.contextmanager
def labelled(name: str):
    yield name.upper()

def adder(amount: int):
    def add(number: int) -> int:
        return number + amount
    return add

def is_live() -> bool:
    if os.environ.get("STAGE") == "production":
        return True
    return False
"#,
    )
    .search();
    assert_all_covered(&report);
    assert_holds_all(
        &source_of(&report),
        &[
            ".doubled() ==",
            "Square.unit()",
            "Square.corners() == 4",
            "del square[",
            " * square",
            "with labelled(",
            r#"setenv("STAGE", "production")"#,
        ],
    );
}

#[test]
fn a_private_function_is_tested_through_its_caller() {
    let caller = "def fee(weight: int) -> int:\n    return 100 + _surcharge(weight)\n";
    let private =
        "\ndef _surcharge(weight):\n    if weight > 20:\n        return 500\n    return 0\n";
    let report = Project::changing(
        &[("shop.py", caller)],
        &[("shop.py", &format!("{caller}{private}"))],
    )
    .search();
    assert_all_covered(&report);
    assert!(
        !source_of(&report).contains("_surcharge("),
        "{}",
        source_of(&report)
    );
}

#[test]
fn a_coroutine_is_awaited_with_asyncio_where_the_project_has_no_plugin() {
    let report = Project::adding(MAILBOX).search();
    assert_all_covered(&report);
    assert_holds_all(
        &source_of(&report),
        &[
            "asyncio.run(double(",
            "await mailbox.post(",
            "asyncio.run(scenario())",
        ],
    );
}

#[test]
fn a_coroutine_is_awaited_with_the_projects_plugin() {
    let test =
        "import pytest\n\n@pytest.mark.asyncio\nasync def test_nothing():\n    assert True\n";
    let report = Project::changing(&[("test_other.py", test)], &[("shop.py", MAILBOX)]).search();
    assert_all_covered(&report);
    let written = source_of(&report);
    assert_holds_all(
        &written,
        &["@pytest.mark.asyncio\nasync def test_", "await double("],
    );
    assert!(!written.contains("asyncio.run"), "{written}");
}

/// Search cannot guess the checksum, so only the project's own objects will do.
const VAULT: &str = "
import zlib

class Vault:
    def __init__(self, key):
        assert zlib.crc32(key.encode()) == 1136308350
        self._coins = 0

    def balance(self):
        return self._coins
";
const DEPOSIT: &str = "
    def deposit(self, coins: int) -> int:
        if coins > 50:
            raise ValueError('too heavy')
        self._coins += coins
        return self._coins
";

#[test]
fn a_fixture_serves_as_the_receiver_and_is_fresh_for_each_run() {
    let conftest = "import pytest\nfrom shop import Vault\n\n@pytest.fixture\ndef vault():\n    yield Vault('open sesame')\n";
    let report = Project::changing(
        &[("shop.py", VAULT), ("conftest.py", conftest)],
        &[("shop.py", &format!("{VAULT}{DEPOSIT}"))],
    )
    .search();
    assert_all_covered(&report);
    assert_holds_all(&source_of(&report), &["(vault):", "vault.deposit("]);
    let mutants = report.targets[0].mutants;
    assert!(2 * mutants.after > mutants.total, "{mutants:?}");
}

#[test]
fn calls_that_a_test_makes_from_a_data_file_are_recorded() {
    let test = "from pathlib import Path\nfrom shop import Vault\n\ndef check(name):\n    assert Vault(Path(name).read_text()).deposit(1)\n\n\
        def test_deposit():\n    check('key.txt')\n";
    let report = Project::changing(
        &[
            ("shop.py", VAULT),
            ("key.txt", "open sesame"),
            ("test_vault.py", test),
        ],
        &[("shop.py", &format!("{VAULT}{DEPOSIT}"))],
    )
    .search();
    assert_all_covered(&report);
    assert_holds_all(&source_of(&report), &["Vault('open sesame')"]);
}

#[test]
fn lines_in_a_thread_or_a_greenlet_are_measured_and_compiled_ones_are_said_not_to_be() {
    let source = "
import threading, greenlet, numba

def in_thread(number: int) -> list:
    found = []
    def work():
        found.append(2 * number)
    thread = threading.Thread(target=work)
    thread.start()
    thread.join()
    return found

def in_greenlet(number: int) -> int:
    def work():
        greenlet.getcurrent().parent.switch(number + 1)
    first = greenlet.greenlet(work).switch()
    return 2 * first

@numba.njit('int64(int64)')
def compiled(number: int) -> int:
    return 3 * number
";
    let report = Project::changing(
        &[("requirements.txt", "greenlet\nnumba")],
        &[("shop.py", source)],
    )
    .search();
    for name in ["in_thread", "in_greenlet"] {
        let target = target(&report, name);
        assert_eq!(
            (target.status, target.lines.after),
            (Status::Extended, target.lines.total),
            "{target:#?}"
        );
    }
    assert_holds_all(
        target(&report, "compiled").reason.as_ref().unwrap(),
        &["cannot be measured"],
    );
}

#[test]
fn a_package_that_only_the_target_imports_is_installed_and_may_be_missing_later() {
    let source =
        "def zone_name(city: str) -> str:\n    import pytz\n    return pytz.utc.zone + city\n";
    let report = Project::adding(source).search();
    assert_all_covered(&report);
    assert_holds_all(&source_of(&report), &[r#"pytest.importorskip("pytz")"#]);
}

#[test]
fn the_most_uncovered_changes_go_first_and_every_target_has_tests_or_a_reason() {
    let small =
        String::from_iter((0..40).map(|index| {
            format!("def small_{index}(number: int):\n    return number + {index}\n\n")
        }));
    let large = "def large(number: int):\n    number += 1\n    number *= 2\n    return number\n";
    let output = Project::adding(&format!("{small}{large}"))
        .run("extend --model none --budget 1s --dry-run --report /dev/stdout");
    let (log, printed) = (
        String::from_utf8(output.stderr).unwrap(),
        String::from_utf8(output.stdout).unwrap(),
    );
    assert_holds_all(&log, &["[1/41] shop.py::large"]);
    let report = serde_json::Deserializer::from_str(&printed)
        .into_iter::<Report>()
        .next();
    let targets = report.unwrap().unwrap().targets;
    assert!(
        targets
            .iter()
            .all(|target| target.tests.is_empty() == target.reason.is_some())
    );
    assert!(targets.iter().any(|target| {
        target
            .reason
            .as_ref()
            .is_some_and(|reason| reason.contains("budget"))
    }));
}
