//! `testdecision create-app`: GitHub's manifest flow, through a page on this machine.

use std::collections::HashMap;
use std::fs::OpenOptions;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use axum::Router;
use axum::extract::{Query, State};
use axum::response::{Html, IntoResponse, Redirect, Response};
use axum::routing::get;
use http::StatusCode;
use secrecy::ExposeSecret;
use tokio::sync::Mutex;

use super::output;
use crate::cancel::Cancel;
use crate::error::{self, Problem};
use crate::forge::ApiUrl;
use crate::forge::github::{self, manifest};

const KEY_FILE: &str = "github-app.pem";
const SETTINGS_FILE: &str = "testdecision.env";

#[derive(clap::Args)]
pub struct Args {
    /// Where GitHub will reach `testdecision serve`, such as https://tests.example.com
    #[arg(long, value_name = "URL")]
    url: ApiUrl,
    /// The organisation that will own the App [default: your own account]
    #[arg(long, value_name = "NAME")]
    organization: Option<String>,
    /// The App's name. GitHub lets you change it before the App is made
    #[arg(long, default_value = "TestDecision")]
    name: String,
    /// The folder for the App's key and the server's settings
    #[arg(long, value_name = "DIR", default_value = "secrets")]
    out: PathBuf,
    /// The address of the page to open in a browser
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8090")]
    listen: String,
    /// For GitHub Enterprise Server, `https://HOST/api/v3`
    #[arg(long, env = "TESTDECISION_GITHUB_API_URL", value_name = "URL", default_value = github::PUBLIC_API)]
    github_api_url: ApiUrl,
}

struct Flow {
    args: Args,
    /// Keeps anyone else from making us store an App of theirs.
    state: String,
    page: String,
    outcome: Mutex<Option<Result<String>>>,
    done: Cancel,
}

pub fn run(args: Args, cancel: &Cancel) -> Result<()> {
    // GitHub shows the key once, so nothing may stand in the way of storing it.
    for path in [KEY_FILE, SETTINGS_FILE].map(|name| args.out.join(name)) {
        let problem = Problem::misuse(
            format!("{} exists", path.display()),
            "name another folder with --out",
        );
        ensure!(path.symlink_metadata().is_err(), problem);
        output::Pending::at(&path)?;
    }
    tokio::runtime::Runtime::new()?.block_on(async {
        let listener = tokio::net::TcpListener::bind(&args.listen).await.with_context(|| {
            Problem::misuse(format!("cannot listen on {}", args.listen), "give --listen a free address and port")
        })?;
        let origin = format!("http://{}", listener.local_addr()?);
        let state = format!("{:032x}", rand::random::<u128>());
        output::print(&format!("Open this page in a browser:\n{origin}/{state}\n"))?;
        let flow = Arc::new(Flow {
            page: page(&args, &format!("{origin}/created"), &state),
            args,
            state,
            outcome: Mutex::default(),
            done: cancel.child(),
        });
        let router = Router::new()
            .route(&format!("/{}", flow.state), get(async |State(flow): State<Arc<Flow>>| Html(flow.page.clone())))
            .route("/created", get(created))
            .with_state(flow.clone());
        let done = flow.done.clone();
        axum::serve(listener, router).with_graceful_shutdown(async move { done.cancelled().await }).await?;
        let outcome = flow.outcome.lock().await.take();
        let install_url = outcome.context("stopped before the App was made")??;
        let folder = flow.args.out.display();
        output::print(&format!(
            "Stored the App's key and the server's settings in {folder}.\nStart the server, and install the App at {install_url}\n"
        ))
    })
}

fn page(args: &Args, redirect: &str, state: &str) -> String {
    let escape = |text: String| {
        text.replace('&', "&amp;")
            .replace('"', "&quot;")
            .replace('<', "&lt;")
    };
    let action = escape(manifest::form_url(
        &args.github_api_url,
        args.organization.as_deref(),
        state,
    ));
    let manifest = escape(manifest::describe(&args.name, &args.url, redirect).to_string());
    format!(
        r#"<!doctype html><html lang="en"><meta charset="utf-8"><title>Create the TestDecision App</title>
<body style="font: 1.1rem/1.5 system-ui; max-width: 36rem; margin: 4rem auto">
<h1>Create the TestDecision App</h1>
<p>The App may write contents, pull requests and checks, and read issues, in the repositories that you install it on.
GitHub asks you to confirm, and then sends you back here, where its key is stored.</p>
<form method="post" action="{action}"><input type="hidden" name="manifest" value="{manifest}">
<button style="font: inherit">Continue on GitHub</button></form></body></html>"#
    )
}

async fn created(
    State(flow): State<Arc<Flow>>,
    Query(mut query): Query<HashMap<String, String>>,
) -> Response {
    let Some(code) = query
        .remove("code")
        .filter(|_| query.get("state") == Some(&flow.state))
    else {
        return (
            StatusCode::BAD_REQUEST,
            "Start from the page that `testdecision create-app` has printed.",
        )
            .into_response();
    };
    let storing = flow.clone();
    let outcome = tokio::task::spawn_blocking(move || store(&storing.args, &code)).await;
    let outcome = outcome.unwrap_or_else(|error| Err(error.into()));
    let response = match &outcome {
        Ok(install_url) => Redirect::to(install_url).into_response(),
        Err(error) => (StatusCode::BAD_GATEWAY, error::describe(error)).into_response(),
    };
    flow.outcome.lock().await.get_or_insert(outcome);
    flow.done.cancel();
    response
}

/// Gives the page on which the App is installed.
fn store(args: &Args, code: &str) -> Result<String> {
    let app = manifest::convert(&args.github_api_url, code)?;
    let key_file = args.out.join(KEY_FILE);
    write_private(&key_file, app.private_key.expose_secret())?;
    let settings = format!(
        "TESTDECISION_GITHUB_APP_ID={}\nTESTDECISION_GITHUB_PRIVATE_KEY_FILE={}\nTESTDECISION_GITHUB_WEBHOOK_SECRET={}\nTESTDECISION_GITHUB_API_URL={}\n",
        app.id,
        key_file.display(),
        app.webhook_secret.expose_secret(),
        args.github_api_url,
    );
    write_private(&args.out.join(SETTINGS_FILE), &settings)?;
    Ok(format!("{}/installations/new", app.page))
}

fn write_private(path: &Path, content: &str) -> Result<()> {
    let file = OpenOptions::new()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(path);
    let written = file.and_then(|mut file| {
        file.write_all(content.as_bytes())
            .and_then(|()| file.sync_all())
    });
    written.with_context(|| format!("cannot write {}", path.display()))
}
