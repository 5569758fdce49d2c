//! The functions and methods of a module.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::RangeInclusive;
use std::rc::Rc;

use ruff_python_ast::comparable::ComparableStmt;
use ruff_python_ast::visitor::transformer::{self, Transformer};
use ruff_python_ast::{self as ast, Expr, Stmt, StmtFunctionDef, helpers};
use ruff_text_size::Ranged;

use super::{Import, Module, syntax};

/// A function at the top of a module or in a class. Nested functions count with their parent.
#[derive(Clone)]
pub struct Function {
    pub module: Rc<Module>,
    /// The enclosing classes, outermost first.
    pub classes: Vec<String>,
    pub def: Rc<StmtFunctionDef>,
}

/// How a function is reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Binding {
    Free,
    Instance,
    Class,
    Static,
    Getter,
    Setter,
}

impl Binding {
    pub fn of_method(def: &StmtFunctionDef) -> Self {
        let is = |names| syntax::is_decorated(&def.decorator_list, names);
        if is(&["staticmethod"]) {
            Self::Static
        } else if is(&["classmethod"]) {
            Self::Class
        } else if is(&["property", "cached_property"]) {
            Self::Getter
        } else if is(&["setter"]) {
            Self::Setter
        } else {
            Self::Instance
        }
    }

    /// Whether the first parameter is filled in by Python.
    pub fn has_receiver(self) -> bool {
        !matches!(self, Self::Free | Self::Static)
    }
}

impl Function {
    /// In source order, without overloads and without bodies that hold no behaviour.
    pub fn all_in(module: &Rc<Module>) -> Vec<Self> {
        fn collect(
            module: &Rc<Module>,
            body: &[Stmt],
            classes: &[String],
            found: &mut Vec<Function>,
        ) {
            for statement in syntax::flatten(body) {
                match statement {
                    Stmt::FunctionDef(def)
                        if !helpers::is_stub_body(helpers::body_without_leading_docstring(
                            &def.body,
                        )) && !helpers::body_without_leading_docstring(&def.body).is_empty() =>
                    {
                        found.push(Function {
                            module: module.clone(),
                            classes: classes.to_vec(),
                            def: Rc::new(def.clone()),
                        });
                    }
                    Stmt::ClassDef(class) => {
                        collect(
                            module,
                            &class.body,
                            &[classes, &[class.name.to_string()]].concat(),
                            found,
                        );
                    }
                    _ => {}
                }
            }
        }
        let mut found = Vec::new();
        collect(module, &module.body, &[], &mut found);
        found.sort_by_key(Self::def_line);
        found
    }

    pub fn name(&self) -> &str {
        &self.def.name
    }

    pub fn qualified_name(&self) -> String {
        self.classes
            .iter()
            .map(String::as_str)
            .chain([self.name()])
            .collect::<Vec<_>>()
            .join(".")
    }

    /// The name that a test imports to reach this function.
    pub fn outermost_name(&self) -> &str {
        self.classes.first().map_or(self.name(), String::as_str)
    }

    pub fn is_private(&self) -> bool {
        self.name().starts_with('_') && !self.name().ends_with("__")
    }

    /// The top-level modules that it imports when it runs, each with the line that does so.
    pub fn inner_imports(&self) -> Vec<(u32, String)> {
        let of_statement = |statement: &Stmt| {
            let line = self.module.line(statement.start());
            let imports = Import::all_in(statement, &self.module.package).into_iter();
            imports
                .filter_map(move |import| Some((line, import.module.split('.').next()?.to_owned())))
        };
        syntax::statements(&self.def.body)
            .into_iter()
            .flat_map(of_statement)
            .collect()
    }

    pub fn binding(&self) -> Binding {
        if self.classes.is_empty() {
            Binding::Free
        } else {
            Binding::of_method(&self.def)
        }
    }

    pub fn def_line(&self) -> u32 {
        self.module.line(self.def.name.start())
    }

    /// From the first decorator to the end.
    pub fn lines(&self) -> RangeInclusive<u32> {
        self.module.line(self.def.start())..=self.module.line(self.def.end())
    }

    /// The lines whose coverage counts: `def` itself runs at import, so it says nothing.
    pub fn body_lines(&self) -> RangeInclusive<u32> {
        self.module.line(self.def.body[0].start())..=*self.lines().end()
    }

