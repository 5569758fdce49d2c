//! All that a user sees of a run on each sample project: the test files, the summary and the
//! comment. `docs/contributing.md` says how to review and accept a change to them.

use testdecision::bot::{self, FollowUp, Place};
use testdecision::forge::github;
use testdecision::report::Report;

use crate::project::{Project, stdout_of};
use crate::tools::ours;

fn assert_snapshots(name: &str, project: &Project) {
    let summary = stdout_of(project.run("extend --model none --dry-run --report .git/report.json"));
    let report: Report = serde_json::from_str(&project.read(".git/report.json")).unwrap();
    let files = report
        .files
        .iter()
        .map(|file| format!("# ---- {}\n{}\n", file.path, file.content));
    let files = String::from_iter(files);

    let place = Place {
        dialect: &github::DIALECT,
        repository_url: "https://forge.example/acme/shop",
        head: "0123456789abcdef0123456789abcdef01234567",
    };
    let follow_up = FollowUp::Open {
        number: 2,
        url: String::new(),
    };
    // As in a real comment on a follow-up, which holds the files itself.
    let mut report = report;
    report
        .files
        .iter_mut()
        .for_each(|file| file.content.clear());
    let comment = bot::summary(&report, &place, &follow_up);

    insta::with_settings!({prepend_module_to_snapshot => false, omit_expression => true}, {
        insta::assert_snapshot!(format!("{name}-files"), files);
        insta::assert_snapshot!(format!("{name}-summary"), summary);
        insta::assert_snapshot!(format!("{name}-comment"), comment);
    });
}

/// `tests/projects/NAME/base`, with `head` copied over it as the change.
fn sample(name: &str) -> Project {
    let (project, folder) = (Project::new(&[]), ours("tests/projects").join(name));
    project.copy_in(&folder.join("base"));
    project.commit();
    project.copy_in(&folder.join("head"));
    project
}

#[test]
fn bookshop() {
    assert_snapshots("bookshop", &Project::bookshop());
}

#[test]
fn a_library_with_a_parser_and_a_regression() {
    assert_snapshots("durations", &sample("durations"));
}

#[test]
fn an_application_with_fixtures_and_async_code() {
    assert_snapshots("rooms", &sample("rooms"));
}

#[test]
fn the_manuals_example_shows_what_the_product_writes() {
    let read = |path: &str| std::fs::read_to_string(ours(path)).unwrap();
    let sources =
        ["files", "summary"].map(|kind| read(&format!("tests/it/snapshots/bookshop-{kind}.snap")));
    let (sources, page) = (
        sources.concat() + &read("examples/bookshop.patch"),
        read("docs/example.md"),
    );
    let blocks = page
        .split("```")
        .skip(1)
        .step_by(2)
        .filter(|block| !block.starts_with("sh\n"));
    let blocks = Vec::from_iter(blocks.map(|block| block.split_once('\n').unwrap().1));
    assert!(blocks.len() >= 3);
    for block in blocks {
        assert!(
            sources.contains(block),
            "docs/example.md is out of date:\n{block}"
        );
    }
}
