//! Five steps of eight samples: our engine beside stock candle-transformers and llama.cpp.
//!
//! `cargo bench --features stock-candle --bench engines -- MODEL_FOLDER DATASET [--python PYTHON]`
//!
//! Our engine writes first. Each peer then draws a token at every position too, but goes on with
//! ours, so that all read and write the same tokens.

#[path = "../tests/it/model/convert.rs"]
mod convert;

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use candle_core::quantized::gguf_file::Content;
use candle_core::{Device, Tensor};
use candle_transformers::generation::LogitsProcessor;
use candle_transformers::models::quantized_llama::ModelWeights;
use clap::Parser;
use serde::Serialize;
use testdecision::cancel::Cancel;
use testdecision::model::{LocalModel, ModelOptions, Request};
use testdecision::propose::reply;
use testdecision::training::Row;

const STEPS: usize = 5;
const TEMPERATURE: f64 = 0.7;
const MAX_TOKENS: usize = 256;

#[derive(Parser)]
struct Arguments {
    /// A checkpoint. The peer `candle` takes only the architecture `llama`
    folder: PathBuf,
    /// The --out of `testdecision dataset`, whose prompts are used
    dataset: PathBuf,
    /// A Python that has llama-cpp-python
    #[arg(long, default_value = "python3")]
    python: PathBuf,
    #[arg(long, default_value_t = 8)]
    samples: usize,
    /// Each round takes the next task that has five steps
    #[arg(long, default_value_t = 3)]
    rounds: usize,
    /// Who runs after our engine
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "llama.cpp,undrafted,candle"
    )]
    peers: Vec<Peer>,
    /// Passed by cargo
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Peer {
    #[value(name = "llama.cpp")]
    LlamaCpp,
    /// Our engine without drafting
    Undrafted,
    Candle,
}

#[derive(PartialEq, Serialize)]
struct Step {
    prompt: Vec<u32>,
    replies: Vec<Vec<u32>>,
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    tracing_subscriber::fmt()
        .with_env_filter(tracing_subscriber::EnvFilter::from_env("TESTDECISION_LOG"))
        .init();
    let name = arguments
        .folder
        .file_name()
        .context("the folder has no name")?;
    let weights = Path::new(env!("CARGO_TARGET_TMPDIR"))
        .join(name)
        .with_extension("gguf");
    if !weights.exists() {
        convert::to_gguf(&arguments.folder, &weights.with_extension("part"));
        std::fs::rename(weights.with_extension("part"), &weights)?;
    }
    let load = || {
        LocalModel::load(
            "",
            &weights,
            Device::Cpu,
            &ModelOptions::new(""),
            &Cancel::default(),
        )
    };

    let lines = std::fs::read_to_string(arguments.dataset.join("train.jsonl"))?;
    let rows: Vec<Row> = lines
        .lines()
        .map(serde_json::from_str)
        .collect::<Result<_, _>>()?;
    let tasks = rows.chunk_by(|one, next| one.task_id == next.task_id);
    let tasks = Vec::from_iter(
        tasks
            .filter_map(|rows| rows.get(..STEPS))
            .take(arguments.rounds),
    );
    ensure!(
        tasks.len() == arguments.rounds,
        "only {} tasks have {STEPS} steps",
        tasks.len()
    );

