//! What a candidate and a mutant cost in Docker, beside `pytest --cov` and Cosmic-Ray.
//!
//! `cargo bench --bench sandbox -- EVAL_OUT [--python PYTHON]`
//!
//! The peers run the tasks' code on this machine, so use tasks that you trust.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use serde::Deserialize;
use testdecision::cancel::Cancel;
use testdecision::extend::internals::{
    Budget, Care, CaseSpec, Job, PreparedTarget, SandboxExecutor, run_own_tests, start_sandbox,
};
use testdecision::extend::{Options, TargetSpec};
use testdecision::project::baseline::Baseline;
use testdecision::project::{Project, targets};
use testdecision::sandbox::protocol::Outcome;

const REPEATS: usize = 20;
const STARTS: usize = 9;
const BATCH: usize = 250;
const AMPLE: Duration = Duration::from_secs(600);
const WORK: [&str; 5] = [
    "a candidate in a batch",
    "a candidate alone",
    "a mutant, against new tests",
    "a mutant, against the project's tests",
    "the same, with the start of pytest",
];

#[derive(Parser)]
struct Arguments {
    /// The --out of `testdecision eval`, whose functions and suites are used
    out: PathBuf,
    /// A Python that has benches/requirements.txt
    #[arg(long, default_value = "python3")]
    python: PathBuf,
    /// Passed by cargo
    #[arg(long, hide = true)]
    bench: bool,
}

/// What `sandbox_peers.py` prints for one task. Times are in seconds.
#[derive(Deserialize)]
struct Peers {
    folder: PathBuf,
    target: String,
    /// The id of the test that stands for a candidate.
    candidate: String,
    candidate_source: String,
    pytest_cov: f64,
    cosmic_ray: f64,
    mutants: usize,
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    let mut ratios = Vec::new();
    for index in 0.. {
        let Some(peers) = peers(&arguments.python, &arguments.out, index)? else {
            break;
        };
        println!("{}: Cosmic-Ray has {} mutants", peers.target, peers.mutants);
        let (ours, theirs) = (ours(&peers)?, [peers.pytest_cov, peers.cosmic_ray]);
        ratios.push(Vec::from_iter((0..WORK.len()).map(|work| {
            let (ours, theirs) = (1e3 * ours[work], 1e3 * theirs[usize::from(work > 1)]);
            println!(
                "  {}: {ours:.2} ms against {theirs:.0} ms, {:.0} times",
                WORK[work],
                theirs / ours
            );
            theirs / ours
        })));
    }
    ensure!(!ratios.is_empty(), "no task has a suite");
    for (index, work) in WORK.iter().enumerate() {
        let [least, median, most] = spread(ratios.iter().map(|task| task[index]).collect());
        println!("{work}: {median:.0} times at the median, from {least:.0} to {most:.0}");
    }
    Ok(())
}

fn peers(python: &Path, out: &Path, index: usize) -> Result<Option<Peers>> {
    let output = Command::new(python)
        .arg(concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/benches/sandbox_peers.py"
        ))
        .arg(out)
        .arg(index.to_string())
        .output()?;
    ensure!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(serde_json::from_slice(&output.stdout)?)
}

/// Seconds for each kind of [`WORK`].
fn ours(peers: &Peers) -> Result<[f64; 5]> {
    let options = Options::new(&peers.folder);
    let project = Project::open(&options.dir, &options.config)?;
    let spec = TargetSpec {
        path: "mod.py".into(),
        name: Some(peers.target.clone()),
    };
    let targets = targets::named(&project, &[spec], None)?.found;
    let mut sandbox = start_sandbox(&project, &targets, &options, &Cancel::default())?;
    let baseline = Baseline::measure(&mut sandbox, &project, &targets, AMPLE)?;
    let subject = || PreparedTarget::new(0, targets[0].clone(), &project, &baseline);

    let (mut all, mut whole, mut start) = ([subject()], Vec::new(), Vec::new());
    // The start of pytest takes longer than the mutants, so one difference would be mostly noise.
    for _ in 0..STARTS {
        let mut one = [subject()];
        one[0].mutants.truncate(1);
        all = [subject()];
        whole.push(seconds(|| run_own_tests(&mut sandbox, &mut all, AMPLE))?);
        start.push(seconds(|| run_own_tests(&mut sandbox, &mut one, AMPLE))?);
        ensure!(all[0].unsettled.is_clear(), "a mutant has no verdict");
    }
    let [whole, start] = [whole, start].map(|times| spread(times)[1]);

    let subject = subject();
    let suite = Vec::from_iter(subject.reaching.iter().map(|test| case(&project, &test.id)));
    let candidate = CaseSpec {
        source: peers.candidate_source.clone(),
        ..case(&project, &peers.candidate)
    };
    let mut executor = SandboxExecutor::new(&mut sandbox, &subject, project.async_style(), &[]);
    let mut run = |cases: &[CaseSpec], job: &Job| {
        let runs = executor.run_cases(cases, job)?;
        let has_passed = runs
            .iter()
            .all(|run| run.trial.outcome == Outcome::Returned && !run.trial.lines.is_empty());
        ensure!(has_passed, "{runs:?}");
        Ok(runs)
    };
    let mut alone = || run(std::slice::from_ref(&candidate), &Job::isolated()).map(drop);
    // The first starts the worker, which then serves a whole run.
    alone()?;
    let singly = seconds(|| (0..REPEATS).try_for_each(|_| alone()))?;
    let job = Job {
        compare: true,
        ..Job::batch(Care::Patient, Budget::of(AMPLE))
    };
    let batched = seconds(|| run(&vec![candidate.clone(); BATCH], &job).map(drop))?;
    let mut state = subject.start();
    let mutation = seconds(|| {
        for test in suite.chunks(1) {
            let job = Job {
                mutants: subject.live_mutants(&state),
                ..Job::isolated()
            };
            state.add(&subject.checked(&run(test, &job)?[0].trial));
        }
        Ok(())
    })?;
    let mutants = subject.mutants.len() as f64;
    let [new, own] = [&state, &all[0].before].map(|checked| checked.mutants.count_ones(..));
    println!("  we have {mutants}; the suite kills {new} as new tests and {own} as the project's");
    Ok([
        batched / BATCH as f64,
        singly / REPEATS as f64,
        mutation / mutants,
        (whole - start) / (mutants - 1.0),
        whole / mutants,
    ])
}

fn case(project: &Project, id: &str) -> CaseSpec {
    let (file, name) = id.split_once("::").expect("a test's id");
    CaseSpec {
        source: project.text(file),
        names: vec![name.into()],
        is_contained: true,
        ..CaseSpec::default()
    }
}

fn seconds(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let started = Instant::now();
    work().context("our side failed")?;
    Ok(started.elapsed().as_secs_f64())
}

/// The least, the median and the most.
fn spread(mut values: Vec<f64>) -> [f64; 3] {
    values.sort_by(f64::total_cmp);
    [0, values.len() / 2, values.len() - 1].map(|index| values[index])
}
