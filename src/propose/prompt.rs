//! The paper's prompt: the state as the model sees it, and the request around it. Inference and
//! training must share this one rendering.

use std::collections::BTreeSet;
use std::fmt::Write;

use ruff_python_ast::{Expr, Stmt, StmtFunctionDef};
use ruff_text_size::{Ranged, TextRange};

use crate::python::syntax::{self, Names};
use crate::python::{Function, Import, Module, Sources};
use crate::report::line_ranges;

/// Raise it with any change to the text: a tuned model knows only the one that it was trained on.
pub const VERSION: u32 = 1;
pub const SYSTEM: &str = "You write short, correct pytest tests. Reply with Python code only.";
/// Follows the prompt where the model is to think before it writes.
pub(crate) const REASONING: &str =
    " First say in a comment which input you choose, and what the function does with it.";
const MARKER: &str = "  #uncovered";
const MAX_CONTEXT_BYTES: usize = 1500;
const MAX_DEFINITION_BYTES: usize = 400;
pub const MAX_EXAMPLE_BYTES: usize = 600;

/// What the model is told about the suite so far.
pub enum Feedback<'a> {
    /// The paper's state: a marker after each uncovered line.
    Marked(&'a BTreeSet<u32>),
    /// Nothing, and it is asked for this many tests at once.
    Suite(u32),
    /// The earlier tests, and perhaps the numbers of the lines that they miss.
    History(&'a [String], Option<&'a BTreeSet<u32>>),
}

#[derive(Clone, Copy)]
pub struct Prompt<'a> {
    pub function: &'a Function,
    /// The project's nearest test.
    pub example: Option<&'a str>,
    /// Where the definitions that it uses are found. Without them, the prompt shows none.
    pub sources: Option<&'a dyn Sources>,
}

impl Prompt<'_> {
    fn import(&self) -> Import {
        Import::from(&self.function.module.name, self.function.outermost_name())
    }

    /// The same with the least needed part left out, for a model whose context is too small.
    pub fn shorter(self) -> Option<Self> {
        match (self.example, self.sources) {
            (Some(_), _) => Some(Self {
                example: None,
                ..self
            }),
            (_, Some(_)) => Some(Self {
                sources: None,
                ..self
            }),
            _ => None,
        }
    }

    /// Starting the reply for the model spares it the import, which small models often get wrong.
    pub fn reply_start(&self) -> String {
        format!("```python\nimport pytest\n{}\n\n\ndef test", self.import())
    }

    /// The start of a reply to a prompt that ends with [`REASONING`].
    pub(crate) fn plan_start(&self) -> String {
        self.reply_start().replace("def test", "# Plan:")
    }

    /// What changes between steps comes last, so that an engine can reuse the rest.
    pub fn render(&self, feedback: &Feedback<'_>) -> String {
        let (name, module) = (self.function.qualified_name(), &self.function.module.name);
        let mut text = String::new();
        if let Some(example) = self.example {
            let _ = write!(
                text,
                "A test that the project already has:\n```python\n{example}\n```\n\n"
            );
        }
        let _ = write!(
            text,
            "From the module `{module}`:\n```python\n{}{}```\n\n",
            self.context(),
            self.source(feedback)
        );
        let _ = match feedback {
            Feedback::Marked(uncovered) if !uncovered.is_empty() => {
                write!(
                    text,
                    "Write one pytest test that calls `{name}` with inputs that run the lines marked `#uncovered`."
                )
            }
            Feedback::Marked(_) | Feedback::History([], _) => write!(
                text,
                "Write one pytest test that calls `{name}` with realistic inputs."
            ),
            Feedback::Suite(count) => write!(text, "Write {count} pytest tests for `{name}`."),
            Feedback::History(tests, uncovered) => {
                let _ = write!(
                    text,
                    "Its tests so far:\n```python\n{}\n```\n\n",
                    tests.join("\n\n")
                );
                if let Some(lines) = uncovered.filter(|lines| !lines.is_empty()) {
                    let _ = write!(
                        text,
                        "They do not run lines {}. ",
                        line_ranges(&Vec::from_iter(lines.iter().copied()))
                    );
                }
                write!(text, "Write one more, different pytest test for `{name}`.")
            }
        };
        text
    }

    fn source(&self, feedback: &Feedback<'_>) -> String {
        let module = &self.function.module;
        // A comment cannot follow a backslash, and inside a string it would be part of the text.
        let strings = syntax::expressions(&self.function.def.body)
            .into_iter()
            .filter(|expression| {
                matches!(
                    expression,
                    Expr::StringLiteral(_) | Expr::FString(_) | Expr::BytesLiteral(_)
                )
            });
        let unmarkable: BTreeSet<u32> = strings
            .flat_map(|string| module.line(string.start())..module.line(string.end()))
            .collect();
        let mut source = String::new();
        let mut is_owed = false;
        for (number, line) in self.function.numbered_lines() {
            source += line;
            is_owed |=
                matches!(feedback, Feedback::Marked(uncovered) if uncovered.contains(&number));
            if !line.ends_with('\\') && !unmarkable.contains(&number) {
                if std::mem::take(&mut is_owed) {
                    source += MARKER;
                } else if matches!(feedback, Feedback::History(_, Some(_)))
                    && !line.trim().is_empty()
                {
                    let _ = write!(source, "  # line {number}");
                }
            }
            source.push('\n');
        }
        source
    }

    /// The definitions that the function uses, and the head of its class.
    fn context(&self) -> String {
        let module = &self.function.module;
        let class = self
            .function
            .classes
            .first()
            .and_then(|name| module.class(name));
        let constructor = class
            .and_then(|class| syntax::function_in(&class.body, "__init__"))
            .filter(|def| def.range != self.function.def.range);
        let definitions = [&*self.function.def].into_iter().chain(constructor);
        let used: BTreeSet<String> = definitions
            .flat_map(|def| Names::of_statement(&Stmt::FunctionDef(def.clone())).free())
            .collect();
        let mut context = String::new();
        let mut definitions = Vec::from_iter(
            used.iter()
                .filter_map(|name| module.definition(name, self.sources?)),
        );
        definitions.sort_by_key(|(home, _)| home.name != module.name);
        for (home, name) in &definitions {
            let shown = match (home.class(name), home.function(name), home.constant(name)) {
                (Some(other), ..) if Some(other) != class => outline(home, other, None),
                (_, Some(def), _) => header(home, def),
                (.., Some(value)) => format!("{name} = {}\n", home.source(value)),
                _ => continue,
            };
            if shown.len() <= MAX_DEFINITION_BYTES && context.len() < MAX_CONTEXT_BYTES {
                context += &shown;
            }
        }
        if !context.is_empty() {
            context.push('\n');
        }
        context.extend(class.map(|class| outline(module, class, Some(&self.function.def))));
        context
    }
}

