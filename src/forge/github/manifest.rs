//! Creating the App from a manifest, so that nobody picks its permissions by hand.

use anyhow::Result;
use http::Method;
use secrecy::SecretString;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{PUBLIC_API, SERVICE, webhook};
use crate::forge::ApiUrl;
use crate::forge::client::{Client, segment};

pub struct NewApp {
    pub id: u64,
    pub page: String,
    pub private_key: SecretString,
    pub webhook_secret: SecretString,
}

/// `server` is where GitHub will reach `serve`, and `redirect` where the browser returns to.
pub fn describe(name: &str, server: &ApiUrl, redirect: &str) -> Value {
    json!({
        "name": name,
        "description": "Writes pytest tests for the functions that a pull request changes.",
        "url": server.to_string(),
        "hook_attributes": {"url": format!("{server}/webhooks/github")},
        "redirect_url": redirect,
        "public": false,
        "default_events": webhook::EVENTS,
        "default_permissions": {
            "checks": "write",
            "contents": "write",
            // GitHub sends comments on pull requests only to an App that may read issues.
            "issues": "read",
            "metadata": "read",
            "pull_requests": "write",
        },
    })
}

/// The page that a browser posts the manifest to.
pub fn form_url(api: &ApiUrl, organization: Option<&str>, state: &str) -> String {
    let site = match api.to_string() {
        api if api == PUBLIC_API => "https://github.com".to_owned(),
        api => api
            .trim_end_matches("/api/v3")
            .replacen("://api.", "://", 1),
    };
    let owner = organization.map(|name| format!("/organizations/{}", segment(name)));
    format!(
        "{site}{}/settings/apps/new?state={state}",
        owner.unwrap_or_default()
    )
}

/// Trades the code that the browser brings back for the App's credentials. It works once.
pub fn convert(api: &ApiUrl, code: &str) -> Result<NewApp> {
    #[derive(Deserialize)]
    struct Created {
        id: u64,
        html_url: String,
        pem: String,
        webhook_secret: String,
    }

    let path = format!("/app-manifests/{}/conversions", segment(code));
    let created: Created =
        Client::anonymous(&SERVICE, api)?.send(Method::POST, &path, &Value::Null)?;
    Ok(NewApp {
        id: created.id,
        page: created.html_url,
        private_key: created.pem.into(),
        webhook_secret: created.webhook_secret.into(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_form_is_on_the_site_and_not_the_api() {
        let url = |api: &str, owner| form_url(&api.parse().unwrap(), owner, "s");
        assert_eq!(
            url(PUBLIC_API, None),
            "https://github.com/settings/apps/new?state=s"
        );
        assert_eq!(
            url("https://git.example.com/api/v3/", Some("acme")),
            "https://git.example.com/organizations/acme/settings/apps/new?state=s"
        );
    }
}
