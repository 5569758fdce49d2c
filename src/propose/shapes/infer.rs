//! Reads a function's statements and collects evidence about its parameters.

use std::collections::HashMap;
use std::rc::Rc;

use ruff_python_ast::{self as ast, ExceptHandler, Expr, Pattern, Stmt, StmtFunctionDef};

use super::{Kind, Parameter, Passing, ShapeId, Shapes, Signature, callers, push_new, works_with};
use crate::propose::Scenario;
use crate::python::{Binding, Function, Imports, Module, Sources, Value, syntax};

/// How far evidence is followed into the functions that the target calls.
const MAX_CALL_DEPTH: usize = 2;
const MAX_SHAPES: usize = 20_000;

pub(super) struct Reader<'a> {
    pub shapes: Shapes,
    pub sources: &'a dyn Sources,
    pub scope: Scope,
    /// By module and name.
    pub classes: HashMap<(String, String), usize>,
    /// Where each of `shapes.classes` is defined.
    pub homes: Vec<(Rc<Module>, String)>,
    pub depth: usize,
}

pub(super) struct Scope {
    pub module: Rc<Module>,
    pub variables: HashMap<String, ShapeId>,
    pub returned: Option<ShapeId>,
}

/// `examples` are the project's own calls.
pub fn infer(function: &Function, sources: &dyn Sources, examples: &[Scenario]) -> Shapes {
    let mut reader = Reader {
        shapes: Shapes {
            shapes: Vec::new(),
            merged_into: Vec::new(),
            classes: Vec::new(),
            entry_points: Vec::new(),
            imports: Imports::new(),
            ambient: Vec::new(),
        },
        sources,
        scope: Scope::new(&function.module),
        classes: HashMap::new(),
        homes: Vec::new(),
        depth: 0,
    };
    for function in [function.clone()]
        .into_iter()
        .chain(callers::public_callers(function))
    {
        let entry_point = reader.entry_point(&function);
        reader.shapes.entry_points.push(entry_point);
    }
    if let (Some(class), "__init__") = (reader.shapes.target().owner, function.name()) {
        reader.shapes.classes[class].mutators.clear();
    }
    examples
        .iter()
        .for_each(|example| reader.shapes.learn(example, true));
    reader.match_classes(&function.module);
    reader.shapes.conclude();
    reader.shapes
}

impl Scope {
    pub fn new(module: &Rc<Module>) -> Self {
        Self {
            module: module.clone(),
            variables: HashMap::new(),
            returned: None,
        }
    }
}

