//! From a delivery's bytes to an [`Event`]. Forgejo sends Gitea's headers beside its own.

use http::HeaderMap;
use secrecy::SecretString;
use serde::Deserialize;
use serde_json::Value;

use super::with_branch;
use crate::forge::event::{has_hex_mac, header};
use crate::forge::github::wire;
use crate::forge::{Delivery, Event, Happening, Kind, Repository, Webhook};

pub struct Hook {
    pub secret: SecretString,
}

#[derive(Deserialize)]
struct Payload {
    action: String,
    repository: wire::Repository,
    pull_request: Option<wire::PullRequest>,
    issue: Option<wire::Issue>,
    comment: Option<wire::Comment>,
    #[serde(default)]
    changes: Value,
}

impl Webhook for Hook {
    fn is_authentic(&self, headers: &HeaderMap, body: &[u8]) -> bool {
        has_hex_mac(&self.secret, body, header(headers, "x-gitea-signature"))
    }

    fn read(&self, headers: &HeaderMap, body: &[u8]) -> serde_json::Result<Option<Delivery>> {
        let happened = match header(headers, "x-gitea-event") {
            Some("pull_request") => on_pull_request,
            Some("issue_comment") => on_comment,
            _ => return Ok(None),
        };
        let payload: Payload = serde_json::from_slice(body)?;
        let repository = Repository {
            forge: Kind::Gitea,
            id: payload.repository.id,
            name: payload.repository.full_name.clone(),
            installation: None,
        };
        Ok(happened(payload).map(|(number, happening)| Delivery {
            id: header(headers, "x-gitea-delivery").map(str::to_owned),
            event: Event {
                repository,
                number,
                happening,
            },
        }))
    }
}

fn on_pull_request(payload: Payload) -> Option<(u64, Happening)> {
    let pull_request = with_branch(payload.pull_request?);
    let number = pull_request.number;
    let happening = match payload.action.as_str() {
        "opened" | "synchronized" | "reopened" => pull_request.into_change(false),
        // A draft is marked ready by taking a prefix off its title.
        "edited" if !payload.changes["title"].is_null() => pull_request.into_change(false),
        "label_updated" | "label_cleared" => pull_request.into_change(true),
        "closed" => Happening::Closed,
        _ => return None,
    };
    Some((number, happening))
}

fn on_comment(payload: Payload) -> Option<(u64, Happening)> {
    let issue = payload
        .issue
        .filter(|issue| !issue.pull_request.is_null())?;
    let head = payload.pull_request.map(|found| found.head.sha);
    let comment = payload.comment.filter(|_| payload.action == "created")?;
    Some((issue.number, comment.into_happening(head)?))
}
