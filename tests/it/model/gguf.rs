//! A GGUF file behaves as the folder that it was made from.

use std::fs::File;
use std::path::PathBuf;

use candle_core::quantized::gguf_file::{self, Content, Value};
use candle_core::quantized::{GgmlDType, QTensor};
use candle_core::{Device, Tensor};
use candle_transformers::models::quantized_llama;
use testdecision::model::ModelOptions;

use super::decoder::{default_logits, error, tokens};
use super::tiny::{
    CONTEXT, HEAD_SIZE, HIDDEN, INTERMEDIATE, TEMPLATE, Tiny, VOCABULARY, cut_in_half, vocabulary,
};
use super::{assert_mentions, load, load_failure, request};

fn convert(tiny: &Tiny) -> PathBuf {
    let architecture = tiny.config["model_type"].as_str().unwrap();
    let text = |text: &str| Value::String(text.into());
    let count = |count: usize| Value::U32(count as u32);
    let mut metadata = vec![
        ("general.architecture".to_owned(), text(architecture)),
        ("tokenizer.chat_template".into(), text(TEMPLATE)),
        ("tokenizer.ggml.model".into(), text("gpt2")),
        (
            "tokenizer.ggml.pre".into(),
            text(if architecture == "llama" {
                "smollm"
            } else {
                "qwen2"
            }),
        ),
        (
            "tokenizer.ggml.tokens".into(),
            Value::Array(vocabulary().into_iter().map(Value::String).collect()),
        ),
        ("tokenizer.ggml.merges".into(), Value::Array(Vec::new())),
        ("tokenizer.ggml.eos_token_id".into(), count(VOCABULARY - 1)),
    ];
    let shape = [
        ("block_count", count(2)),
        ("context_length", count(CONTEXT)),
        ("embedding_length", count(HIDDEN)),
        ("feed_forward_length", count(INTERMEDIATE)),
        ("attention.head_count", count(4)),
        ("attention.head_count_kv", count(2)),
        ("attention.layer_norm_rms_epsilon", Value::F32(1e-5)),
        ("rope.dimension_count", count(HEAD_SIZE)),
        ("rope.freq_base", Value::F32(500.0)),
    ];
    metadata.extend(shape.map(|(key, value)| (format!("{architecture}.{key}"), value)));

    let mut tensors = Vec::new();
    for (name, tensor) in &tiny.tensors {
        let (name, mut tensor) = (llama_cpp_name(name), tensor.clone());
        if architecture == "llama" && (name.contains("attn_q") || name.contains("attn_k")) {
            let halves = tensor.reshape(((), 2, HEAD_SIZE / 2, HIDDEN)).unwrap();
            tensor = halves
                .transpose(1, 2)
                .unwrap()
                .reshape(tensor.shape())
                .unwrap();
        }
        let dtype = if tensor.rank() == 2 {
            GgmlDType::Q8_0
        } else {
            GgmlDType::F32
        };
        tensors.push((name, QTensor::quantize(&tensor, dtype).unwrap()));
    }
    let path = tiny.folder().with_file_name("tiny.gguf");
    let metadata: Vec<_> = metadata
        .iter()
        .map(|(key, value)| (key.as_str(), value))
        .collect();
    let tensors: Vec<_> = tensors
        .iter()
        .map(|(name, tensor)| (name.as_str(), tensor))
        .collect();
    gguf_file::write(&mut File::create(&path).unwrap(), &metadata, &tensors).unwrap();
    path
}

fn llama_cpp_name(name: &str) -> String {
    match name.split('.').collect::<Vec<_>>()[..] {
        ["lm_head", _] => "output.weight".into(),
        [_, "embed_tokens", _] => "token_embd.weight".into(),
        [_, "norm", _] => "output_norm.weight".into(),
        [_, _, layer, "input_layernorm", _] => format!("blk.{layer}.attn_norm.weight"),
        [_, _, layer, _, _] => format!("blk.{layer}.ffn_norm.weight"),
        [_, _, layer, _, "o_proj", _] => format!("blk.{layer}.attn_output.weight"),
        [_, _, layer, block, part, kind] => {
            let block = if block == "mlp" { "ffn" } else { "attn" };
            format!(
                "blk.{layer}.{block}_{}.{kind}",
                part.trim_end_matches("_proj")
            )
        }
        _ => panic!("unknown tensor {name}"),
    }
}

#[test]
fn a_gguf_file_gives_its_folders_replies() {
    for tiny in [Tiny::llama(), Tiny::qwen2()] {
        let mut from_file = load(&ModelOptions::new(convert(&tiny).to_str().unwrap()));
        assert_eq!(from_file.name(), "tiny.gguf");
        let request = request("def f(x): return 12");
        let expected = load(&tiny.options()).generate(&request).unwrap();
        assert!(!expected[0].is_empty());
        assert_eq!(from_file.generate(&request).unwrap(), expected);
    }
}

/// Otherwise `convert` and the product could share a mistake about the format.
#[test]
fn candle_transformers_reads_the_converted_file_as_the_same_model() {
    let tiny = Tiny::llama();
    let mut file = File::open(convert(&tiny)).unwrap();
    let content = Content::read(&mut file).unwrap();
    let mut reference =
        quantized_llama::ModelWeights::from_gguf(content, &mut file, &Device::Cpu).unwrap();
    let input = Tensor::from_vec(tokens(1, 50), (1, 50), &Device::Cpu).unwrap();
    assert!(
        error(
            &default_logits(&tiny),
            &reference.forward(&input, 0).unwrap()
        ) < 0.04
    );
}

#[test]
fn a_truncated_gguf_file_is_named() {
    let tiny = Tiny::llama();
    let path = convert(&tiny);
    cut_in_half(&path);
    let failure = load_failure(&ModelOptions::new(path.to_str().unwrap()));
    assert_mentions(&failure, &["tiny.gguf is incomplete", "download it again"]);
}
