//! What a model adds to the search for differences: inputs, and a reading of the description.
//!
//! Only a model on a server or a GPU is asked. One on the processor would take the search's time.

use super::intent::Intent;
use crate::extend::budget::Budget;
use crate::extend::model_client::ModelClient;
use crate::model::Request;
use crate::project::targets::Target;
use crate::python::Function;
use crate::sandbox::comparison::Suspect;

const SYSTEM: &str = "You review a change to a Python project, and look for regressions.";
const FENCE: &str = "```";
const SAMPLES: usize = 4;
const SCRIPT_TOKENS: usize = 400;
const MAX_DESCRIPTION: usize = 4000;

/// A model that fails here costs only its help, and the loop has already reported on it.
fn ask(model: &mut ModelClient<'_>, prompt: &str, samples: usize, budget: Budget) -> Vec<String> {
    let (is_apart, cancel) = (model.works_elsewhere(), model.cancel);
    let Some(model) = model
        .model
        .as_deref_mut()
        .filter(|_| is_apart && !budget.is_spent())
    else {
        return Vec::new();
    };
    let replies = model.generate(&Request {
        system: SYSTEM,
        prompt,
        reply_start: "",
        samples,
        max_tokens: SCRIPT_TOKENS,
        temperature: if samples > 1 { 0.7 } else { 0.0 },
        seed: 0,
        is_complete: &|text| text.matches(FENCE).count() > 1,
        deadline: Some(budget.deadline()),
        cancel,
    });
    replies.unwrap_or_else(|error| {
        tracing::debug!("The model gave no help with the findings: {error:#}");
        Vec::new()
    })
}

fn block(function: &Function) -> String {
    let lines = Vec::from_iter(function.numbered_lines().map(|(_, line)| line.trim_end()));
    format!("{FENCE}python\n{}\n{FENCE}", lines.join("\n"))
}

/// Scripts that may tell the target from its earlier version.
pub fn suspects(model: &mut ModelClient<'_>, target: &Target, budget: Budget) -> Vec<Suspect> {
    let Some(earlier) = target.earlier.as_ref().filter(|_| target.has_changed()) else {
        return Vec::new();
    };
    let prompt = format!(
        "`{}` in the module `{}` was:\n{}\nIt is now:\n{}\nWrite a short script that prints something else after this change than before it. Use the project as its users do, through public names and with realistic values. Reply with one block of Python.",
        target.function.qualified_name(),
        target.function.module.name,
        block(earlier),
        block(&target.function),
    );
    let script = |reply: &String| {
        let (_language, source) = reply.split(FENCE).nth(1)?.split_once('\n')?;
        Some(Suspect {
            name: "the model".into(),
            source: source.to_owned(),
            fixtures: Vec::new(),
            is_natural: true,
        })
    };
    let replies = ask(model, &prompt, SAMPLES, budget);
    replies.iter().filter_map(script).collect()
}

/// Whether the model reads the author's text as asking for this change of behaviour.
pub fn is_meant(
    model: &mut ModelClient<'_>,
    intent: &Intent,
    change: &str,
    budget: Budget,
) -> bool {
    let text = intent.text.trim();
    if text.is_empty() {
        return false;
    }
    let prompt = format!(
        "A pull request says:\n\n{}\n\nIt changes this behaviour: {change}\n\nDoes its text plainly ask for that? Answer with one word, yes or no.",
        &text[..text.floor_char_boundary(MAX_DESCRIPTION)]
    );
    let is_yes = |reply: &String| reply.trim_start().to_lowercase().starts_with("yes");
    ask(model, &prompt, 1, budget).iter().any(is_yes)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::cancel::Cancel;
    use crate::model::Model;
    use crate::python::testing::function;

    struct Remote(&'static str, Vec<String>);

    impl Model for Remote {
        fn name(&self) -> &str {
            "remote"
        }

        fn leaves_the_processor_free(&self) -> bool {
            true
        }

        fn generate(&mut self, request: &Request<'_>) -> anyhow::Result<Vec<String>> {
            self.1.push(request.prompt.to_owned());
            Ok(vec![self.0.to_owned()])
        }
    }

    fn budget() -> Budget {
        Budget::of(Duration::from_secs(600))
    }

    #[test]
    fn the_model_sees_both_versions_and_its_script_becomes_a_suspect() {
        let version = |sign: &str| function(&format!("def f(x):\n    return x {sign} 9\n"));
        let target = Target::new("shop.py", version(">"), &[version(">=")]);
        let (mut remote, cancel) = (
            Remote("Try:\n```python\nprint(f(9))\n```", Vec::new()),
            Cancel::default(),
        );
        let found = suspects(
            &mut ModelClient::new(Some(&mut remote), 0, &cancel),
            &target,
            budget(),
        );

        assert_eq!(found[0].source, "print(f(9))\n");
        assert!(remote.1[0].contains("x >= 9") && remote.1[0].contains("x > 9"));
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
                is_meant(model, &Intent::new(text.into()), "1, now 2", budget()),
                expected
            );
        }
    }
}
