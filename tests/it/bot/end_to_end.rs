//! The whole path with real parts: the binary, git, Docker and a small model. Only GitHub is fake.

use super::command_line::serve;
use super::harness::{FOLLOW_UP, assert_holds, only};
use super::process::Process;
use crate::fake_github::{BOT, FakeGitHub, TOKEN_PREFIX};

const MODEL: &str = "HuggingFaceTB/SmolLM2-135M-Instruct";

const PYPROJECT: &str = r#"[build-system]
requires = ["setuptools"]
build-backend = "setuptools.build_meta"

[project]
name = "shop"
version = "1.0"

[tool.setuptools]
packages = ["shop"]
"#;

const SUBTOTAL: &str = "def subtotal(prices: list[int]) -> int:
    return sum(prices)
";

const SUBTOTAL_TEST: &str = "from shop.cart import subtotal


def test_subtotal():
    assert subtotal([1, 2]) == 3
";

const SHIPPING: &str = "

def shipping(total: int) -> int:
    if total >= 50:
        return 0
    return 5
";

#[test]
fn a_signed_webhook_ends_in_one_follow_up_and_one_comment() {
    let github = FakeGitHub::start();
    let repository = &github.repository;
    let project = [
        ("pyproject.toml", PYPROJECT),
        ("shop/__init__.py", ""),
        ("shop/cart.py", SUBTOTAL),
        ("tests/test_cart.py", SUBTOTAL_TEST),
    ];
    repository.commit("main", &project);
    repository.commit(
        "feature",
        &[("shop/cart.py", &[SUBTOTAL, SHIPPING].concat())],
    );
    let event = github.event("opened", github.open_pull("feature"));

    let limits = ["--steps", "2", "--budget", "45s"];
    let server = Process::start(serve(&github).args(["--model", MODEL]).args(limits));
    assert_eq!(server.endpoint.deliver("pull_request", &event), 202);
    server.endpoint.wait_until_idle();
    assert!(!server.stop().contains(TOKEN_PREFIX));

    let comment = only(github.comments_by(BOT));
    assert_holds(&comment, "% → ");
    assert_holds(&comment, "| `shop/cart.py::shipping` |");
    assert_holds(&comment, "merge #2");
    let follow_up = only(github.pulls_by(BOT));
    assert_eq!((&*follow_up.head, &*follow_up.base), (FOLLOW_UP, "feature"));
    let change = repository.git(&["diff", "--name-status", "feature", FOLLOW_UP]);
    let path = only(change.lines().collect()).strip_prefix("A\ttests/");
    let tests = repository.git(&["show", &format!("{FOLLOW_UP}:tests/{}", path.unwrap())]);
    for part in ["def test_", "shipping(", "assert "] {
        assert_holds(&tests, part);
    }
}
