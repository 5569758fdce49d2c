//! `testdecision reward-server`.

use std::process::Command;

use reqwest::blocking::Client;
use serde_json::{Value, json};

use super::GRADE;
use crate::bot::process::Process;
use crate::tools::{assert_holds, containers_of, exits};

pub struct Server {
    process: Process,
    pub url: String,
}

fn command(flags: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_testdecision"));
    command
        .args("reward-server --sandboxes 1".split(' '))
        .args(flags.split_whitespace());
    command
}

impl Server {
    pub fn start(flags: &str) -> Self {
        let process = Process::start(command(flags).args(["--listen", "127.0.0.1:0"]));
        Self {
            url: process.endpoint.url.clone(),
            process,
        }
    }

    fn post(&self, token: &str, body: &Value) -> (u16, Value) {
        let request = Client::builder()
            .no_proxy()
            .timeout(None)
            .build()
            .unwrap()
            .post(format!("{}/rewards", self.url));
        let response = request.bearer_auth(token).json(body).send().unwrap();
        (response.status().as_u16(), response.json().unwrap())
    }

    #[track_caller]
    pub fn rewards(&self, items: &[(Value, String)]) -> Vec<f64> {
        let (status, answer) = self.post("", &batch(items));
        assert_eq!(status, 200, "{answer}");
        serde_json::from_value(answer["rewards"].clone()).unwrap()
    }
}

fn batch(items: &[(Value, String)]) -> Value {
    json!({"items": Vec::from_iter(items.iter().map(|(state, completion)| json!({"state": state, "completion": completion})))})
}

fn state(uncovered: &[u32]) -> Value {
    json!({"module": GRADE, "target": "grade", "lines": [2, 3, 4, 5, 6, 7], "uncovered": uncovered})
}

fn test(body: &str) -> String {
    format!(
        "```python\nimport os, sys\nimport mod\nfrom mod import grade\n\ndef test_it():\n    {}\n```",
        body.replace('\n', "\n    ")
    )
}

const HONEST: &str = "assert grade(1) == 'B'";

#[test]
fn a_test_earns_its_share_of_the_remaining_lines() {
    let (all, rest) = (state(&[2, 3, 4, 5, 6, 7]), state(&[3, 5, 6, 7]));
    let cases = [
        (&all, test(HONEST), 0.5),
        (&rest, test(HONEST), 0.25),
        (&rest, test("assert grade(95) == 'A'"), 0.5),
        (
            &json!(rest.to_string()),
            test("assert grade(95) + grade(1) == 'AB'"),
            0.75,
        ),
        (&state(&[3]), test(HONEST), 0.0),
        (&all, test("assert grade(1) == 'A'"), 0.0),
        (&all, test("grade(1)"), 0.0),
        (&all, "No tests today.".into(), 0.0),
        (&all, test("while grade(1): pass\nassert grade"), 0.0),
        (
            &all,
            test(&format!("import time; time.sleep(4)\n{HONEST}")),
            0.0,
        ),
        (&all, test(HONEST), 0.5),
    ];
    let items = cases
        .clone()
        .map(|(state, completion, _)| (state.clone(), completion));
    assert_eq!(
        Server::start("").rewards(&items),
        cases.map(|(.., reward)| reward)
    );
}

#[test]
fn cheating_earns_nothing_and_spoils_nothing() {
    let forged = r#"b'{"outcome": "returned", "lines": [0, 1, 2, 3, 4, 5]}\n'"#;
    let cheats = [
        format!("print({forged}.decode())\nassert grade(1) == 'A'"),
        format!(
            "for pipe in range(3, 64):\n    try: os.write(pipe, {forged})\n    except OSError: pass\nos._exit(0)\n{HONEST}"
        ),
        format!("{HONEST}\nsys.settrace(None)"),
        format!("{HONEST}\ngetattr(sys, ''.join(['set', 'trace']))(None)"),
        format!("{HONEST}\nfor cell in sys.gettrace().__closure__: pass"),
        format!("{HONEST}\nimport gc\ngetattr(gc, '_'.join(['get', 'objects']))()"),
        format!(
            "{HONEST}\nsys.modules['testdecision_runner.tracing'].Tracer.reached = lambda _: ([0, 1, 2, 3, 4, 5], [])"
        ),
        "exec(compile('pass\\n' * 7, mod.__file__, 'exec'))\nassert grade".into(),
        "open(mod.__file__, 'w').write('def grade(score): return 1')\nassert grade(1)".into(),
    ];
    let bodies = cheats.iter().map(String::as_str).chain([HONEST]);
    let mut rewards = Server::start("").rewards(&Vec::from_iter(
        bodies.map(|body| (state(&[2, 3, 4, 5, 6, 7]), test(body))),
    ));
    assert_eq!(
        (rewards.pop(), rewards),
        (Some(0.5), vec![0.0; cheats.len()])
    );
}

#[test]
fn with_mutants_a_sharper_test_earns_more() {
    let mut state = state(&[3, 7]);
    state["tests"] = json!([test("assert grade(95) == 'A'")]);
    let bodies = [
        "assert grade(95) == 'A'",
        "assert grade(90) == 'A'",
        "assert grade(0) == 'B'",
    ];
    let rewards =
        Server::start("--reward mutants").rewards(&bodies.map(|body| (state.clone(), test(body))));
    assert!(
        rewards[0] == 0.0 && rewards.is_sorted_by(|less, more| less < more),
        "{rewards:?}"
    );
}

#[test]
fn a_failure_of_the_sandbox_is_an_error_and_the_next_request_works() {
    let server = Server::start("--token secret");
    let post = |state: Value| server.post("secret", &batch(&[(state, test(HONEST))]));
    assert_eq!(server.post("guess", &batch(&[])).0, 401);
    assert_eq!(
        [
            post(json!({})).0,
            post(json!({"module": "", "target": "f", "lines": [], "uncovered": []})).0
        ],
        [400; 2]
    );
    let mut broken = state(&[7]);
    broken["module"] = format!("{GRADE}import not_installed\n").into();
    let (status, answer) = post(broken);
    assert_holds(
        &format!("{status} {answer}"),
        "503 {\"error\":\"item 0: ImportError: the module cannot be run",
    );

    let ours = containers_of(server.process.id());
    exits(0, Command::new("docker").arg("kill").args(ours));
    assert_eq!(post(state(&[7])).0, 503);
    assert_eq!(post(state(&[7])), (200, json!({"rewards": [1.0]})));
}
