//! From a delivery's bytes to an [`Event`].

use http::HeaderMap;
use secrecy::SecretString;
use serde::Deserialize;
use serde_json::Value;

use super::wire;
use crate::forge::event::{has_hex_mac, header};
use crate::forge::{Delivery, Event, Happening, Kind, PROGRESS_NAME, Repository, Webhook};

pub const EVENTS: [&str; 2] = ["pull_request", "issue_comment"];
/// An App that may write checks gets these without subscribing to them.
const CHECK_EVENTS: [&str; 2] = ["check_run", "check_suite"];

pub(super) fn is_of_interest(event: &str) -> bool {
    EVENTS.contains(&event) || CHECK_EVENTS.contains(&event)
}

pub struct Hook {
    pub secret: SecretString,
}

impl Webhook for Hook {
    fn is_authentic(&self, headers: &HeaderMap, body: &[u8]) -> bool {
        let signature = header(headers, "x-hub-signature-256");
        let digest = signature.and_then(|signature| signature.strip_prefix("sha256="));
        has_hex_mac(&self.secret, body, digest)
    }

    fn read(&self, headers: &HeaderMap, body: &[u8]) -> serde_json::Result<Option<Delivery>> {
        let id = header(headers, "x-github-delivery").map(str::to_owned);
        let event = parse(header(headers, "x-github-event").unwrap_or_default(), body)?;
        // A repository's own webhook names no installation, so there is no token to act with.
        let event = event.filter(|event| event.repository.installation.is_some());
        Ok(event.map(|event| Delivery { id, event }))
    }
}

/// Also reads the event file of a workflow.
pub fn parse(name: &str, body: &[u8]) -> serde_json::Result<Option<Event>> {
    #[derive(Deserialize)]
    struct Origin {
        repository: wire::Repository,
        installation: Option<wire::Id>,
    }

    #[derive(Deserialize)]
    struct OnPullRequest {
        pull_request: wire::PullRequest,
    }

    #[derive(Deserialize)]
    struct OnComment {
        issue: wire::Issue,
        comment: wire::Comment,
    }

    if !is_of_interest(name) {
        return Ok(None);
    }
    let on_pull_request = |happening: fn(wire::PullRequest) -> Happening| {
        let OnPullRequest { pull_request } = serde_json::from_slice(body)?;
        Ok((pull_request.number, Some(happening(pull_request))))
    };
    let wire::Action { action } = serde_json::from_slice(body)?;
    let (number, happening) = match (name, action.as_str()) {
        ("pull_request", "opened" | "synchronize" | "reopened" | "ready_for_review") => {
            on_pull_request(|changed| changed.into_change(false))?
        }
        ("pull_request", "labeled" | "unlabeled") => {
            on_pull_request(|changed| changed.into_change(true))?
        }
        ("pull_request", "closed") => on_pull_request(|_| Happening::Closed)?,
        ("issue_comment", "created") => {
            let OnComment { issue, comment } = serde_json::from_slice(body)?;
            let happening = comment.into_happening(None);
            (
                issue.number,
                happening.filter(|_| !issue.pull_request.is_null()),
            )
        }
        ("check_run" | "check_suite", "rerequested") => {
            match rerun(&serde_json::from_slice::<Value>(body)?[name]) {
                Some((number, happening)) => (number, Some(happening)),
                None => return Ok(None),
            }
        }
        _ => return Ok(None),
    };
    let origin: Origin = serde_json::from_slice(body)?;
    Ok(happening.map(|happening| Event {
        repository: Repository {
            forge: Kind::GitHub,
            id: origin.repository.id,
            name: origin.repository.full_name,
            installation: origin.installation.map(|installation| installation.id),
        },
        number,
        happening,
    }))
}

/// The Re-run button. GitHub names no pull request for a fork's commit.
fn rerun(check: &Value) -> Option<(u64, Happening)> {
    let is_ours = check["name"]
        .as_str()
        .is_none_or(|name| name == PROGRESS_NAME);
    let is_inner = |found: &&Value| found["head"]["repo"]["id"] == found["base"]["repo"]["id"];
    let found = check["pull_requests"].as_array()?.iter().find(is_inner);
    let found = found.filter(|_| is_ours)?;
    let happening = Happening::Changed {
        head: found["head"]["sha"].as_str()?.to_owned(),
        branch: found["head"]["ref"].as_str()?.to_owned(),
        is_from_fork: false,
        is_only_labels: false,
    };
    Some((found["number"].as_u64()?, happening))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_the_vector_in_githubs_documentation() {
        let secret = SecretString::from("It's a Secret to Everybody");
        let hook = Hook { secret };
        let is_signed = |body: &str, signature: &str| {
            let mut headers = HeaderMap::new();
            headers.insert("x-hub-signature-256", signature.parse().unwrap());
            hook.is_authentic(&headers, body.as_bytes())
        };
        let signature = "sha256=757107ea0eb2509fc211221cce984b8a37570b6d7586c22c46f4379c8b043e17";
        assert!(is_signed("Hello, World!", signature));
        assert!(!is_signed("Hello, World?", signature));
        for partial in [&signature[..39], &signature[7..], "sha256=", ""] {
            assert!(!is_signed("Hello, World!", partial), "{partial}");
        }
    }
}
