//! The deprecated items with which a program could try calls in the sandbox.

#![allow(deprecated)]

use testdecision::cancel::Cancel;
use testdecision::extend::internals::{PreparedTarget, start_sandbox};
use testdecision::extend::{Options, TargetSpec};
use testdecision::project::baseline::Baseline;
use testdecision::project::{Project, targets};
use testdecision::sandbox::protocol::{Outcome, Plan, Probe, Role, WrittenTest};

#[test]
fn a_probe_still_gives_its_lines_its_result_and_its_kills() {
    let source = "def sign(n):\n    if n < 0:\n        return -1\n    return 1\n";
    let folder = crate::project::Project::adding(source);
    let options = Options::new(folder.root());
    let project = Project::open(&options.dir, &options.config).unwrap();
    let spec = TargetSpec {
        path: "shop.py".into(),
        name: None,
    };
    let targets = targets::named(&project, &[spec], None).unwrap().found;
    let mut sandbox = start_sandbox(&project, &targets, &options, &Cancel::default()).unwrap();
    let time = std::time::Duration::from_secs(60);
    let baseline = Baseline::measure(&mut sandbox, &project, &targets, time).unwrap();
    let subject = PreparedTarget::new(0, targets[0].clone(), &project, &baseline);

    let imports = "import pytest\nfrom shop import sign".to_owned();
    let call = Probe {
        imports: imports.clone(),
        call: "sign(-5)".into(),
        returns_value: true,
        ..Probe::default()
    };
    let row = Probe {
        imports,
        setup: "@pytest.mark.parametrize('n', [-5, 5])\ndef test_rows(n):\n    assert sign(n) == 1"
            .into(),
        written: Some(WrittenTest {
            function: "test_rows".into(),
            case: Some(1),
        }),
        ..Probe::default()
    };
    let plan = Plan {
        observations: 2,
        mutants: subject
            .mutants
            .iter()
            .map(|mutant| mutant.1)
            .enumerate()
            .collect(),
        compare: false,
        isolate: true,
        shift_clock: false,
        max_steps: 1000,
        seconds_each: 10.0,
        seconds: 60.0,
    };
    let trials = sandbox
        .try_probes(Role::Main, &subject.focus, &[call, row], &plan)
        .unwrap();

    assert_eq!(
        trials[0].observation.as_ref().unwrap().checks[0].expected,
        "-1"
    );
    for (trial, lines) in trials.iter().zip([[0, 1], [0, 2]]) {
        assert_eq!(
            (trial.outcome, &*trial.lines),
            (Outcome::Returned, &lines[..])
        );
        assert!(!trial.killed.is_empty());
    }
}
