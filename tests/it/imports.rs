//! Which source file uses an item of which other, read from the `use` lines and paths of `src/`.

use std::collections::{BTreeMap, BTreeSet};

use syn::visit::{self, Visit};
use syn::{Attribute, ItemMod, ItemUse, UseTree, Visibility};

use crate::tools::ours;

/// A file's module, such as `["bot", "job"]`.
pub type Module = Vec<String>;

#[derive(Default)]
struct Paths {
    used: Vec<Vec<String>>,
    /// A `pub use` only passes a name on, so its users depend on the file that defines it.
    passed_on: BTreeMap<String, Vec<String>>,
    /// The modules within the file that are being read.
    depth: usize,
}

fn flatten(tree: &UseTree, start: &[String]) -> Vec<Vec<String>> {
    let longer = |name: &syn::Ident| [start, &[name.to_string()]].concat();
    match tree {
        UseTree::Path(path) => flatten(&path.tree, &longer(&path.ident)),
        UseTree::Name(name) => vec![longer(&name.ident)],
        UseTree::Rename(name) => vec![longer(&name.ident)],
        UseTree::Glob(_) => vec![start.to_vec()],
        UseTree::Group(group) => group
            .items
            .iter()
            .flat_map(|item| flatten(item, start))
            .collect(),
    }
}

fn is_for_tests(attributes: &[Attribute]) -> bool {
    let lists = attributes
        .iter()
        .filter_map(|attribute| attribute.meta.require_list().ok());
    lists
        .into_iter()
        .any(|list| list.path.is_ident("cfg") && list.tokens.to_string() == "test")
}

impl Paths {
    fn add(&mut self, path: Vec<String>) {
        let inner = path
            .iter()
            .take(self.depth)
            .take_while(|part| *part == "super")
            .count();
        self.used.push(path[inner..].to_vec());
    }
}

impl Visit<'_> for Paths {
    fn visit_item_mod(&mut self, item: &ItemMod) {
        if !is_for_tests(&item.attrs) {
            self.depth += 1;
            visit::visit_item_mod(self, item);
            self.depth -= 1;
        }
    }

    fn visit_item_use(&mut self, item: &ItemUse) {
        for path in flatten(&item.tree, &[]) {
            if self.depth == 0 {
                self.passed_on
                    .insert(path.last().unwrap().clone(), path.clone());
            }
            if matches!(item.vis, Visibility::Inherited) {
                self.add(path);
            }
        }
    }

    fn visit_visibility(&mut self, _: &Visibility) {}

    fn visit_path(&mut self, path: &syn::Path) {
        if path.segments.len() > 1 {
            self.add(
                path.segments
                    .iter()
                    .map(|part| part.ident.to_string())
                    .collect(),
            );
        }
        visit::visit_path(self, path);
    }
}

/// The file that defines what `path` names in `from`, unless it is another crate's.
fn resolve(files: &BTreeMap<Module, Paths>, from: &Module, path: &[String]) -> Option<Module> {
    let mut at = from.clone();
    for (index, part) in path.iter().enumerate() {
        let inner = [&at[..], std::slice::from_ref(part)].concat();
        match part.as_str() {
            "crate" => at.clear(),
            "super" => drop(at.pop()),
            "self" => {}
            _ if files.contains_key(&inner) => at = inner,
            _ if index == 0 => return None,
            _ => match files[&at].passed_on.get(part) {
                Some(origin) if at != *from => return resolve(files, &at, origin),
                _ => break,
            },
        }
    }
    Some(at)
}

pub fn graph() -> BTreeMap<Module, BTreeSet<Module>> {
    let (source, mut files) = (ours("src"), BTreeMap::new());
    let entries = ignore::Walk::new(&source)
        .flatten()
        .map(|entry| entry.into_path());
    for file in entries.filter(|file| file.extension().is_some_and(|ending| ending == "rs")) {
        let name = file.strip_prefix(&source).unwrap().with_extension("");
        let mut module = Vec::from_iter(name.iter().map(|part| part.to_str().unwrap().to_owned()));
        module.retain(|part| !["mod", "lib"].contains(&part.as_str()));
        let mut paths = Paths::default();
        paths.visit_file(&syn::parse_file(&std::fs::read_to_string(&file).unwrap()).unwrap());
        files.insert(module, paths);
    }
    let uses = |(module, paths): (&Module, &Paths)| {
        let used = paths
            .used
            .iter()
            .filter_map(|path| resolve(&files, module, path));
        (
            module.clone(),
            used.filter(|other| other != module).collect(),
        )
    };
    files.iter().map(uses).collect()
}
