//! Runs the reproducers that the loop has written from its calls, on both commits.

use anyhow::Result;

use crate::extend::budget::Budget;
use crate::extend::growth::Growth;
use crate::extend::suspicion::Suspicion;
use crate::report::FindingKind;
use crate::report::concern::Concern;
use crate::sandbox::Sandbox;
use crate::sandbox::comparison::Reproduction;
use crate::sandbox::protocol::Tree;

const MAX_RUN: usize = 20;

/// A finding keeps its reproducer only if that shows it. Those of high concern go first.
pub fn verify_reproducers(
    sandbox: &mut Sandbox,
    growths: &mut [Growth],
    has_base: bool,
    budget: Budget,
) -> Result<()> {
    let mut all = Vec::from_iter(growths.iter_mut().flat_map(|growth| &mut growth.findings));
    all.sort_by_key(|own| own.detail.concern);
    for (
        position,
        Suspicion {
            finding, detail, ..
        },
    ) in all.into_iter().enumerate()
    {
        let (source, path) = (detail.reproducer.take(), detail.reproducer_path.take());
        let Some(source) = source.filter(|_| position < MAX_RUN && !budget.is_spent()) else {
            continue;
        };
        let mut run = |tree| sandbox.reproduce(tree, &source, path.as_deref());
        let head = run(Tree::Project)?;
        let base = has_base.then(|| run(Tree::Base)).transpose()?;
        let is_older = base.is_some_and(|base| {
            base.exit_code == head.exit_code && (path.is_some() || base.output == head.output)
        });
        let is_shown = match finding.kind {
            FindingKind::BehaviourChange if is_older => false,
            _ if path.is_some() => head.exit_code == Some(1),
            kind => prints(&head, kind, &finding.message),
        };
        if is_older || !is_shown {
            detail.concern = Concern::Low;
        }
        if is_shown {
            (detail.reproducer, detail.reproducer_path) = (Some(source), path);
        }
    }
    Ok(())
}

fn prints(script: &Reproduction, kind: FindingKind, message: &str) -> bool {
    let last = script.output.lines().last().unwrap_or_default();
    script.exit_code == Some(0)
        && match kind {
            FindingKind::Crash => !last.is_empty() && message.contains(&format!("raises `{last}")),
            FindingKind::DocstringMismatch => script.output.contains("Failed example"),
            FindingKind::BehaviourChange => true,
        }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_script_shows_a_crash_only_if_it_ends_with_that_error() {
        let shows = |exit_code, output: &str| {
            let script = Reproduction {
                exit_code,
                output: output.into(),
            };
            prints(
                &script,
                FindingKind::Crash,
                "`f()` raises `KeyError: 1` at line 2",
            )
        };
        assert!(shows(Some(0), "hello\nKeyError\n"));
        assert!(!shows(Some(0), "TypeError\n") && !shows(Some(0), "") && !shows(None, "KeyError"));
    }
}
