//! What annotations, docstrings and type checks say outright.

use regex::Regex;
use ruff_python_ast::{Expr, Operator, Stmt};

use super::classes::is_enum;
use super::infer::Reader;
use super::{Kind, ShapeId, push_new};
use crate::python::{Import, Module, Value, syntax};

const MAX_ALIAS_DEPTH: usize = 6;

fn kind_named(name: &str) -> Option<Kind> {
    Some(match name.to_lowercase().as_str() {
        "int" | "integer" | "integral" => Kind::Int,
        "float" | "number" | "real" => Kind::Float,
        "bool" | "boolean" => Kind::Bool,
        "str" | "string" | "text" | "anystr" => Kind::Str,
        "bytes" | "bytearray" => Kind::Bytes,
        "list" | "sequence" | "mutablesequence" | "iterable" | "collection" => Kind::List,
        "tuple" => Kind::Tuple,
        "set" | "frozenset" | "abstractset" => Kind::Set,
        "dict" | "dictionary" | "mapping" | "mutablemapping" | "ordereddict" => Kind::Dict,
        "callable" => Kind::Callable,
        "ndarray" | "array" => Kind::Array,
        "dataframe" => Kind::Frame,
        "date" => Kind::Date,
        "datetime" => Kind::DateTime,
        "timedelta" => Kind::Duration,
        "decimal" => Kind::Decimal,
        "path" | "pathlike" => Kind::Path,
        _ => return None,
    })
}

fn listed(expression: &Expr) -> Vec<&Expr> {
    match expression {
        Expr::Tuple(tuple) => tuple.elts.iter().collect(),
        Expr::List(list) => list.elts.iter().collect(),
        Expr::BinOp(union) if union.op == Operator::BitOr => {
            [listed(&union.left), listed(&union.right)].concat()
        }
        _ => vec![expression],
    }
}

