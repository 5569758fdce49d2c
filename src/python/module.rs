//! A parsed source file.

use std::rc::Rc;
use std::sync::LazyLock;

use anyhow::{Context, Result, anyhow, ensure};
use regex::bytes::Regex;
use ruff_python_ast::{Expr, Stmt, StmtClassDef, StmtFunctionDef};
use ruff_source_file::LineIndex;
use ruff_text_size::{Ranged, TextRange, TextSize};

use super::depth::{MAX_DEPTH, is_too_deep};
use super::{Import, Imports, syntax};

pub const MAX_SOURCE_BYTES: usize = 4 << 20;

/// Finds a project's modules by their dotted names.
pub trait Sources {
    fn module(&self, name: &str) -> Option<Rc<Module>>;
}

pub struct Module {
    /// The dotted name. Empty for source that is no file of the project.
    pub name: String,
    /// The package that its relative imports start from.
    pub package: String,
    /// With `\n` line ends, whatever the file has.
    pub text: String,
    pub body: Vec<Stmt>,
    lines: LineIndex,
}

/// For a module that stands alone.
pub struct NoSources;

impl Sources for NoSources {
    fn module(&self, _: &str) -> Option<Rc<Module>> {
        None
    }
}

impl Module {
    pub fn read(bytes: &[u8]) -> Result<Self> {
        Self::parse(&decode(bytes)?)
    }

    pub fn parse(text: &str) -> Result<Self> {
        ensure!(
            text.len() <= MAX_SOURCE_BYTES,
            "it is larger than {MAX_SOURCE_BYTES} bytes"
        );
        ensure!(
            !is_too_deep(text),
            "it nests more than {MAX_DEPTH} levels deep"
        );
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        let lines = LineIndex::from_source_text(&text);
        let parsed = ruff_python_parser::parse_module(&text).map_err(|error| {
            anyhow!(
                "line {}: {}",
                lines.line_index(error.location.start()),
                error.error
            )
        })?;
        Ok(Self {
            name: String::new(),
            package: String::new(),
            body: parsed.into_suite().into_iter().collect(),
            text,
            lines,
        })
    }

    pub fn line(&self, offset: TextSize) -> u32 {
        self.lines.line_index(offset).get() as u32
    }

    pub(crate) fn range(&self) -> TextRange {
        TextRange::up_to(TextSize::of(&self.text))
    }

    pub fn source(&self, node: impl Ranged) -> &str {
        &self.text[node.range()]
    }

    /// The text from the start of the node's line up to the node.
    pub fn lead(&self, offset: TextSize) -> &str {
        self.text[..offset.to_usize()]
            .rsplit('\n')
            .next()
            .unwrap_or_default()
    }

    /// A statement's range with its indentation, the comments right above it and the one behind it.
    pub(crate) fn with_comments(&self, node: impl Ranged) -> TextRange {
        let mut start = node.start();
        if self.lead(start).trim().is_empty() {
            start -= TextSize::of(self.lead(start));
            let above = self.text[..start.to_usize()].split_inclusive('\n').rev();
            for comment in above.take_while(|line| line.trim_start().starts_with('#')) {
                start -= TextSize::of(comment);
            }
        }
        let rest = self.text[node.end().to_usize()..]
            .split('\n')
            .next()
            .unwrap_or_default();
        let comment = if rest.trim_start().starts_with('#') {
            rest
        } else {
            ""
        };
        TextRange::new(start, node.end() + TextSize::of(comment))
    }

    /// A statement's source, moved to the left margin.
    pub fn dedented(&self, node: impl Ranged) -> String {
        self.dedented_with(node, [])
    }

    /// As [`Self::dedented`], with replacements for ranges inside it that do not overlap.
    pub(crate) fn dedented_with(
        &self,
        node: impl Ranged,
        edits: impl IntoIterator<Item = (TextRange, String)>,
    ) -> String {
        let lead = self.lead(node.start());
        self.edited(node, edits).replace(&format!("\n{lead}"), "\n")
    }

    /// A node's source, with replacements for ranges inside it that do not overlap.
    pub(crate) fn edited(
        &self,
        node: impl Ranged,
        edits: impl IntoIterator<Item = (TextRange, String)>,
    ) -> String {
        let mut edits = Vec::from_iter(edits);
        edits.sort_by_key(|(range, _)| range.start());
        let (mut text, mut done) = (String::new(), node.start());
        for (range, replacement) in edits {
            text += self.source(TextRange::new(done, range.start()));
            text += &replacement;
            done = range.end();
        }
        text + self.source(TextRange::new(done, node.end()))
    }

