//! What calls to builtins, common methods and the project's own functions say about their operands.

use ruff_python_ast::{Expr, ExprAttribute, ExprCall};

use super::infer::Reader;
use super::{Kind, MAX_LENGTH, ShapeId, push_new, works_with};
use crate::python::{Binding, Value, syntax};

/// A call's positional arguments, each with its value if that is a constant.
struct Given(Vec<(ShapeId, Option<Value>)>);

impl Given {
    fn shape(&self, position: usize) -> Option<ShapeId> {
        self.0.get(position).map(|(shape, _)| *shape)
    }

    fn value(&self, position: usize) -> Option<Value> {
        self.0.get(position)?.1.clone()
    }

    /// A string, or each of a tuple of them.
    fn texts(&self, position: usize) -> Vec<String> {
        let mut texts = Vec::new();
        self.value(position).iter().for_each(|value| {
            value.walk(&mut |part| texts.extend(part.as_str().map(str::to_owned)))
        });
        texts
    }
}

impl Reader<'_> {
    pub fn call(&mut self, call: &ExprCall) -> ShapeId {
        let operand = |argument| (self.expression(argument), self.constant(argument));
        let mut given = Given(call.arguments.args.iter().map(operand).collect());
        let mut arguments: Vec<_> = given.0.iter().map(|(shape, _)| (None, *shape)).collect();
        for keyword in &call.arguments.keywords {
            let shape = self.expression(&keyword.value);
            // Of the text methods' arguments that matter here, only this one may be named.
            if given.0.is_empty() && keyword.arg.as_ref().is_some_and(|name| name == "sep") {
                given.0.push((shape, self.constant(&keyword.value)));
            }
            arguments.extend(
                keyword
                    .arg
                    .as_ref()
                    .map(|name| (Some(name.to_string()), shape)),
            );
        }
        let result = match &*call.func {
            Expr::Name(name) => match self.scope.variables.get(name.id.as_str()).copied() {
                Some(callable) => {
                    self.require_kinds(callable, &[Kind::Callable]);
                    self.shapes[callable].exact_length = Some(arguments.len());
                    Some(self.shapes.entry_of(callable))
                }
                None => self
                    .project_function(&name.id, &arguments)
                    .or_else(|| self.function(&name.id, call, &given)),
            },
            Expr::Attribute(method) => self.method_or_library(method, call, &given, &arguments),
            other => {
                self.expression(other);
                None
            }
        };
        result.unwrap_or_else(|| self.shapes.add(""))
    }

    fn project_function(
        &mut self,
        name: &str,
        arguments: &[(Option<String>, ShapeId)],
    ) -> Option<ShapeId> {
        let (module, name) = self
            .scope
            .module
            .definition(name, self.sources)
            .filter(|_| self.may_follow())?;
        self.read_function(
            &module,
            module.function(&name)?,
            Binding::Free,
            None,
            arguments,
        )
        .1
    }

    fn method_or_library(
        &mut self,
        method: &ExprAttribute,
        call: &ExprCall,
        given: &Given,
        arguments: &[(Option<String>, ShapeId)],
    ) -> Option<ShapeId> {
        let name = method.attr.as_str();
        if let Some(Value::Str(pattern)) = self.constant(&method.value)
            && ["match", "search", "fullmatch", "findall", "finditer", "sub"].contains(&name)
        {
            return self.matched(given.shape(usize::from(name == "sub"))?, Some(pattern));
        }
        let library = syntax::root_name(&method.value).filter(|root| {
            [
                "re",
                "math",
                "np",
                "numpy",
                "os",
                "copy",
                "collections",
                "itertools",
                "bisect",
                "heapq",
            ]
            .contains(root)
                && !self.scope.variables.contains_key(*root)
                && !method.value.is_call_expr()
        });
        match library {
            Some("re") => self.matched(
                given.shape(if name.starts_with("sub") { 2 } else { 1 })?,
                given.texts(0).pop(),
            ),
            Some("os") => self.matched(given.shape(0)?, None),
            Some("math") => {
                for (shape, _) in &given.0 {
                    self.shapes.require(*shape, works_with::NUMBER);
                    self.shapes.vote(
                        *shape,
                        if ["gcd", "factorial", "comb", "isqrt"].contains(&name) {
                            Kind::Int
                        } else {
                            Kind::Float
                        },
                        1.0,
                    );
                }
                Some(self.fresh(Kind::Float))
            }
            Some("np" | "numpy")
                if [
                    "zeros", "ones", "empty", "arange", "eye", "full", "linspace",
                ]
                .contains(&name) =>
            {
                Some(self.fresh(Kind::Array))
            }
            Some("np" | "numpy")
                if [
                    "array", "asarray", "mean", "median", "std", "sum", "max", "min", "argmax",
                    "argmin", "argsort", "dot", "diff", "unique", "cumsum",
                ]
                .contains(&name) =>
            {
                let element = self.iterated(given.shape(0)?);
                self.shapes
                    .require(element, &[Kind::Int, Kind::Float, Kind::List]);
                Some(self.list_of(element))
            }
            Some(_) => self.function(name, call, given),
            None => {
                let is_super = syntax::last_name(&method.value) == Some("super")
                    && method.value.is_call_expr();
                let receiver = match is_super {
                    true => *self.scope.variables.get("self")?,
                    false => self.expression(&method.value),
                };
                match self.shapes[receiver].classes.first() {
                    Some(&class) => {
                        self.project_method(class, name, usize::from(is_super), receiver, arguments)
                    }
                    None => self.method(receiver, name, given),
                }
            }
        }
    }

    fn matched(&mut self, text: ShapeId, pattern: Option<String>) -> Option<ShapeId> {
        self.require_kinds(text, works_with::TEXT);
        pattern
            .into_iter()
            .for_each(|pattern| push_new(&mut self.shapes[text].patterns, pattern));
        None
    }

    fn function(&mut self, name: &str, call: &ExprCall, given: &Given) -> Option<ShapeId> {
        let first = given.shape(0)?;
        Some(match name {
            "len" => {
                self.shapes.require(first, works_with::COLLECTION);
                self.shapes[first].is_measured = true;
                let length = self.fresh(Kind::Int);
                self.shapes[length].length_of = Some(first);
                length
            }
            "range" => {
                let number = self.fresh(Kind::Int);
                for (bound, _) in &given.0 {
                    self.require_kinds(*bound, works_with::WHOLE);
                    self.shapes[*bound].is_index = true;
                }
                if let [(_, Some(Value::Int(end)))] = given.0[..] {
                    self.shapes[number].counts_to =
                        usize::try_from(end).ok().filter(|end| *end <= MAX_LENGTH);
                }
                self.list_of(number)
            }
            "type" => {
                let kind = self.shapes.add("");
                self.shapes[kind].type_of = Some(first);
                kind
            }
            "isinstance" => {
                self.type_check(first, call.arguments.args.get(1)?);
                self.fresh(Kind::Bool)
            }
            "int" | "float" | "Decimal" => {
                self.shapes.require(
                    first,
                    if given.0.len() > 1 {
                        works_with::TEXT
                    } else {
                        works_with::NUMERAL
                    },
                );
                let number = self.fresh(if name == "int" {
                    Kind::Int
                } else {
                    Kind::Float
                });
                // Converting a sum rounds it; converting a bare value most often parses it.
                if !matches!(call.arguments.args[0], Expr::BinOp(_)) {
                    self.shapes.vote(first, Kind::Str, 0.7);
                    return Some(*self.shapes[first].parsed.get_or_insert(number));
                }
                number
            }
            "abs" | "round" | "divmod" | "pow" | "fabs" | "sqrt" | "floor" | "ceil" => {
                self.shapes.require(first, works_with::NUMBER);
                if name == "divmod" {
                    self.shapes.vote(first, Kind::Int, 2.0);
                    return None;
                }
                first
            }
            "bin" | "hex" | "oct" | "chr" => {
                self.require_kinds(first, works_with::WHOLE);
                self.fresh(Kind::Str)
            }
            "ord" => {
                self.require_kinds(first, works_with::TEXT);
                self.shapes[first].exact_length = Some(1);
                self.fresh(Kind::Int)
            }
            "str" | "repr" | "format" => self.fresh(Kind::Str),
            "bool" => {
                self.shapes.vote(first, Kind::Bool, 1.2);
                return None;
            }
            "min" | "max" if given.0.len() > 1 => {
                for (shape, _) in &given.0 {
                    self.shapes.require(*shape, works_with::ORDER);
                    self.shapes.group(first, *shape);
                }
                first
            }
            "min" | "max" | "sum" | "next" | "heappop" => {
                let element = self.iterated(first);
                if name == "sum" {
                    self.shapes.require(element, works_with::NUMBER);
                }
                element
            }
            "list" | "tuple" | "set" | "frozenset" | "sorted" | "reversed" | "iter" | "deque"
            | "any" | "all" | "Counter" | "accumulate" => {
                let element = self.iterated(first);
                self.list_of(element)
            }
            "enumerate" => {
                let pair = [self.fresh(Kind::Int), self.iterated(first)];
                let pair = self.tuple_of(pair);
                self.list_of(pair)
            }
            "zip" | "product" | "zip_longest" => {
                let elements: Vec<_> = given
                    .0
                    .iter()
                    .map(|(shape, _)| self.iterated(*shape))
                    .collect();
                let row = self.tuple_of(elements);
                self.list_of(row)
            }
            "map" | "filter" => {
                let element = self.iterated(given.shape(1)?);
                if let Some("int" | "float") = syntax::last_name(&call.arguments.args[0]) {
                    self.shapes[element].parsed = Some(self.fresh(Kind::Int));
                }
                return None;
            }
            "getattr" | "hasattr" => {
                self.shapes.vote(first, Kind::Object, 1.0);
                self.shapes.attribute_of(first, given.texts(1).first()?)
            }
            "copy" | "deepcopy" | "dict" => first,
            _ => return None,
        })
    }

    fn method(&mut self, receiver: ShapeId, name: &str, given: &Given) -> Option<ShapeId> {
        match name {
            "append" | "add" | "insert" | "remove" | "discard" | "appendleft" => {
                self.require_kinds(
                    receiver,
                    if ["add", "discard"].contains(&name) {
                        &[Kind::Set]
                    } else {
                        &[Kind::List, Kind::Set]
                    },
                );
                let element = self.shapes.element_of(receiver);
                let (item, value) = given.0.last()?;
                if value.is_none() {
                    self.shapes.merge(element, *item);
                }
                None
            }
            "sort" | "reverse" | "extend" => {
                self.require_kinds(receiver, &[Kind::List]);
                let (element, added) = (
                    self.shapes.element_of(receiver),
                    self.iterated(given.shape(0)?),
                );
                self.shapes.group(element, added);
                None
            }
            "get" | "setdefault" | "pop"
                if name != "pop" || !given.texts(0).is_empty() || given.0.len() > 1 =>
            {
                self.require_kinds(receiver, &[Kind::Dict]);
                let entry = match given.value(0) {
                    Some(Value::Str(key)) => {
                        // A key that may be missing is, to search, one that is looked for.
                        push_new(&mut self.shapes[receiver].members, Value::text(&key));
                        self.shapes.field_of(receiver, &key)
                    }
                    _ => self.look_up(receiver, given.shape(0)?),
                };
                given
                    .value(1)
                    .iter()
                    .for_each(|default| self.shapes.learn_value(entry, default, true));
                Some(entry)
            }
            "pop" | "popleft" => {
                self.require_kinds(receiver, &[Kind::List, Kind::Set, Kind::Dict]);
                Some(self.shapes.element_of(receiver))
            }
            "keys" | "values" | "items" | "update" => {
                self.require_kinds(receiver, &[Kind::Dict]);
                let (key, entry) = (self.shapes.key_of(receiver), self.shapes.entry_of(receiver));
                Some(match name {
                    "values" => self.list_of(entry),
                    "items" => {
                        let pair = self.tuple_of([key, entry]);
                        self.list_of(pair)
                    }
                    _ => receiver,
                })
            }
            "index" | "count" => {
                self.shapes.require(receiver, works_with::SEQUENCE);
                self.membership(given.shape(0)?, given.value(0), receiver, None);
                Some(self.fresh(Kind::Int))
            }
            "copy" => Some(receiver),
            "union" | "intersection" | "difference" | "issubset" | "issuperset" => {
                self.same(receiver, &[Kind::Set])
            }
            "astype" | "reshape" | "flatten" | "ravel" | "tolist" | "sum" | "mean" | "min"
            | "max" | "dot" | "any" | "all" | "transpose" => {
                self.same(receiver, &[Kind::Array, Kind::Frame])
            }
            "iterrows" | "groupby" | "dropna" | "fillna" | "sort_values" | "reset_index"
            | "apply" => self.same(receiver, &[Kind::Frame]),
            "strftime" | "isoformat" | "weekday" | "isoweekday" => {
                self.same(receiver, &[Kind::Date, Kind::DateTime]).and(None)
            }
            "timestamp" | "astimezone" | "date" => self.same(receiver, &[Kind::DateTime]),
            "total_seconds" => self.same(receiver, &[Kind::Duration]).and(None),
            "read_text" | "write_text" | "exists" | "is_file" | "mkdir" => {
                self.same(receiver, &[Kind::Path]).and(None)
            }
            "decode" | "hex" => self.same(receiver, &[Kind::Bytes]).and(None),
            "is_integer" => self.same(receiver, &[Kind::Float]).and(None),
            "bit_length" | "bit_count" | "to_bytes" => {
                self.same(receiver, works_with::WHOLE).and(None)
            }
            _ => self.text_method(receiver, name, given).or_else(|| {
                self.require_kinds(receiver, &[Kind::Object]);
                Some(self.shapes.part(receiver, name, |shape, next| {
                    *shape.methods.entry(name.to_owned()).or_insert(next)
                }))
            }),
        }
    }

    fn same(&mut self, receiver: ShapeId, kinds: &'static [Kind]) -> Option<ShapeId> {
        self.require_kinds(receiver, kinds);
        Some(receiver)
    }

    fn text_method(&mut self, text: ShapeId, name: &str, given: &Given) -> Option<ShapeId> {
        let sample = match name {
            "isdigit" | "isnumeric" | "isdecimal" => Some("7"),
            "isalpha" | "islower" | "isalnum" => Some("a"),
            "isupper" | "istitle" => Some("A"),
            "isspace" => Some(" "),
            _ => None,
        };
        let result = match name {
            _ if sample.is_some() => {
                sample.into_iter().for_each(|sample| {
                    push_new(&mut self.shapes[text].constants, Value::text(sample))
                });
                self.fresh(Kind::Bool)
            }
            "startswith" | "removeprefix" | "endswith" | "removesuffix" => {
                let shape = &mut self.shapes[text];
                let affixes = if ["startswith", "removeprefix"].contains(&name) {
                    &mut shape.prefixes
                } else {
                    &mut shape.suffixes
                };
                given
                    .texts(0)
                    .into_iter()
                    .for_each(|affix| push_new(affixes, affix));
                given
                    .shape(0)
                    .filter(|_| given.value(0).is_none())
                    .into_iter()
                    .for_each(|affix| self.shapes.group(text, affix));
                if name.starts_with("remove") {
                    text
                } else {
                    self.fresh(Kind::Bool)
                }
            }
            "split" | "rsplit" | "splitlines" | "partition" | "rpartition" => {
                let separator = given
                    .texts(0)
                    .pop()
                    .unwrap_or_else(|| if name == "splitlines" { "\n" } else { " " }.into());
                let piece = self.fresh(Kind::Str);
                let pieces = self.list_of(piece);
                self.shapes[pieces].kinds.push(Kind::List);
                push_new(&mut self.shapes[text].members, Value::text(&separator));
                match self.shapes[text]
                    .pieces
                    .get_or_insert((separator.clone(), pieces))
                    .clone()
                {
                    (known, pieces) if known == separator && !name.ends_with("partition") => pieces,
                    _ => self.list_of(piece),
                }
            }
            "join" => {
                let piece = self.iterated(given.shape(0)?);
                self.require_kinds(piece, works_with::TEXT);
                self.fresh(Kind::Str)
            }
            "find" | "rfind" | "replace" | "strip" | "lstrip" | "rstrip" => {
                given
                    .texts(0)
                    .into_iter()
                    .for_each(|part| push_new(&mut self.shapes[text].members, Value::Str(part)));
                given
                    .shape(0)
                    .filter(|_| given.value(0).is_none())
                    .into_iter()
                    .for_each(|part| self.require_kinds(part, works_with::TEXT));
                if name.ends_with("find") {
                    self.fresh(Kind::Int)
                } else {
                    text
                }
            }
            "lower" | "upper" | "casefold" | "title" | "capitalize" | "swapcase" | "zfill"
            | "ljust" | "rjust" | "center" | "expandtabs" | "translate" => text,
            "format" | "encode" => self.shapes.add(""),
            _ => return None,
        };
        self.require_kinds(text, works_with::TEXT);
        Some(result)
    }
}
