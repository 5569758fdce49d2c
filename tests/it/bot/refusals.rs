//! A test that a person has refused is not offered again, and the metrics say what became of each.

use testdecision::forge::Kind;

use super::harness::{FOLLOW_UP, Harness, TEST_FILE, file_of, report_of};
use crate::fake_forge::{BOT, MAINTAINER};
use crate::tools::assert_holds;

fn offering(kind: Kind, settings: &str, names: &[&str]) -> Harness {
    let bot = Harness::on(kind);
    bot.set_settings(settings);
    bot.set_report(report_of(names));
    bot.run("opened");
    bot
}

/// Offered, merged unedited, merged edited and refused.
fn counts(bot: &Harness) -> [u32; 4] {
    let metrics = bot.endpoint.get("/metrics");
    ["offered", "merged_unedited", "merged_edited", "refused"].map(|outcome| {
        let name = format!(
            "testdecision_tests_total{{forge=\"{}\",outcome=\"{outcome}\"}} ",
            bot.forge.kind
        );
        let count = metrics.lines().find_map(|line| line.strip_prefix(&name));
        count.unwrap().parse().unwrap()
    })
}

#[test]
fn one_that_is_dropped_from_the_follow_up_stays_out_under_any_name() {
    let bot = offering(Kind::GitLab, "", &["test_a", "test_b"]);
    bot.command("drop test_x");
    assert_holds(
        &bot.forge.comments_by(BOT)[1],
        "`test_x`, so nothing was dropped. These were offered: `test_a`, `test_b`.",
    );
    bot.say(MAINTAINER, 2, "/testdecision drop test_a");
    bot.endpoint.wait_until_idle();
    assert_eq!(bot.offered_test(), file_of(&["test_b"]).trim());
    assert_eq!(bot.only_follow_up().title, "Add 1 test for !1");
    assert_holds(&bot.forge.comments_by(BOT)[0], "20% → 70%");

    let mut renamed = report_of(&["test_a", "test_b", "test_c"]);
    renamed.files[0].content = renamed.files[0].content.replace("def test_a", "def test_z");
    renamed.targets[0].tests[0].name = "test_z".into();
    bot.set_report(renamed);
    bot.push();
    assert_eq!(bot.offered_test(), file_of(&["test_b", "test_c"]).trim());

    bot.command("drop test_b test_c");
    bot.push();
    assert!(bot.only_follow_up().is_closed);
    assert_eq!(bot.forge.repository.tip(FOLLOW_UP), None);
    assert_eq!(counts(&bot), [3, 0, 0, 3]);
}

#[test]
fn one_that_is_deleted_from_the_follow_up_stays_out_and_the_others_count_when_merged() {
    let bot = offering(Kind::GitHub, "", &["test_a", "test_b", "test_c"]);
    let edited = file_of(&["test_b", "test_c"]).replace("\"test_c\")", "\"test_c\") == 3");
    bot.forge
        .repository
        .commit(FOLLOW_UP, &[(TEST_FILE, &edited)]);
    bot.forge.merge(2);
    bot.ended(2);
    assert_eq!(bot.forge.repository.tip(FOLLOW_UP), None);
    bot.run("synchronize");
    assert_eq!((bot.runs(), counts(&bot)), (1, [3, 0, 0, 1]));

    let mut again = report_of(&["test_a"]);
    again.files[0].path = "tests/test_more.py".into();
    again.targets[0].tests[0].file = "tests/test_more.py".into();
    bot.set_report(again);
    bot.push();
    assert_holds(&bot.only_comment(), "its tests were refused");
    assert_eq!(bot.forge.repository.tip(FOLLOW_UP), None);

    bot.forge.merge(1);
    for _ in 0..2 {
        bot.ended(1);
        assert_eq!(counts(&bot), [3, 1, 1, 1]);
    }
}

#[test]
fn deleting_a_committed_one_refuses_it_and_a_force_push_that_loses_it_does_not() {
    let bot = offering(Kind::GitHub, "delivery: commit", &["test_a"]);
    let repository = &bot.forge.repository;
    let is_there = || {
        !repository
            .git(&["ls-tree", "feature", TEST_FILE])
            .is_empty()
    };
    repository.git(&["branch", "--force", "feature", "feature^"]);
    bot.push();
    assert!(is_there());

    repository.change("feature", |clone| {
        std::fs::remove_file(clone.join(TEST_FILE)).unwrap()
    });
    bot.run("synchronize");
    assert!(!is_there());
    assert_eq!(counts(&bot), [1, 0, 0, 1]);
}

#[test]
fn apply_commits_the_patch_without_the_dropped_one() {
    let bot = offering(Kind::GitHub, "delivery: comment", &["test_a", "test_b"]);
    bot.command(&format!("drop {TEST_FILE}::test_b"));
    assert!(!bot.only_comment().contains("+def test_b"));
    bot.command("apply");
    let committed = bot
        .forge
        .repository
        .git(&["show", &format!("feature:{TEST_FILE}")]);
    assert_eq!(committed, file_of(&["test_a"]).trim());
    bot.command("apply");
    assert_holds(&bot.forge.comments_by(BOT)[1], "no patch to commit");
}
