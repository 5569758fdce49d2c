//! What a model adds to the search for differences: inputs, and a reading of the description.
//!
//! Only a model on a server or a GPU is asked. One on the processor would take the search's time.

use anyhow::Result;

use super::intent::Intent;
use crate::extend::budget::Budget;
use crate::extend::model_client::{ModelClient, Query};
use crate::extend::requests::Requests;
use crate::extend::tuning::TUNING;
use crate::project::targets::Target;
use crate::propose::brief::{self, Need, Part};
use crate::sandbox::comparison::Suspect;

const SYSTEM: &str = "You review a change to a Python project, and look for regressions.";
const FENCE: &str = "```";
const MAX_SCRIPTS: usize = 5;
const REPLY_TOKENS: usize = 1500;
const MAX_DESCRIPTION: usize = 4000;

fn query(topic: &str, prompt: String, budget: Budget) -> Query {
    Query {
        topic: topic.into(),
        system: SYSTEM,
        prompts: vec![prompt],
        reply_start: String::new(),
        is_complete: |reply| reply.matches(FENCE).count() >= 2 * MAX_SCRIPTS,
        max_tokens: REPLY_TOKENS,
        samples: 1,
        temperature: TUNING.model.temperature,
        deadline: budget.deadline(),
    }
}

/// The replies to each. As many are under way at once as the model takes.
fn ask(model: &mut ModelClient<'_>, queries: Vec<Query>) -> Result<Vec<String>> {
    let mut replies = vec![String::new(); queries.len()];
    let (mut requests, mut waiting) = (Requests::new(model), queries.into_iter().enumerate());
    loop {
        while requests.has_room()
            && model.works_elsewhere()
            && let Some((id, query)) = waiting.next()
        {
            requests.send(model, query, (id, 0))?;
        }
        let Some((id, answer)) = requests.receive()? else {
            return Ok(replies);
        };
        replies[id] = model.texts_of(answer)?.concat();
    }
}

/// Scripts that may tell each target from its earlier version.
pub fn suspects<'a>(
    model: &mut ModelClient<'_>,
    targets: impl IntoIterator<Item = &'a Target>,
    budget: Budget,
) -> Result<Vec<Suspect>> {
    let request = |target: &Target| {
        let earlier = target.earlier.as_ref().filter(|_| target.has_changed())?;
        let task = format!(
            "Look for behaviour that this changes by accident. Write up to {MAX_SCRIPTS} short scripts, each in its own block of Python and about another case, that print something else after the change than before it. Use the project as its users do, through public names and with realistic values. Each script has all its imports, and catches no error. If behaviour is surely the same, reply only `NONE`."
        );
        let parts = [
            Part::function(&target.function, &target.path, &Default::default()),
            Part::change(earlier, &target.function),
            Part::prose(Need::Always, "", task),
        ];
        let topic = target.function.qualified_name();
        Some(query(&topic, brief::render(&parts), budget))
    };
    let script = |block: &str| {
        Some(Suspect {
            name: "the model".into(),
            source: block.split_once('\n')?.1.to_owned(),
            fixtures: Vec::new(),
            is_natural: true,
        })
    };
    let replies = ask(model, targets.into_iter().filter_map(request).collect())?;
    let blocks =
        (replies.iter()).flat_map(|reply| reply.split(FENCE).skip(1).step_by(2).take(MAX_SCRIPTS));
    Ok(blocks.filter_map(script).collect())
}

/// Whether the model reads the author's text as asking for this change of behaviour.
pub fn is_meant(
    model: &mut ModelClient<'_>,
    intent: &Intent,
    change: &str,
    budget: Budget,
) -> Result<bool> {
    let text = intent.text.trim();
    if text.is_empty() {
        return Ok(false);
    }
    let prompt = format!(
        "A pull request says:\n\n{}\n\nIt changes this behaviour: {change}\n\nDoes its text plainly ask for that? Answer with one word, yes or no.",
        &text[..text.floor_char_boundary(MAX_DESCRIPTION)]
    );
    let question = Query {
        // A verdict should not depend on the draw.
        temperature: 0.0,
        ..query("the description", prompt, budget)
    };
    let reply = ask(model, vec![question])?.concat();
    Ok(reply.trim_start().to_lowercase().starts_with("yes"))
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::cancel::Cancel;
    use crate::model::{Model, Request};
    use crate::python::testing::function;

    struct Remote(&'static str, Vec<(String, f64)>);

    impl Model for Remote {
        fn name(&self) -> &str {
            "remote"
        }

        fn leaves_the_processor_free(&self) -> bool {
            true
        }

        fn generate(&mut self, request: &Request<'_>) -> anyhow::Result<Vec<String>> {
            self.1
                .push((request.prompt.to_owned(), request.temperature));
            Ok(vec![self.0.to_owned()])
        }
    }

    fn budget() -> Budget {
        Budget::of(Duration::from_secs(600))
    }

    #[test]
    fn the_model_sees_both_versions_and_each_of_its_scripts_becomes_a_suspect() {
        let version = |sign: &str| function(&format!("def f(x):\n    return x {sign} 9\n"));
        let target = Target::new("shop.py", version(">"), &[version(">=")]);
        let (mut remote, cancel) = (
            Remote(
                "Try:\n```python\nprint(f(9))\n```\nor\n```\nf(9.0)\n```",
                Vec::new(),
            ),
            Cancel::default(),
        );
        let found = suspects(
            &mut ModelClient::new(Some(&mut remote), 0, &cancel),
            [&target],
            budget(),
        );

        let sources = Vec::from_iter(found.unwrap().into_iter().map(|own| own.source));
        assert_eq!(sources, ["print(f(9))\n", "f(9.0)\n"]);
        assert!(remote.1[0].0.contains("x >= 9") && remote.1[0].0.contains("x > 9"));
    }

    #[test]
    fn only_a_yes_about_some_text_makes_a_change_meant() {
        for (reply, text, expected) in [
            ("Yes.", "Round up", true),
            ("No", "Round up", false),
            ("Yes", " ", false),
        ] {
            let (mut remote, cancel) = (Remote(reply, Vec::new()), Cancel::default());
            let model = &mut ModelClient::new(Some(&mut remote), 0, &cancel);
            assert_eq!(
                is_meant(model, &Intent::new(text.into()), "1, now 2", budget()).unwrap(),
                expected
            );
            assert!(remote.1.iter().all(|(_, temperature)| *temperature == 0.0));
        }
    }
}
