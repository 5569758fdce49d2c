//! Imports go one way, as the table in `docs/architecture.md` says.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use crate::imports::{self, Module};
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

    let row = |module: &Module| {
        let name = module[0].as_str();
        *rows
            .get(name)
            .unwrap_or_else(|| panic!("the table lacks `{name}`"))
    };
    let mut checked = 0;
    for (file, used) in imports::graph() {
        for other in used.iter().filter(|other| other.first() != file.first()) {
            assert!(row(other) > row(&file), "{file:?} imports {other:?}");
            checked += 1;
        }
    }
    assert!(checked > 100);
}

fn circle_through(
    graph: &BTreeMap<Module, BTreeSet<Module>>,
    start: &Module,
) -> Option<Vec<Module>> {
    let (mut open, mut seen) = (vec![vec![start.clone()]], BTreeSet::new());
    while let Some(path) = open.pop() {
        for next in &graph[path.last().unwrap()] {
            if next == start {
                return Some(path);
            }
            if seen.insert(next) {
                open.insert(0, [&path[..], std::slice::from_ref(next)].concat());
            }
        }
    }
    None
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let mut graph = imports::graph();
    let circles = Vec::from_iter(graph.keys().filter_map(|file| circle_through(&graph, file)));
    assert!(circles.is_empty(), "{circles:?}");

    let [job, publish] = ["job", "publish"].map(|name| vec!["bot".to_owned(), name.to_owned()]);
    graph.get_mut(&job).unwrap().insert(publish.clone());
    assert_eq!(circle_through(&graph, &job), Some(vec![job, publish]));
}
