//! Speed and fidelity of in-process inference.
//!
//! `cargo bench --bench inference -- FOLDER [--quantisation Q] [--backend NAME] [--fidelity]`

use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Error, Result};
use candle_core::{D, Device, Tensor};
use candle_nn::ops::log_softmax;
use clap::Parser;
use testdecision::cancel::Cancel;
use testdecision::model::checkpoint::Checkpoint;
use testdecision::model::decoder::{Backend, Decoder};
use testdecision::model::{ModelOptions, Quantisation};
use tokenizers::Tokenizer;

const PROMPT_TOKENS: usize = 640;
const STEPS: usize = 32;
const CHUNK: usize = 128;
const SOURCE: &str = include_str!("../src/model/checkpoint/gguf.rs");

#[derive(Parser)]
struct Arguments {
    /// A checkpoint's folder
    folder: PathBuf,
    #[arg(long, value_enum, default_value_t)]
    quantisation: Quantisation,
    /// The start of a back end's name: AVX-512, AVX2 or candle [default: the fastest]
    #[arg(long, default_value = "")]
    backend: String,
    /// Compare next-token distributions with those of the unquantised model, instead of timing
    #[arg(long)]
    fidelity: bool,
    /// The text to read [default: some of this crate's source]
    #[arg(long)]
    text: Option<PathBuf>,
    /// Passed by cargo
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    let text = arguments
        .text
        .as_ref()
        .map_or(Ok(SOURCE.into()), std::fs::read_to_string)?;
    let tokenizer =
        Tokenizer::from_file(arguments.folder.join("tokenizer.json")).map_err(Error::msg)?;
    let encoding = tokenizer.encode(text, false).map_err(Error::msg)?;
    let tokens = encoding
        .get_ids()
        .get(..PROMPT_TOKENS + STEPS)
        .context("the text is too short")?;
    let backend = Backend::available(Device::Cpu)
        .into_iter()
        .find(|backend| backend.to_string().starts_with(&arguments.backend))
        .context("this processor has no such back end")?;

    let started = Instant::now();
    let mut decoder = load(&arguments.folder, arguments.quantisation, &backend)?;
    println!(
        "{backend}, {:?}: loaded in {:.1?}",
        arguments.quantisation,
        started.elapsed()
    );
    rayon::scope(|_| {
        if arguments.fidelity {
            let mut exact = load(&arguments.folder, Quantisation::None, &backend)?;
            compare(
                &predictions(&mut exact, tokens)?,
                &predictions(&mut decoder, tokens)?,
            )
        } else {
            time(&mut decoder, tokens)
        }
    })
}

fn load(folder: &Path, quantisation: Quantisation, backend: &Backend) -> Result<Decoder> {
    let options = ModelOptions {
        quantisation,
        ..ModelOptions::new("")
    };
    Checkpoint::open(folder)?.decoder(backend, &options, &Cancel::default())
}

fn time(decoder: &mut Decoder, tokens: &[u32]) -> Result<()> {
    let (prompt, reply) = tokens.split_at(PROMPT_TOKENS);
    // candle repacks weights on their first use, which is no part of the steady state.
    decoder.begin(&reply[..8], 0, 0)?;
    decoder.prefill(&reply[..8])?;

    let started = Instant::now();
    prefill(decoder, prompt, 0)?;
    println!(
        "prefill: {:.0} tokens/s",
        PROMPT_TOKENS as f64 / started.elapsed().as_secs_f64()
    );
    for samples in [1, 4, 8, 16] {
        prefill(decoder, prompt, samples)?;
        let mut times = Vec::new();
        for &token in reply {
            let started = Instant::now();
            decoder.step(
                &(0..samples)
                    .map(|sample| (sample, token))
                    .collect::<Vec<_>>(),
            )?;
            times.push(started.elapsed());
        }
        times.sort();
        let median = times[STEPS / 2];
        let rate = samples as f64 / median.as_secs_f64();
        println!(
            "G={samples}: {median:.1?} a step (best {:.1?}), {rate:.0} tokens/s",
            times[0]
        );
    }
    Ok(())
}

fn prefill(decoder: &mut Decoder, prompt: &[u32], samples: usize) -> Result<()> {
    let cached = decoder.begin(prompt, samples, STEPS)?;
    prompt[cached..]
        .chunks(CHUNK)
        .try_for_each(|chunk| decoder.prefill(chunk).map(drop))
}

/// The log-probabilities after each token but the first few.
fn predictions(decoder: &mut Decoder, tokens: &[u32]) -> Result<Tensor> {
    let (prompt, rest) = tokens.split_at(STEPS);
    decoder.begin(prompt, 1, rest.len())?;
    decoder.prefill(prompt)?;
    let rows = rest
        .chunks(CHUNK)
        .map(|chunk| decoder.step(&chunk.iter().map(|&token| (0, token)).collect::<Vec<_>>()));
    Ok(log_softmax(
        &Tensor::cat(&rows.collect::<Result<Vec<_>>>()?, 0)?,
        D::Minus1,
    )?)
}

fn compare(exact: &Tensor, rounded: &Tensor) -> Result<()> {
    let divergence = (exact.exp()? * (exact - rounded)?)?
        .sum(1)?
        .mean(0)?
        .to_scalar::<f32>()?;
    let agrees = exact.argmax(1)?.eq(&rounded.argmax(1)?)?;
    let agreement = agrees
        .to_dtype(exact.dtype())?
        .mean(0)?
        .to_scalar::<f32>()?;
    println!(
        "KL divergence {divergence:.4}, same likeliest token {:.1}%",
        100.0 * agreement
    );
    Ok(())
}