    /// Each of [`Self::lines`] with its number.
    pub fn numbered_lines(&self) -> impl Iterator<Item = (u32, &str)> {
        let text = &self.module.text;
        let before = text[..self.def.start().to_usize()].rfind('\n');
        self.lines()
            .zip(text[before.map_or(0, |at| at + 1)..].split('\n'))
    }

    pub fn docstring(&self) -> Option<&str> {
        syntax::docstring(&self.def.body)
    }

    pub fn returns_value(&self) -> bool {
        let mut returns = syntax::statements(&self.def.body)
            .into_iter()
            .filter_map(Stmt::as_return_stmt);
        returns.any(|statement| {
            statement
                .value
                .as_ref()
                .is_some_and(|value| !value.is_none_literal_expr())
        })
    }

    /// Equal for two versions that differ only in comments, docstrings, annotations or formatting.
    pub fn fingerprint(&self) -> u64 {
        let mut statement = Stmt::FunctionDef((*self.def).clone());
        BehaviourOnly.visit_stmt(&mut statement);
        let mut hasher = DefaultHasher::new();
        (&self.classes, ComparableStmt::from(&statement)).hash(&mut hasher);
        hasher.finish()
    }
}

/// Strips what does not affect behaviour.
struct BehaviourOnly;

impl Transformer for BehaviourOnly {
    fn visit_stmt(&self, statement: &mut Stmt) {
        let is_inert = |statement: &Stmt| match statement {
            Stmt::AnnAssign(assign) => assign.value.is_none(),
            _ => helpers::is_docstring_stmt(statement),
        };
        match statement {
            Stmt::FunctionDef(def) => {
                (def.returns, def.type_params) = (None, None);
                def.body.retain(|statement| !is_inert(statement));
            }
            Stmt::ClassDef(class) => class
                .body
                .retain(|statement| !helpers::is_docstring_stmt(statement)),
            Stmt::AnnAssign(ast::StmtAnnAssign {
                target,
                value: Some(value),
                range,
                node_index,
                ..
            }) => {
                *statement = Stmt::Assign(ast::StmtAssign {
                    targets: vec![(**target).clone()],
                    value: value.clone(),
                    range: *range,
                    node_index: node_index.clone(),
                });
            }
            _ => {}
        }
        transformer::walk_stmt(self, statement);
    }

    fn visit_parameter(&self, parameter: &mut ast::Parameter) {
        parameter.annotation = None;
    }

    fn visit_expr(&self, expression: &mut Expr) {
        if let Expr::Call(call) = expression
            && syntax::last_name(&call.func) == Some("cast")
            && matches!(syntax::root_name(&call.func), Some("cast" | "typing" | "t"))
            && let [_, value] = &*call.arguments.args
        {
            *expression = value.clone();
        }
        transformer::walk_expr(self, expression);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn functions(source: &str) -> Vec<Function> {
        Function::all_in(&Rc::new(Module::parse(source).unwrap()))
    }

    #[test]
    fn finds_methods_and_conditional_functions_but_no_stubs() {
        let source = "class A:\n  class B:\n    @property\n    def m(self):\n      def inner(): return 1\n      return inner\n  def stub(self): ...\nif x:\n  async def f(): return 1\n";
        let found = Vec::from_iter(
            functions(source)
                .iter()
                .map(|f| (f.qualified_name(), f.lines(), f.body_lines())),
        );
        assert_eq!(
            found,
            [("A.B.m".into(), 3..=6, 5..=6), ("f".into(), 9..=9, 9..=9)]
        );
    }

    #[test]
    fn only_behaviour_changes_the_fingerprint() {
        let print = |source| functions(source)[0].fingerprint();
        let original = print("def f(a, b=1):\n  c = a + b\n  return g(c, 'x')");
        let restyled = "def f(a: int, b: int = 1) -> str:\n\t'''Doc.'''\n\td: int\n\tc: int = (a +\n b)  # sum\n\treturn g(\n cast(int, c), \"x\",)";
        assert_eq!(print(restyled), original);
        for changed in [
            "def f(a, b=2):\n  c = a + b\n  return g(c, 'x')",
            "def f(a, b=1):\n  c = a - b\n  return g(c, 'x')",
            "@cache\ndef f(a, b=1):\n  c = a + b\n  return g(c, 'x')",
        ] {
            assert_ne!(print(changed), original);
        }
    }
}
