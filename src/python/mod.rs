//! Reading, mutating and writing Python source. Nothing here runs it.

pub(crate) mod additions;
pub(crate) mod assertions;
pub mod depth;
pub(crate) mod doubles;
mod function;
mod import_lines;
mod imports;
pub(crate) mod insertion;
mod module;
pub mod mutation;
mod omissions;
pub(crate) mod outline;
pub(crate) mod paths;
mod rows;
pub mod syntax;
pub(crate) mod test_module;
pub(crate) mod unittest;
mod value;

pub use function::{Binding, Function};
pub use imports::{Import, Imports};
pub use module::{MAX_SOURCE_BYTES, Module, NoSources, Sources, decode};
pub use value::{Argument, Value, string_literal};

#[cfg(test)]
pub mod testing {
    use std::rc::Rc;

    pub use super::NoSources;
    use super::{Function, Module};

    /// The last function of a module named `shop`.
    pub fn function(source: &str) -> Function {
        let mut module = Module::parse(source).unwrap();
        module.name = "shop".into();
        Function::all_in(&Rc::new(module)).pop().unwrap()
    }
}
