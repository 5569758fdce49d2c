//! Fetches packages for an install from an index whose credentials must stay on the host.
//!
//! The install is untrusted. It can ask for a project's page and for the files that such a page
//! lists, and for no other address: an index's own API could give the credentials away.

use std::sync::LazyLock;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use base64::Engine;
use regex::{Captures, Regex};
use serde::Serialize;
use url::Url;

const MAX_FILE_BYTES: usize = 1 << 30;
const STALL_TIMEOUT: Duration = Duration::from_secs(120);

#[derive(Default)]
pub struct Relay {
    indexes: Vec<Url>,
    files: Vec<Url>,
    client: Option<reqwest::Client>,
}

#[derive(Serialize)]
pub struct Answer {
    status: u16,
    content_type: &'static str,
    /// In Base64.
    body: String,
}

impl Answer {
    fn new(status: u16, content_type: &'static str, body: &[u8]) -> Self {
        Self {
            status,
            content_type,
            body: base64::engine::general_purpose::STANDARD.encode(body),
        }
    }

    fn empty(status: u16) -> Self {
        Self::new(status, "text/plain", &[])
    }
}

enum Wanted {
    Page(Url),
    File(Url),
}

fn address(index: usize) -> String {
    format!("{{relay}}/index/{index}")
}

impl Relay {
    /// The address at which the sandbox finds `index`. The runner fills in `{relay}`.
    pub fn serve(&mut self, index: Url) -> String {
        self.indexes.push(index);
        address(self.indexes.len() - 1)
    }

    /// `text` with our address for each index that it names in double quotes, as a project does that
    /// has no credentials for it.
    pub fn redirect(&self, text: &str) -> String {
        let indexes = self.indexes.iter().enumerate();
        indexes.fold(text.to_owned(), |text, (number, index)| {
            let origin = index.origin().ascii_serialization();
            let plain = format!("\"{origin}{}\"", index.path().trim_end_matches('/'));
            text.replace(&plain, &format!("\"{}\"", address(number)))
        })
    }

    pub async fn answer(&mut self, path: &str) -> Answer {
        let Some(wanted) = self.route(path) else {
            return Answer::empty(404);
        };
        self.fetch(wanted).await.unwrap_or_else(|error| {
            tracing::warn!("Cannot fetch from the package index: {error:#}");
            Answer::empty(502)
        })
    }

    fn route(&self, path: &str) -> Option<Wanted> {
        match Vec::from_iter(path.trim_matches('/').split('/'))[..] {
            ["index", number, project] if is_project_name(project) => {
                let mut page = self.indexes.get(number.parse::<usize>().ok()?)?.clone();
                page.path_segments_mut()
                    .ok()?
                    .pop_if_empty()
                    .extend([project, ""]);
                Some(Wanted::Page(page))
            }
            ["file", number, name] => {
                let mut file = self.files.get(number.parse::<usize>().ok()?)?.clone();
                if name.ends_with(".metadata") {
                    file.set_path(&format!("{}.metadata", file.path()));
                }
                Some(Wanted::File(file))
            }
            _ => None,
        }
    }

    async fn fetch(&mut self, wanted: Wanted) -> Result<Answer> {
        let client = match &self.client {
            Some(client) => client,
            None => (self.client).insert(
                reqwest::Client::builder()
                    .read_timeout(STALL_TIMEOUT)
                    .build()?,
            ),
        };
        let request = match &wanted {
            Wanted::Page(url) => client.get(url.clone()).header("accept", "text/html"),
            Wanted::File(url) => client.get(url.clone()),
        };
        let mut response = request.send().await.map_err(reqwest::Error::without_url)?;
        if !response.status().is_success() {
            return Ok(Answer::empty(response.status().as_u16()));
        }
        let mut body = Vec::new();
        while let Some(chunk) = response
            .chunk()
            .await
            .map_err(reqwest::Error::without_url)?
        {
            body.extend_from_slice(&chunk);
            ensure!(body.len() <= MAX_FILE_BYTES, "a file is larger than 1 GiB");
        }
        Ok(match wanted {
            Wanted::File(_) => Answer::new(200, "application/octet-stream", &body),
            Wanted::Page(asked) => {
                let page = str::from_utf8(&body).context("a page is not UTF-8")?;
                let links = self.relink(page, response.url(), &asked);
                Answer::new(200, "text/html", links.as_bytes())
            }
        })
    }

    /// Only the page's links, each pointing to the relay, since the rest may repeat a credential.
    fn relink(&mut self, page: &str, location: &Url, asked: &Url) -> String {
        static ANCHOR: LazyLock<Regex> = LazyLock::new(|| {
            let attributes = r#"(?:[^>"']|"[^"]*"|'[^']*')*?"#;
            Regex::new(&format!(
                r#"(?i)<a(\s{attributes})href=["']([^"']+)["']({attributes})>"#
            ))
            .expect("a valid pattern")
        });
        let mut link = |anchor: Captures<'_>| {
            let mut file = location.join(&anchor[2].replace("&amp;", "&")).ok()?;
            if file.origin() == asked.origin() {
                file.set_username(asked.username()).ok()?;
                file.set_password(asked.password()).ok()?;
                file.set_query(file.clone().query().or(asked.query()));
            }
            let name = file.path_segments()?.next_back()?;
            let hash = file
                .fragment()
                .map(|hash| format!("#{hash}"))
                .unwrap_or_default();
            let href = format!("/file/{}/{name}{hash}", self.files.len());
            let link = format!("<a{}href=\"{href}\"{}>{name}</a>\n", &anchor[1], &anchor[3]);
            self.files.push(file);
            Some(link)
        };
        let links: String = ANCHOR.captures_iter(page).filter_map(&mut link).collect();
        format!("<!DOCTYPE html>\n<html><body>\n{links}</body></html>\n")
    }
}

fn is_project_name(name: &str) -> bool {
    name.starts_with(|letter: char| letter.is_ascii_alphanumeric())
        && (name.chars()).all(|letter| letter.is_ascii_alphanumeric() || "-_.".contains(letter))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_projects_own_address_for_an_index_leads_to_the_relay() {
        let mut relay = Relay::default();
        relay.serve("https://me:secret@index.example/simple/".parse().unwrap());
        assert_eq!(
            relay.redirect(r#""https://index.example/simple" "https://index.example/simple2""#),
            r#""{relay}/index/0" "https://index.example/simple2""#
        );
    }

    #[test]
    fn only_pages_and_the_files_that_they_list_can_be_asked_for() {
        let mut relay = Relay::default();
        relay.serve("https://me:secret@index.example/simple".parse().unwrap());
        let Some(Wanted::Page(page)) = relay.route("/index/0/six/") else {
            panic!("the page is refused");
        };
        assert_eq!(page.as_str(), "https://me:secret@index.example/simple/six/");

        let listing = r#"secret <a data-requires-python=">=3" href="../../a.whl#sha256=1">a</a>
            <a href="https://cdn.example/b.whl?token=secret">b</a>"#;
        let links = relay.relink(listing, &page, &page);
        assert!(links.contains(r#"<a data-requires-python=">=3" href="/file/0/a.whl#sha256=1">"#));
        assert!(!links.contains("secret"), "{links}");
        assert_eq!(relay.files[0].password(), Some("secret"));
        assert_eq!(relay.files[1].password(), None);

        for path in [
            "/index/0/../",
            "/index/0/%2e%2e/",
            "/index/0/a/b",
            "/index/1/six",
            "/file/2/c",
        ] {
            assert!(relay.route(path).is_none(), "{path}");
        }
    }
}
