//! From a delivery's bytes to an [`Event`].

use hmac::{Hmac, KeyInit, Mac};
use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;
use sha2::Sha256;

use super::wire;
use crate::forge::{Event, Repository};

pub const EVENT_HEADER: &str = "x-github-event";
pub const SIGNATURE_HEADER: &str = "x-hub-signature-256";
/// GitHub sends nothing larger.
pub const MAX_BYTES: usize = 25 * 1024 * 1024;

const UPDATING_ACTIONS: [&str; 4] = ["opened", "synchronize", "reopened", "ready_for_review"];

/// Compares in constant time.
pub fn is_signed(secret: &SecretString, body: &[u8], signature: &str) -> bool {
    let Some(Ok(digest)) = signature.strip_prefix("sha256=").map(hex::decode) else {
        return false;
    };
    Hmac::<Sha256>::new_from_slice(secret.expose_secret().as_bytes())
        .is_ok_and(|mac| mac.chain_update(body).verify_slice(&digest).is_ok())
}

/// `None` for a delivery that is of no interest, whatever else it holds.
pub fn parse(event: &str, body: &[u8]) -> serde_json::Result<Option<Event>> {
    #[derive(Deserialize)]
    struct Action {
        action: String,
    }

    #[derive(Deserialize)]
    struct Delivery {
        pull_request: wire::PullRequest,
        repository: wire::Repository,
        installation: Option<wire::Id>,
    }

    if event != "pull_request" {
        return Ok(None);
    }
    let Action { action } = serde_json::from_slice(body)?;
    if !UPDATING_ACTIONS.contains(&action.as_str()) {
        return Ok(None);
    }
    let delivery: Delivery = serde_json::from_slice(body)?;
    // A repository's own webhook names no installation, so there is no token to act with.
    Ok(delivery
        .installation
        .map(|installation| Event::PullRequestUpdated {
            repository: Repository {
                id: delivery.repository.id,
                name: delivery.repository.full_name,
                installation: Some(installation.id),
            },
            pull_request: delivery.pull_request.seen_by(None),
        }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_the_vector_in_githubs_documentation() {
        let secret = SecretString::from("It's a Secret to Everybody");
        let signature = "sha256=757107ea0eb2509fc211221cce984b8a37570b6d7586c22c46f4379c8b043e17";
        assert!(is_signed(&secret, b"Hello, World!", signature));
        assert!(!is_signed(&secret, b"Hello, World?", signature));
        for partial in [&signature[..39], &signature[7..], "sha256=", ""] {
            assert!(!is_signed(&secret, b"Hello, World!", partial), "{partial}");
        }
    }
}
