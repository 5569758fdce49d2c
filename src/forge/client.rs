//! JSON requests to a forge, with its pages, its rate limits, and errors that name the next step.

use std::cell::RefCell;
use std::str::FromStr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use bytes::Bytes;
use http::{HeaderMap, Method, Response, StatusCode};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use secrecy::{ExposeSecret, SecretString};
use serde::de::DeserializeOwned;
use serde_json::Value;
use url::Url;

use super::Unavailable;
use super::event::header;
use super::transport::{Library, Transport};
use crate::error::Problem;

const MAX_REDIRECTS: usize = 4;
const MAX_PAGES: usize = 1000;
/// What GitHub asks for when a limit comes with no time.
const USUAL_PAUSE: Duration = Duration::from_secs(60);
const LONGEST_PAUSE: Duration = Duration::from_secs(60 * 60);

/// The root of a REST API, such as `https://api.github.com` or `https://gitlab.com/api/v4`.
#[derive(Clone, Debug)]
pub struct ApiUrl(Url);

impl FromStr for ApiUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Url::parse(text)
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https"))
            .filter(|url| url.username().is_empty() && url.password().is_none())
            .map(Self)
            .ok_or("expected an http or https address, without a user or password")
    }
}

impl ApiUrl {
    /// Lets people give a forge's own address, where the API always lies at `path`.
    pub(super) fn or_at(mut self, path: &str) -> Self {
        if self.0.path() == "/" {
            self.0.set_path(path);
        }
        self
    }
}

impl std::fmt::Display for ApiUrl {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(self.0.as_str().trim_end_matches('/'))
    }
}

/// What differs between the forges' APIs.
pub struct Service {
    pub name: &'static str,
    pub library: Library,
    pub page_size: (&'static str, &'static str),
    pub bad_token_hint: &'static str,
    pub access_hint: &'static str,
}

/// The forge understood the request and said no.
#[derive(Debug, thiserror::Error)]
#[error("{status}: {message}")]
pub struct Refused {
    pub status: StatusCode,
    pub message: String,
}

impl Refused {
    pub fn has_status(error: &anyhow::Error, status: u16) -> bool {
        (error.downcast_ref::<Self>()).is_some_and(|refused| refused.status == status)
    }
}

/// When a rate limit ends. Clients that spend one allowance share it, so that none asks meanwhile.
#[derive(Clone, Default)]
pub struct Pause(Arc<Mutex<Option<(Instant, Duration)>>>);

impl Pause {
    fn left(&self) -> Option<Duration> {
        let (end, _) = (*self.0.lock().unwrap_or_else(PoisonError::into_inner))?;
        end.checked_duration_since(Instant::now())
    }

    /// Where the forge names no time, a pause that follows another at once is twice as long.
    fn start(&self, asked: Option<Duration>) -> Duration {
        let mut last = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let recent = last.filter(|(end, _)| end.elapsed() < USUAL_PAUSE);
        let guess = recent.map_or(USUAL_PAUSE, |(_, length)| USUAL_PAUSE.max(2 * length));
        let length = asked.unwrap_or(guess).min(LONGEST_PAUSE);
        *last = Some((Instant::now() + length, length));
        length
    }
}

/// One token, and the allowance that all of its clients share.
pub struct Credentials {
    api: ApiUrl,
    token: SecretString,
    pause: Pause,
}

impl Credentials {
    pub fn new(api: ApiUrl, token: SecretString) -> Self {
        let pause = Pause::default();
        Self { api, token, pause }
    }

    pub fn client(&self, service: &'static Service) -> Result<Client> {
        let pause = self.pause.clone();
        Ok(Client {
            pause,
            ..Client::new(service, &self.api, &self.token)?
        })
    }
}

pub type Renewal = Box<dyn Fn() -> Result<SecretString>>;

pub struct Client {
    service: &'static Service,
    api: ApiUrl,
    token: RefCell<Option<SecretString>>,
    transport: RefCell<Transport>,
    /// Gives a new token when the forge no longer knows this one.
    pub renewal: Option<Renewal>,
    pub pause: Pause,
}

