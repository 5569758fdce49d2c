//! The life of the follow-up pull request.

use testdecision::report::Report;

use super::harness::{FOLLOW_UP, Harness, TEST_FILE, further_report, report};
use crate::fake_forge::BOT;
use crate::tools::assert_holds;

fn report_without_tests() -> Report {
    let mut report = report("");
    report.files.clear();
    report.targets[0].tests.clear();
    report
}

#[test]
fn one_follow_up_tracks_the_pull_request() {
    let bot = Harness::start();
    bot.run("opened");
    assert_eq!(bot.offered_test(), "first");

    bot.set_report(report("second"));
    let head = bot.push();

    let follow_up = bot.only_follow_up();
    assert_eq!(follow_up.title, "Add 1 test for #1");
    assert_eq!((&*follow_up.head, &*follow_up.base), (FOLLOW_UP, "feature"));
    assert_holds(&follow_up.body, &head[..7]);
    assert_holds(&bot.only_comment(), &head[..7]);
    assert_eq!(bot.offered_test(), "second");
    let git = |arguments| bot.forge.repository.git(arguments);
    assert_eq!(git(&["rev-parse", "testdecision/pr-1^"]), head);
    assert_eq!(
        git(&["diff", "--name-status", "feature", FOLLOW_UP]),
        format!("A\t{TEST_FILE}")
    );
}

#[test]
fn a_persons_commit_is_kept() {
    let bot = Harness::start();
    bot.run("opened");
    let edit = [(TEST_FILE, "edited")];
    bot.forge.repository.commit(FOLLOW_UP, &edit);
    bot.push();
    assert_eq!(bot.offered_test(), "edited");
    assert_holds(&bot.only_comment(), "someone has committed");

    bot.set_report(report_without_tests());
    bot.push();
    assert!(!bot.only_follow_up().is_closed);
}

#[test]
fn a_person_who_amends_our_commit_keeps_the_edit() {
    let bot = Harness::start();
    bot.run("opened");
    let repository = &bot.forge.repository;
    let (ours, edited) = (
        repository.tip(FOLLOW_UP).unwrap(),
        repository.commit(FOLLOW_UP, &[(TEST_FILE, "edited")]),
    );
    let message = repository.git(&["log", "-1", "--format=%B", &ours]);
    let amended = repository.git(&[
        "commit-tree",
        &format!("{edited}^{{tree}}"),
        "-p",
        "feature",
        "-m",
        &message,
    ]);
    repository.git(&["branch", "--force", FOLLOW_UP, &amended]);
    bot.push();
    assert_eq!(bot.offered_test(), "edited");
}

#[test]
fn a_follow_up_that_a_person_closed_stays_closed() {
    let bot = Harness::start();
    bot.run("opened");
    bot.forge.state().pull_mut(2).is_closed = true;
    bot.set_report(report("second"));
    bot.push();
    assert!(bot.only_follow_up().is_closed);
    assert_eq!(bot.offered_test(), "first");
    assert_holds(&bot.only_comment(), "#2 was closed");
}

#[test]
fn a_merged_follow_up_makes_room_for_the_next() {
    let bot = Harness::start();
    bot.run("opened");
    let repository = &bot.forge.repository;
    let merged = repository.commit(FOLLOW_UP, &[(TEST_FILE, "edited")]);
    repository.git(&["update-ref", "refs/heads/feature", &merged]);
    bot.forge.state().pull_mut(2).is_closed = true;
    bot.forge.state().pull_mut(2).is_merged = true;

    bot.run("synchronize");
    assert_holds(&bot.only_comment(), "in this pull request now");
    assert_eq!(bot.runs(), 1, "the merge itself needs no more tests");

    bot.set_report(further_report("tests/test_more.py"));
    bot.push();
    assert_holds(&bot.only_comment(), "merge #3");
    assert_eq!(bot.offered_test(), "edited");
}

