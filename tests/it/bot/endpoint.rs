//! A running server, as a forge sees it.

use hmac::{Hmac, KeyInit, Mac};
use reqwest::blocking::Client;
use serde_json::Value;
use sha2::Sha256;
use testdecision::forge::Kind;

use crate::tools::wait_until;

pub const SECRET: &str = "webhook secret";

pub fn mac(key: &[u8], body: &[u8]) -> Vec<u8> {
    Hmac::<Sha256>::new_from_slice(key)
        .unwrap()
        .chain_update(body)
        .finalize()
        .into_bytes()
        .to_vec()
}

/// What GitHub, or GitLab, sends to show that it knows `secret`.
pub fn proof(kind: Kind, secret: &str, body: &[u8]) -> String {
    match kind {
        Kind::GitLab => secret.into(),
        _ => format!("sha256={}", hex::encode(mac(secret.as_bytes(), body))),
    }
}

pub struct Endpoint {
    pub url: String,
    kind: Kind,
    client: Client,
}

impl Endpoint {
    pub fn new(url: String, kind: Kind) -> Self {
        let client = Client::builder().no_proxy().build().unwrap();
        Self { url, kind, client }
    }

    /// The status, or `None` if the server hung up. `event` is GitHub's name for it.
    pub fn post(&self, event: &str, id: &str, proof: &str, body: Vec<u8>) -> Option<u16> {
        let (names, event) = match (self.kind, event) {
            (Kind::GitLab, _) => (
                ["x-gitlab-event", "idempotency-key", "x-gitlab-token"],
                match event {
                    "pull_request" => "Merge Request Hook",
                    "issue_comment" => "Note Hook",
                    other => other,
                },
            ),
            _ => (
                ["x-github-event", "x-github-delivery", "x-hub-signature-256"],
                event,
            ),
        };
        let request = self
            .client
            .post(format!("{}/webhooks/{}", self.url, self.kind));
        let headers = names.into_iter().zip([event, id, proof]);
        let request = headers.fold(request, |request, (name, value)| {
            request.header(name, value)
        });
        Some(request.body(body).send().ok()?.status().as_u16())
    }

    pub fn deliver_as(&self, id: &str, event: &str, payload: &Value) -> u16 {
        let body = payload.to_string().into_bytes();
        self.post(event, id, &proof(self.kind, SECRET, &body), body)
            .unwrap()
    }

    pub fn deliver(&self, event: &str, payload: &Value) -> u16 {
        self.deliver_as(&rand::random::<u64>().to_string(), event, payload)
    }

    pub fn get(&self, route: &str) -> String {
        self.client
            .get(format!("{}{route}", self.url))
            .send()
            .unwrap()
            .text()
            .unwrap()
    }

    pub fn jobs(&self) -> Option<u64> {
        serde_json::from_str::<Value>(&self.get("/healthz")).unwrap()["jobs"].as_u64()
    }

    pub fn wait_until_idle(&self) {
        wait_until("the jobs to end", || self.jobs() == Some(0));
    }
}
