//! From a delivery's bytes to an [`Event`].

use base64::prelude::{BASE64_STANDARD, Engine};
use http::HeaderMap;
use jiff::Timestamp;
use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;
use serde_json::Value;
use subtle::ConstantTimeEq;

use crate::forge::event::{has_mac, header, time};
use crate::forge::{Account, Delivery, Event, Happening, Kind, Remark, Repository, Webhook};

const SIGNING_PREFIX: &str = "whsec_";
/// A signature that is older could be a replay.
const MAX_AGE_SECONDS: u64 = 5 * 60;

/// `secret` is a signing token if it starts with `whsec_`, and else a secret token.
pub struct Hook {
    pub secret: SecretString,
}

#[derive(Deserialize)]
struct Payload<T> {
    user: Account,
    project: Project,
    object_attributes: T,
    merge_request: Option<MergeRequest>,
    #[serde(default)]
    changes: Value,
}

#[derive(Deserialize)]
struct Project {
    id: u64,
    path_with_namespace: String,
}

#[derive(Deserialize)]
struct MergeRequest {
    iid: u64,
    action: Option<String>,
    oldrev: Option<String>,
    source_branch: String,
    source_project_id: Option<u64>,
    target_project_id: u64,
    last_commit: Option<Commit>,
}

#[derive(Deserialize)]
struct Commit {
    id: String,
}

#[derive(Deserialize)]
struct Note {
    id: u64,
    note: String,
    action: Option<String>,
    created_at: Option<String>,
    #[serde(default)]
    system: bool,
}

impl Webhook for Hook {
    fn is_authentic(&self, headers: &HeaderMap, body: &[u8]) -> bool {
        let secret = self.secret.expose_secret();
        match secret.strip_prefix(SIGNING_PREFIX) {
            Some(key) => is_signed(key, headers, body).unwrap_or(false),
            None => header(headers, "x-gitlab-token")
                .is_some_and(|token| token.as_bytes().ct_eq(secret.as_bytes()).into()),
        }
    }

    fn read(&self, headers: &HeaderMap, body: &[u8]) -> serde_json::Result<Option<Delivery>> {
        let event = match header(headers, "x-gitlab-event") {
            Some("Merge Request Hook") => on_merge_request(serde_json::from_slice(body)?),
            Some("Note Hook") => on_note(serde_json::from_slice(body)?),
            _ => None,
        };
        // `X-Gitlab-Event-UUID` will not do: events that cause each other share it.
        let id = header(headers, "webhook-id").or(header(headers, "idempotency-key"));
        let id = id.map(str::to_owned);
        Ok(event.map(|event| Delivery { id, event }))
    }
}

fn is_signed(key: &str, headers: &HeaderMap, body: &[u8]) -> Option<bool> {
    let key = BASE64_STANDARD.decode(key).ok()?;
    let sent_at = header(headers, "webhook-timestamp")?;
    let age = Timestamp::now().as_second().abs_diff(sent_at.parse().ok()?);
    let prefix = format!("{}.{sent_at}.", header(headers, "webhook-id")?);
    let signatures = header(headers, "webhook-signature")?.split(' ').take(8);
    let mut digests =
        signatures.filter_map(|entry| BASE64_STANDARD.decode(entry.strip_prefix("v1,")?).ok());
    let fits = |digest: Vec<u8>| has_mac(&key, &[prefix.as_bytes(), body], &digest);
    Some(age <= MAX_AGE_SECONDS && digests.any(fits))
}

fn on_merge_request(payload: Payload<MergeRequest>) -> Option<Event> {
    let (request, changes) = (payload.object_attributes, payload.changes);
    let is_ready = ["draft", "work_in_progress"]
        .iter()
        .any(|key| changes[key]["current"] == false);
    let change = |is_only_labels| {
        Some(Happening::Changed {
            head: request.last_commit.as_ref()?.id.clone(),
            branch: request.source_branch.clone(),
            is_from_fork: request.source_project_id != Some(request.target_project_id),
            is_only_labels,
        })
    };
    let happening = match request.action.as_deref()? {
        "open" | "reopen" => change(false)?,
        "update" if request.oldrev.is_some() || is_ready => change(false)?,
        "update" if !changes["labels"].is_null() => change(true)?,
        "close" | "merge" => Happening::Closed,
        _ => return None,
    };
    Some(event(payload.project, request.iid, happening))
}

fn on_note(payload: Payload<Note>) -> Option<Event> {
    let (note, request) = (payload.object_attributes, payload.merge_request?);
    if note.system || note.action.is_some_and(|action| action != "create") {
        return None;
    }
    let written_at = note.created_at.as_deref().and_then(time);
    let remark = Remark {
        id: note.id,
        author: payload.user,
        body: note.note,
        written_at: written_at.map(|time| time.as_second()),
        head: request.last_commit.map(|commit| commit.id),
    };
    Some(event(
        payload.project,
        request.iid,
        Happening::Commented(remark),
    ))
}

fn event(project: Project, number: u64, happening: Happening) -> Event {
    Event {
        repository: Repository {
            forge: Kind::GitLab,
            id: project.id,
            name: project.path_with_namespace,
            installation: None,
        },
        number,
        happening,
    }
}
