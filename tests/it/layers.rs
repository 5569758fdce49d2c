//! Imports go one way, as the table in `docs/architecture.md` says.

use std::collections::HashMap;

use regex::Regex;

use crate::tools::ours;

#[test]
fn a_module_imports_only_from_the_rows_below_its_own() {
    let manual = std::fs::read_to_string(ours("docs/architecture.md")).unwrap();
    let table = manual
        .split("## Modules")
        .nth(1)
        .unwrap()
        .split("\n## ")
        .next()
        .unwrap();
    let cells = table
        .lines()
        .filter(|line| line.starts_with("| `"))
        .map(|line| line.split('|').nth(1).unwrap());
    let rows: HashMap<&str, usize> = cells
        .enumerate()
        .flat_map(|(row, cell)| {
            cell.split('`')
                .skip(1)
                .step_by(2)
                .map(move |name| (name, row))
        })
        .collect();

    let (path, source) = (Regex::new(r"\bcrate::(\w+|\{[^;]*)").unwrap(), ours("src"));
    let files = ignore::Walk::new(&source)
        .flatten()
        .map(|entry| entry.into_path());
    let mut checked = 0;
    for file in files.filter(|file| file.extension().is_some_and(|ending| ending == "rs")) {
        let top = file
            .strip_prefix(&source)
            .unwrap()
            .iter()
            .next()
            .unwrap()
            .to_str()
            .unwrap();
        let module = top.trim_end_matches(".rs");
        if ["lib", "main"].contains(&module) {
            continue;
        }
        let row = rows
            .get(module)
            .unwrap_or_else(|| panic!("the table lacks `{module}`"));
        let text = std::fs::read_to_string(&file).unwrap();
        let named = path
            .captures_iter(&text)
            .flat_map(|found| found.get(1).unwrap().as_str().split(['{', '}', ',', ' ']));
        for other in named.filter(|other| *other != module && rows.contains_key(other)) {
            assert!(rows[other] > *row, "{} imports `{other}`", file.display());
            checked += 1;
        }
    }
    assert!(checked > 100);
}
