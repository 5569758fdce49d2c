//! Blocking requests through octocrab, with a time limit and errors that name the next step.

use std::str::FromStr;
use std::time::Duration;

use anyhow::{Result, anyhow};
use http::StatusCode;
use octocrab::models::AppId;
use octocrab::{EncodingKey, GitHubError, Octocrab, Page};
use secrecy::SecretString;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::runtime::Runtime;
use url::Url;

use crate::error::Problem;
use crate::forge::Unavailable;

const TIME_LIMIT: Duration = Duration::from_secs(30);

/// The root of the REST API: `https://api.github.com`, or `https://HOST/api/v3`.
#[derive(Clone, Debug)]
pub struct ApiUrl(Url);

impl ApiUrl {
    pub const GITHUB_COM: &str = "https://api.github.com";
}

impl FromStr for ApiUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Url::parse(text)
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https"))
            .filter(|url| url.username().is_empty() && url.password().is_none())
            .map(Self)
            .ok_or("expected an address such as https://github.example.com/api/v3")
    }
}

pub enum Credential {
    App { id: u64, key: EncodingKey },
    Token(SecretString),
}

/// GitHub understood the request and said no.
#[derive(Debug, thiserror::Error)]
#[error("{status}: {message}")]
pub struct Refused {
    pub status: StatusCode,
    pub message: String,
}

pub struct Client {
    octocrab: Octocrab,
    runtime: Runtime,
    api: ApiUrl,
}

impl Client {
    pub fn new(api: &ApiUrl, credential: Credential) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        // octocrab's `retry` feature stays off: it repeats writes, which duplicates comments.
        let builder = Octocrab::builder().base_uri(api.0.as_str())?;
        let builder = match credential {
            Credential::App { id, key } => builder.app(AppId(id), key),
            Credential::Token(token) => builder.personal_token(token),
        };
        let octocrab = runtime.block_on(async { builder.build() })?;
        Ok(Self {
            octocrab,
            runtime,
            api: api.clone(),
        })
    }

    pub fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.wait("GET", path, self.octocrab.get(path, None::<&()>))
    }

    pub fn list<T: DeserializeOwned>(&self, path: &str, query: &[(&str, &str)]) -> Result<Vec<T>> {
        let query = [query, &[("per_page", "100")]].concat();
        let mut page: Page<T> = self.wait("GET", path, self.octocrab.get(path, Some(&query)))?;
        let mut items = page.take_items();
        while let Some(next) = self.wait("GET", path, self.octocrab.get_page(&page.next))? {
            page = next;
            items.append(&mut page.items);
        }
        Ok(items)
    }

    pub fn post<T: DeserializeOwned>(&self, path: &str, body: &Value) -> Result<T> {
        self.wait("POST", path, self.octocrab.post(path, Some(body)))
    }

    pub fn patch(&self, path: &str, body: &Value) -> Result<()> {
        let _: Value = self.wait("PATCH", path, self.octocrab.patch(path, Some(body)))?;
        Ok(())
    }

    fn wait<T>(
        &self,
        method: &str,
        path: &str,
        request: impl Future<Output = octocrab::Result<T>>,
    ) -> Result<T> {
        let answer = self
            .runtime
            .block_on(async { tokio::time::timeout(TIME_LIMIT, request).await });
        let cause = match answer {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(octocrab::Error::GitHub { source, .. })) => {
                if source.status_code.is_client_error() {
                    let problem =
                        Problem::new(format!("GitHub refused {method} {path}"), hint(&source));
                    return Err(anyhow!(refusal(*source)).context(problem));
                }
                source.status_code.to_string()
            }
            Ok(Err(error)) => anyhow!(error).root_cause().to_string(),
            Err(_) => format!("nothing came in {} s", TIME_LIMIT.as_secs()),
        };
        Err(anyhow!(Unavailable(cause)).context(Problem::new(
            format!("GitHub did not answer {method} {path}"),
            format!("check that {} can be reached, then try again", self.api.0),
        )))
    }
}

fn refusal(error: GitHubError) -> Refused {
    let details = error.errors.iter().flatten();
    let details = details.filter_map(|detail| detail["message"].as_str());
    let parts: Vec<&str> = [error.message.as_str()]
        .into_iter()
        .chain(details)
        .collect();
    Refused {
        status: error.status_code,
        message: parts.join(": "),
    }
}

fn hint(error: &GitHubError) -> &'static str {
    let is_rate_limit =
        error.status_code == StatusCode::TOO_MANY_REQUESTS || error.message.contains("rate limit");
    match error.status_code {
        _ if is_rate_limit => "wait for GitHub's rate limit to reset, then try again",
        StatusCode::UNAUTHORIZED => {
            "check the token, or the App's id and private key and the clock"
        }
        StatusCode::NOT_FOUND => {
            "check the repository's name and the pull request's number, and that the token or App \
             has access to them"
        }
        _ => {
            "grant write access to Contents and Pull requests; GitHub Actions must also be allowed \
             to create pull requests, in the repository's settings"
        }
    }
}
