//! The one comment.

use testdecision::forge::Kind;
use testdecision::report::{Finding, FindingKind, TargetReport};

use super::harness::{Harness, report};
use crate::fake_forge::{FakeForge, Fault};
use crate::tools::assert_holds;

fn finding(message: &str) -> Finding {
    Finding {
        kind: FindingKind::BehaviourChange,
        path: "cart.py".into(),
        name: "total".into(),
        message: message.into(),
    }
}

/// Without the hidden parts, and with fixed words for what differs between runs.
pub fn as_read(forge: &FakeForge, comment: &str) -> String {
    let head = forge.repository.tip("feature").unwrap();
    let shown = comment.split("<!-- result -->\n").nth(1).unwrap();
    let shown = shown.split("\n\n<!-- report ").next().unwrap();
    let shown = shown.replace('\u{200b}', "").replace('\u{a0}', " ");
    shown
        .replace(&forge.url(), "FORGE")
        .replace(&head, "HEAD")
        .replace(&head[..7], "HEAD")
}

#[test]
fn it_gives_the_delta_the_findings_and_what_is_left() {
    let bot = Harness::start();
    let mut report = report("first");
    let message = "`total([])` returned `0`, now raises `IndexError`";
    report.findings.push(finding(message));
    report.targets.push(TargetReport {
        path: "sync.py".into(),
        name: "Feed.pull".into(),
        reason: Some("importing `sync` fails".into()),
        ..TargetReport::default()
    });
    report.notes.push("1 existing test fails".into());
    bot.set_report(report);
    bot.run("opened");

    insta::assert_snapshot!(as_read(&bot.forge, &bot.only_comment()), @r"
    ### TestDecision: 1 new test

    In 2 changed functions, as of `HEAD`: **line coverage 20% → 80%**.

    **Next:** Review and merge #2, which holds the tests.

    | Function | New tests | Lines | Branches | Mutants killed |
    |:--|--:|--:|--:|--:|
    | `cart.py::total` | 1 | 2 → **8** of 10 | 0 → **3** of 4 | – |

    <details><summary>1 finding</summary>

    - **Behaviour changed** in `cart.py::total`: `total([])` returned `0`, now raises `IndexError`

    </details>

    <details><summary>Lines that are still uncovered</summary>

    - `cart.py::total`: lines [7-8](FORGE/acme/shop/blob/HEAD/cart.py#L7-L8)

    </details>

    <details><summary>1 function with no new test</summary>

    - `sync.py::Feed.pull`: importing `sync` fails

    </details>

    <details><summary>1 note</summary>

    - 1 existing test fails

    </details>
    ");
    assert_holds(
        &bot.endpoint.get("/metrics"),
        "testdecision_findings_total{forge=\"github\",concern=\"low\"} 1",
    );
}

#[test]
fn text_from_the_repository_mentions_nobody_and_is_cut_to_fit() {
    let bot = Harness::start();
    let mut report = report("first");
    let awkward = "@team\n# <img src=x>";
    report.findings.push(finding(awkward));
    report.targets[0].name = "a|b\n`".into();
    report.notes = vec![awkward.repeat(20); 500];
    bot.set_report(report);
    bot.run("opened");

    let comment = bot.only_comment();
    assert!(!comment.contains("@team") && !comment.contains(" <img"));
    assert_holds(&comment, "\n| `` cart.py::a¦b ` `` | 1 |");
    assert_holds(&comment, "*Cut to fit the size limit.*\n\n</details>");
}

/// The fake refuses any line that starts with a slash.
#[test]
fn text_from_the_repository_is_no_quick_action() {
    let bot = Harness::on(Kind::GitLab);
    let awkward = "/close\n```\n/approve\r/merge\n\r/label";
    let mut report = report(&awkward.replace('\r', "\r\n"));
    report.findings.push(finding(awkward));
    report.notes.push(awkward.into());
    report.targets[0].name = awkward.into();
    bot.set_report(report);
    bot.forge.fail("receive-pack", Fault::Fail(403));
    bot.run("opened");
    assert_holds(&bot.only_comment(), "\n+/approve");
    bot.push();
    assert_holds(&bot.only_follow_up().body, "/approve");

    bot.set_pipeline(move |_, _| anyhow::bail!(awkward));
    bot.push();
    assert_holds(&bot.only_comment(), "\n /approve");
}

#[test]
fn a_patch_is_shown_whole_or_not_at_all() {
    let bot = Harness::start();
    bot.set_report(report(&"assert True\n".repeat(10_000)));
    bot.forge.fail("receive-pack", Fault::Fail(403));
    bot.run("opened");
    assert_holds(&bot.only_comment(), "too long to show");
    assert!(!bot.only_comment().contains("```"));
}

#[test]
fn there_is_none_when_no_function_changed() {
    let bot = Harness::start();
    let mut nothing = report("");
    nothing.files.clear();
    nothing.targets.clear();
    bot.set_report(nothing);
    bot.run("opened");
    assert_eq!(bot.runs(), 1);
    bot.assert_nothing_published();
}

#[test]
fn it_is_taken_back_when_the_python_change_is() {
    let bot = Harness::start();
    bot.run("opened");
    let revert = [("cart.py", "def total(): return 0\n"), ("README", "words")];
    bot.forge.repository.commit("feature", &revert);
    bot.run("synchronize");
    assert_eq!(bot.runs(), 1);
    assert_holds(&bot.only_comment(), "changes no Python function");
    assert!(bot.only_follow_up().is_closed);
}
