//! The model back ends.

mod bad_input;
pub mod decoder;
mod endpoint;
mod gguf;
mod sampling;
mod tiny;

use std::sync::LazyLock;

use testdecision::cancel::Cancel;
use testdecision::error::{Problem, describe};
use testdecision::model::{self, Model, ModelOptions, Request};

fn request(prompt: &str) -> Request<'_> {
    static NEVER: LazyLock<Cancel> = LazyLock::new(Cancel::default);
    Request {
        system: "You write Python.",
        prompt,
        reply_start: "",
        samples: 1,
        max_tokens: 24,
        temperature: 0.8,
        seed: 7,
        is_complete: &|_| false,
        deadline: None,
        cancel: &NEVER,
    }
}

fn load(options: &ModelOptions) -> Box<dyn Model> {
    model::load(options, &Cancel::default())
        .unwrap()
        .expect("a model")
}

/// What a person reads when loading fails.
fn load_failure(options: &ModelOptions) -> String {
    let error = model::load(options, &Cancel::default())
        .err()
        .expect("loading should fail");
    assert!(
        Problem::within(&error).is_some(),
        "no next step in: {error:#}"
    );
    describe(&error)
}

#[track_caller]
fn assert_mentions(text: &str, phrases: &[&str]) {
    for phrase in phrases {
        assert!(text.contains(phrase), "no {phrase:?} in: {text}");
    }
}
