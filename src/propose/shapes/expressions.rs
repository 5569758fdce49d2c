//! What operators, subscripts and attributes say about their operands.

use ruff_python_ast::{self as ast, CmpOp, Expr, Operator, UnaryOp};

use super::infer::Reader;
use super::{Kind, MAX_LENGTH, ShapeId, push_new, works_with};
use crate::python::{Value, syntax};

const MAX_CONSTANTS: usize = 80;
/// A longer list is a table, not a value that an input might equal.
const MAX_LIST_CONSTANT: usize = 4;

impl Reader<'_> {
    /// The value of a literal, or of a name that the project gives one.
    pub fn constant(&self, expression: &Expr) -> Option<Value> {
        let (module, written) = match expression {
            Expr::Name(name) if !self.scope.variables.contains_key(name.id.as_str()) => {
                let (module, name) = self.scope.module.definition(&name.id, self.sources)?;
                let written = module.constant(&name)?.clone();
                (module, written)
            }
            Expr::Attribute(attribute) => {
                let owner = attribute.value.as_name_expr()?.id.as_str();
                let (module, class) = match self.scope.variables.get(owner) {
                    Some(instance) => self.homes[*self.shapes[*instance].classes.first()?].clone(),
                    None => self.scope.module.definition(owner, self.sources)?,
                };
                let class = module
                    .class(&class)
                    .filter(|class| !super::classes::is_enum(class))?;
                // In lower case it is a field's default, not a constant.
                let is_constant = !self.scope.variables.contains_key(owner)
                    || !attribute.attr.contains(char::is_lowercase);
                let written = syntax::assigned_in(&class.body, &attribute.attr)
                    .filter(|_| is_constant)?
                    .clone();
                (module, written)
            }
            Expr::Call(_) | Expr::Name(_) | Expr::Subscript(_) | Expr::Compare(_) => return None,
            _ => return folded(&Value::from_syntax(expression, &self.scope.module.text)),
        };
        match Value::from_syntax(&written, &module.text) {
            Value::Call(callee, mut arguments)
                if matches!(
                    callee.last_name(),
                    Some("compile" | "frozenset" | "set" | "tuple")
                ) && !arguments.is_empty() =>
            {
                folded(&arguments.remove(0).value)
            }
            value => folded(&value),
        }
    }

    pub fn fresh(&mut self, kind: Kind) -> ShapeId {
        let shape = self.shapes.add("");
        self.shapes.vote(shape, kind, 3.0);
        shape
    }

    pub fn list_of(&mut self, element: ShapeId) -> ShapeId {
        let list = self.shapes.add("");
        self.shapes[list].element = Some(element);
        list
    }

    pub fn tuple_of(&mut self, items: impl IntoIterator<Item = ShapeId>) -> ShapeId {
        let tuple = self.fresh(Kind::Tuple);
        self.shapes[tuple].items = (0..).zip(items).collect();
        self.shapes[tuple].exact_length = Some(self.shapes[tuple].items.len());
        tuple
    }

    fn literal(&mut self, value: &Value) -> ShapeId {
        let shape = self.shapes.add("");
        self.note_literal(shape, value);
        shape
    }

    fn note_literal(&mut self, shape: ShapeId, value: &Value) {
        Kind::of(value)
            .into_iter()
            .for_each(|kind| self.shapes.vote(shape, kind, 3.0));
        match value {
            Value::Dict(pairs) => {
                let (key, entry) = (self.shapes.key_of(shape), self.shapes.entry_of(shape));
                for pair in pairs.iter().take(MAX_CONSTANTS) {
                    self.note_literal(key, &pair.0);
                    self.note_literal(entry, &pair.1);
                }
            }
            Value::List(items) | Value::Tuple(items) | Value::Set(items) => {
                let element = self.shapes.element_of(shape);
                items
                    .iter()
                    .take(MAX_CONSTANTS)
                    .for_each(|item| self.note_literal(element, item));
                if matches!(value, Value::Tuple(_))
                    || (1..=MAX_LIST_CONSTANT).contains(&items.len())
                {
                    push_new(&mut self.shapes[shape].constants, value.clone());
                }
            }
            Value::Int(_) | Value::Float(_) | Value::Str(_) | Value::Bytes(_)
                if value.as_str().is_none_or(|text| text.len() <= 40) =>
            {
                push_new(&mut self.shapes[shape].constants, value.clone());
                push_new(&mut self.shapes.ambient, value.clone());
            }
            _ => {}
        }
    }

    pub fn condition(&mut self, test: &Expr) {
        match test {
            Expr::BoolOp(chain) => chain
                .values
                .iter()
                .for_each(|operand| self.condition(operand)),
            Expr::UnaryOp(unary) if unary.op == UnaryOp::Not => self.condition(&unary.operand),
            _ => {
                let shape = self.expression(test);
                self.shapes.vote(shape, Kind::Bool, 1.2);
            }
        }
    }

    pub fn expression(&mut self, expression: &Expr) -> ShapeId {
        if let Some(value) = self.constant(expression) {
            return self.literal(&value);
        }
        match expression {
            Expr::Name(name) => self
                .scope
                .variables
                .get(name.id.as_str())
                .copied()
                .unwrap_or_else(|| self.shapes.add("")),
            Expr::Attribute(attribute) => self.attribute(attribute),
            Expr::Subscript(subscript) => self.subscript(subscript),
            Expr::Call(call) => self.call(call),
            Expr::BinOp(binary) => self.binary(&binary.left, binary.op, &binary.right),
            Expr::Compare(compare) => {
                let lefts = [&*compare.left].into_iter().chain(&compare.comparators);
                lefts
                    .zip(&compare.ops)
                    .zip(&compare.comparators)
                    .for_each(|((left, operator), right)| self.comparison(left, *operator, right));
                self.fresh(Kind::Bool)
            }
            Expr::UnaryOp(unary) if unary.op == UnaryOp::Not => {
                self.condition(&unary.operand);
                self.fresh(Kind::Bool)
            }
            Expr::UnaryOp(unary) => {
                let operand = self.expression(&unary.operand);
                self.shapes.require(operand, works_with::NUMBER);
                operand
            }
            Expr::BoolOp(chain) => {
                let first = self.expression(&chain.values[0]);
                self.shapes.vote(first, Kind::Bool, 1.2);
                for operand in &chain.values[1..] {
                    match self.constant(operand) {
                        Some(fallback) => self.shapes.learn_value(first, &fallback, true),
                        None => self.condition(operand),
                    }
                }
                first
            }
            Expr::If(choice) => {
                self.condition(&choice.test);
                let (body, other) = (
                    self.expression(&choice.body),
                    self.expression(&choice.orelse),
                );
                if self.constant(&choice.body).is_some() {
                    other
                } else {
                    body
                }
            }
            Expr::Named(named) => {
                let value = self.expression(&named.value);
                self.bind(&named.target, value);
                value
            }
            Expr::Tuple(tuple) => {
                let items: Vec<_> = tuple
                    .elts
                    .iter()
                    .map(|item| self.expression(item))
                    .collect();
                self.tuple_of(items)
            }
            Expr::List(ast::ExprList { elts, .. }) | Expr::Set(ast::ExprSet { elts, .. }) => {
                let list = self.fresh(if expression.is_set_expr() {
                    Kind::Set
                } else {
                    Kind::List
                });
                for item in elts {
                    let (element, item) = (self.shapes.element_of(list), self.expression(item));
                    self.shapes.group(element, item);
                }
                list
            }
            Expr::Dict(dict) => {
                let shape = self.fresh(Kind::Dict);
                for item in &dict.items {
                    self.expression(&item.value);
                    let key = self.shapes.key_of(shape);
                    item.key
                        .iter()
                        .filter_map(|key| self.constant(key))
                        .collect::<Vec<_>>()
                        .iter()
                        .for_each(|value| self.note_literal(key, value));
                }
                shape
            }
            Expr::ListComp(ast::ExprListComp {
                elt, generators, ..
            })
            | Expr::SetComp(ast::ExprSetComp {
                elt, generators, ..
            })
            | Expr::Generator(ast::ExprGenerator {
                elt, generators, ..
            }) => {
                self.generators(generators);
                let element = self.expression(elt);
                self.list_of(element)
            }
            Expr::DictComp(comprehension) => {
                self.generators(&comprehension.generators);
                let dict = self.fresh(Kind::Dict);
                self.shapes[dict].key = comprehension.key.as_ref().map(|key| self.expression(key));
                self.shapes[dict].entry = Some(self.expression(&comprehension.value));
                dict
            }
            Expr::FString(text) => {
                for field in text
                    .value
                    .elements()
                    .filter_map(|element| element.as_interpolation())
                {
                    let shape = self.expression(&field.expression);
                    self.shapes.vote(
                        shape,
                        if field.format_spec.is_some() {
                            Kind::Float
                        } else {
                            Kind::Str
                        },
                        0.4,
                    );
                }
                self.fresh(Kind::Str)
            }
            Expr::Starred(starred) => {
                let spread = self.expression(&starred.value);
                self.iterated(spread)
            }
            Expr::Await(ast::ExprAwait { value, .. })
            | Expr::YieldFrom(ast::ExprYieldFrom { value, .. })
            | Expr::Yield(ast::ExprYield {
                value: Some(value), ..
            })
            | Expr::Lambda(ast::ExprLambda { body: value, .. }) => self.expression(value),
            _ => self.shapes.add(""),
        }
    }

    fn generators(&mut self, generators: &[ast::Comprehension]) {
        for generator in generators {
            self.iterate(&generator.target, &generator.iter);
            generator.ifs.iter().for_each(|test| self.condition(test));
        }
    }

    fn attribute(&mut self, attribute: &ast::ExprAttribute) -> ShapeId {
        let base = self.expression(&attribute.value);
        let kinds: &'static [Kind] = match attribute.attr.as_str() {
            _ if !self.shapes[base].classes.is_empty() => &[Kind::Object],
            "shape" | "ndim" | "dtype" | "T" => &[Kind::Array, Kind::Frame],
            "iloc" | "loc" | "columns" | "empty" => &[Kind::Frame],
            "year" | "month" | "day" => &[Kind::Date, Kind::DateTime],
            "hour" | "minute" | "second" | "tzinfo" => &[Kind::DateTime],
            "days" | "seconds" => &[Kind::Duration],
            _ => &[Kind::Object],
        };
        self.require_kinds(base, kinds);
        self.shapes.attribute_of(base, &attribute.attr)
    }

    /// Records a use that works only with `kinds` and suggests the first of them.
    pub fn require_kinds(&mut self, shape: ShapeId, kinds: &'static [Kind]) {
        self.shapes.require(shape, kinds);
        self.shapes.vote(shape, kinds[0], 2.0);
    }

    fn subscript(&mut self, subscript: &ast::ExprSubscript) -> ShapeId {
        let base = self.expression(&subscript.value);
        match (&*subscript.slice, self.constant(&subscript.slice)) {
            (_, Some(Value::Str(key))) => {
                self.require_kinds(base, works_with::KEYED);
                self.shapes.field_of(base, &key)
            }
            (_, Some(Value::Int(index))) => {
                self.shapes.require(base, works_with::SUBSCRIPT);
                self.reach(
                    base,
                    if index < 0 {
                        -index
                    } else {
                        index.saturating_add(1)
                    },
                );
                self.shapes.item_of(base, index)
            }
            (Expr::Slice(slice), _) => {
                self.shapes.require(base, works_with::SEQUENCE);
                for bound in [&slice.lower, &slice.upper, &slice.step]
                    .into_iter()
                    .flatten()
                {
                    self.index(bound);
                    if let Some(Value::Int(bound)) = self.constant(bound) {
                        push_new(
                            &mut self.shapes[base].lengths,
                            (bound.unsigned_abs() as usize).min(MAX_LENGTH),
                        );
                    }
                }
                base
            }
            (Expr::Tuple(indexes), _) if !self.shapes[base].votes.contains_key(&Kind::Dict) => {
                self.require_kinds(base, &[Kind::Array, Kind::Dict]);
                self.shapes[base].is_grid = true;
                indexes.elts.iter().fold(base, |outer, index| {
                    self.index(index);
                    self.iterated(outer)
                })
            }
            (key, _) => {
                self.shapes.require(base, works_with::SUBSCRIPT);
                let key = self.expression(key);
                self.look_up(base, key)
            }
        }
    }

    pub fn look_up(&mut self, container: ShapeId, key: ShapeId) -> ShapeId {
        let keys = self.shapes.key_of(container);
        self.compare(key, keys, None);
        self.shapes.entry_of(container)
    }

    fn reach(&mut self, sequence: ShapeId, length: i64) {
        let shape = &mut self.shapes[sequence];
        shape.min_length = shape.min_length.max((length as usize).min(MAX_LENGTH));
    }

    pub fn index(&mut self, expression: &Expr) {
        let shape = self.expression(expression);
        self.require_kinds(shape, works_with::WHOLE);
    }

    pub fn binary(&mut self, left: &Expr, operator: Operator, right: &Expr) -> ShapeId {
        let is_sequence = |operand: &Expr| {
            matches!(
                operand,
                Expr::StringLiteral(_) | Expr::List(_) | Expr::Tuple(_) | Expr::FString(_)
            )
        };
        if operator == Operator::Mult && (is_sequence(left) || is_sequence(right)) {
            let (sequence, count) = if is_sequence(left) {
                (left, right)
            } else {
                (right, left)
            };
            self.index(count);
            return self.expression(sequence);
        }
        let operands = [left, right].map(|operand| match operand {
            // In a division, `float` is there to avoid rounding, not to parse.
            Expr::Call(call)
                if operator == Operator::Div
                    && syntax::last_name(&call.func) == Some("float")
                    && call.arguments.args.len() == 1 =>
            {
                self.expression(&call.arguments.args[0])
            }
            // Text that is joined to an input is no value for it.
            _ if self
                .constant(operand)
                .is_some_and(|value| value.as_str().is_some()) =>
            {
                self.fresh(Kind::Str)
            }
            _ => self.expression(operand),
        });
        if operator == Operator::Mod && is_sequence(left) {
            return operands[0];
        }
        let result = self.shapes.add("");
        for operand in operands {
            self.shapes.group(result, operand);
            self.shapes.require(
                operand,
                match operator {
                    Operator::Add => works_with::SUM,
                    Operator::Sub => works_with::DIFFERENCE,
                    Operator::BitAnd | Operator::BitOr | Operator::BitXor => works_with::BITS,
                    Operator::LShift | Operator::RShift => works_with::WHOLE,
                    Operator::MatMult => &[Kind::Array],
                    _ => works_with::NUMBER,
                },
            );
            if matches!(operator, Operator::Mod | Operator::FloorDiv) {
                self.shapes.vote(operand, Kind::Int, 2.0);
            }
        }
        result
    }

    fn comparison(&mut self, left: &Expr, operator: CmpOp, right: &Expr) {
        let first = self.expression(left);
        if let Some(subject) = self.shapes[first].type_of {
            return self.type_check(subject, right);
        }
        let second = self.expression(right);
        if matches!(operator, CmpOp::In | CmpOp::NotIn) {
            return self.membership(first, self.constant(left), second, self.constant(right));
        }
        let (left_value, right_value) = (
            self.constant(left).or_else(|| self.member(left, second)),
            self.constant(right).or_else(|| self.member(right, first)),
        );
        if matches!(operator, CmpOp::Lt | CmpOp::LtE | CmpOp::Gt | CmpOp::GtE) {
            self.shapes.require(first, works_with::ORDER);
            self.shapes.require(second, works_with::ORDER);
        }
        match left_value {
            Some(_) => self.compare(second, first, left_value),
            None => self.compare(first, second, right_value),
        }
    }

    /// `subject` is compared with `other`, which is `constant` when that is known.
    pub fn compare(&mut self, subject: ShapeId, other: ShapeId, constant: Option<Value>) {
        match constant {
            Some(Value::None) => return self.shapes[subject].is_nullable = true,
            Some(Value::Int(length)) if self.shapes[subject].length_of.is_some() => {
                let measured = self.shapes[subject].length_of.unwrap_or(subject);
                return push_new(
                    &mut self.shapes[measured].lengths,
                    (length.unsigned_abs() as usize).min(MAX_LENGTH),
                );
            }
            Some(constant) => {
                Kind::of(&constant)
                    .into_iter()
                    .for_each(|kind| self.shapes.vote(subject, kind, 2.5));
                push_new(&mut self.shapes[subject].constants, constant);
            }
            None => {
                // Such as the keys of a table that `subject` is looked up in.
                for constant in self.shapes[other].constants.clone() {
                    push_new(&mut self.shapes[subject].constants, constant);
                }
            }
        }
        self.shapes.group(subject, other);
    }

    pub fn membership(
        &mut self,
        member: ShapeId,
        known_member: Option<Value>,
        container: ShapeId,
        known_container: Option<Value>,
    ) {
        match (known_member, known_container) {
            (Some(value), _) => {
                self.shapes.require(container, works_with::COLLECTION);
                push_new(&mut self.shapes[container].members, value);
            }
            (None, Some(Value::Str(letters))) => {
                letters.chars().for_each(|letter| {
                    self.compare(member, container, Some(Value::Str(letter.into())))
                });
            }
            (None, known) => {
                self.shapes[member].is_nullable |=
                    known.is_some_and(|known| known.children().contains(&&Value::None));
                let keys = self.shapes[container]
                    .key
                    .filter(|_| self.shapes[container].votes.contains_key(&Kind::Dict));
                let element = keys.unwrap_or_else(|| self.iterated(container));
                self.compare(member, element, None);
            }
        }
    }
}

/// A literal, with arithmetic such as `4 * 1024` worked out.
fn folded(value: &Value) -> Option<Value> {
    if let Value::Code { text, operands, .. } = value
        && let [left, right] = &operands[..]
        && let (Value::Int(left), Value::Int(right)) = (folded(left)?, folded(right)?)
    {
        return match text[1].trim_matches([' ', '(', ')']) {
            "*" => left.checked_mul(right),
            "+" => left.checked_add(right),
            "-" => left.checked_sub(right),
            "**" => left.checked_pow(right.try_into().ok()?),
            "<<" => left.checked_mul(2i64.checked_pow(right.try_into().ok()?)?),
            _ => None,
        }
        .map(Value::Int);
    }
    value.is_literal().then(|| value.clone())
}
