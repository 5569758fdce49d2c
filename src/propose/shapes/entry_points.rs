//! Reads a function that a test can call: the target, or a public function that uses it.

use std::collections::BTreeSet;

use ruff_python_ast::{Expr, ExprContext, Stmt, StmtFunctionDef};

use super::infer::Reader;
use super::{EntryPoint, Signature};
use crate::python::{Binding, Function, syntax};

impl Reader<'_> {
    pub fn entry_point(&mut self, function: &Function) -> EntryPoint {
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
        let class = function
            .classes
            .last()
            .and_then(|name| function.module.class(name));
        let constructor = class.and_then(|class| syntax::function_in(&class.body, "__init__"));
        let stored = constructor
            .map(|def| own_attributes(def, ExprContext::Store))
            .unwrap_or_default();
        let read = &own_attributes(&function.def, ExprContext::Load) & &stored;
        let attributes = receiver
            .iter()
            .flat_map(|receiver| &self.shapes[*receiver].attributes);
        EntryPoint {
            attributes: attributes
                .filter(|(name, _)| read.contains(name.as_str()))
                .map(|(name, id)| (name.clone(), *id))
                .collect(),
            variables: [&*function.def]
                .into_iter()
                .chain(constructor)
                .flat_map(variables_read)
                .collect(),
            function: function.clone(),
            signature,
            owner,
            closures,
        }
    }
}

fn own_attributes(def: &StmtFunctionDef, context: ExprContext) -> BTreeSet<&str> {
    let attributes = syntax::expressions(&def.body)
        .into_iter()
        .filter_map(Expr::as_attribute_expr);
    let is_own = |owner: &Expr| owner.as_name_expr().is_some_and(|name| name.id == "self");
    let own = attributes.filter(|attribute| attribute.ctx == context && is_own(&attribute.value));
    own.map(|attribute| attribute.attr.as_str())
        .filter(|name| !name.starts_with('_'))
        .collect()
}

fn variables_read(def: &StmtFunctionDef) -> Vec<String> {
    let is_environment = |expression: &Expr| syntax::last_name(expression) == Some("environ");
    let name = |expression: &Expr| {
        Some(
            match expression {
                Expr::Subscript(item) if is_environment(&item.value) => syntax::string(&item.slice),
                Expr::Call(call) => {
                    let is_get = call.func.as_attribute_expr().is_some_and(|method| {
                        method.attr.as_str() == "get" && is_environment(&method.value)
                    });
                    let name = syntax::string(call.arguments.args.first()?);
                    name.filter(|_| is_get || syntax::last_name(&call.func) == Some("getenv"))
                }
                _ => None,
            }?
            .to_owned(),
        )
    };
    syntax::expressions(&def.body)
        .into_iter()
        .filter_map(name)
        .collect()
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
