//! Sending one request, once: through octocrab to GitHub, and through reqwest to the other forges.

use std::sync::LazyLock;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use bytes::Bytes;
use http::{HeaderValue, Method, Response};
use http_body_util::{BodyExt, Limited};
use octocrab::Octocrab;
use secrecy::{ExposeSecret, SecretString};
use serde_json::Value;
use tokio::runtime::Runtime;
use url::Url;

use crate::error::Problem;
use crate::git::remote::{AUTHORITY_VARIABLE, private_authority};

const TIME_LIMIT: Duration = Duration::from_secs(30);
const MAX_ANSWER_BYTES: usize = 128 * 1024 * 1024;

static SHARED: LazyLock<Result<(Runtime, reqwest::Client)>> = LazyLock::new(|| {
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    let runtime = runtime.worker_threads(1).enable_all().build()?;
    let authority = match private_authority() {
        Some(path) => std::fs::read(&path)
            .map_err(anyhow::Error::from)
            .and_then(|pem| Ok(reqwest::Certificate::from_pem_bundle(&pem)?))
            .with_context(|| format!("cannot read {path}"))?,
        None => Vec::new(),
    };
    let http = reqwest::Client::builder()
        .user_agent(concat!("testdecision/", env!("CARGO_PKG_VERSION")))
        .timeout(TIME_LIMIT)
        .redirect(reqwest::redirect::Policy::none())
        .tls_certs_merge(authority);
    Ok((runtime, http.build()?))
});

#[derive(Clone, Copy)]
pub enum Library {
    Octocrab,
    /// With the header that carries the token, and what goes before the token in it.
    Reqwest(&'static str, &'static str),
}

pub struct Transport {
    runtime: &'static Runtime,
    sender: Sender,
}

enum Sender {
    Octocrab(Box<Octocrab>),
    Reqwest(reqwest::Client, Option<(&'static str, HeaderValue)>),
}

impl Transport {
    /// `token` must be printable ASCII.
    pub fn new(library: Library, api: &str, token: Option<&SecretString>) -> Result<Self> {
        let (runtime, http) = SHARED.as_ref().map_err(|error| {
            Problem::new(
                format!("cannot make an HTTP client: {error:#}"),
                format!("install ca-certificates; if {AUTHORITY_VARIABLE} is set, it must name a PEM file"),
            )
        })?;
        let sender = match library {
            Library::Octocrab => {
                // It starts a task of its own.
                let _inside = runtime.enter();
                let mut builder = Octocrab::builder().base_uri(api)?;
                if let Some(token) = token {
                    builder = builder.personal_token(token.clone());
                }
                Sender::Octocrab(builder.build_with_reqwest(http.clone())?.into())
            }
            Library::Reqwest(name, prefix) => {
                let header = |token: &SecretString| {
                    let mut value =
                        HeaderValue::try_from([prefix, token.expose_secret()].concat())?;
                    value.set_sensitive(true);
                    anyhow::Ok((name, value))
                };
                Sender::Reqwest(http.clone(), token.map(header).transpose()?)
            }
        };
        Ok(Self { runtime, sender })
    }

    pub fn send(
        &self,
        method: &Method,
        url: &Url,
        body: Option<&Value>,
    ) -> Result<Response<Bytes>> {
        self.runtime.block_on(async {
            match &self.sender {
                Sender::Octocrab(github) => {
                    let request = http::Request::builder().method(method).uri(url.as_str());
                    let request = request.header("accept", "application/vnd.github+json");
                    whole(github.execute(github.build_request(request, body)?).await?).await
                }
                Sender::Reqwest(http, token) => {
                    let mut request = http.request(method.clone(), url.clone());
                    request = request.header("accept", "application/json");
                    if let Some((name, value)) = token {
                        request = request.header(*name, value);
                    }
                    if let Some(body) = body {
                        request = request.json(body);
                    }
                    whole(Response::<reqwest::Body>::from(request.send().await?)).await
                }
            }
        })
    }
}

async fn whole<B>(response: Response<B>) -> Result<Response<Bytes>>
where
    B: BodyExt<Data = Bytes>,
    B::Error: std::error::Error + Send + Sync + 'static,
{
    let (head, body) = response.into_parts();
    let body = Limited::new(body, MAX_ANSWER_BYTES).collect().await;
    let body = body.map_err(|error| anyhow!(error))?;
    Ok(Response::from_parts(head, body.to_bytes()))
}
