//! One transformer layer, either side of its attention.

use anyhow::Result;
use candle_core::Tensor;

use super::backend::Backend;
use super::linear::Linear;
use super::loader::Loader;

pub struct Layer {
    input_layernorm: Tensor,
    qkv_proj: Linear,
    o_proj: Linear,
    post_attention_layernorm: Tensor,
    gate_up_proj: Linear,
    down_proj: Linear,
}

impl Layer {
    pub fn load(loader: &Loader<'_>, index: usize) -> Result<Self> {
        let config = loader.config;
        let (hidden, intermediate) = (config.hidden_size, config.intermediate_size);
        let queries = config.heads.query * config.heads.size;
        let keys = config.heads.key_value * config.heads.size;
        let name = |part: &str| format!("model.layers.{index}.{part}");
        let qkv = [
            (name("self_attn.q_proj"), queries),
            (name("self_attn.k_proj"), keys),
            (name("self_attn.v_proj"), keys),
        ];
        let gate_up = [
            (name("mlp.gate_proj"), intermediate),
            (name("mlp.up_proj"), intermediate),
        ];
        Ok(Self {
            input_layernorm: loader.norm(&name("input_layernorm"))?,
            qkv_proj: loader.linear(hidden, &qkv)?,
            o_proj: loader.linear(queries, &[(name("self_attn.o_proj"), hidden)])?,
            post_attention_layernorm: loader.norm(&name("post_attention_layernorm"))?,
            gate_up_proj: loader.linear(hidden, &gate_up)?,
            down_proj: loader.linear(intermediate, &[(name("mlp.down_proj"), hidden)])?,
        })
    }

    /// Each token's queries, keys and values, side by side.
    pub fn project(&self, hidden: &Tensor, backend: &Backend, epsilon: f32) -> Result<Tensor> {
        self.qkv_proj
            .forward(&backend.rms_norm(hidden, &self.input_layernorm, epsilon)?)
    }

    /// Adds what attention gathered, then the feed-forward network's output.
    pub fn combine(
        &self,
        hidden: &Tensor,
        attended: &Tensor,
        backend: &Backend,
        epsilon: f32,
    ) -> Result<Tensor> {
        let hidden = backend.add(hidden, &self.o_proj.forward(attended)?)?;
        let normed = backend.rms_norm(&hidden, &self.post_attention_layernorm, epsilon)?;
        let activated = backend.swiglu(&self.gate_up_proj.forward(&normed)?)?;
        backend.add(&hidden, &self.down_proj.forward(&activated)?)
    }
}
