//! The ways in which a test can reach the target: directly, or through a public function that uses it.

use std::collections::BTreeSet;

use ruff_python_ast::{Stmt, StmtFunctionDef};

use super::infer::Reader;
use super::{Signature, Way};
use crate::python::{Binding, Function, syntax};

const MAX_CALLERS: usize = 3;
/// How many private functions may lie between a caller and the target.
const MAX_DISTANCE: usize = 3;

impl Reader<'_> {
    pub fn way_to(&mut self, function: &Function) -> Way {
        let owner = function
            .classes
            .first()
            .and_then(|name| self.class_named(concrete(function, name)));
        let receiver = owner
            .filter(|_| function.classes.len() == 1)
            .map(|class| self.shapes.classes[class].instance);
        let signature = match owner {
            Some(class) if function.name() == "__init__" => {
                self.shapes.classes[class].constructor.clone()
            }
            _ => {
                self.read_function(
                    &function.module,
                    &function.def,
                    function.binding(),
                    receiver,
                    &[],
                )
                .0
            }
        };
        let mut closures: Vec<Signature> = Vec::new();
        let mut def = &*function.def;
        while let Some(inner) = returned_function(def) {
            closures.push(
                self.read_function(&function.module, inner, Binding::Free, None, &[])
                    .0,
            );
            def = inner;
        }
        Way {
            function: function.clone(),
            signature,
            owner,
            closures,
        }
    }
}

/// The function that `def` defines and hands out, as a decorator or a factory does.
fn returned_function(def: &StmtFunctionDef) -> Option<&StmtFunctionDef> {
    let returned = def
        .body
        .last()?
        .as_return_stmt()?
        .value
        .as_ref()?
        .as_name_expr()?;
    syntax::function_in(&def.body, &returned.id)
}

/// An abstract class cannot be built, so a subclass that inherits the method stands in for it.
fn concrete<'a>(function: &'a Function, name: &'a str) -> &'a str {
    let module = &function.module;
    let is_abstract = |name: &str| {
        module
            .class(name)
            .is_some_and(|class| module.source(class).contains("abstractmethod"))
    };
    let mut classes = module
        .top_level()
        .into_iter()
        .filter_map(Stmt::as_class_def_stmt);
    let heir = classes.find(|class| {
        class
            .bases()
            .iter()
            .any(|base| syntax::last_name(base) == Some(name))
            && !is_abstract(&class.name)
            && syntax::function_in(&class.body, function.name()).is_none()
    });
    heir.filter(|_| is_abstract(name) && function.classes.len() == 1)
        .map_or(name, |class| &class.name)
}

/// The public functions of its module that lead to a private one, the nearest first.
pub fn public_callers(function: &Function) -> Vec<Function> {
    if !function.is_private() {
        return Vec::new();
    }
    let mut others = Function::all_in(&function.module);
    others.retain(|other| other.def.range != function.def.range);
    let (mut callees, mut callers) = (BTreeSet::from([function.name().to_owned()]), Vec::new());
    for _ in 0..MAX_DISTANCE {
        let uses_one = |other: &mut Function| {
            let mut names = syntax::expressions(&other.def.body)
                .into_iter()
                .filter_map(syntax::last_name);
            names.any(|name| callees.contains(name))
        };
        let (private, public): (Vec<_>, Vec<_>) = others
            .extract_if(.., uses_one)
            .partition(Function::is_private);
        callers.extend(public);
        callees = private
            .iter()
            .map(|other| other.name().to_owned())
            .collect();
    }
    callers.truncate(MAX_CALLERS);
    callers
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::python::testing::function;

    #[test]
    fn a_private_function_is_reached_through_the_public_ones_that_use_it() {
        let source = "def far(): return _middle()\ndef other(): return 1\ndef _middle(): return _last()\n\
            class A:\n  def near(self): return map(_last, [])\ndef _last(): return 1";
        let callers = public_callers(&function(source));
        assert_eq!(
            Vec::from_iter(callers.iter().map(Function::qualified_name)),
            ["A.near", "far"]
        );
    }
}
