//! The public functions through which a test can reach a private one.

use std::collections::BTreeSet;

use crate::python::{Function, syntax};

const MAX_CALLERS: usize = 3;
/// How many private functions may lie between a caller and the target.
const MAX_DISTANCE: usize = 3;

/// The public functions of its module that lead to a private one, the nearest first.
pub fn public_callers(function: &Function) -> Vec<Function> {
    if !function.is_private() {
        return Vec::new();
    }
    let mut others = Function::all_in(&function.module);
    others.retain(|other| other.def.range != function.def.range);
    let (mut callees, mut callers) = (BTreeSet::from([function.name().to_owned()]), Vec::new());
    for _ in 0..MAX_DISTANCE {
        let uses_one = |other: &mut Function| {
            let mut names = syntax::expressions(&other.def.body)
                .into_iter()
                .filter_map(syntax::last_name);
            names.any(|name| callees.contains(name))
        };
        let (private, public): (Vec<_>, Vec<_>) = others
            .extract_if(.., uses_one)
            .partition(Function::is_private);
        callers.extend(public);
        callees = private
            .iter()
            .map(|other| other.name().to_owned())
            .collect();
    }
    callers.truncate(MAX_CALLERS);
    callers
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::python::testing::function;

    #[test]
    fn a_private_function_is_reached_through_the_public_ones_that_use_it() {
        let source = "def far(): return _middle()\ndef other(): return 1\ndef _middle(): return _last()\n\
            class A:\n  def near(self): return map(_last, [])\ndef _last(): return 1";
        let callers = public_callers(&function(source));
        assert_eq!(
            Vec::from_iter(callers.iter().map(Function::qualified_name)),
            ["A.near", "far"]
        );
    }
}
