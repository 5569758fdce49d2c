//! What surrounds one of the project's tests: its module, its class and the fixtures in its reach.

use std::cell::OnceCell;
use std::collections::BTreeSet;

use ruff_python_ast::{Expr, Stmt, StmtClassDef, StmtFunctionDef};
use ruff_text_size::Ranged;

use super::fixtures::ProjectFixture;
use super::manner::Manner;
use crate::propose::test_case::Home;
use crate::python::outline::Outline;
use crate::python::{Import, Module, syntax};

pub struct Frame {
    pub home: Home,
    pub class: Option<String>,
    /// The test in whose place a variant stands.
    pub test: String,
    pub is_async: bool,
    pub is_unittest: bool,
    /// Its return annotation, with the arrow.
    pub returns: String,
    pub fixtures: Vec<ProjectFixture>,
    pub manner: Manner,
    text: OnceCell<Option<Surroundings>>,
}

/// The module without its other tests, cut where imports and the test go.
struct Surroundings {
    imports: String,
    before: String,
    margin: String,
    after: String,
    bound: BTreeSet<String>,
}

impl Frame {
    /// `name` is as pytest gives it. There is none for a test that its class only inherits.
    pub fn of(home: &Home, name: &str, conftests: &[ProjectFixture]) -> Option<Self> {
        let module = &home.module;
        let (class, test) = name
            .split_once("::")
            .map_or((None, name), |(class, test)| (Some(class), test));
        let def = definition(module, class, test)?;
        let class_def = class.and_then(|class| module.class(class));
        let own = class_def
            .iter()
            .map(|class| &*class.body)
            .chain([&*module.body]);
        let own = own.flat_map(|body| ProjectFixture::all_in(module, body));
        Some(Self {
            home: home.clone(),
            class: class.map(str::to_owned),
            test: test.to_owned(),
            is_async: def.is_async,
            is_unittest: class_def.is_some_and(|class| {
                !class.bases().is_empty() && module.source(class).contains("self.assert")
            }),
            returns: (def.returns.as_deref())
                .map(|returns| format!(" -> {}", module.source(returns)))
                .unwrap_or_default(),
            fixtures: own.chain(conftests.iter().cloned()).collect(),
            manner: Manner::of(module),
            text: OnceCell::new(),
        })
    }

    pub fn definition(&self) -> Option<&StmtFunctionDef> {
        definition(&self.home.module, self.class.as_deref(), &self.test)
    }

    pub fn fixture(&self, name: &str) -> Option<&ProjectFixture> {
        self.fixtures.iter().find(|fixture| fixture.name == name)
    }

    /// As pytest names a test of this frame.
    pub fn test_id(&self, function: &str) -> String {
        let class = self.class.iter().map(String::as_str);
        Vec::from_iter(class.chain([function])).join("::")
    }

    /// The module with `function` in the place of the test, and with the imports that it lacks.
    pub fn module_with(&self, function: &str, imports: &BTreeSet<Import>) -> String {
        let Some(text) = self.text.get_or_init(|| self.surroundings()) else {
            return String::new();
        };
        let added = imports
            .iter()
            .filter(|import| !text.bound.contains(import.bound_name()));
        format!(
            "{}{}{}{}{}",
            text.imports,
            String::from_iter(added.map(|import| format!("{import}\n"))),
            text.before,
            syntax::with_margin(function, "", &text.margin),
            text.after
        )
    }

    /// As [`Self::module_with`], with `function` in a new class that has the bases of the test's.
    pub fn module_with_class(
        &self,
        name: &str,
        function: &str,
        imports: &BTreeSet<Import>,
    ) -> String {
        let bases = Vec::from_iter(self.bases().iter().map(|own| self.home.module.source(own)));
        format!(
            "{}\n\nclass {name}({}):\n    {}\n",
            self.module_with("pass", imports),
            bases.join(", "),
            syntax::with_margin(function, "", "    ")
        )
    }

    pub fn class_definition(&self) -> Option<&StmtClassDef> {
        self.home.module.class(self.class.as_deref()?)
    }

    pub fn bases(&self) -> &[Expr] {
        self.class_definition().map_or(&[], StmtClassDef::bases)
    }

    fn surroundings(&self) -> Option<Surroundings> {
        let outline = Outline::of(&self.home.module, &self.home.outer);
        let module = Module::parse(&outline.without_other_tests(&self.test_id(&self.test))).ok()?;
        let def = definition(&module, self.class.as_deref(), &self.test)?;
        let (margin, whole) = (module.lead(def.start()), module.with_comments(def));
        let is_import =
            |statement: &&Stmt| statement.is_import_stmt() || statement.is_import_from_stmt();
        let last_import = module.body.iter().take_while(is_import).last();
        let cut = last_import.map_or(0, |last| module.with_comments(last).end().to_usize() + 1);
        let mut bound = BTreeSet::from_iter(module.imports().into_keys());
        bound.extend(module.body.iter().flat_map(syntax::bound_by));
        Some(Surroundings {
            imports: module.text[..cut].to_owned(),
            before: format!("{}{margin}", &module.text[cut..whole.start().to_usize()]),
            margin: margin.to_owned(),
            after: module.text[whole.end().to_usize()..].to_owned(),
            bound,
        })
    }
}

fn definition<'a>(
    module: &'a Module,
    class: Option<&str>,
    test: &str,
) -> Option<&'a StmtFunctionDef> {
    match class {
        Some(class) => syntax::function_in(&module.class(class)?.body, test),
        None => module.function(test),
    }
}
