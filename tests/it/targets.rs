//! `testdecision targets`.

use serde_json::{Value, json};

use crate::project::{Project, SIGN, assert_fails, assert_holds_all, stdout_of};

const CART: &str = "\
class Cart:
    def total(self):
        return sum(self.prices)

    def count(self):
        return len(self.prices)
";

#[test]
fn changed_and_added_functions_are_listed_from_the_merge_base() {
    let project = Project::new(&[
        ("shop/cart.py", CART),
        ("other.py", "def f():\n    return 1\n"),
    ]);
    project.git(&["switch", "--create", "feature"]);
    project.write("shop/cart.py", CART.replace("sum(", "max("));
    project.commit();
    project.git(&["switch", "main"]);
    project.write("other.py", "def f():\n    return 2\n");
    project.commit();
    project.git(&["switch", "feature"]);
    project.write("shop/café ü.py", "async def fetch():\n    return 1\n");

    let listed: Value = stdout_of(project.run("targets --json")).parse().unwrap();
    let expected = json!([
        {"path": "shop/café ü.py", "name": "fetch", "line": 1, "changed_lines": [1, 2]},
        {"path": "shop/cart.py", "name": "Cart.total", "line": 2, "changed_lines": [3]},
    ]);
    assert_eq!(listed, expected);
}

#[test]
fn what_leaves_behaviour_alone_gives_no_target() {
    let project = Project::new(&[("cart.py", CART), ("old.py", "def f():\n    return 1\n")]);
    let restyled = CART.replace(
        "total(self):",
        "total(self) -> int:\n        '''The sum.'''  # cents",
    );
    project.write(
        "cart.py",
        format!(
            "\u{feff}{}",
            restyled.replace("    ", "\t").replace('\n', "\r\n")
        ),
    );
    std::fs::rename(project.path("old.py"), project.path("new.py")).unwrap();
    project.write("tests/test_cart.py", "def test_total():\n    assert True\n");
    project.write("conftest.py", "def helper():\n    return 1\n");

    assert_eq!(stdout_of(project.run("targets --json")), "[]\n");
}

#[test]
fn a_file_that_does_not_parse_costs_only_itself() {
    let project = Project::adding(CART);
    project.write("broken.py", "x = 1\ndef f(:\n");
    let output = project.run("targets");
    assert_holds_all(
        &String::from_utf8_lossy(&output.stderr),
        &["broken.py", "line 2", "Fix it"],
    );
    assert_eq!(
        stdout_of(output),
        "shop.py::Cart.total\nshop.py::Cart.count\n"
    );
}

#[test]
fn an_unknown_base_is_misuse() {
    assert_fails(
        Project::adding(CART).run("targets --base mian"),
        2,
        &["`mian`", "hint: check its spelling"],
    );
}

#[test]
fn a_shallow_clone_is_deepened_or_explained() {
    let origin = Project::new(&[]);
    origin.git(&["switch", "--create", "feature"]);
    origin.write("shop.py", SIGN);
    (0..3).for_each(|_| origin.commit());
    let clones = Project::new(&[]);
    for name in ["online", "offline"] {
        clones.git(&[
            "clone",
            "--depth=1",
            &format!("file://{}", origin.root().display()),
            name,
        ]);
    }
    assert_eq!(
        stdout_of(clones.run("targets online --base main")),
        "shop.py::sign\n"
    );

    drop(origin);
    assert_fails(
        clones.run("targets offline --base main"),
        1,
        &["too shallow", "fetch-depth: 0"],
    );
}

#[test]
fn more_files_than_a_forge_would_list_are_all_seen_unless_excluded() {
    let project = Project::new(&[(".testdecision.yml", "exclude: [migrations/]")]);
    (0..350).for_each(|index| project.write(&format!("shop/part_{index}.py"), SIGN));
    project.write("shop/migrations/first.py", SIGN);
    assert_eq!(stdout_of(project.run("targets")).lines().count(), 350);
}