pub(crate) fn header(module: &Module, def: &StmtFunctionDef) -> String {
    format!(
        "{}{}: ...\n",
        module.lead(def.start()),
        module.source(TextRange::new(def.start(), def.parameters.end()))
    )
}

/// A class's fields and the headers of its public methods, without `shown_elsewhere`.
pub(crate) fn outline(
    module: &Module,
    class: &ruff_python_ast::StmtClassDef,
    shown_elsewhere: Option<&StmtFunctionDef>,
) -> String {
    let end = class
        .arguments
        .as_ref()
        .map_or(class.name.end(), |bases| bases.end());
    let mut text = format!("{}:\n", module.source(TextRange::new(class.start(), end)));
    for member in &class.body {
        let shown = match member {
            Stmt::FunctionDef(def) if Some(def.range) == shown_elsewhere.map(|def| def.range) => {
                continue;
            }
            Stmt::FunctionDef(def)
                if def.name.as_str() == "__init__" || !def.name.starts_with('_') =>
            {
                header(module, def)
            }
            Stmt::AnnAssign(_) | Stmt::Assign(_) => {
                format!("{}{}\n", module.lead(member.start()), module.source(member))
            }
            _ => continue,
        };
        if shown.len() <= MAX_DEFINITION_BYTES && text.len() < MAX_CONTEXT_BYTES / 2 {
            text += &shown;
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::python::testing::{NoSources, function};

    #[test]
    fn a_prompt_that_is_too_long_loses_its_example_and_then_its_definitions() {
        let function = function("LIMIT = 3\ndef cap():\n    return LIMIT");
        let whole = Prompt {
            function: &function,
            example: Some("def test_old(): ..."),
            sources: Some(&NoSources),
        };
        let parts = std::iter::successors(Some(whole), |prompt| prompt.shorter()).map(|prompt| {
            let text = prompt.render(&Feedback::Suite(1));
            ["test_old", "LIMIT = 3", "def cap"].map(|part| text.contains(part))
        });
        assert_eq!(
            Vec::from_iter(parts),
            [
                [true, true, true],
                [false, true, true],
                [false, false, true]
            ]
        );
    }

    #[test]
    fn uncovered_lines_are_marked_without_changing_the_code() {
        let function = function(
            "LIMIT = 3\nOTHER = 4\nclass Cart:\n    def __init__(self, size):\n        self.size = size\n    def show(self):\n        if self.size > \\\n                LIMIT:\n            return '''a\nb'''\n        return ''\n",
        );
        let prompt = Prompt {
            function: &function,
            example: None,
            sources: Some(&NoSources),
        }
        .render(&Feedback::Marked(&BTreeSet::from([7, 9])));
        let expected = "From the module `shop`:\n```python\nLIMIT = 3\n\nclass Cart:\n    def __init__(self, size): ...\n    def show(self):\n        if self.size > \\\n                LIMIT:  #uncovered\n            return '''a\nb'''  #uncovered\n        return ''\n```\n\nWrite one pytest test that calls `Cart.show` with inputs that run the lines marked `#uncovered`.";
        assert_eq!(prompt, expected);
    }
}
