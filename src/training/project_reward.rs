//! What a reply to the prompt of `best` earns.

use std::path::Path;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use crate::error::Problem;
use crate::extend::project_sandbox::{Judgement, ProjectSandbox};
use crate::report::Gain;

/// It names a function in a project that the server was given, and so holds no path of its host.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct ProjectState {
    /// The name of the project's root folder.
    pub project: String,
    /// As `--target` takes it.
    pub target: String,
}

pub(crate) fn name_of(root: &Path) -> Result<String> {
    let root = (root.canonicalize().ok().filter(|root| root.is_dir())).context(Problem::misuse(
        format!("{} is no folder", root.display()),
        "the prompt of `best` needs the root of a project, with its tests",
    ))?;
    Ok(root.file_name().unwrap_or_default().display().to_string())
}

impl ProjectState {
    pub fn rewards(&self, sandbox: &mut ProjectSandbox, replies: &[&str]) -> Result<Vec<f64>> {
        let index = sandbox.targets().iter().position(|own| *own == self.target);
        let index = index.context(Problem::new(
            format!(
                "{} is gone from {}, or is covered now",
                self.target, self.project
            ),
            "check out the commit that the dataset was made from",
        ))?;
        let reward_of = |reply: &&str| Ok(reward(&sandbox.judge(index, reply)?));
        replies.iter().map(reward_of).collect()
    }
}

/// The mean share of the lines, branches and mutants that it gains. A test that is unfit costs its
/// part of that, or writing many and hoping would pay.
fn reward(reply: &Judgement) -> f64 {
    let parts = |gain: Gain| [gain.lines, gain.branches, gain.mutants].map(f64::from);
    let pairs = parts(reply.gain).into_iter().zip(parts(reply.gap));
    let shares = Vec::from_iter(
        pairs
            .filter(|(_, gap)| *gap > 0.0)
            .map(|(gain, gap)| gain / gap),
    );
    let mean = shares.iter().sum::<f64>() / shares.len().max(1) as f64;
    mean * reply.fit as f64 / reply.tests.max(1) as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_kind_with_nothing_to_gain_does_not_count_and_an_unfit_test_costs_its_part() {
        let gain = |lines, mutants| Gain {
            lines,
            branches: 0,
            mutants,
        };
        let of = |fit, tests| {
            reward(&Judgement {
                tests,
                fit,
                gain: gain(4, 1),
                gap: gain(4, 2),
            })
        };
        assert_eq!([of(2, 2), of(1, 2), of(0, 0)], [0.75, 0.375, 0.0]);
    }
}
