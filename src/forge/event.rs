//! What a forge tells us, in words that all forges share.

use hmac::{Hmac, KeyInit, Mac};
use http::HeaderMap;
use jiff::Timestamp;
use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};
use sha2::Sha256;

use super::{Account, Repository};

/// GitHub and GitLab send nothing larger.
pub const MAX_DELIVERY_BYTES: usize = 25 * 1024 * 1024;

/// The receiving end of a forge's webhook.
pub trait Webhook: Send + Sync {
    /// Whether the sender knows the secret. It compares in constant time.
    fn is_authentic(&self, headers: &HeaderMap, body: &[u8]) -> bool;

    /// `None` for a delivery that is of no interest, whatever else it holds.
    fn read(&self, headers: &HeaderMap, body: &[u8]) -> serde_json::Result<Option<Delivery>>;
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Delivery {
    /// The same each time that the forge sends this event.
    pub id: Option<String>,
    pub event: Event,
}

/// Something that has happened to a pull request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    pub repository: Repository,
    pub number: u64,
    pub happening: Happening,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Happening {
    /// It was opened, reopened, marked ready or pushed to, or its labels have changed.
    Changed {
        head: String,
        branch: String,
        is_from_fork: bool,
        is_only_labels: bool,
    },
    /// Merged or not.
    Closed,
    Commented(Remark),
}

/// A new comment.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Remark {
    /// A later comment has a higher one.
    pub id: u64,
    pub author: Account,
    pub body: String,
    /// In seconds since 1970.
    pub written_at: Option<i64>,
    /// The pull request's head at that time, where the forge names it.
    pub head: Option<String>,
}

pub(super) fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}

/// GitLab also writes `2025-08-05 21:48:25 UTC`.
pub(super) fn time(text: &str) -> Option<Timestamp> {
    text.replace(" UTC", "Z").parse().ok()
}

pub(super) fn has_mac(key: &[u8], parts: &[&[u8]], digest: &[u8]) -> bool {
    Hmac::<Sha256>::new_from_slice(key).is_ok_and(|mac| {
        let mac = parts.iter().fold(mac, |mac, part| mac.chain_update(part));
        mac.verify_slice(digest).is_ok()
    })
}

pub(super) fn has_hex_mac(secret: &SecretString, body: &[u8], digest: Option<&str>) -> bool {
    let digest = digest.and_then(|digest| hex::decode(digest).ok());
    digest.is_some_and(|digest| has_mac(secret.expose_secret().as_bytes(), &[body], &digest))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_read_in_each_form_that_forges_send() {
        for text in [
            "2025-08-05 21:48:25 UTC",
            "2025-08-05T21:48:25.000Z",
            "2025-08-05T23:48:25+02:00",
        ] {
            assert_eq!(time(text).unwrap().as_second(), 1_754_430_505, "{text}");
        }
    }
}