impl Reader<'_> {
    pub fn annotate(&mut self, shape: ShapeId, annotation: &Expr, depth: usize) {
        if depth > MAX_ALIAS_DEPTH {
            return;
        }
        match annotation {
            Expr::NoneLiteral(_) => self.shapes[shape].is_nullable = true,
            Expr::BinOp(union) => [&union.left, &union.right]
                .iter()
                .for_each(|side| self.annotate(shape, side, depth)),
            Expr::StringLiteral(quoted) => {
                let parsed = Module::parse(quoted.value.to_str()).ok();
                // Its ranges belong to another text, so a `Literal` in it cannot be read.
                for statement in parsed
                    .iter()
                    .filter(|parsed| !parsed.text.contains("Literal"))
                    .flat_map(|parsed| &parsed.body)
                {
                    statement
                        .as_expr_stmt()
                        .into_iter()
                        .for_each(|inner| self.annotate(shape, &inner.value, depth + 1));
                }
            }
            _ => {
                let arguments = annotation
                    .as_subscript_expr()
                    .map(|generic| listed(&generic.slice))
                    .unwrap_or_default();
                let whole = annotation
                    .as_subscript_expr()
                    .map(|generic| match &*generic.slice {
                        Expr::Tuple(tuple) => tuple.elts.iter().collect(),
                        single => vec![single],
                    });
                match syntax::last_name(annotation).unwrap_or_default() {
                    name @ ("Optional" | "Union") => {
                        self.shapes[shape].is_nullable |= name == "Optional";
                        arguments
                            .iter()
                            .for_each(|member| self.annotate(shape, member, depth));
                    }
                    "Annotated" | "Final" | "Required" | "NotRequired" => arguments
                        .iter()
                        .take(1)
                        .for_each(|inner| self.annotate(shape, inner, depth)),
                    "Literal" => {
                        for choice in arguments
                            .iter()
                            .filter_map(|choice| self.constant(choice))
                            .collect::<Vec<_>>()
                        {
                            Kind::of(&choice)
                                .into_iter()
                                .for_each(|kind| self.declare(shape, kind));
                            self.shapes[shape].choices.push(choice);
                        }
                    }
                    name => self.annotate_named(shape, name, &whole.unwrap_or_default(), depth),
                }
            }
        }
    }

    /// The values of a type that search does not build: a UUID, or an enum inside another class.
    fn ready_made(&mut self, name: &str) -> Vec<Value> {
        if name == "UUID" {
            self.shapes
                .imports
                .extend([Import::from("uuid", name).entry()]);
            let numbered = |number| {
                Value::name(name)
                    .call([Value::Str(format!("00000000-0000-4000-8000-{number:012}"))])
            };
            return Vec::from_iter((1..=2).map(numbered));
        }
        let module = self.scope.module.clone();
        let classes = module.body.iter().filter_map(Stmt::as_class_def_stmt);
        let mut pairs = classes.flat_map(|outer| {
            let inner = outer.body.iter().filter_map(Stmt::as_class_def_stmt);
            inner.map(move |inner| (outer, inner))
        });
        let Some((outer, inner)) = pairs.find(|(_, own)| own.name.as_str() == name && is_enum(own))
        else {
            return Vec::new();
        };
        self.shapes
            .imports
            .extend([Import::from(&module.name, &outer.name).entry()]);
        let members = inner.body.iter().filter_map(syntax::assignment);
        members
            .map(|(member, _)| Value::name(&outer.name).attribute(name).attribute(member))
            .collect()
    }

    fn annotate_named(&mut self, shape: ShapeId, name: &str, arguments: &[&Expr], depth: usize) {
        if let Some((module, name)) = self.scope.module.definition(name, self.sources) {
            if let Some(alias) = module.constant(&name) {
                return self.within(&module, |reader| reader.annotate(shape, alias, depth + 1));
            }
            if let Some(class) = module.class(&name).filter(|class| {
                class
                    .bases()
                    .iter()
                    .any(|base| syntax::last_name(base) == Some("TypedDict"))
            }) {
                self.declare(shape, Kind::Dict);
                for field in class
                    .body
                    .iter()
                    .filter_map(|statement| statement.as_ann_assign_stmt())
                {
                    let part = self.shapes.field_of(shape, module.source(&*field.target));
                    self.within(&module, |reader| {
                        reader.annotate(part, &field.annotation, depth + 1)
                    });
                }
                return;
            }
        }
        if let Some(class) = self.class_named(name) {
            self.declare(shape, Kind::Object);
            return push_new(&mut self.shapes[shape].classes, class);
        }
        let Some(kind) = kind_named(name) else {
            let choices = self.ready_made(name);
            if !choices.is_empty() {
                self.declare(shape, Kind::Object);
                self.shapes[shape].choices = choices;
            }
            return;
        };
        self.declare(shape, kind);
        let parts: Vec<ShapeId> = match (kind, arguments) {
            (Kind::Dict, _) => vec![self.shapes.key_of(shape), self.shapes.entry_of(shape)],
            (Kind::Tuple, [_, .., last]) if !last.is_ellipsis_literal_expr() => {
                self.shapes[shape].exact_length = Some(arguments.len());
                (0..arguments.len() as i64)
                    .map(|index| self.shapes.item_of(shape, index))
                    .collect()
            }
            (Kind::List | Kind::Set | Kind::Tuple, _) => vec![self.shapes.element_of(shape)],
            (Kind::Callable, [parameters, result]) => {
                self.shapes[shape].exact_length = Some(listed(parameters).len());
                let entry = self.shapes.entry_of(shape);
                return self.annotate(entry, result, depth + 1);
            }
            _ => Vec::new(),
        };
        parts
            .into_iter()
            .zip(arguments)
            .for_each(|(part, argument)| self.annotate(part, argument, depth + 1));
    }

    fn declare(&mut self, shape: ShapeId, kind: Kind) {
        self.shapes[shape].is_declared = true;
        self.shapes.vote(shape, kind, 5.0);
        push_new(&mut self.shapes[shape].kinds, kind);
    }

    /// `isinstance(subject, types)`, or its like.
    pub fn type_check(&mut self, subject: ShapeId, types: &Expr) {
        self.shapes[subject].is_type_checked = true;
        for checked in listed(types) {
            // As in `type(x) == type([])`.
            let sample = checked
                .as_call_expr()
                .and_then(|call| self.constant(call.arguments.args.first()?));
            let name = syntax::last_name(checked).unwrap_or_default();
            if name == "slice" {
                push_new(
                    &mut self.shapes[subject].offers,
                    Value::name(name).call([Value::Int(0), Value::Int(1)]),
                );
            }
            let class = self.class_named(name);
            class
                .into_iter()
                .for_each(|class| push_new(&mut self.shapes[subject].classes, class));
            let kind = class
                .map(|_| Kind::Object)
                .or_else(|| Kind::of(sample.as_ref()?))
                .or_else(|| kind_named(name));
            kind.into_iter()
                .for_each(|kind| push_new(&mut self.shapes[subject].kinds, kind));
            self.shapes[subject].is_nullable |= name == "NoneType" || sample == Some(Value::None);
        }
    }

    /// Reads `name (int): ...`, `name : int` and `:type name: int`.
    pub fn read_docstring(&mut self, shape: ShapeId, docstring: &str) {
        let name = &self.shapes[shape].name;
        if !docstring.contains(name.as_str()) {
            return;
        }
        let name = regex::escape(name);
        let forms = format!(
            r"(?m)^\s*(?:{name}\s*\(([^)]+)\)|{name} : (.+)|:type {name}:(.+)|:param (.+) {name}:)"
        );
        let found = Regex::new(&forms).ok().and_then(|forms| {
            Some(
                forms
                    .captures(docstring)?
                    .iter()
                    .skip(1)
                    .flatten()
                    .next()?
                    .as_str(),
            )
        });
        let kinds = found
            .into_iter()
            .flat_map(|text| text.split(|letter: char| !letter.is_alphanumeric()));
        let mut current = shape;
        // `list of str` names the container first and then what it holds.
        for kind in kinds
            .filter_map(|word| kind_named(word).or_else(|| kind_named(word.strip_suffix('s')?)))
            .collect::<Vec<_>>()
        {
            self.shapes.vote(current, kind, 4.0);
            if !matches!(kind, Kind::List | Kind::Set | Kind::Array) {
                break;
            }
            current = self.shapes.element_of(current);
        }
    }
}
