//! How to build an instance of one of the project's classes, and how to change it.

use std::rc::Rc;

use ruff_python_ast::{Expr, Stmt, StmtClassDef, StmtFunctionDef};

use super::infer::Reader;
use super::{Class, Kind, Parameter, Passing, ShapeId, Signature, push_new};
use crate::python::{Binding, Import, Module, Value, syntax};

const MAX_CLASSES: usize = 24;
const MAX_ANCESTORS: usize = 6;
const MAX_MUTATORS: usize = 12;
const CHANGING_METHODS: [&str; 12] = [
    "add",
    "append",
    "appendleft",
    "clear",
    "discard",
    "extend",
    "insert",
    "pop",
    "popleft",
    "remove",
    "setdefault",
    "update",
];

pub(super) fn is_enum(class: &StmtClassDef) -> bool {
    class
        .bases()
        .iter()
        .filter_map(syntax::last_name)
        .any(|base| ["Enum", "IntEnum", "StrEnum", "Flag", "IntFlag"].contains(&base))
}

fn is_record(class: &StmtClassDef) -> bool {
    syntax::is_decorated(&class.decorator_list, &["dataclass", "define", "frozen"])
        || class
            .bases()
            .iter()
            .filter_map(syntax::last_name)
            .any(|base| ["NamedTuple", "BaseModel"].contains(&base))
}

fn methods(class: &StmtClassDef) -> impl Iterator<Item = &StmtFunctionDef> {
    class.body.iter().filter_map(Stmt::as_function_def_stmt)
}

fn changes_itself(method: &StmtFunctionDef) -> bool {
    syntax::expressions(&method.body)
        .into_iter()
        .any(|expression| {
            let is_change = match expression {
                Expr::Attribute(attribute) => !attribute.ctx.is_load(),
                Expr::Subscript(subscript) => !subscript.ctx.is_load(),
                Expr::Call(_) => syntax::last_name(expression)
                    .is_some_and(|name| CHANGING_METHODS.contains(&name)),
                _ => false,
            };
            is_change && syntax::root_name(expression) == Some("self")
        })
}

/// A method that only hands out what the instance holds.
fn is_getter(method: &StmtFunctionDef) -> bool {
    let calls_only_builtins = syntax::expressions(&method.body)
        .into_iter()
        .filter_map(Expr::as_call_expr)
        .all(|call| {
            call.func
                .as_name_expr()
                .is_some_and(|name| syntax::is_builtin(&name.id) && name.id != "print")
        });
    method.parameters.len() == 1
        && method.body.last().is_some_and(Stmt::is_return_stmt)
        && calls_only_builtins
        && !changes_itself(method)
}

