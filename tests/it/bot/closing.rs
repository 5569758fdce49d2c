//! What becomes of the follow-up when its parent is closed or merged.

use super::harness::{FAKES, FOLLOW_UP, Harness, TEST_FILE, only};
use crate::fake_forge::{BOT, Fault};
use crate::tools::assert_holds;

#[test]
fn it_is_closed_with_its_parent_and_comes_back_with_it() {
    for bot in FAKES.map(Harness::on) {
        bot.run("opened");
        bot.forge.state().pull_mut(1).is_closed = true;
        bot.run("closed");
        assert!(bot.only_follow_up().is_closed);
        assert_eq!(bot.forge.repository.tip(FOLLOW_UP), None);

        bot.forge.state().pull_mut(1).is_closed = false;
        bot.run("reopened");
        assert!(!bot.forge.pulls_by(BOT)[1].is_closed);
        bot.only_comment();
    }
}

#[test]
fn after_a_squash_it_offers_the_base_branch_only_tests() {
    for bot in FAKES.map(Harness::on) {
        bot.run("opened");
        bot.forge.merge(1);
        bot.forge.fail("(PATCH|PUT) .*s/2$", Fault::Fail(409));
        bot.forge
            .repository
            .git(&["branch", "--delete", "--force", "feature"]);
        for _ in 0..2 {
            bot.run("closed");
            let follow_up = bot.only_follow_up();
            assert_eq!((follow_up.is_closed, &*follow_up.base), (false, "main"));
            assert_eq!(bot.offered_files("main"), [TEST_FILE]);
        }
    }
}

#[test]
fn one_that_github_closes_with_its_base_branch_is_opened_again_and_one_that_a_person_closed_is_not()
{
    for is_declined in [false, true] {
        let bot = Harness::start();
        bot.run("opened");
        if is_declined {
            bot.forge.close(2);
        }
        bot.forge.merge(1);
        bot.forge.delete_branch("feature");
        bot.ended(2);
        bot.ended(1);
        let mut open = bot.forge.pulls_by(BOT);
        open.retain(|pull| !pull.is_closed);
        if is_declined {
            assert!(open.is_empty() && bot.forge.repository.tip(FOLLOW_UP).is_none());
            continue;
        }
        assert_eq!(only(open).base, "main");
        assert_eq!(bot.offered_files("main"), [TEST_FILE]);
        assert_holds(&bot.only_comment(), "now in #3");
        bot.forge.merge(3);
        bot.ended(3);
        assert_eq!(bot.forge.repository.tip(FOLLOW_UP), None);
    }
}

#[test]
fn one_with_a_persons_commit_is_only_retargeted() {
    let bot = Harness::start();
    bot.run("opened");
    let edit = bot
        .forge
        .repository
        .commit(FOLLOW_UP, &[(TEST_FILE, "edited")]);
    bot.forge.merge(1);
    bot.run("closed");
    assert_eq!(bot.only_follow_up().base, "main");
    assert_eq!(bot.forge.repository.tip(FOLLOW_UP), Some(edit));
}

#[test]
fn one_for_code_that_was_not_merged_is_closed() {
    let bot = Harness::start();
    bot.run("opened");
    bot.forge.repository.commit("feature", &[]);
    bot.forge.merge(1);
    bot.run("closed");
    assert!(bot.only_follow_up().is_closed);
    assert_holds(&bot.only_follow_up().body, "changed again");
}

#[test]
fn a_closing_that_arrives_after_the_reopening_loses_no_run() {
    let bot = Harness::start();
    bot.run("closed");
    bot.only_follow_up();
}
