//! What the pipeline is given, and what happens around it.

use std::sync::mpsc;

use base64::prelude::{BASE64_STANDARD, Engine};
use testdecision::cancel::Cancel;
use testdecision::error::Problem;
use testdecision::git;

use super::harness::{FOLLOW_UP, Harness, assert_holds, report};
use crate::fake_github::{Fault, TOKEN_PREFIX};

fn wait_for(cancel: &Cancel) {
    let runtime = tokio::runtime::Builder::new_current_thread().build();
    runtime.unwrap().block_on(cancel.cancelled());
}

#[test]
fn the_pipeline_gets_the_head_the_merge_base_and_the_base_branchs_settings() {
    let bot = Harness::start();
    let repository = &bot.github.repository;
    let fork_point = repository.tip("main").unwrap();
    repository.commit("main", &[(".testdecision.yml", "setup: [from base]")]);
    repository.commit("feature", &[(".testdecision.yml", "setup: [from head]")]);
    let (send, seen) = mpsc::channel();
    bot.set_pipeline(move |options, _| {
        let base = options.base.as_deref().unwrap();
        let merge_base = git::line(git::command(&options.dir).args(["merge-base", base, "HEAD"]))?;
        let source = std::fs::read_to_string(options.dir.join("cart.py"))?;
        send.send((options.clone(), merge_base, source))?;
        Ok(report("first"))
    });
    bot.run("opened");

    let (options, merge_base, source) = seen.try_recv().unwrap();
    assert_eq!(merge_base, fork_point);
    assert_eq!(source, "def total(): return 1\n");
    assert_eq!(options.config.setup.unwrap(), ["from base"]);
    assert_holds(&options.cache_scope, "acme/shop#1");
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
fn a_run_may_outlast_its_first_token() {
    let bot = Harness::start();
    let state = bot.github.state.clone();
    bot.set_pipeline(move |_, _| {
        state.lock().unwrap().tokens.clear();
        Ok(report("first"))
    });
    bot.run("opened");
    assert_holds(&bot.only_comment(), "merge #2");
}

#[test]
fn a_burst_of_pushes_cancels_the_run_and_ends_in_one_more() {
    let bot = Harness::start();
    let (started, has_started) = mpsc::channel();
    let (release, released) = mpsc::channel();
    let mut is_first = true;
    bot.set_pipeline(move |_, cancel| {
        if std::mem::take(&mut is_first) {
            started.send(cancel.clone())?;
            released.recv()?;
            cancel.check()?;
        }
        Ok(report("newest"))
    });
    bot.announce("opened", 1);
    let first_run = has_started.recv().unwrap();
    let mut head = String::new();
    for _ in 0..5 {
        head = bot.github.repository.commit("feature", &[]);
        assert_eq!(bot.announce("synchronize", 1), 202);
    }
    assert!(first_run.check().is_err());
    release.send(()).unwrap();
    bot.endpoint.wait_until_idle();

    assert_eq!(bot.runs(), 2);
    assert_holds(&bot.only_comment(), &head);
    bot.only_follow_up();
}

#[test]
fn nothing_is_published_for_a_head_that_has_moved_on() {
    for fails in [false, true] {
        let bot = Harness::start();
        let repository = bot.github.repository.clone();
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
fn stopping_waits_for_the_run_to_unwind_and_posts_nothing() {
    let mut bot = Harness::start();
    let (send, seen) = mpsc::channel();
    bot.set_pipeline(move |options, cancel| {
        send.send(options.dir.clone())?;
        wait_for(cancel);
        anyhow::bail!("the container went away")
    });
    bot.announce("opened", 1);
    let checkout = seen.recv().unwrap();
    bot.stop();
    assert!(!checkout.exists());
    bot.assert_nothing_published();
}

#[test]
fn a_failed_run_says_why_and_a_redelivery_replaces_that() {
    let bot = Harness::start();
    bot.set_pipeline(|_, _| {
        let problem = Problem::new("the install failed", "list the steps under `setup`");
        Err(anyhow::anyhow!("pip: no such package\n```\n@team").context(problem))
    });
    bot.run("opened");
    let comment = bot.only_comment();
    assert_holds(
        &comment,
        "````text\nthe install failed: pip: no such package\n```\n@team\n````",
    );
    assert_holds(&comment, "**Next step:** list the steps under `setup`");

    bot.set_report(report("first"));
    bot.run("opened");
    assert_holds(&bot.only_comment(), "20% → 80%");
}

#[test]
fn broken_settings_on_the_base_branch_are_reported() {
    let bot = Harness::start();
    let settings = [(".testdecision.yml", "setpu: []")];
    bot.github.repository.commit("main", &settings);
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
fn a_write_whose_response_is_lost_is_not_made_twice() {
    for write in [
        "POST .*/pulls$",
        "POST .*/comments$",
        "POST .*receive-pack$",
    ] {
        let bot = Harness::start();
        bot.github.state().faults.push((write, Fault::LoseResponse));
        bot.run("opened");
        assert!(bot.github.state().faults.is_empty(), "{write}");
        assert_eq!(bot.only_follow_up().head, FOLLOW_UP);
        assert_holds(&bot.only_comment(), "merge #2");
    }
}