#[test]
fn the_comment_carries_the_tests_where_no_pull_request_may_be_opened() {
    let bot = Harness::start();
    bot.forge.state().forbids_new_pulls = true;
    bot.run("opened");
    assert_holds(
        &bot.forge.take_refusals().concat(),
        "not permitted to create",
    );
    for part in [
        "Allow GitHub Actions to create",
        "`testdecision/pr-1`",
        "\n+first",
    ] {
        assert_holds(&bot.only_comment(), part);
    }
}

#[test]
fn stale_tests_are_withdrawn_and_later_ones_still_offered() {
    let bot = Harness::start();
    bot.run("opened");
    bot.set_report(report_without_tests());
    bot.push();
    assert!(bot.only_follow_up().is_closed);
    assert_holds(&bot.only_comment(), "no new tests");

    bot.set_report(report("third"));
    bot.push();
    let follow_ups = bot.forge.pulls_by(BOT);
    let closed: Vec<bool> = follow_ups.iter().map(|pull| pull.is_closed).collect();
    assert_eq!(closed, [true, false]);
    assert_eq!(bot.offered_test(), "third");
}

#[test]
fn a_report_with_anything_but_new_tests_is_refused() {
    let bot = Harness::start();
    bot.forge.repository.change("feature", |clone| {
        std::fs::write(clone.join("test_mine.py"), "mine").unwrap();
        std::os::unix::fs::symlink(".", clone.join("linked")).unwrap();
    });
    for (path, flaw) in [
        ("conftest.py", "is not named as a test"),
        ("../test_a.py", "is not a plain relative path"),
        ("shop/test_a.py", "lies outside the test folders"),
        ("test_mine.py", "already exists"),
        ("linked/test_a.py", "lies under a file, a link"),
    ] {
        let mut report = report("first");
        report.files[0].path = path.into();
        bot.set_report(report);
        bot.run("synchronize");
        assert_holds(&bot.only_comment(), flaw);
        assert_eq!(bot.forge.repository.tip(FOLLOW_UP), None);
    }
}

#[test]
fn an_edit_of_a_test_file_is_published_only_if_it_adds_and_no_more() {
    let (bot, path) = (Harness::start(), "tests/test_mine.py");
    let old = "def test_mine():\n    assert total() == 1\n";
    bot.forge.repository.commit("feature", &[(path, old)]);
    let publish = |content: &str| {
        let mut report = report("first");
        (report.files[0].path, report.files[0].content) = (path.into(), content.into());
        bot.set_report(report);
        bot.run("synchronize");
    };
    for (content, flaw) in [
        (
            "def test_new():\n    assert total()\n".into(),
            "removes a line",
        ),
        (old.replace("== 1", ">= 0"), "changes or removes a line"),
        (
            format!("@pytest.mark.skip\n{old}"),
            "binds `test_mine` again",
        ),
        (
            format!("{old}def test_mine():\n    pass\n"),
            "binds `test_mine` again",
        ),
        (
            format!("{old}pytestmark = skip\n"),
            "could act on its other tests",
        ),
    ] {
        publish(&content);
        assert_holds(&bot.only_comment(), flaw);
        assert_eq!(bot.forge.repository.tip(FOLLOW_UP), None);
    }
    let longer = format!("{old}\n\ndef test_new():\n    assert total() > 0\n");
    publish(&longer);
    let shown = bot
        .forge
        .repository
        .git(&["show", &format!("{FOLLOW_UP}:{path}")]);
    assert_eq!(shown.trim_end(), longer.trim_end());
}

#[test]
fn a_file_that_is_named_as_the_projects_pytest_settings_ask_is_published() {
    let bot = Harness::start();
    let settings = [("pytest.ini", "[pytest]\npython_files = it_*.py\n")];
    bot.forge.repository.commit("feature", &settings);
    let mut report = report("first");
    report.files[0].path = "tests/it_cart.py".into();
    bot.set_report(report);
    bot.run("synchronize");
    assert!(
        bot.forge.repository.tip(FOLLOW_UP).is_some(),
        "{}",
        bot.only_comment()
    );
}
