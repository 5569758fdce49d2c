//! Asks a model for one test, as a run would, to see that it works.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::budget::Budget;
use super::definitions::cut;
use super::model_client::{ModelClient, Query, Question};
use crate::cancel::Cancel;
use crate::error::Problem;
use crate::model::Model;
use crate::propose::brief::{Need, Part};
use crate::propose::prompt::{Feedback, Prompt};
use crate::propose::reply;
use crate::python::{Function, Module, syntax};

const SOURCE: &str = "\
def shipping_fee(total):
    if total >= 50:
        return 0
    return 5
";
const TIME: Duration = Duration::from_secs(300);

/// Says what came back. The test is read, and never run.
pub fn ask_for_a_test(model: &mut dyn Model, cancel: &Cancel) -> Result<String> {
    let mut module = Module::parse(SOURCE)?;
    module.name = "shop".into();
    let function = &Function::all_in(&Rc::new(module)).remove(0);
    let (name, uncovered) = (model.name().to_owned(), BTreeSet::from([2, 3, 4]));
    let mut client = ModelClient::new(Some(model), 0, cancel).with_limit(None);
    let query = match client.takes_long_prompt() {
        true => {
            let task = "Write one test for the new file test_shop.py, which needs all its imports.";
            let parts = [
                Part::function(function, "shop.py", &uncovered),
                Part::prose(Need::Always, "", task),
            ];
            Query::of_brief(function, &parts, Budget::of(TIME))
        }
        false => Query::of(&Question {
            prompt: &Prompt {
                function,
                example: None,
                sources: None,
            },
            feedback: &Feedback::Marked(&uncovered),
            addition: "",
            samples: 2,
            budget: Budget::of(TIME),
        }),
    };
    let replies = client.put(query)?;
    let first = replies.first().context(Problem::new(
        format!("{name} gave no reply in {} minutes", TIME.as_secs() / 60),
        "run it on faster hardware, or pass `--model none`",
    ))?;
    let has_test = |text: &String| {
        let tests = reply::tests_in(text, function, |module| module == "shop").cases;
        (tests.iter()).any(|case| syntax::has_word(&case.source, function.name()))
    };
    ensure!(
        replies.iter().any(has_test),
        Problem::new(
            format!(
                "{name} was asked for a test, and wrote {:?}",
                cut(first, 200)
            ),
            "choose a model that is tuned for code and for instructions",
        )
    );
    let cost = client.tokens().map(|tokens| format!(", for {tokens}"));
    Ok(format!("{name} wrote a test{}", cost.unwrap_or_default()))
}
