//! Single tests for one function, as the pool that a training set is made from.

use std::collections::BTreeSet;

use anyhow::{Context, Result};

use super::budget::Budget;
use super::model_client::{ModelClient, Question};
use super::offered::Offers;
use super::part::start_sandbox;
use super::prepared_target::PreparedTarget;
use super::time_limit::TimeLimit;
use super::{Change, Method, Options, grow, write};
use crate::cancel::Cancel;
use crate::model::Model;
use crate::project::baseline::Baseline;
use crate::propose::prompt::{Feedback, Prompt};
use crate::report::Strategy;

/// Up to `options.steps` files, each with one test for the last of `options.targets`. They have not
/// been through the gates.
///
/// `best` gives the tests that its loop chooses. Any other strategy gives the model's independent
/// samples as it wrote them, which is the paper's way.
pub fn candidates(
    options: &Options,
    model: Option<&mut dyn Model>,
    cancel: &Cancel,
) -> Result<Vec<String>> {
    let Change {
        project,
        mut targets,
        ..
    } = Change::find(options)?;
    let targets = [targets.found.pop().context("there is no such function")?];
    let mut client = ModelClient::new(model, options.seed, cancel);
    let tests = if options.strategy == Strategy::Best {
        let mut sandbox = start_sandbox(&project, &targets, options, cancel)?;
        let baseline = Baseline::measure(
            &mut sandbox,
            &project,
            &targets,
            options.config.suite_time(options.budget),
        )?;
        let subjects = targets.map(|target| PreparedTarget::new(0, target, &project, &baseline));
        let growths = grow::all(
            &mut sandbox,
            &project,
            (&subjects, vec![Default::default()]),
            &mut client,
            &Offers::default(),
            (options, Method::Best),
            (
                Budget::of(options.budget),
                TimeLimit::new(Budget::until(None), &baseline),
            ),
        )?;
        let alone = |test| {
            write::files(
                std::slice::from_ref(test),
                &subjects,
                &project,
                &BTreeSet::new(),
            )
            .files
        };
        Vec::from_iter(
            growths[0]
                .tests
                .iter()
                .flat_map(alone)
                .map(|file| file.content),
        )
    } else {
        let prompt = Prompt {
            function: &targets[0].function,
            example: None,
            sources: Some(&project),
        };
        let question = Question {
            prompt: &prompt,
            feedback: &Feedback::Marked(&BTreeSet::new()),
            addition: "",
            samples: options.steps as usize,
            budget: Budget::of(options.budget),
        };
        let replies = client.ask(&project, &question)?.into_iter();
        Vec::from_iter(replies.filter_map(|reply| Some(reply.cases.into_iter().next()?.source)))
    };
    // Without this, a server that went down would leave a set of tasks that seem to have no tests.
    client.check()?;
    Ok(tests)
}
