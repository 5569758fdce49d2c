//! What the pipeline is given, and what happens around it.

use std::sync::mpsc;

use base64::prelude::{BASE64_STANDARD, Engine};
use testdecision::cancel::Cancel;
use testdecision::error::Problem;
use testdecision::forge::Kind;
use testdecision::git;

use super::harness::{Harness, report};
use crate::fake_forge::TOKEN_PREFIX;
use crate::tools::assert_holds;

pub fn wait_for_cancel(cancel: &Cancel) {
    let runtime = tokio::runtime::Builder::new_current_thread().build();
    runtime.unwrap().block_on(cancel.cancelled());
}

#[test]
fn the_pipeline_gets_the_head_the_merge_base_and_the_base_branchs_settings() {
    let bot = Harness::start();
    let repository = &bot.forge.repository;
    let fork_point = repository.tip("main").unwrap();
    repository.commit("main", &[(".testdecision.yml", "setup: [from base]")]);
    repository.commit("feature", &[(".testdecision.yml", "setup: [from head]")]);
    let (send, seen) = mpsc::channel();
    bot.set_pipeline(move |options, _| {
        let base = options.base.as_deref().unwrap();
        let merge_base = git::line(git::command(&options.dir).args(["merge-base", base, "HEAD"]))?;
        let source = std::fs::read_to_string(options.dir.join("cart.py"))?;
        let input = std::fs::read_to_string(options.dir.join(".git/testdecision-input.json"))?;
        send.send((options.clone(), merge_base, source, input))?;
        Ok(report("first"))
    });
    bot.forge.state().pull_mut(1).title = "Count from one".into();
    bot.forge.state().pull_mut(1).body = "On purpose.".into();
    bot.run("opened");

    let (options, merge_base, source, input) = seen.try_recv().unwrap();
    assert_holds(&input, r#""description":"Count from one\n\nOn purpose.""#);
    assert_eq!(merge_base, fork_point);
    assert_eq!(source, "def total(): return 1\n");
    assert_eq!(options.config.setup.unwrap(), ["from base"]);
    assert_holds(&options.cache_scope, "/acme/shop/pull/1 ");
    assert!(!options.dir.exists());
}

#[test]
fn the_checkout_holds_no_token() {
    let bot = Harness::start();
    let (send, seen) = mpsc::channel();
    bot.set_pipeline(move |options, _| {
        let mut archive = tar::Builder::new(Vec::new());
        archive.append_dir_all("checkout", &options.dir)?;
        send.send(String::from_utf8_lossy(&archive.into_inner()?).into_owned())?;
        Ok(report("first"))
    });
    bot.run("opened");

    let everything = seen.try_recv().unwrap();
    assert!(everything.contains("repositoryformatversion"));
    assert!(!everything.contains(TOKEN_PREFIX));
    assert!(!everything.contains(&BASE64_STANDARD.encode("x-access-tok")));
}

#[test]
fn nothing_is_published_for_a_head_that_has_moved_on() {
    for fails in [false, true] {
        let bot = Harness::start();
        let repository = bot.forge.repository.clone();
        bot.set_pipeline(move |_, _| {
            repository.commit("feature", &[]);
            anyhow::ensure!(!fails, "the install failed");
            Ok(report("stale"))
        });
        bot.run("opened");
        assert_eq!(bot.runs(), 1);
        bot.assert_nothing_published();
    }
}

#[test]
fn stopping_unwinds_the_run_and_keeps_its_job() {
    let mut bot = Harness::start();
    let (send, seen) = mpsc::channel();
    bot.set_pipeline(move |options, cancel| {
        send.send(options.dir.clone())?;
        wait_for_cancel(cancel);
        anyhow::bail!("the container went away")
    });
    bot.announce("opened", 1);
    let checkout = seen.recv().unwrap();
    bot.stop();
    assert!(!checkout.exists());
    bot.assert_nothing_published();

    bot.set_report(report("first"));
    bot.restart();
    bot.endpoint.wait_until_idle();
    bot.only_follow_up();
}

#[test]
fn a_failed_run_says_why_and_the_next_run_replaces_that() {
    let bot = Harness::start();
    bot.set_pipeline(|_, _| {
        let problem = Problem::new("the install failed", "list the steps under `setup`");
        Err(anyhow::anyhow!("pip: no such package\n```\n@team").context(problem))
    });
    bot.run("opened");
    let comment = bot.only_comment();
    assert_holds(
        &comment,
        "**Cause:** the install failed: pip: no such package\n",
    );
    assert_holds(&comment, "````text\n```\n@team\n````");
    assert_holds(&comment, "**Next step:** list the steps under `setup`");

    bot.set_report(report("first"));
    bot.run("opened");
    assert_holds(&bot.only_comment(), "20% → 80%");
}

#[test]
fn broken_settings_on_the_base_branch_are_reported() {
    let bot = Harness::start();
    let settings = [(".testdecision.yml", "setpu: []")];
    bot.forge.repository.commit("main", &settings);
    bot.run("opened");
    assert_eq!(bot.runs(), 0);
    assert_holds(&bot.only_comment(), ".testdecision.yml is not valid");
}

#[test]
fn a_panic_costs_only_its_own_job() {
    let bot = Harness::start();
    bot.set_pipeline(|_, _| panic!("on purpose"));
    bot.run("opened");
    assert_holds(&bot.only_comment(), "could not finish");
    bot.set_report(report("first"));
    bot.push();
    bot.only_follow_up();
}

#[test]
fn progress_is_shown_and_never_as_a_failure() {
    for (kind, abandoned) in [(Kind::GitHub, "neutral"), (Kind::GitLab, "success")] {
        let bot = Harness::on(kind);
        let state = bot.forge.state.clone();
        bot.set_pipeline(move |_, _| {
            anyhow::ensure!(
                state.lock().unwrap().checks[0].state == "running",
                "only the first run works"
            );
            Ok(report("first"))
        });
        bot.run("opened");
        bot.push();
        assert_eq!(bot.forge.checks(), ["success", abandoned]);

        bot.forge
            .repository
            .commit("feature", &[("cart.py", "def total(): return 0\n")]);
        bot.run("synchronize");
        assert_eq!(bot.forge.checks().len(), 2, "no Python has changed");
    }
}
