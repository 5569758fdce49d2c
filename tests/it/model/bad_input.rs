//! Each way of naming a model wrongly gets its cause and a next step.

use serde_json::json;
use testdecision::cancel::Cancel;
use testdecision::model::{self, ModelOptions};

use super::tiny::{Tiny, cut_in_half};
use super::{assert_mentions, load_failure};

#[test]
fn none_is_no_model() {
    assert!(
        model::load(&ModelOptions::new("none"), &Cancel::default())
            .unwrap()
            .is_none()
    );
}

#[test]
fn a_missing_path_is_not_taken_for_a_hub_id() {
    for path in [
        "./missing",
        "models/missing.gguf",
        "/no/such/folder",
        "missing",
    ] {
        assert_mentions(
            &load_failure(&ModelOptions::new(path)),
            &["no file or folder", path],
        );
    }
}

#[test]
fn an_unknown_hub_id() {
    let failure = load_failure(&ModelOptions::new("HuggingFaceTB/no-such-model"));
    assert_mentions(
        &failure,
        &["does not serve HuggingFaceTB/no-such-model", "HF_TOKEN"],
    );
}

#[test]
fn a_folder_that_lacks_a_file() {
    for file in [
        "config.json",
        "tokenizer.json",
        "tokenizer_config.json",
        "model.safetensors",
    ] {
        let tiny = Tiny::llama();
        std::fs::remove_file(tiny.folder().join(file)).unwrap();
        assert_mentions(&load_failure(&tiny.options()), &[&format!("has no {file}")]);
    }
}

#[test]
fn a_truncated_file() {
    for file in ["config.json", "tokenizer.json", "model.safetensors"] {
        let tiny = Tiny::llama();
        cut_in_half(&tiny.folder().join(file));
        assert_mentions(
            &load_failure(&tiny.options()),
            &[&format!("{file} is incomplete")],
        );
    }
}

#[test]
fn a_configuration_that_cannot_be_run() {
    let tiny = Tiny::llama();
    for (key, value, cause) in [
        ("model_type", json!("gpt2"), "`gpt2` is not supported"),
        (
            "rope_scaling",
            json!({"type": "yarn", "factor": 4}),
            "`yarn` RoPE scaling",
        ),
        (
            "quantization_config",
            json!({"quant_method": "awq"}),
            "pre-quantised",
        ),
        ("num_key_value_heads", json!(0), "do not fit together"),
        (
            "intermediate_size",
            json!(192),
            "gate_proj.weight has the shape",
        ),
        ("intermediate_size", json!(1u64 << 40), "TB of memory, and"),
        ("num_hidden_layers", json!(3), "lack model.layers.2"),
    ] {
        let mut config = tiny.config.clone();
        config[key] = value;
        tiny.write("config.json", &config);
        assert_mentions(&load_failure(&tiny.options()), &[cause]);
    }
}

#[test]
fn a_missing_or_broken_chat_template() {
    let tiny = Tiny::llama();
    tiny.write("tokenizer_config.json", &json!({}));
    assert_mentions(&load_failure(&tiny.options()), &["no chat template"]);
    std::fs::write(tiny.folder().join("chat_template.jinja"), "{% for").unwrap();
    assert_mentions(&load_failure(&tiny.options()), &["cannot render"]);
}

#[test]
fn weights_named_instead_of_their_folder() {
    let tiny = Tiny::llama();
    let options = ModelOptions::new(tiny.folder().join("model.safetensors").to_str().unwrap());
    assert_mentions(&load_failure(&options), &["not a GGUF file", "the folder"]);
}

#[test]
#[cfg(not(feature = "cuda"))]
fn a_device_that_the_build_lacks() {
    let tiny = Tiny::llama();
    let options = ModelOptions {
        device: "cuda:1".parse().unwrap(),
        ..tiny.options()
    };
    assert_mentions(&load_failure(&options), &["--features cuda"]);
}
