//! The ways through a function, as the conditions that each meets. It runs nothing.

use ruff_python_ast::{Expr, Stmt};

use super::syntax::one_line;
use super::{Function, Module};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Path {
    pub conditions: Vec<String>,
    /// The `return` or `raise` that ends it.
    pub end: Option<String>,
}

/// Few paths that take each branch between them. A loop is entered once or not at all.
pub fn through(function: &Function) -> Vec<Path> {
    of_block(&function.def.body, &function.module)
}

fn of_block(body: &[Stmt], module: &Module) -> Vec<Path> {
    let (mut ended, mut open) = (Vec::new(), vec![Path::default()]);
    for statement in body {
        let ways = of_statement(statement, module);
        let (stops, goes_on): (Vec<_>, Vec<_>) = ways.iter().partition(|way| way.end.is_some());
        if goes_on.is_empty() {
            return [ended, side_by_side(&open, &stops)].concat();
        }
        ended.extend(stops.into_iter().map(|way| joined(&open[0], way)));
        open = side_by_side(&open, &goes_on);
    }
    [ended, open].concat()
}

/// Each start and each way at least once. Every combination would be too many.
fn side_by_side(starts: &[Path], ways: &[&Path]) -> Vec<Path> {
    let pairs = starts.iter().cycle().zip(ways.iter().cycle());
    let pairs = pairs.take(starts.len().max(ways.len()));
    pairs.map(|(start, way)| joined(start, way)).collect()
}

fn joined(start: &Path, rest: &Path) -> Path {
    Path {
        conditions: [&start.conditions[..], &rest.conditions].concat(),
        end: rest.end.clone(),
    }
}

fn of_statement(statement: &Stmt, module: &Module) -> Vec<Path> {
    let code = |expression: &Expr| one_line(module.source(expression));
    let arms: Vec<(Option<String>, &[Stmt])> = match statement {
        Stmt::Return(_) | Stmt::Raise(_) => {
            return vec![Path {
                conditions: Vec::new(),
                end: Some(one_line(module.source(statement))),
            }];
        }
        Stmt::If(choice) => {
            let others = choice.elif_else_clauses.iter();
            let others = others.map(|own| (own.test.as_ref().map(code), &own.body[..]));
            let first = (Some(code(&choice.test)), &choice.body[..]);
            [first].into_iter().chain(others).collect()
        }
        Stmt::While(repeat) => vec![(Some(code(&repeat.test)), &repeat.body)],
        Stmt::For(repeat) => vec![(Some(code(&repeat.iter)), &repeat.body)],
        Stmt::With(block) => vec![(None, &block.body)],
        Stmt::Try(block) => vec![(None, &block.body)],
        _ => return vec![Path::default()],
    };
    let (mut paths, mut passed) = (Vec::new(), Path::default());
    for (test, body) in arms {
        let mut start = passed.clone();
        start.conditions.extend(test.clone());
        paths.extend(of_block(body, module).iter().map(|way| joined(&start, way)));
        match test {
            Some(test) => passed.conditions.push(format!("not ({test})")),
            None => return paths,
        }
    }
    paths.push(passed);
    paths
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::python::testing::function;

    #[test]
    fn each_branch_is_on_a_path_and_independent_ones_share_their_paths() {
        let source = "def f(a, b, c):\n    if a:\n        raise E\n    if b:\n        g()\n    for _ in c:\n        g()\n    return 1\n";
        let shown = |path: Path| format!("{}: {}", path.conditions.join(", "), path.end.unwrap());
        assert_eq!(
            Vec::from_iter(through(&function(source)).into_iter().map(shown)),
            [
                "a: raise E",
                "not (a), b, c: return 1",
                "not (a), not (b), not (c): return 1"
            ]
        );
    }
}
