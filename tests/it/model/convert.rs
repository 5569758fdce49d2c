//! From a Transformers folder to a Q8_0 file in llama.cpp's layout.

use std::fs::File;
use std::io::BufWriter;
use std::path::Path;

use candle_core::Device;
use candle_core::quantized::gguf_file::{self, Value};
use candle_core::quantized::{GgmlDType, QTensor};
use candle_core::safetensors::load;
use serde_json::Value as Json;
use testdecision::model::checkpoint::Config;

const ORDINARY_TOKEN: i32 = 1;
const CONTROL_TOKEN: i32 = 3;

pub fn to_gguf(folder: &Path, path: &Path) {
    let read = |file: &str| -> Json {
        serde_json::from_slice(&std::fs::read(folder.join(file)).unwrap()).unwrap()
    };
    let json = read("config.json");
    let config = Config::read(&folder.join("config.json")).unwrap();
    let architecture = json["model_type"].as_str().unwrap();
    let has_paired_rows = !architecture.starts_with("qwen");
    let count = |count: usize| Value::U32(count as u32);
    let shape = [
        ("block_count", count(config.layers)),
        ("context_length", count(config.context_length)),
        ("embedding_length", count(config.hidden_size)),
        ("feed_forward_length", count(config.intermediate_size)),
        ("attention.head_count", count(config.heads.query)),
        ("attention.head_count_kv", count(config.heads.key_value)),
        (
            "attention.layer_norm_rms_epsilon",
            Value::F32(config.norm_epsilon),
        ),
        ("attention.key_length", count(config.heads.size)),
        ("attention.value_length", count(config.heads.size)),
        ("rope.dimension_count", count(config.heads.size)),
        (
            "rope.freq_base",
            Value::F32(json["rope_theta"].as_f64().unwrap() as f32),
        ),
    ];
    let scales = [
        ("embedding_scale", "embedding_multiplier"),
        ("residual_scale", "residual_multiplier"),
        ("attention.scale", "attention_multiplier"),
        ("logit_scale", "logits_scaling"),
    ];
    let scales = (scales.into_iter())
        .filter_map(|(key, own)| Some((key, Value::F32(json[own].as_f64()? as f32))));
    let shape = shape.into_iter().chain(scales);
    let shape = Vec::from_iter(shape.map(|(key, value)| (format!("{architecture}.{key}"), value)));
    let mut settings = read("tokenizer_config.json");
    if let Ok(template) = std::fs::read_to_string(folder.join("chat_template.jinja")) {
        settings["chat_template"] = template.into();
    }
    let mut metadata = tokenizer(&read("tokenizer.json"), &settings);
    metadata.extend([
        ("general.architecture", text(architecture)),
        (
            "tokenizer.ggml.pre",
            text(match architecture {
                "llama" => "smollm",
                "granite" => "refact",
                "smollm3" => "smaug-bpe",
                _ => "qwen2",
            }),
        ),
    ]);
    metadata.extend(
        shape
            .iter()
            .map(|(key, value)| (key.as_str(), value.clone())),
    );

    let mut tensors = Vec::new();
    let files = folder
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let shards = files.filter(|file| file.extension().is_some_and(|own| own == "safetensors"));
    for (name, mut tensor) in shards.flat_map(|shard| load(shard, &Device::Cpu).unwrap()) {
        let name = llama_cpp_name(&name);
        if has_paired_rows && (name.contains("attn_q") || name.contains("attn_k")) {
            let halves = tensor.reshape(((), 2, config.heads.size / 2, config.hidden_size));
            tensor = halves
                .unwrap()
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
    let metadata = Vec::from_iter(metadata.iter().map(|(key, value)| (*key, value)));
    let tensors = Vec::from_iter(tensors.iter().map(|(name, tensor)| (name.as_str(), tensor)));
    let mut file = BufWriter::new(File::create(path).unwrap());
    gguf_file::write(&mut file, &metadata, &tensors).unwrap();
    file.into_inner().unwrap();
}

fn text(text: &str) -> Value {
    Value::String(text.into())
}

fn tokenizer<'a>(tokenizer: &Json, settings: &Json) -> Vec<(&'a str, Value)> {
    let added = tokenizer["added_tokens"].as_array().unwrap();
    let known = tokenizer["model"]["vocab"].as_object().unwrap().iter();
    let mut tokens = Vec::from_iter(known.map(|(token, id)| (token.as_str(), id)));
    tokens.extend(
        added
            .iter()
            .map(|own| (own["content"].as_str().unwrap(), &own["id"])),
    );
    tokens.sort_by_key(|(_, id)| id.as_u64());
    tokens.dedup_by_key(|(_, id)| id.as_u64());
    let kinds = tokens.iter().map(
        |(_, id)| match added.iter().any(|token| token["id"] == **id) {
            true => Value::I32(CONTROL_TOKEN),
            false => Value::I32(ORDINARY_TOKEN),
        },
    );
    let merges = tokenizer["model"]["merges"].as_array().unwrap().iter();
    let merges = merges.map(|merge| match (merge[0].as_str(), merge[1].as_str()) {
        (Some(first), Some(second)) => text(&format!("{first} {second}")),
        _ => text(merge.as_str().unwrap()),
    });
    let end = tokens
        .iter()
        .position(|(token, _)| settings["eos_token"] == *token);
    vec![
        (
            "tokenizer.chat_template",
            text(settings["chat_template"].as_str().unwrap()),
        ),
        ("tokenizer.ggml.model", text("gpt2")),
        ("tokenizer.ggml.token_type", Value::Array(kinds.collect())),
        (
            "tokenizer.ggml.tokens",
            Value::Array(tokens.iter().map(|(token, _)| text(token)).collect()),
        ),
        ("tokenizer.ggml.merges", Value::Array(merges.collect())),
        (
            "tokenizer.ggml.eos_token_id",
            Value::U32(end.unwrap() as u32),
        ),
    ]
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
