//! The shape of a model, and how `config.json` states it.

use std::f32::consts::TAU;
use std::path::Path;

use crate::model::kernels::Heads;
use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;
use serde_json::Value;

use super::architecture::{self, Architecture, Departures, UNROTATED_INTERVAL};
use super::problems::{damaged, read_json, unsupported};

pub(super) const DEFAULT_ROPE_THETA: f32 = 10_000.0;

#[derive(Clone, Debug)]
pub struct Config {
    pub layers: usize,
    pub hidden_size: usize,
    pub intermediate_size: usize,
    pub vocabulary_size: usize,
    pub heads: Heads,
    pub context_length: usize,
    pub norm_epsilon: f32,
    /// Radians a position, for each pair of a head's dimensions.
    pub rotary_frequencies: Vec<f32>,
    pub ties_embeddings: bool,
}

#[derive(Deserialize)]
struct Json {
    num_hidden_layers: usize,
    hidden_size: usize,
    intermediate_size: usize,
    vocab_size: usize,
    num_attention_heads: usize,
    num_key_value_heads: Option<usize>,
    head_dim: Option<usize>,
    max_position_embeddings: usize,
    rms_norm_eps: f32,
    hidden_act: Option<String>,
    rope_theta: Option<f32>,
    rope_scaling: Option<Rope>,
    /// Where Transformers 5 keeps the two fields above.
    rope_parameters: Option<Rope>,
    tie_word_embeddings: Option<bool>,
    use_sliding_window: Option<bool>,
    sliding_window: Option<usize>,
    quantization_config: Option<Value>,
    embedding_multiplier: Option<f32>,
    residual_multiplier: Option<f32>,
    attention_multiplier: Option<f32>,
    logits_scaling: Option<f32>,
    /// Despite its name, a 1 marks a layer that has RoPE.
    no_rope_layers: Option<Vec<u8>>,
    no_rope_layer_interval: Option<usize>,
}

#[derive(Default, Deserialize)]
struct Rope {
    rope_type: Option<String>,
    r#type: Option<String>,
    rope_theta: Option<f32>,
    factor: Option<f32>,
    low_freq_factor: Option<f32>,
    high_freq_factor: Option<f32>,
    original_max_position_embeddings: Option<f32>,
}

impl Config {
    /// A float, since a damaged configuration can overflow any integer.
    pub fn weight_count(&self) -> f64 {
        let heads = self.heads.query as f64 + self.heads.key_value as f64;
        let layer = 2.0 * heads * self.heads.size as f64 + 3.0 * self.intermediate_size as f64;
        // Tied embeddings are held twice too, in two layouts.
        (self.layers as f64 * layer + 2.0 * self.vocabulary_size as f64) * self.hidden_size as f64
    }

    pub fn read(path: &Path) -> Result<Self> {
        Ok(Self::of_json(read_json(path)?, path)?.0)
    }

    pub(super) fn of_json(json: Value, path: &Path) -> Result<(Self, Departures)> {
        let architecture = Architecture::named(json["model_type"].as_str().unwrap_or("unnamed"))?;
        let json: Json = serde_json::from_value(json).with_context(|| damaged(path))?;
        let departures = json.departures(architecture);
        ensure!(
            json.quantization_config.is_none(),
            unsupported("a pre-quantised safetensors model")
        );
        if let Some(activation) = json.hidden_act.filter(|name| name != "silu") {
            bail!(unsupported(format!("the activation `{activation}`")));
        }
        let heads = heads(
            json.hidden_size,
            json.num_attention_heads,
            json.num_key_value_heads,
            json.head_dim,
        )
        .with_context(|| damaged(path))?;
        let rope = json
            .rope_parameters
            .or(json.rope_scaling)
            .unwrap_or_default();
        let theta = rope
            .rope_theta
            .or(json.rope_theta)
            .unwrap_or(DEFAULT_ROPE_THETA);
        // Within one window, sliding attention is ordinary attention.
        let window = json
            .sliding_window
            .filter(|_| json.use_sliding_window == Some(true));
        let config = Self {
            layers: json.num_hidden_layers,
            hidden_size: json.hidden_size,
            intermediate_size: json.intermediate_size,
            vocabulary_size: json.vocab_size,
            heads,
            context_length: json
                .max_position_embeddings
                .min(window.unwrap_or(usize::MAX)),
            norm_epsilon: json.rms_norm_eps,
            rotary_frequencies: rotary_frequencies(theta, heads.size)
                .map(|frequency| rope.scale(frequency))
                .collect::<Result<_>>()?,
            ties_embeddings: json.tie_word_embeddings.unwrap_or(false),
        };
        Ok((config, departures))
    }
}

impl Json {
    fn departures(&self, architecture: Architecture) -> Departures {
        let mut departures = Departures::default();
        match architecture {
            Architecture::Llama | Architecture::Qwen2 => {}
            Architecture::Qwen3 => departures.normalises_heads = true,
            Architecture::Granite => {
                departures.embedding_scale = self.embedding_multiplier;
                departures.residual_scale = self.residual_multiplier;
                departures.attention_scale = self.attention_multiplier.or(Some(1.0));
                departures.logit_divisor = self.logits_scaling;
            }
            Architecture::SmolLm3 => {
                let interval = self.no_rope_layer_interval.unwrap_or(UNROTATED_INTERVAL);
                departures.unrotated_layers = match &self.no_rope_layers {
                    Some(marks) => Vec::from_iter((0..marks.len()).filter(|at| marks[*at] == 0)),
                    None => architecture::every(interval, self.num_hidden_layers),
                };
            }
        }
        departures
    }
}

impl Rope {
    fn scale(&self, frequency: f32) -> Result<f32> {
        let slowed = frequency / self.factor.unwrap_or(1.0);
        match self.rope_type.as_deref().or(self.r#type.as_deref()) {
            None | Some("default") => Ok(frequency),
            Some("linear") => Ok(slowed),
            // Llama 3.1 slows the waves that turn few times in the original context, keeps those
            // that turn often, and blends between.
            Some("llama3") => {
                let turns =
                    self.original_max_position_embeddings.unwrap_or(8192.0) * frequency / TAU;
                let few = self.low_freq_factor.unwrap_or(1.0);
                let many = self.high_freq_factor.unwrap_or(4.0);
                let kept = ((turns - few) / (many - few)).clamp(0.0, 1.0);
                Ok(kept * frequency + (1.0 - kept) * slowed)
            }
            Some(kind) => bail!(unsupported(format!("`{kind}` RoPE scaling"))),
        }
    }
}

pub(super) fn heads(
    hidden_size: usize,
    query: usize,
    key_value: Option<usize>,
    size: Option<usize>,
) -> Result<Heads> {
    let key_value = key_value.unwrap_or(query);
    let size = size.or(hidden_size.checked_div(query)).unwrap_or(0);
    ensure!(
        query > 0 && query.is_multiple_of(key_value) && size > 0 && size.is_multiple_of(2),
        "{query} query heads and {key_value} key-value heads of size {size} do not fit together"
    );
    Ok(Heads {
        query,
        key_value,
        size,
    })
}

pub(super) fn rotary_frequencies(theta: f32, head_size: usize) -> impl Iterator<Item = f32> {
    (0..head_size)
        .step_by(2)
        .map(move |index| theta.powf(index as f32 / head_size as f32).recip())
}
