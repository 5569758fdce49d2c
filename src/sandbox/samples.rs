//! Holds our side of the protocol to the sample messages. The runner's tests read the same file.

use std::collections::{BTreeMap, BTreeSet};

use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::cases::{CaseRun, CaseSpec, ObserveSpec, Permission, RunPlan};
use super::comparison::{ChangedSource, Comparison, ComparisonJob, Reproduction, Suspect};
use super::install::{InstallFailure, InstallJob, InstallStep};
use super::protocol::*;
use super::request::{FocusChoice, Request, WorkerRequest};
use crate::report::TestFile;

fn samples() -> BTreeMap<String, Value> {
    let path = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/sandbox-image/tests/samples.json"
    );
    serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
}

/// Gives the sample's name.
#[track_caller]
fn check<Reply: DeserializeOwned>(name: &str, request: Request<'_>) -> String {
    let sample = &samples()[name];
    assert_eq!(json!(request), sample["request"], "{name}");
    if let Err(error) = serde_json::from_value::<Reply>(sample["reply"].clone()) {
        panic!("{name}: {error}");
    }
    name.into()
}

#[test]
fn each_request_is_written_and_each_reply_read_as_the_samples_have_it() {
    let files = [TestFile {
        path: "test_a.py".into(),
        content: "".into(),
    }];
    let spans = [Span {
        path: "a.py".into(),
        first: 2,
        last: 3,
    }];
    let focus = &Focus {
        mutants: vec![(20, 21, "2".into())],
        lines: vec![2],
        branches: vec![(2, -1)],
        ..Focus::default()
    };
    let case = &CaseSpec {
        source: "def test_a(): pass".into(),
        names: vec!["test_a".into()],
        observe: Some(ObserveSpec::default()),
        allowed: &[
            Permission::Process,
            Permission::Loopback,
            Permission::Tracer,
        ],
        ..CaseSpec::default()
    };
    let (cases, plan) = (
        &[case],
        &RunPlan {
            mutants: vec![(0, 0)],
            spans: spans.to_vec(),
            ..RunPlan::default()
        },
    );
    let tests = &[ReachingTest {
        id: "test_a.py::test_a".into(),
        seconds: 0.5,
        lines: vec![2],
    }];
    let worker = |spec, request| Request::Worker {
        role: Role::Main,
        focus: Some(FocusChoice {
            id: 0,
            test_folder: "tests",
            spec,
        }),
        request,
        seconds: 1.5,
    };
    let (run, examples) = (
        WorkerRequest::Run { cases, plan },
        WorkerRequest::Examples {
            docstring: ">>> f()",
        },
    );
    let (statements, exercise) = (
        WorkerRequest::Statements { module: "x = 1" },
        WorkerRequest::Exercise {
            module: "x = 1",
            spec: focus,
            cases: &[],
            plan,
        },
    );
    let job = &ComparisonJob {
        layout: &Layout {
            folder: "".into(),
            roots: Vec::new(),
            variables: BTreeMap::new(),
        },
        test_folder: "tests",
        sources: &[ChangedSource {
            old: None,
            new: Some("a.py".into()),
            module: "a".into(),
        }],
        wanted: &spans,
        test_files: vec!["test_a.py"],
        changed_tests: &[],
        tests: vec!["test_a.py::test_a"],
        failing_tests: Vec::new(),
        documents: vec!["README.md"],
        suspects: &[Suspect {
            name: "the model".into(),
            source: "f(1)".into(),
            fixtures: Vec::new(),
            is_natural: true,
        }],
        seed: 0,
        seconds: 1.5,
    };
    let compare = WorkerRequest::Compare { job };
    let checked = BTreeSet::from([
        check::<Comparison>("compare", worker(None, &compare)),
        check::<()>(
            "unpack",
            Request::Unpack {
                tree: Tree::Base,
                archive: "AAAA",
            },
        ),
        check::<Option<InstallFailure>>(
            "install",
            Request::Install {
                job: InstallJob {
                    python: "python3",
                    folder: "",
                    steps: &[InstallStep::required("uv pip install .".into())],
                    locked: &["six==1.16.0".into()],
                    version: "1.0",
                    variables: BTreeMap::from([("UV_INDEX".into(), "{relay}/index/0".into())]),
                    seconds: 60,
                },
            },
        ),
        check::<()>(
            "configure",
            Request::Configure {
                layout: &Layout {
                    folder: "".into(),
                    roots: vec!["src".into()],
                    variables: BTreeMap::new(),
                },
            },
        ),
        check::<Reproduction>(
            "reproduce",
            Request::Reproduce {
                tree: Tree::Base,
                source: "print(1)",
                path: None,
            },
        ),
        check::<bool>("is_listening", Request::IsListening { ports: &[5432] }),
        check::<Vec<TestFile>>(
            "tidy",
            Request::Tidy {
                files: &files,
                style: &["line-length=100".into()],
                only_imports: false,
            },
        ),
        check::<Vec<RecordedCall>>(
            "record",
            Request::Record {
                job: &RecordingJob {
                    paths: vec!["test_a.py"],
                    tests: vec!["test_a.py::test_a"],
                    sources: vec!["a.py"],
                    spans: spans.to_vec(),
                    budget: 0.5,
                    seconds: 1.5,
                },
            },
        ),
        check::<SuiteRun>(
            "suite",
            Request::Suite {
                old_tests: &[],
                job: &SuiteJob {
                    new_files: &files,
                    measure: &spans,
                    seconds: 1.5,
                    ..SuiteJob::default()
                },
            },
        ),
        check::<Vec<MutantVerdict>>(
            "suite_mutants",
            Request::SuiteMutants {
                job: &MutantJob {
                    paths: vec!["test_a.py".into()],
                    targets: vec![MutantTarget {
                        focus,
                        mutants: vec![(0, 2)],
                        tests,
                    }],
                    budget: 0.5,
                    seconds: 1.5,
                },
            },
        ),
        check::<Vec<CaseRun>>("run", worker(Some(focus), &run)),
        check::<Vec<ExampleMismatch>>("examples", worker(None, &examples)),
        check::<Vec<u32>>("statements", worker(None, &statements)),
        check::<Vec<CaseRun>>("exercise", worker(None, &exercise)),
    ]);
    assert_eq!(checked, samples().into_keys().collect());
}

#[test]
fn a_misspelt_or_missing_key_is_an_error() {
    for reply in [
        json!({"outcome": "returned", "kiled": [0]}),
        json!({"killed": [0]}),
    ] {
        assert!(serde_json::from_value::<Trial>(reply).is_err());
    }
}