impl Client {
    pub fn anonymous(service: &'static Service, api: &ApiUrl) -> Result<Self> {
        Ok(Self {
            service,
            api: api.clone(),
            token: RefCell::default(),
            transport: Transport::new(service.library, &api.to_string(), None)?.into(),
            renewal: None,
            pause: Pause::default(),
        })
    }

    pub fn new(service: &'static Service, api: &ApiUrl, token: &SecretString) -> Result<Self> {
        let client = Self::anonymous(service, api)?;
        client.set_token(token)?;
        Ok(client)
    }

    fn set_token(&self, token: &SecretString) -> Result<()> {
        let token = token.expose_secret().trim();
        ensure!(
            !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic()),
            Problem::misuse(
                "the token is empty or has characters that no token has",
                "copy it again",
            )
        );
        let (token, api) = (Some(token.into()), self.api.to_string());
        let transport = Transport::new(self.service.library, &api, token.as_ref())?;
        self.transport.replace(transport);
        self.token.replace(token);
        Ok(())
    }

    pub fn token(&self) -> SecretString {
        self.token.borrow().clone().unwrap_or_default()
    }

    pub fn get<T: DeserializeOwned>(&self, path: &str, query: &[(&str, &str)]) -> Result<T> {
        Ok(self.call(Method::GET, path, &encode(query), None)?.0)
    }

    pub fn send<T: DeserializeOwned>(&self, method: Method, path: &str, body: &Value) -> Result<T> {
        let body = Some(body).filter(|body| !body.is_null());
        Ok(self.call(method, path, "", body)?.0)
    }

    /// As [`Self::send`], for an answer that is of no interest.
    pub fn write(&self, method: Method, path: &str, body: &Value) -> Result<()> {
        self.send::<Value>(method, path, body).map(drop)
    }

    /// The items of all pages, up to the first for which `is_wanted` fails.
    pub fn list<T: DeserializeOwned>(
        &self,
        path: &str,
        query: &[(&str, &str)],
        is_wanted: impl Fn(&T) -> bool,
    ) -> Result<Vec<T>> {
        let mut query = encode(&[query, &[self.service.page_size]].concat());
        let mut items = Vec::new();
        for _ in 0..MAX_PAGES {
            let (page, headers): (Vec<T>, _) = self.call(Method::GET, path, &query, None)?;
            let if_all_wanted = items.len() + page.len();
            items.extend(page.into_iter().take_while(&is_wanted));
            match next_query(&headers) {
                Some(next) if items.len() == if_all_wanted => query = next,
                _ => return Ok(items),
            }
        }
        Err(anyhow!("{path} has more than {MAX_PAGES} pages"))
    }

    fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        query: &str,
        body: Option<&Value>,
    ) -> Result<(T, HeaderMap)> {
        let mut url = Url::parse(&format!("{}{path}", self.api))?;
        url.set_query(Some(query).filter(|query| !query.is_empty()));
        let mut answer = self.exchange(&method, &url, body);
        if let (Err(error), Some(renew)) = (&answer, &self.renewal)
            && Refused::has_status(error, 401)
        {
            self.set_token(&renew()?)?;
            answer = self.exchange(&method, &url, body);
        }
        answer.map_err(|error| {
            let problem = self.problem(&error, &format!("{method} {path}"));
            error.context(problem)
        })
    }

    fn exchange<T: DeserializeOwned>(
        &self,
        method: &Method,
        url: &Url,
        body: Option<&Value>,
    ) -> Result<(T, HeaderMap)> {
        let unavailable = |cause: String, retry_after| anyhow!(Unavailable { cause, retry_after });
        let silent = |error: anyhow::Error| unavailable(error.root_cause().to_string(), None);
        if let Some(left) = self.pause.left() {
            return Err(unavailable("the rate limit still holds".into(), Some(left)));
        }
        let (head, bytes) = self.follow(method, url, body).map_err(silent)?.into_parts();
        let (status, headers) = (head.status, head.headers);
        if status.is_success() {
            let json = if bytes.is_empty() {
                b"null"
            } else {
                &bytes[..]
            };
            let value = serde_json::from_slice(json);
            return Ok((value.map_err(|error| silent(error.into()))?, headers));
        }
        let message = self.message(&bytes);
        if let Some(asked) = rate_limit(status, &headers, &message) {
            let length = self.pause.start(asked);
            Err(unavailable(format!("{status}: {message}"), Some(length)))
        } else if status == StatusCode::CONFLICT {
            // Someone else got there first, as Gitea does when it retargets. A new look settles it.
            Err(unavailable(format!("{status}: {message}"), None))
        } else if status.is_server_error() || status == StatusCode::REQUEST_TIMEOUT {
            Err(unavailable(status.to_string(), None))
        } else {
            Err(Refused { status, message }.into())
        }
    }

    /// A renamed repository redirects. Another host is not followed, since it would get the token.
    fn follow(&self, method: &Method, url: &Url, body: Option<&Value>) -> Result<Response<Bytes>> {
        let transport = self.transport.borrow();
        let mut response = transport.send(method, url, body)?;
        for _ in 0..MAX_REDIRECTS {
            let keeps_method = match response.status().as_u16() {
                301 | 302 => method == Method::GET,
                status => matches!(status, 307 | 308),
            };
            let next = header(response.headers(), "location").and_then(|next| url.join(next).ok());
            match next.filter(|next| keeps_method && next.origin() == url.origin()) {
                Some(next) => response = transport.send(method, &next, body)?,
                None => break,
            }
        }
        Ok(response)
    }

    /// A file in base64, as all forges give one. `None` if it is not there, or not for this token.
    pub fn file(&self, path: &str, query: &[(&str, &str)]) -> Result<Option<Vec<u8>>> {
        use base64::prelude::{BASE64_STANDARD, Engine};

        match self.get::<Value>(path, query) {
            Err(error) if [403, 404].iter().any(|no| Refused::has_status(&error, *no)) => Ok(None),
            file => {
                let content = file?["content"].as_str().map(|text| text.replace('\n', ""));
                Ok(content
                    .map(|text| BASE64_STANDARD.decode(text))
                    .transpose()?)
            }
        }
    }

    fn message(&self, answer: &[u8]) -> String {
        let answer: Value = serde_json::from_slice(answer).unwrap_or_default();
        let details = answer["errors"].as_array().into_iter().flatten();
        let parts = [&answer["message"], &answer["error"]]
            .into_iter()
            .chain(details.map(|detail| &detail["message"]))
            .filter(|part| !part.is_null())
            .map(|part| part.as_str().map_or(part.to_string(), str::to_owned));
        let message = Vec::from_iter(parts).join(": ");
        // Gitea quotes a token that it does not know.
        match &*self.token.borrow() {
            Some(token) => message.replace(token.expose_secret(), "[token]"),
            None => message,
        }
    }

    fn problem(&self, error: &anyhow::Error, request: &str) -> Problem {
        let Service { name, .. } = self.service;
        if let Some(unavailable) = error.downcast_ref::<Unavailable>() {
            let hint = match unavailable.retry_after {
                Some(length) => format!("try again in {} s", length.as_secs() + 1),
                None => format!("check that {} can be reached, then try again", self.api),
            };
            return Problem::new(format!("{name} did not answer {request}"), hint);
        }
        let hint = match error.downcast_ref::<Refused>().map(|no| no.status.as_u16()) {
            Some(401) => self.service.bad_token_hint,
            Some(300..=399 | 404) => {
                "check the API's address, the repository's name and the pull request's number, \
                 and that the token has access to them"
            }
            _ => self.service.access_hint,
        };
        Problem::new(format!("{name} refused {request}"), hint)
    }
}

