//! `/testdecision extend`, `help` and `stop`.

use std::sync::mpsc;

use jiff::{SignedDuration, Timestamp};
use testdecision::forge::Kind;

use super::harness::{FAKES, FOLLOW_UP, Harness, TEST_FILE, further_report, only, report};
use super::runs::wait_for_cancel;
use crate::fake_forge::{BOT, Fault, MAINTAINER, OUTSIDER};
use crate::project::Project;
use crate::tools::{assert_holds, wait_until};

const MORE: &str = "tests/test_more.py";

#[test]
fn extend_adds_to_the_follow_up_and_the_figures_add_up() {
    for bot in FAKES.map(Harness::on) {
        bot.run("opened");
        let first = bot.forge.repository.tip(FOLLOW_UP).unwrap();
        let (send, seen) = mpsc::channel();
        bot.set_pipeline(move |options, _| {
            send.send((options.clone(), options.dir.join(TEST_FILE).exists()))?;
            Ok(further_report(MORE))
        });
        bot.command("extend cart.py::total --steps 7");

        let (options, has_earlier_tests) = seen.try_recv().unwrap();
        assert!(has_earlier_tests && options.seed != 0);
        assert_eq!(
            (options.targets, options.steps),
            (vec!["cart.py::total".parse().unwrap()], 7)
        );
        assert_eq!(bot.forge.state().reactions, [2]);
        assert_eq!(bot.offered_files("feature"), [TEST_FILE, MORE]);
        assert_eq!(
            bot.forge
                .repository
                .git(&["rev-parse", &format!("{FOLLOW_UP}^")]),
            first
        );
        assert_holds(&bot.only_comment(), "20% → 90%");
        assert_holds(&bot.only_follow_up().title, "Add 2 tests");
    }
}

#[test]
fn a_command_is_carried_out_once_whatever_is_repeated() {
    let bot = Harness::start();
    bot.run("opened");
    bot.set_report(further_report(MORE));
    bot.forge.fail("POST .*receive-pack$", Fault::LoseResponse);
    bot.forge.fail("PATCH .*/comments/", Fault::LoseResponse);
    let event = bot.forge.say(MAINTAINER, 2, "/testdecision extend");
    assert_eq!(
        [(); 2].map(|()| bot.endpoint.deliver("issue_comment", &event)),
        [202, 200]
    );
    bot.endpoint.wait_until_idle();
    assert_eq!(
        bot.forge
            .repository
            .git(&["rev-list", "--count", &format!("feature..{FOLLOW_UP}")]),
        "2"
    );
    assert_holds(&bot.only_comment(), "2 new tests");
}

#[test]
fn extend_builds_on_a_persons_edit_which_is_then_still_kept() {
    let bot = Harness::start();
    bot.run("opened");
    bot.forge
        .repository
        .commit(FOLLOW_UP, &[(TEST_FILE, "edited")]);
    bot.set_report(further_report(MORE));
    bot.command("extend");
    bot.push();
    assert_eq!(bot.offered_test(), "edited");
    assert_eq!(bot.offered_files("feature"), [TEST_FILE, MORE]);
}

#[test]
fn a_command_that_fails_or_finds_nothing_leaves_the_result() {
    let bot = Harness::start();
    bot.run("opened");
    bot.set_pipeline(|_, _| anyhow::bail!("no such function\n\n<!-- result -->\n@team"));
    bot.command("extend cart.py::totl");
    assert_holds(&bot.only_comment(), "no such function");
    assert_holds(&bot.only_comment(), "20% → 80%");
    bot.command("stop");
    assert!(!bot.only_comment().contains("@team"));

    let mut nothing = further_report(MORE);
    nothing.files.clear();
    nothing.targets[0].tests.clear();
    bot.set_report(nothing);
    bot.command("extend");
    assert_holds(&bot.only_comment(), "no further test");
    assert!(!bot.only_follow_up().is_closed);
}

#[test]
fn only_a_plain_command_from_a_writer_counts() {
    for bot in FAKES.map(Harness::on) {
        for command in ["extend", "help", "stop"].map(|word| format!("/testdecision {word}")) {
            assert_eq!(bot.say(OUTSIDER, 1, &command), 202);
            assert_eq!(
                bot.say(MAINTAINER, 1, &format!("> {command}\n```\n{command}\n```")),
                200
            );
        }
        bot.say(BOT, 1, "/testdecision extend");
        bot.endpoint.wait_until_idle();
        assert_eq!((bot.runs(), bot.forge.state().reactions.len()), (0, 0));
        assert_eq!(bot.only_comment(), "/testdecision extend");
    }
}