    let (mut our_total, mut totals) = (0.0, vec![0.0; arguments.peers.len()]);
    for rows in tasks {
        // Starts the count of peak memory anew.
        std::fs::write("/proc/self/clear_refs", "5")?;
        let (steps, seconds) = ours(load()?, rows, arguments.samples)?;
        let written: usize = steps
            .iter()
            .flat_map(|step| &step.replies)
            .map(Vec::len)
            .sum();
        println!(
            "task {}, {} tokens in the first prompt, {written} written: {seconds:.1} s, peak memory {:.2} times the weights",
            rows[0].task_id,
            steps[0].prompt.len(),
            peak_bytes()? / weights.metadata()?.len() as f64,
        );
        our_total += seconds;
        for (peer, total) in arguments.peers.iter().zip(&mut totals) {
            let theirs = match peer {
                Peer::LlamaCpp => llama_cpp(&arguments.python, &weights, &steps)?,
                Peer::Candle => stock_candle(&weights, &steps)?,
                Peer::Undrafted => {
                    let (same, seconds) =
                        ours(load()?.without_drafting(), rows, arguments.samples)?;
                    ensure!(same == steps, "drafting has changed a reply");
                    seconds
                }
            };
            println!(
                "  {peer:?}: {theirs:.1} s, {:.2} times ours",
                theirs / seconds
            );
            *total += theirs;
        }
    }
    for (peer, total) in arguments.peers.iter().zip(totals) {
        println!(
            "In all, {peer:?}: {total:.1} s against {our_total:.1} s, {:.2} times ours",
            total / our_total
        );
    }
    Ok(())
}

fn ours(mut model: LocalModel, rows: &[Row], samples: usize) -> Result<(Vec<Step>, f64)> {
    let (started, mut steps) = (Instant::now(), Vec::new());
    for (row, seed) in rows.iter().zip(0..) {
        let (prompt, replies) = model.sample(&Request {
            system: &row.system,
            prompt: &row.prompt,
            reply_start: &row.reply_start,
            samples,
            max_tokens: MAX_TOKENS,
            temperature: TEMPERATURE,
            seed,
            is_complete: &reply::is_complete,
            deadline: None,
            cancel: &Cancel::default(),
        })?;
        steps.push(Step {
            prompt,
            replies: replies.into_iter().map(|reply| reply.tokens).collect(),
        });
    }
    Ok((steps, started.elapsed().as_secs_f64()))
}

/// The best that the stock model allows: it reads each prompt once, and is cloned for each sample.
fn stock_candle(weights: &Path, steps: &[Step]) -> Result<f64> {
    let mut file = File::open(weights)?;
    let empty = ModelWeights::from_gguf(Content::read(&mut file)?, &mut file, &Device::Cpu)?;
    let forward = |model: &mut ModelWeights, tokens: &[u32], position| {
        model
            .forward(&Tensor::new(tokens, &Device::Cpu)?.unsqueeze(0)?, position)?
            .squeeze(0)
    };
    // It repacks the weights on their first use, which is part of loading.
    forward(&mut empty.clone(), &steps[0].prompt[..8], 0)?;
    let mut sampler = LogitsProcessor::new(0, Some(TEMPERATURE), None);
    let started = Instant::now();
    for step in steps {
        let mut shared = empty.clone();
        let first = forward(&mut shared, &step.prompt, 0)?;
        for reply in &step.replies {
            let mut model = shared.clone();
            sampler.sample(&first)?;
            for (pair, position) in reply.windows(2).zip(step.prompt.len()..) {
                sampler.sample(&forward(&mut model, &pair[..1], position)?)?;
            }
        }
    }
    Ok(started.elapsed().as_secs_f64())
}

fn llama_cpp(python: &Path, weights: &Path, steps: &[Step]) -> Result<f64> {
    let mut peer = Command::new(python)
        .arg(concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/benches/llama_peer.py"
        ))
        .arg(weights)
        .args([
            rayon::current_num_threads().to_string(),
            TEMPERATURE.to_string(),
        ])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()?;
    peer.stdin
        .take()
        .context("no pipe")?
        .write_all(&serde_json::to_vec(steps)?)?;
    let output = peer.wait_with_output()?;
    ensure!(output.status.success(), "llama_peer.py failed");
    Ok(String::from_utf8(output.stdout)?.trim().parse()?)
}

fn peak_bytes() -> Result<f64> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
    Ok(1024.0
        * line
            .context("no VmHWM")?
            .trim_end_matches("kB")
            .trim()
            .parse::<f64>()?)
}
