//! Against llama.cpp's real server, with a real model.

use std::net::TcpListener;
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;
use testdecision::model::{ModelOptions, PromptTooLong, Request};
use testdecision::report::Status;

use super::convert::to_gguf;
use super::{REAL_MODEL, load, load_failure, request};
use crate::extend::model::GRADE;
use crate::project::Project;
use crate::tools::{assert_holds, tool, wait_until};

const KEY: &str = "only-for-tests";

struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

#[test]
fn it_answers_as_the_engine_does_and_a_run_outlives_it() {
    let folder = TempDir::new().unwrap();
    let file = folder.path().join("smol.gguf");
    to_gguf(&super::real_model_folder(), &file);
    let port = TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .port();
    let mut command = Command::new(tool("llama-server"));
    command
        .arg("--model")
        .arg(&file)
        .args(["--port", &port.to_string(), "--api-key", KEY]);
    command.args("--host 127.0.0.1 --ctx-size 1024 --parallel 2 --threads 1".split(' '));
    let mut server = Server(
        command
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap(),
    );
    let url = format!("http://127.0.0.1:{port}");
    let client = reqwest::blocking::Client::builder()
        .no_proxy()
        .build()
        .unwrap();
    wait_until("llama-server", || {
        assert_eq!(server.0.try_wait().unwrap(), None);
        let health = client.get(format!("{url}/health")).send();
        health.is_ok_and(|answer| answer.status().is_success())
    });
    let options = ModelOptions {
        model_api_key: Some(KEY.into()),
        ..ModelOptions::new(&url)
    };
    let mut remote = load(&options);
    assert_eq!(remote.name(), "smol.gguf");

    let question = Request {
        temperature: 0.0,
        max_tokens: 7,
        ..request("What is the capital of France?")
    };
    let answer = remote.generate(&question).unwrap();
    assert_holds(&answer[0], "capital of France");
    for local in [REAL_MODEL, file.to_str().unwrap()] {
        assert_eq!(
            load(&ModelOptions::new(local)).generate(&question).unwrap(),
            answer
        );
    }
    // More samples than it has slots, and then a number that it can take.
    for samples in [2, 3] {
        let request = Request {
            samples,
            max_tokens: 4,
            ..request("Name a colour.")
        };
        assert_eq!(remote.generate(&request).unwrap().len(), samples);
    }
    let overflow = remote.generate(&request(&"one two ".repeat(600)));
    assert!(overflow.unwrap_err().is::<PromptTooLong>());

    drop(server);
    assert_holds(&load_failure(&options), "no answer from the model server");
    let project = Project::adding(GRADE);
    let report = project.extend(&project.options(), Some(&mut *remote));
    assert_eq!(report.targets[0].status, Status::Extended);
    assert_holds(&report.notes.concat(), "The model failed during the run");
}