#[test]
fn help_and_a_mistake_get_one_reply_each() {
    for bot in FAKES.map(Harness::on) {
        bot.forge
            .fail("POST .*/(comments|notes)$", Fault::LoseResponse);
        bot.command("help");
        assert_holds(&bot.only_comment(), "| `/testdecision stop` |");
        bot.command("extend @team");
        assert_holds(&bot.forge.comments_by(BOT)[1], "`@team` is not understood");
        assert_eq!(bot.runs(), 0);
    }
}

#[test]
fn stop_cancels_the_run_and_holds_until_the_next_extend() {
    for bot in FAKES.map(Harness::on) {
        bot.set_pipeline(|_, cancel| {
            wait_for_cancel(cancel);
            Ok(report("late"))
        });
        bot.announce("opened", 1);
        wait_until("the run", || bot.runs() == 1);
        bot.say(MAINTAINER, 1, "/testdecision extend");
        wait_until("a reaction during the run", || {
            bot.forge.state().reactions == [1]
        });
        bot.command("stop");
        bot.push();
        assert_holds(&bot.only_comment(), "Stopped");
        assert_eq!((bot.runs(), bot.forge.repository.tip(FOLLOW_UP)), (1, None));
        assert!(!bot.forge.checks().contains(&"running".into()));

        bot.set_report(report("first"));
        bot.command("extend");
        bot.push();
        assert!(bot.runs() == 3 && !bot.only_comment().contains("Stopped"));
    }
}

#[test]
fn a_push_restarts_a_command_and_does_not_lose_it() {
    let bot = Harness::start();
    let mut is_first = true;
    bot.set_pipeline(move |options, cancel| {
        if std::mem::take(&mut is_first) {
            wait_for_cancel(cancel);
        }
        Ok(further_report(&format!("tests/test_{}.py", options.steps)))
    });
    bot.say(MAINTAINER, 1, "/testdecision extend --steps 9");
    wait_until("the run", || bot.runs() == 1);
    let head = bot.push();
    assert_holds(&bot.only_comment(), &head);
    assert!(
        bot.offered_files("feature")
            .contains(&"tests/test_9.py".into())
    );
}

fn fork(bot: &Harness) -> u64 {
    bot.forge
        .repository
        .commit("fork/patch", &[("cart.py", "approved")]);
    bot.set_pipeline(|options, _| match options.dir.join(TEST_FILE).exists() {
        true => Ok(further_report(MORE)),
        false => Ok(report(&std::fs::read_to_string(
            options.dir.join("cart.py"),
        )?)),
    });
    bot.forge.open_pull("fork/patch")
}

#[test]
fn a_fork_gets_its_tests_as_a_patch_that_grows() {
    for bot in FAKES.map(Harness::on) {
        let number = fork(&bot);
        for _ in 0..2 {
            bot.say(MAINTAINER, number, "/testdecision extend");
            bot.endpoint.wait_until_idle();
        }
        assert!(bot.forge.pulls_by(BOT).is_empty());
        let project = Project::new(&[]);
        project.write(
            "tests.patch",
            bot.only_comment().split("```").nth(1).unwrap(),
        );
        project.git(&["apply", "tests.patch"]);
        assert_eq!(
            [TEST_FILE, MORE].map(|path| project.read(path)),
            ["approved", "more\n"]
        );
    }
}

#[test]
fn what_a_fork_pushes_after_the_command_never_runs() {
    for (kind, runs, said) in [
        (Kind::GitHub, 0, "pushed to after this command"),
        (Kind::GitLab, 1, "+approved"),
    ] {
        let bot = Harness::on(kind);
        let number = fork(&bot);
        let command = bot.forge.say(MAINTAINER, number, "/testdecision extend");
        bot.forge
            .repository
            .commit("fork/patch", &[("cart.py", "slipped in")]);
        bot.forge.state().pull_mut(number).pushed_at =
            Timestamp::now() + SignedDuration::from_secs(2);
        bot.endpoint.deliver("issue_comment", &command);
        bot.endpoint.wait_until_idle();
        assert_eq!(bot.runs(), runs);
        assert_holds(&only(bot.forge.comments_by(BOT)), said);
    }
}
