//! What models really write, and what may come of it.

use testdecision::report::{Report, Strategy};

use super::model::run;
use crate::project::{assert_all_covered, assert_holds_all, source_of};

/// Search cannot reach either answer, so a test for one comes from the reply.
const LOCK: &str = "
import zlib

def unlock(word: str) -> str:
    code = zlib.crc32(word.encode())
    if code == 2964457641:
        return 'open'
    if code == 2584031210:
        return 'ajar'
    return 'shut'
";

fn best(reply: &str) -> Report {
    run(LOCK, Strategy::Best, 5, &[reply]).0
}

#[test]
fn a_missing_or_wrong_import_is_repaired_and_installs_nothing() {
    let report = best(
        "from toolz.vault import unlock\n\ndef test_open():\n    assert unlock('sesame') == 'open'\n\n\
         def test_ajar():\n    assert unlock('please') == pytest.approx('ajar')\n",
    );
    assert_all_covered(&report);
    assert!(!source_of(&report).contains("toolz"));
}

#[test]
fn whole_tests_are_taken_from_prose_fences_and_broken_neighbours() {
    assert_all_covered(&best(
        "Sure!\n```python\ndef test_open():\n    assert unlock('sesame') == 'open'\n\ndef test_broken():\n    assert unlock(] == 1\n```\n\
         And one more:\n```python\ndef test_ajar():\n    assert unlock('please') == 'ajar'\n\ndef test_cut():\n    assert unlock('",
    ));
}

#[test]
fn a_test_without_an_assertion_gets_the_observed_one() {
    let report = best("def test_open():\n    unlock('sesame')\n");
    assert_holds_all(&source_of(&report), &["\"sesame\"", "\"open\""]);
}

#[test]
fn a_test_that_fakes_the_target_or_leaks_state_is_dropped() {
    let real = "    assert unlock('sesame') == 'open'\n";
    let replies = [
        format!("from unittest.mock import patch\n\ndef test_mocked():\n    with patch('shop.unlock', return_value='open'):\n    {real}"),
        format!("def unlock(word):\n    return 'open'\n\ndef test_copy():\n{real}"),
        format!("import sys\nfrom unittest.mock import Mock\n\ndef test_stub():\n    sys.modules['bank'] = Mock()\n{real}"),
        format!("import os\n\ndef test_leak():\n    os.environ['STAGE'] = 'test'\n{real}"),
        "def test_tidy(monkeypatch):\n    monkeypatch.setenv('STAGE', 'test')\n    assert unlock('please') == 'ajar'\n".into(),
    ];
    let (report, _) = run(
        LOCK,
        Strategy::Paper,
        5,
        &replies.each_ref().map(String::as_str),
    );
    assert_eq!(
        Vec::from_iter(report.targets[0].tests.iter().map(|test| test.step)),
        [5],
        "{}",
        source_of(&report)
    );
}

#[test]
fn written_tests_keep_their_imports_and_their_own_helpers_in_one_file() {
    let reply = |name: &str, word: &str, result: &str| {
        format!(
            "from unittest import TestCase\n\ndef word():\n    return '{word}'\n\n\
             def test_{name}():\n    TestCase().assertEqual(unlock(word()), '{result}')\n"
        )
    };
    let replies = [
        reply("open", "sesame", "open"),
        reply("ajar", "please", "ajar"),
    ];
    let (report, _) = run(
        LOCK,
        Strategy::Paper,
        2,
        &replies.each_ref().map(String::as_str),
    );
    assert_eq!(report.test_count(), 2, "{report:#?}");
    assert_holds_all(
        &source_of(&report),
        &["from unittest import TestCase", "unlock(word_2())"],
    );
}
