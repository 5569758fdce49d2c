//! Tests that pass on the fast path and still must not ship, and the walls around all of them.

use testdecision::report::{Status, TestFile};

use crate::project::{Project, assert_holds_all, target};

#[test]
fn a_test_that_breaks_one_of_the_projects_is_dropped() {
    let project = Project::adding(
        "GUESTS = []\n\ndef invite() -> bool:\n    GUESTS.append('guest')\n    return True\n\ndef double(number: int) -> int:\n    return 2 * number\n",
    );
    project.write(
        "tests/test_guests.py",
        "import shop\n\ndef test_nobody_is_invited():\n    assert shop.GUESTS == []\n",
    );
    let report = project.search();

    assert_eq!(target(&report, "double").status, Status::Extended);
    let invite = target(&report, "invite");
    assert_eq!((invite.status, invite.lines.after), (Status::NoGain, 0));
    assert_holds_all(invite.reason.as_ref().unwrap(), &["breaks another test"]);
}

#[test]
fn a_test_that_fails_under_the_projects_settings_or_another_hash_seed_is_dropped() {
    let project = Project::adding("def double(number: int) -> int:\n    return 2 * number\n");
    let conftest = "import os, pytest\n\n@pytest.fixture(autouse=True)\ndef fussy():\n    assert os.environ['PYTHONHASHSEED'] != '4'\n";
    project.write("conftest.py", conftest);
    let report = project.search();

    assert!(report.files.is_empty());
    assert_holds_all(report.targets[0].reason.as_ref().unwrap(), &["hash seed"]);
}

#[test]
fn code_that_writes_a_file_is_tested_in_a_scratch_folder() {
    let report = Project::adding("def save() -> int:\n    with open('notes.txt', 'w') as file:\n        return file.write('hello')\n").search();
    assert_holds_all(
        &report.files[0].content,
        &["monkeypatch.chdir(tmp_path)", "== 5"],
    );
}

#[test]
fn the_container_is_locked_down_and_holds_no_git_folder() {
    let checks = r#"
import os, pathlib, socket

def test_user():
    assert os.getuid() != 0

def test_privileges():
    status = pathlib.Path("/proc/self/status").read_text()
    assert "CapBnd:\t0000000000000000" in status and "NoNewPrivs:\t1" in status

def test_root():
    assert os.statvfs("/").f_flag & os.ST_RDONLY

def test_network():
    assert not [name for _, name in socket.if_nameindex() if name.startswith("eth")]

def test_secrets():
    assert not os.path.exists(".git") and not os.path.exists(".env")
    assert "CARGO_MANIFEST_DIR" not in os.environ

def test_that_failures_are_seen():
    assert False
"#;
    let project = Project::adding("");
    project.write(".env", "TOKEN=canary");
    let file = TestFile {
        path: "test_walls.py".into(),
        content: checks.into(),
    };
    assert_eq!(
        project.failing(&[file]),
        ["test_walls.py::test_that_failures_are_seen"]
    );
}

#[test]
fn mutants_that_a_unittest_suite_kills_need_no_new_test() {
    let project = Project::adding("def double(number: int) -> int:\n    return 2 * number\n");
    project.write("test_shop.py", "import unittest, shop\n\ndef testing_server(port): ...\n\nclass Doubling(unittest.TestCase):\n    def test_five(self):\n        self.assertEqual(shop.double(5), 10)\n");
    let report = project.search();

    let double = &report.targets[0];
    assert_eq!(
        (double.status, double.mutants.before),
        (Status::Covered, double.mutants.total)
    );
    // pytest takes the helper for a test that lacks a plugin's fixture.
    let notes = report.notes.join("\n");
    assert!(!notes.contains("testing_server"), "{notes}");
}

#[test]
fn a_test_that_keeps_pytest_from_exiting_is_dropped_and_one_that_uses_a_pool_is_not() {
    let source = "import threading, time\nfrom concurrent.futures import ThreadPoolExecutor\n\nPOOL = ThreadPoolExecutor()\n\n\
        def watch() -> bool:\n    threading.Thread(target=time.sleep, args=[1000]).start()\n    return True\n\n\
        def size() -> int:\n    return POOL.submit(len, 'abc').result()\n";
    let report = Project::adding(source).search();

    assert_eq!(target(&report, "size").status, Status::Extended);
    let watch = target(&report, "watch");
    assert!(watch.tests.is_empty());
    assert_holds_all(
        watch.reason.as_ref().unwrap(),
        &["keeps pytest from exiting"],
    );
}
