//! Replies from a model in this process.

use std::collections::HashSet;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use candle_core::Device;
use serde_json::json;
use testdecision::cancel::{Cancel, Cancelled};
use testdecision::model::{LocalModel, ModelOptions, PromptTooLong, Request};

use super::tiny::{CONTEXT, END, Tiny};
use super::{REAL_MODEL, load, real_model_folder, request};

/// A dev build does not optimise the kernels, so each token that the real model reads or writes is
/// dear. The template would put a long system turn in the place of an empty one.
fn brief(prompt: &str, max_tokens: usize) -> Request<'_> {
    Request {
        system: "Be brief.",
        max_tokens,
        ..request(prompt)
    }
}

#[test]
fn a_real_model_answers_ends_its_turn_continues_a_reply_and_stops_when_told() {
    let mut model = load(&ModelOptions::new(REAL_MODEL));
    assert_eq!(model.name(), REAL_MODEL);
    let question = Request {
        temperature: 0.0,
        ..brief("What is the capital of France?", 20)
    };
    assert_eq!(
        model.generate(&question).unwrap(),
        ["The capital of France is Paris."]
    );

    // The usual token here holds the line break and the next line's indentation.
    let reply_start = "```python\ndef add(a, b):\n";
    let is_complete = |reply: &str| reply.ends_with("return");
    let begun = Request {
        reply_start,
        is_complete: &is_complete,
        ..question
    };
    assert_eq!(
        model.generate(&begun).unwrap(),
        [format!("{reply_start}    return")]
    );
}

#[test]
fn a_real_model_repeats_itself_for_a_seed() {
    let mut model = load(&ModelOptions::new(REAL_MODEL));
    let first = Request {
        samples: 3,
        temperature: 1.5,
        ..brief("Go", 3)
    };
    let replies = model.generate(&first).unwrap();
    assert!(
        replies.iter().collect::<HashSet<_>>().len() > 1,
        "{replies:?}"
    );
    let one = Request {
        samples: 1,
        ..first
    };
    assert_ne!(
        model.generate(&Request { seed: 8, ..one }).unwrap(),
        replies[..1]
    );
    // Another prompt takes the first one's place in the cache.
    model.generate(&brief("Stop", 1)).unwrap();
    assert_eq!(model.generate(&first).unwrap(), replies);
    assert_eq!(model.generate(&one).unwrap(), replies[..1]);
}

#[test]
fn drafting_changes_no_token() {
    let (folder, options) = (real_model_folder(), ModelOptions::new(""));
    let mut model =
        LocalModel::load("", &folder, Device::Cpu, &options, &Cancel::default()).unwrap();
    let request = Request {
        samples: 2,
        ..brief("Write a poem", 7)
    };
    // The second time it has seen the replies, so nearly every guess is right.
    let drafted = [(); 2].map(|()| model.sample(&request).unwrap());
    let plain = model.without_drafting().sample(&request).unwrap();
    assert!(plain.1.iter().any(|sample| sample.tokens.len() > 4));
    assert_eq!(drafted.each_ref(), [&plain; 2]);
}

#[test]
fn a_control_token_in_the_prompt_stays_text() {
    // As text each copy takes a token a byte, and overflows. As control tokens they would fit.
    let prompt = END.repeat(CONTEXT / 4);
    let tiny = Tiny::llama();
    let mut model = load(&tiny.options());
    assert!(
        model
            .generate(&request(&prompt))
            .unwrap_err()
            .is::<PromptTooLong>()
    );
    assert_eq!(
        model
            .generate(&request(&"x".repeat(CONTEXT / 4)))
            .unwrap()
            .len(),
        1
    );
}

#[test]
fn a_template_that_refuses_a_system_turn_still_gets_its_text() {
    let tiny = Tiny::llama();
    let template = "{% if messages[0].role == 'system' %}{{ raise_exception('no') }}{% endif %}{{ messages[0].content }}";
    tiny.write("tokenizer_config.json", &json!({"chat_template": template}));
    let mut model = load(&tiny.options());
    let merged = Request {
        system: "",
        ..request("You write Python.\n\nGo.")
    };
    assert_eq!(
        model.generate(&request("Go.")).unwrap(),
        model.generate(&merged).unwrap()
    );
}

#[test]
fn a_reply_ends_where_the_context_does() {
    let tiny = Tiny::llama();
    tiny.write(
        "tokenizer_config.json",
        &json!({"chat_template": "{{ messages[-1].content }}"}),
    );
    let tokens = AtomicUsize::new(0);
    let count = |_: &str| tokens.fetch_add(1, Ordering::Relaxed) > CONTEXT;
    let prompt = "x".repeat(CONTEXT - 40);
    let request = Request {
        max_tokens: 1000,
        is_complete: &count,
        ..request(&prompt)
    };
    load(&tiny.options()).generate(&request).unwrap();
    // There is no need to ask about the last token.
    assert_eq!(tokens.into_inner(), 39);
}

#[test]
fn cancelling_stops_at_the_next_token_and_leaves_the_model_usable() {
    let tiny = Tiny::llama();
    let mut model = load(&tiny.options());
    let expected = model.generate(&request("x")).unwrap();
    let (cancel, tokens) = (Cancel::default(), AtomicUsize::new(0));
    let interrupt = |_: &str| {
        tokens.fetch_add(1, Ordering::Relaxed);
        cancel.cancel();
        false
    };
    let interrupted = Request {
        cancel: &cancel,
        is_complete: &interrupt,
        ..request("x")
    };
    assert!(model.generate(&interrupted).unwrap_err().is::<Cancelled>());
    assert_eq!(tokens.into_inner(), 1);
    assert_eq!(model.generate(&request("x")).unwrap(), expected);
}

#[test]
fn a_deadline_that_has_passed_gives_no_replies() {
    let tiny = Tiny::llama();
    let late = Request {
        deadline: Some(Instant::now()),
        ..request("x")
    };
    assert!(load(&tiny.options()).generate(&late).unwrap().is_empty());
}

#[test]
fn on_a_cpu_only_a_model_that_was_tuned_on_the_long_prompt_takes_it() {
    let mut tiny = Tiny::llama();
    let takes_it = [json!(null), json!("paper"), json!("best")].map(|prompt| {
        tiny.config["testdecision_prompt"] = prompt;
        tiny.write("config.json", &tiny.config);
        load(&tiny.options()).takes_long_prompt()
    });
    assert_eq!(takes_it, [false, false, true]);
}
