//! Import statements as data.

use std::collections::BTreeMap;
use std::fmt;

use ruff_python_ast::Stmt;

/// `import module` or `from module import name`, with an absolute module path.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Import {
    pub module: String,
    pub name: Option<String>,
    pub alias: Option<String>,
}

/// By the name that each import binds.
pub type Imports = BTreeMap<String, Import>;

impl Import {
    pub fn module(module: &str) -> Self {
        Self {
            module: module.into(),
            name: None,
            alias: None,
        }
    }

    pub fn from(module: &str, name: &str) -> Self {
        Self {
            name: Some(name.into()),
            ..Self::module(module)
        }
    }

    pub fn aliased(self, alias: &str) -> Self {
        Self {
            alias: Some(alias.into()),
            ..self
        }
    }

    /// The imports of one statement, whose relative imports start from `package`.
    pub fn all_in(statement: &Stmt, package: &str) -> Vec<Self> {
        let (aliases, source) = match statement {
            Stmt::Import(import) => (&import.names, None),
            Stmt::ImportFrom(import) => {
                let mut path: Vec<&str> =
                    package.split('.').filter(|part| !part.is_empty()).collect();
                let kept = (path.len() + 1).saturating_sub(import.level as usize);
                path.truncate(if import.level == 0 { 0 } else { kept });
                path.extend(import.module.as_deref());
                (&import.names, Some(path.join(".")))
            }
            _ => return Vec::new(),
        };
        let import = |alias: &ruff_python_ast::Alias| Self {
            alias: alias.asname.as_ref().map(ToString::to_string),
            ..source.as_ref().map_or_else(
                || Self::module(&alias.name),
                |module| Self::from(module, &alias.name),
            )
        };
        aliases
            .iter()
            .map(import)
            .filter(|import| !import.module.is_empty())
            .collect()
    }

    pub fn bound_name(&self) -> &str {
        let first_part = self.module.split('.').next();
        self.alias
            .as_deref()
            .or(self.name.as_deref())
            .or(first_part)
            .unwrap_or_default()
    }

    /// As an item of [`Imports`].
    pub fn entry(self) -> (String, Self) {
        (self.bound_name().to_owned(), self)
    }
}

impl fmt::Display for Import {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.name {
            Some(name) => write!(f, "from {} import {name}", self.module)?,
            None => write!(f, "import {}", self.module)?,
        }
        self.alias
            .iter()
            .try_for_each(|alias| write!(f, " as {alias}"))
    }
}

#[cfg(test)]
mod tests {
    use crate::python::Module;

    #[test]
    fn relative_imports_become_absolute() {
        let mut module =
            Module::parse("import os.path, numpy as np\nfrom . import a\nfrom ..b import c as d")
                .unwrap();
        module.package = "top.sub".into();
        let imports = module.imports();
        assert_eq!(
            Vec::from_iter(
                imports
                    .iter()
                    .map(|(name, import)| format!("{name}: {import}"))
            ),
            [
                "a: from top.sub import a",
                "d: from top.b import c as d",
                "np: import numpy as np",
                "os: import os.path"
            ]
        );
    }
}