    /// The statements that run at import, those under `if` and `try` included.
    pub fn top_level(&self) -> Vec<&Stmt> {
        syntax::flatten(&self.body)
    }

    pub fn class(&self, name: &str) -> Option<&StmtClassDef> {
        let classes = self
            .top_level()
            .into_iter()
            .filter_map(Stmt::as_class_def_stmt);
        classes.rev().find(|class| class.name.as_str() == name)
    }

    pub fn function(&self, name: &str) -> Option<&StmtFunctionDef> {
        syntax::function_in(&self.body, name)
    }

    /// What a module-level name is assigned.
    pub fn constant(&self, name: &str) -> Option<&Expr> {
        syntax::assigned_in(&self.body, name)
    }

    pub fn imports(&self) -> Imports {
        let imports = self
            .top_level()
            .into_iter()
            .flat_map(|statement| Import::all_in(statement, &self.package));
        imports.map(Import::entry).collect()
    }

    /// The module that defines what `name` means here, and its name there.
    pub fn definition(
        self: &Rc<Self>,
        name: &str,
        sources: &dyn Sources,
    ) -> Option<(Rc<Self>, String)> {
        const MAX_REEXPORTS: usize = 4;
        let (mut module, mut name) = (self.clone(), name.to_owned());
        for _ in 0..MAX_REEXPORTS {
            if module.defines(&name) {
                return Some((module, name));
            }
            let import = module.imports().remove(&name)?;
            (module, name) = (sources.module(&import.module)?, import.name?);
        }
        None
    }

    pub fn defines(&self, name: &str) -> bool {
        self.class(name).is_some() || self.function(name).is_some() || self.constant(name).is_some()
    }
}

/// Decodes as Python does: by the byte order mark, else a `coding` comment, else as UTF-8.
pub fn decode(bytes: &[u8]) -> Result<String> {
    static DECLARATION: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r"(?-u)\A(?:[ \t]*(?:#[^\n]*)?\r?\n)??[ \t]*#[^\n]*?coding[:=][ \t]*([-\w.]+)")
            .expect("a valid pattern")
    });
    let declared = DECLARATION
        .captures(bytes)
        .map(|found| String::from_utf8_lossy(&found[1]).to_lowercase());
    let label = declared.as_deref().unwrap_or("utf-8").replace('_', "-");
    if ["latin-1", "latin1", "iso-8859-1", "iso8859-1"].contains(&&*label) {
        // The web's Latin-1, which encoding_rs follows, differs from Python's.
        return Ok(bytes.iter().copied().map(char::from).collect());
    }
    let spellings = [
        label.clone(),
        label.replace('-', ""),
        label.replace("cp932", "sjis").replace("-sig", ""),
    ];
    let encoding = spellings
        .iter()
        .find_map(|label| encoding_rs::Encoding::for_label(label.as_bytes()))
        .with_context(|| format!("it declares the unknown encoding `{label}`"))?;
    let (text, used, is_malformed) = encoding.decode(bytes);
    ensure!(
        used.is_ascii_compatible(),
        "it is saved as {}, which Python cannot read",
        used.name()
    );
    ensure!(
        !is_malformed,
        "it is not valid {} and declares no other encoding",
        used.name()
    );
    Ok(text.into_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_as_people_save_them_give_the_same_text() {
        let saved: [&[u8]; 4] = [
            b"#\n#\nname = 'caf\xc3\xa9'\n",
            b"\xef\xbb\xbf#\r\n#\r\nname = 'caf\xc3\xa9'\r\n",
            b"# -*- coding: latin-1 -*-\n#\nname = 'caf\xe9'\n",
            b"#!/usr/bin/python\r\n# coding=cp1252\r\nname = 'caf\xe9'\r\n",
        ];
        for bytes in saved {
            let module = Module::read(bytes).unwrap();
            let value = module.constant("name").unwrap();
            assert_eq!(
                (module.source(value), module.line(value.start())),
                ("'café'", 3)
            );
        }
    }

    #[test]
    fn a_type_statement_defines_its_name() {
        let module = Module::parse("type Pair[T] = tuple[T, T]").unwrap();
        let value = module.constant("Pair").unwrap();
        assert_eq!(module.source(value), "tuple[T, T]");
    }

    #[test]
    fn errors_name_the_cause() {
        let error = |bytes: &[u8]| Module::read(bytes).err().unwrap().to_string();
        assert!(error(b"x = 1\ndef f(:\n").starts_with("line 2: "));
        assert!(error(b"x = 'caf\xe9'").contains("not valid UTF-8"));
        assert!(error(b"\xff\xfex\0").contains("UTF-16LE"));
    }
}