/// `text` as one part of a URL's path.
pub fn segment(text: &str) -> String {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
    utf8_percent_encode(text, RESERVED).to_string()
}

/// The start of a repository's routes on GitHub and Gitea, and its owner.
pub fn repository_path(repository: &str) -> Result<(String, String)> {
    let is_name = |part: &str| !matches!(part, "" | "." | "..") && segment(part) == part;
    match repository.split_once('/') {
        Some((owner, name)) if is_name(owner) && is_name(name) => {
            Ok((format!("/repos/{repository}"), owner.to_owned()))
        }
        _ => Err(Problem::misuse(
            format!("`{repository}` is not a repository's name"),
            "write it as OWNER/NAME",
        )
        .into()),
    }
}

fn encode(query: &[(&str, &str)]) -> String {
    let mut encoded = url::form_urlencoded::Serializer::new(String::new());
    encoded.extend_pairs(query).finish()
}

/// Only the query is taken, since a forge behind a proxy may not know the address that we use.
fn next_query(headers: &HeaderMap) -> Option<String> {
    let mut links = header(headers, "link")?.split('<');
    let (url, _) = links
        .find(|link| link.contains("rel=\"next\""))?
        .split_once('>')?;
    Some(url.split_once('?')?.1.to_owned())
}

/// If the answer is a rate limit, the time that it names, if any.
fn rate_limit(status: StatusCode, headers: &HeaderMap, message: &str) -> Option<Option<Duration>> {
    let number = |name| header(headers, name)?.trim().parse::<i64>().ok();
    let until = |name| Some(number(name)?.saturating_sub(jiff::Timestamp::now().as_second()));
    let is_spent = number("x-ratelimit-remaining") == Some(0);
    let asked = number("retry-after");
    let is_limit = match status.as_u16() {
        429 => true,
        403 => is_spent || asked.is_some() || message.to_lowercase().contains("rate limit"),
        _ => false,
    };
    let seconds = asked
        .or_else(|| until("x-ratelimit-reset").filter(|_| is_spent))
        .or_else(|| until("ratelimit-reset"));
    is_limit.then(|| seconds.map(|seconds| Duration::from_secs(seconds.max(1).unsigned_abs())))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn headers(pairs: &[(&'static str, &str)]) -> HeaderMap {
        let pair = |(name, value): &(&'static str, &str)| {
            (http::HeaderName::from_static(name), value.parse().unwrap())
        };
        pairs.iter().map(pair).collect()
    }

    #[test]
    fn a_limit_lasts_as_long_as_the_forge_says() {
        let minutes = |status, pairs: &[_], message| {
            let status = StatusCode::from_u16(status).unwrap();
            let asked = rate_limit(status, &headers(pairs), message)?;
            Some(Pause::default().start(asked).as_secs().div_ceil(60))
        };
        let soon = (jiff::Timestamp::now().as_second() + 600).to_string();
        let reset = ("x-ratelimit-reset", soon.as_str());
        let (spent, left) = (
            ("x-ratelimit-remaining", "0"),
            ("x-ratelimit-remaining", "9"),
        );
        assert_eq!(minutes(403, &[spent, reset], ""), Some(10));
        assert_eq!(
            minutes(403, &[left, reset, ("retry-after", "120")], ""),
            Some(2)
        );
        assert_eq!(
            minutes(403, &[left, reset], "a secondary rate limit"),
            Some(1)
        );
        assert_eq!(minutes(429, &[("ratelimit-reset", &soon)], ""), Some(10));
        assert_eq!(minutes(429, &[("retry-after", "99999999")], ""), Some(60));
        assert_eq!(
            minutes(403, &[left, reset], "Resource not accessible"),
            None
        );
        assert_eq!(minutes(404, &[spent, reset], ""), None);
    }

    #[test]
    fn limits_without_a_time_are_waited_out_longer_and_longer() {
        let pause = Pause::default();
        assert_eq!(
            [(); 3].map(|()| pause.start(None).as_secs()),
            [60, 120, 240]
        );
    }

    #[test]
    fn the_next_page_is_asked_of_the_same_host() {
        let link = r#"<https://b.example/x?page=1>; rel="prev", <https://b.example/x?page=3&a=1,2>; rel="next""#;
        let next = next_query(&headers(&[("link", link)]));
        assert_eq!(next.as_deref(), Some("page=3&a=1,2"));
    }
}