impl Reader<'_> {
    pub fn within<T>(&mut self, module: &Rc<Module>, read: impl FnOnce(&mut Self) -> T) -> T {
        let outer = std::mem::replace(&mut self.scope, Scope::new(module));
        let result = read(self);
        self.scope = outer;
        result
    }

    pub fn may_follow(&self) -> bool {
        self.depth <= MAX_CALL_DEPTH && self.shapes.shapes.len() < MAX_SHAPES
    }

    /// Reads a function whose parameters are given `arguments`, each with its keyword. Gives its
    /// signature and its result.
    pub fn read_function(
        &mut self,
        module: &Rc<Module>,
        def: &StmtFunctionDef,
        binding: Binding,
        receiver: Option<ShapeId>,
        arguments: &[(Option<String>, ShapeId)],
    ) -> (Signature, Option<ShapeId>) {
        self.depth += 1;
        let result = self.within(module, |reader| {
            let mut parameters = reader.parameters(def);
            if binding.has_receiver() && !parameters.is_empty() {
                let itself = parameters.remove(0);
                reader
                    .scope
                    .variables
                    .insert(itself.name, receiver.unwrap_or(itself.shape));
            }
            let signature = Signature {
                name: def.name.to_string(),
                parameters,
                is_async: def.is_async,
            };
            for parameter in &signature.parameters {
                reader
                    .scope
                    .variables
                    .insert(parameter.name.clone(), parameter.shape);
            }
            for (position, (keyword, argument)) in arguments.iter().enumerate() {
                if let Some(parameter) =
                    reader
                        .shapes
                        .argument(&signature, position, keyword.as_deref())
                {
                    // What a helper tolerates says nothing about what the target is given.
                    reader.shapes[parameter].is_nullable = false;
                    reader.shapes.merge(*argument, parameter);
                }
            }
            reader.body(&def.body);
            (signature, reader.scope.returned)
        });
        self.depth -= 1;
        result
    }

    fn parameters(&mut self, def: &StmtFunctionDef) -> Vec<Parameter> {
        fn plain(
            list: &[ast::ParameterWithDefault],
            passing: Passing,
        ) -> impl Iterator<Item = (&ast::Parameter, Option<&Expr>, Passing)> {
            list.iter()
                .map(move |each| (&each.parameter, each.default.as_deref(), passing))
        }
        let all = &def.parameters;
        let listed = plain(&all.posonlyargs, Passing::Positional)
            .chain(plain(&all.args, Passing::Either))
            .chain(
                all.vararg
                    .as_deref()
                    .map(|rest| (rest, None, Passing::Rest)),
            )
            .chain(plain(&all.kwonlyargs, Passing::Keyword))
            .chain(
                all.kwarg
                    .as_deref()
                    .map(|rest| (rest, None, Passing::Keywords)),
            );
        let docstring = syntax::docstring(&def.body).unwrap_or_default();
        listed
            .map(|(parameter, default, passing)| {
                let read = self.parameter(
                    &parameter.name,
                    parameter.annotation.as_deref(),
                    default,
                    passing,
                );
                self.read_docstring(read.shape, docstring);
                read
            })
            .collect()
    }

    pub fn parameter(
        &mut self,
        name: &str,
        annotation: Option<&Expr>,
        default: Option<&Expr>,
        passing: Passing,
    ) -> Parameter {
        let shape = self.shapes.add(name);
        let annotated = match passing {
            Passing::Rest => {
                self.shapes[shape].kinds.push(Kind::List);
                self.shapes.element_of(shape)
            }
            Passing::Keywords => {
                self.shapes[shape].kinds.push(Kind::Dict);
                self.shapes.entry_of(shape)
            }
            _ => shape,
        };
        if let Some(annotation) = annotation {
            self.annotate(annotated, annotation, 0);
        }
        match default.and_then(|default| self.constant(default)) {
            Some(Value::None) => self.shapes[shape].is_nullable = true,
            Some(value) => self.shapes.learn_value(shape, &value, true),
            None => {}
        }
        Parameter {
            name: name.to_owned(),
            shape,
            passing,
            is_optional: default.is_some() || annotated != shape,
        }
    }

    pub fn body(&mut self, body: &[Stmt]) {
        body.iter().for_each(|statement| self.statement(statement));
    }

    fn statement(&mut self, statement: &Stmt) {
        match statement {
            Stmt::Assign(assign) => assign
                .targets
                .iter()
                .for_each(|target| self.assign(target, &assign.value)),
            Stmt::AnnAssign(ast::StmtAnnAssign {
                target,
                value: Some(value),
                annotation,
                ..
            }) => {
                self.assign(target, value);
                if target.is_attribute_expr() {
                    let attribute = self.expression(target);
                    self.annotate(attribute, annotation, 0);
                }
            }
            Stmt::AugAssign(assign) => {
                self.binary(&assign.target, assign.op, &assign.value);
            }
            Stmt::For(each) => {
                self.iterate(&each.target, &each.iter);
                self.body(&each.body);
                self.body(&each.orelse);
            }
            Stmt::While(repeat) => {
                self.condition(&repeat.test);
                self.body(&repeat.body);
                self.body(&repeat.orelse);
            }
            Stmt::If(choice) => {
                self.condition(&choice.test);
                self.body(&choice.body);
                for clause in &choice.elif_else_clauses {
                    clause.test.iter().for_each(|test| self.condition(test));
                    self.body(&clause.body);
                }
            }
            Stmt::With(with) => {
                for item in &with.items {
                    self.expression(&item.context_expr);
                }
                self.body(&with.body);
            }
            Stmt::Try(attempt) => {
                self.body(&attempt.body);
                attempt
                    .handlers
                    .iter()
                    .for_each(|ExceptHandler::ExceptHandler(handler)| self.body(&handler.body));
                self.body(&attempt.orelse);
                self.body(&attempt.finalbody);
            }
            Stmt::Match(choice) => {
                let subject = self.expression(&choice.subject);
                for case in &choice.cases {
                    self.pattern(subject, &case.pattern);
                    case.guard.iter().for_each(|guard| self.condition(guard));
                    self.body(&case.body);
                }
            }
            Stmt::FunctionDef(nested) => {
                let outer = (self.scope.variables.clone(), self.scope.returned);
                self.scope
                    .variables
                    .retain(|name, _| !nested.parameters.includes(name));
                self.body(&nested.body);
                (self.scope.variables, self.scope.returned) = outer;
            }
            Stmt::Return(ast::StmtReturn {
                value: Some(value), ..
            }) => self.scope.returned = Some(self.expression(value)),
            Stmt::Assert(assertion) => self.condition(&assertion.test),
            Stmt::Delete(delete) => {
                for target in &delete.targets {
                    self.expression(target);
                }
            }
            Stmt::Expr(expression) if !expression.value.is_string_literal_expr() => {
                self.expression(&expression.value);
            }
            _ => {}
        }
    }

    fn assign(&mut self, target: &Expr, value: &Expr) {
        // As in `x1, y1, x2, y2 = *start, *end`, where the parts are most likely of one length.
        if let (Expr::Tuple(targets), Expr::Tuple(values)) = (target, value)
            && let Some(parts) = values
                .iter()
                .map(Expr::as_starred_expr)
                .collect::<Option<Vec<_>>>()
            && !parts.is_empty()
            && targets.len() >= parts.len()
        {
            for (share, part) in targets.elts.chunks(targets.len() / parts.len()).zip(parts) {
                let shape = self.expression(&part.value);
                self.unpack(share, shape);
            }
            return;
        }
        if let (Expr::Tuple(targets), Expr::Tuple(values)) = (target, value)
            && targets.elts.len() == values.elts.len()
        {
            return targets
                .elts
                .iter()
                .zip(&values.elts)
                .for_each(|(target, value)| self.assign(target, value));
        }
        let shape = self.expression(value);
        let current = target
            .as_name_expr()
            .and_then(|name| self.scope.variables.get(name.id.as_str()))
            .copied();
        match (current, self.constant(value)) {
            // As in `if limit is None: limit = 10`: later uses still tell about the parameter.
            (Some(_), Some(Value::None)) => {}
            (Some(current), Some(constant)) if constant.is_scalar() => {
                self.shapes.group(current, shape)
            }
            (Some(current), Some(_)) => self.shapes.merge(current, shape),
            _ => self.bind(target, shape),
        }
    }

    pub fn bind(&mut self, target: &Expr, shape: ShapeId) {
        match target {
            Expr::Name(name) => {
                if self.shapes[shape].name.is_empty() {
                    self.shapes[shape].name = name.id.to_string();
                }
                self.scope.variables.insert(name.id.to_string(), shape);
            }
            Expr::Tuple(ast::ExprTuple { elts, .. }) | Expr::List(ast::ExprList { elts, .. }) => {
                self.unpack(elts, shape)
            }
            Expr::Attribute(_) => {
                let attribute = self.expression(target);
                self.shapes.merge(shape, attribute);
            }
            Expr::Subscript(subscript) => {
                let container = self.expression(&subscript.value);
                self.shapes.require(container, works_with::ASSIGNABLE);
                let entry = self.expression(target);
                self.shapes.group(entry, shape);
            }
            _ => {}
        }
    }

    fn unpack(&mut self, targets: &[Expr], shape: ShapeId) {
        self.shapes.require(shape, works_with::SEQUENCE);
        self.shapes.vote(shape, Kind::Tuple, 1.5);
        if !targets.iter().any(Expr::is_starred_expr) {
            self.shapes[shape].exact_length = Some(targets.len());
        }
        for (index, target) in targets.iter().enumerate() {
            let item = self.shapes.item_of(shape, index as i64);
            self.bind(target, item);
        }
    }

    pub fn iterate(&mut self, target: &Expr, iterable: &Expr) {
        let iterable = self.expression(iterable);
        let element = self.iterated(iterable);
        self.bind(target, element);
    }

    pub fn iterated(&mut self, iterable: ShapeId) -> ShapeId {
        self.shapes.require(iterable, works_with::COLLECTION);
        self.shapes.element_of(iterable)
    }

    fn pattern(&mut self, subject: ShapeId, pattern: &Pattern) {
        match pattern {
            Pattern::MatchValue(value) => {
                let constant = self.expression(&value.value);
                self.compare(subject, constant, self.constant(&value.value));
            }
            Pattern::MatchSingleton(_) => self.shapes[subject].is_nullable = true,
            Pattern::MatchOr(any) => any
                .patterns
                .iter()
                .for_each(|pattern| self.pattern(subject, pattern)),
            Pattern::MatchClass(class) => self.type_check(subject, &class.cls),
            Pattern::MatchSequence(sequence) => {
                self.shapes.vote(subject, Kind::List, 2.0);
                push_new(&mut self.shapes[subject].lengths, sequence.patterns.len());
                for (index, pattern) in sequence.patterns.iter().enumerate() {
                    let item = self.shapes.item_of(subject, index as i64);
                    self.pattern(item, pattern);
                }
            }
            Pattern::MatchMapping(mapping) => {
                self.shapes.vote(subject, Kind::Dict, 2.0);
                for (key, pattern) in mapping.keys.iter().zip(&mapping.patterns) {
                    let field = self
                        .shapes
                        .field_of(subject, syntax::string(key).unwrap_or("key"));
                    self.pattern(field, pattern);
                }
            }
            Pattern::MatchAs(capture) => self
                .scope
                .variables
                .extend(capture.name.iter().map(|name| (name.to_string(), subject))),
            Pattern::MatchStar(_) => {}
        }
    }
}