impl Reader<'_> {
    /// The project's class that `name` means in the current module.
    pub fn class_named(&mut self, name: &str) -> Option<usize> {
        let (module, name) = self.scope.module.definition(name, self.sources)?;
        let def = module.class(&name)?;
        let key = (module.name.clone(), name.clone());
        if self.classes.contains_key(&key) || self.classes.len() >= MAX_CLASSES {
            return self.classes.get(&key).copied();
        }
        let (index, instance) = (self.shapes.classes.len(), self.fresh(Kind::Object));
        self.shapes[instance].classes.push(index);
        self.shapes
            .imports
            .extend([Import::from(&module.name, &name).entry()]);
        self.classes.insert(key, index);
        self.homes.push((module.clone(), name.clone()));
        let members = def
            .body
            .iter()
            .filter_map(syntax::assignment)
            .filter(|(member, _)| is_enum(def) && !member.starts_with('_'));
        self.shapes.classes.push(Class {
            path: Value::name(&name),
            constructor: Signature {
                name: name.clone(),
                parameters: Vec::new(),
                is_async: false,
            },
            members: members
                .map(|(member, _)| Value::name(&name).attribute(member))
                .collect(),
            mutators: Vec::new(),
            getters: Vec::new(),
            instance,
        });
        let outer_depth = std::mem::replace(&mut self.depth, 1);
        self.shapes.classes[index].constructor.parameters = self.constructor(index, instance);
        self.read_methods(index, instance);
        self.depth = outer_depth;
        Some(index)
    }

    /// The class and those of its ancestors that the project defines, nearest first.
    fn ancestors(&self, class: usize) -> Vec<(Rc<Module>, StmtClassDef)> {
        let mut names = vec![self.homes[class].clone()];
        let mut ancestors = Vec::new();
        while let Some((module, name)) = names
            .get(ancestors.len())
            .filter(|_| ancestors.len() < MAX_ANCESTORS)
            .cloned()
        {
            let Some(def) = module.class(&name) else {
                names.remove(ancestors.len());
                continue;
            };
            names.extend(
                def.bases()
                    .iter()
                    .filter_map(|base| module.definition(syntax::last_name(base)?, self.sources)),
            );
            ancestors.push((module.clone(), def.clone()));
        }
        ancestors
    }

    fn constructor(&mut self, class: usize, instance: ShapeId) -> Vec<Parameter> {
        let ancestors = self.ancestors(class);
        for (module, def) in &ancestors {
            if let Some(method) = ["__init__", "__new__"]
                .iter()
                .find_map(|name| syntax::function_in(&def.body, name))
            {
                return self
                    .read_function(module, method, Binding::Instance, Some(instance), &[])
                    .0
                    .parameters;
            }
            if is_record(def) {
                break;
            }
        }
        let mut parameters = Vec::new();
        for (module, def) in ancestors.iter().rev().filter(|(_, def)| {
            is_record(def)
                || ancestors
                    .iter()
                    .any(|(_, other)| !other.bases().is_empty() && is_record(other))
        }) {
            for field in def.body.iter().filter_map(Stmt::as_ann_assign_stmt) {
                let name = module.source(&*field.target);
                if name.starts_with('_')
                    || module.source(field).contains("ClassVar")
                    || module.source(field).contains("init=False")
                {
                    continue;
                }
                let parameter = self.within(module, |reader| {
                    reader.parameter(
                        name,
                        Some(&field.annotation),
                        field.value.as_deref(),
                        Passing::Keyword,
                    )
                });
                let attribute = self.shapes.attribute_of(instance, name);
                self.shapes.merge(parameter.shape, attribute);
                parameters.retain(|inherited: &Parameter| inherited.name != name);
                parameters.push(parameter);
            }
        }
        self.project_method(class, "__post_init__", 0, instance, &[]);
        parameters
    }

    fn read_methods(&mut self, class: usize, instance: ShapeId) {
        let mut seen = Vec::new();
        for (module, def) in self.ancestors(class) {
            for method in methods(&def) {
                let is_plain = Binding::of_method(method) == Binding::Instance
                    && !method.name.starts_with('_');
                if !is_plain || seen.contains(&method.name.to_string()) {
                    continue;
                }
                seen.push(method.name.to_string());
                if is_getter(method) && !method.is_async {
                    self.shapes.classes[class]
                        .getters
                        .push(method.name.to_string());
                } else if changes_itself(method)
                    && self.shapes.classes[class].mutators.len() < MAX_MUTATORS
                {
                    let (signature, _) =
                        self.read_function(&module, method, Binding::Instance, Some(instance), &[]);
                    self.shapes.classes[class].mutators.push(signature);
                }
            }
        }
    }

    /// Follows a call into a method, passing over the first `skip` classes of the lineage.
    pub fn project_method(
        &mut self,
        class: usize,
        name: &str,
        skip: usize,
        receiver: ShapeId,
        arguments: &[(Option<String>, ShapeId)],
    ) -> Option<ShapeId> {
        if !self.may_follow() {
            return None;
        }
        let ancestors = self.ancestors(class);
        let (module, method) = ancestors
            .iter()
            .skip(skip)
            .find_map(|(module, def)| Some((module, syntax::function_in(&def.body, name)?)))?;
        self.read_function(
            module,
            method,
            Binding::of_method(method),
            Some(receiver),
            arguments,
        )
        .1
    }

    /// The enum member that `expression` names, noting that `subject` is of that enum.
    pub fn member(&mut self, expression: &Expr, subject: ShapeId) -> Option<Value> {
        let attribute = expression.as_attribute_expr()?;
        let class = self.class_named(&attribute.value.as_name_expr()?.id)?;
        let member = self.shapes.classes[class]
            .members
            .iter()
            .find(|member| member.last_name() == Some(&attribute.attr))?
            .clone();
        self.require_kinds(subject, &[Kind::Object]);
        push_new(&mut self.shapes[subject].classes, class);
        Some(member)
    }

    /// Gives each input whose attributes are used the module's class that has them all, and passes
    /// what is known of those attributes on to the class's constructor.
    pub fn match_classes(&mut self, module: &Rc<Module>) {
        for input in self.shapes.inputs().into_iter().chain(self.shapes.inputs()) {
            let shape = &self.shapes[input];
            let needed: Vec<String> = shape
                .attributes
                .keys()
                .chain(shape.methods.keys())
                .cloned()
                .collect();
            if shape.classes.is_empty() && !shape.is_declared && !needed.is_empty() {
                let offers = |class: &&StmtClassDef| {
                    let source = module.source(*class);
                    // A constructor that copies attributes is not given an instance of its own class.
                    let constructor = self.shapes.signature(&class.name).into_iter();
                    let mut parameters = constructor.flat_map(|signature| &signature.parameters);
                    !parameters.any(|parameter| self.shapes.resolve(parameter.shape) == input)
                        && needed.iter().all(|name| {
                            [
                                format!("self.{name} "),
                                format!("def {name}("),
                                format!(" {name}: "),
                            ]
                            .iter()
                            .any(|form| source.contains(form))
                        })
                };
                let found = module
                    .top_level()
                    .into_iter()
                    .filter_map(Stmt::as_class_def_stmt)
                    .find(offers);
                let class = found.and_then(|class| self.class_named(&class.name));
                self.shapes[input].classes.extend(class);
            }
            for class in self.shapes[input].classes.clone() {
                for (name, used) in self.shapes[input].attributes.clone() {
                    let own = self
                        .shapes
                        .attribute_of(self.shapes.classes[class].instance, &name);
                    self.shapes.merge(own, used);
                }
            }
        }
    }
}
