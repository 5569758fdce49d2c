//! `create-app`, with the test in the place of the browser.

use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;

use serde_json::{Value, json};
use testdecision::forge::Kind;

use super::process::testdecision;
use crate::fake_forge::{FakeForge, MANIFEST_CODE};
use crate::tools::{assert_holds, exits};

fn attribute(page: &str, name: &str) -> String {
    let value = page
        .split_once(&format!(" {name}=\""))
        .unwrap()
        .1
        .split('"')
        .next()
        .unwrap();
    value
        .replace("&quot;", "\"")
        .replace("&lt;", "<")
        .replace("&amp;", "&")
}

#[test]
fn the_manifest_flow_ends_in_settings_that_work() {
    let github = FakeForge::start(Kind::GitHub);
    let mut create = testdecision(&github);
    create.args(
        "create-app --url https://bot.example.com/ --listen 127.0.0.1:0 --organization acme --name"
            .split(' '),
    );
    let mut child = create.arg("\"><b>").stdout(Stdio::piped()).spawn().unwrap();
    let mut printed = BufReader::new(child.stdout.take().unwrap()).lines();
    let browser = reqwest::blocking::Client::builder()
        .no_proxy()
        .redirect(reqwest::redirect::Policy::none());
    let browser = browser.build().unwrap();
    let page = browser
        .get(printed.nth(1).unwrap().unwrap())
        .send()
        .unwrap()
        .text()
        .unwrap();

    let (action, manifest) = (attribute(&page, "action"), attribute(&page, "value"));
    let manifest: Value = serde_json::from_str(&manifest).unwrap();
    let (form, state) = action.split_once("?state=").unwrap();
    assert_eq!(
        form,
        format!("{}/organizations/acme/settings/apps/new", github.url())
    );
    assert_eq!(manifest["name"], "\"><b>");
    assert_eq!(
        manifest["hook_attributes"]["url"],
        "https://bot.example.com/webhooks/github"
    );
    let least = json!({"checks": "write", "contents": "write", "issues": "read", "metadata": "read", "pull_requests": "write"});
    assert_eq!(manifest["default_permissions"], least);

    let come_back = |state: &str| {
        let url = format!(
            "{}?code={MANIFEST_CODE}&state={state}",
            manifest["redirect_url"].as_str().unwrap()
        );
        browser.get(url).send().unwrap()
    };
    assert_eq!(come_back("guess").status(), 400);
    assert_holds(
        come_back(state).headers()["location"].to_str().unwrap(),
        "/apps/test-app/installations/new",
    );
    assert!(child.wait().unwrap().success());

    let secrets = github.folder.path().join("secrets");
    for file in secrets.read_dir().unwrap() {
        assert_eq!(
            file.unwrap().metadata().unwrap().permissions().mode() & 0o777,
            0o600
        );
    }
    let settings = std::fs::read_to_string(secrets.join("testdecision.env")).unwrap();
    let mut doctor = testdecision(&github);
    doctor
        .args(["doctor", "clone", "--model", "none"])
        .envs(settings.lines().filter_map(|line| line.split_once('=')));
    assert_holds(&exits(0, &mut doctor), "writes as test-app[bot]");
    assert_holds(&exits(2, &mut create), "github-app.pem exists");
}
