//! Acting as a GitHub App: its key signs a JWT, which buys a token for one repository.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use anyhow::{Context, Result};
use http::Method;
use jiff::{SignedDuration, Timestamp};
use jsonwebtoken::EncodingKey;
use secrecy::SecretString;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{GitHub, SERVICE, webhook};
use crate::error::Problem;
use crate::forge::client::{Client, Pause};
use crate::forge::event::time;
use crate::forge::extras::DEFAULTS_REPOSITORY;
use crate::forge::{ApiUrl, Connector, Delivery, Forge, Refused, Repository};

/// How long github.com keeps a delivery.
const DELIVERY_LIFE: SignedDuration = SignedDuration::from_hours(72);
/// GitHub lists an attempt only some time after it has made it.
const LISTING_DELAY: SignedDuration = SignedDuration::from_mins(15);

#[derive(Clone)]
pub struct App(Arc<Inner>);

struct Inner {
    api: ApiUrl,
    id: u64,
    key: EncodingKey,
    login: OnceLock<String>,
    /// Each installation has a rate limit of its own, and so has the App.
    pauses: Mutex<HashMap<Option<u64>, Pause>>,
    /// By GitHub's clock, the newest attempt at a delivery that has been looked at.
    newest_seen: Mutex<Option<Timestamp>>,
}

/// One attempt to send a delivery.
#[derive(Deserialize)]
struct Attempt {
    id: u64,
    guid: String,
    delivered_at: String,
    status_code: u16,
    event: String,
}

impl App {
    pub fn new(api: ApiUrl, id: u64, key_file: &Path) -> Result<Self> {
        let read = || {
            let key = EncodingKey::from_rsa_pem(&std::fs::read(key_file)?)?;
            // A public key parses too, and would only fail at the first pull request.
            sign(id, &key).map(|_| key)
        };
        let key = read().with_context(|| {
            Problem::misuse(
                format!("cannot use {} as the App's private key", key_file.display()),
                "give the .pem file that \"Generate a private key\" downloads, in the App's settings",
            )
        })?;
        Ok(Self(Arc::new(Inner {
            api,
            id,
            key,
            login: OnceLock::new(),
            pauses: Mutex::default(),
            newest_seen: Mutex::default(),
        })))
    }

    /// The account that it writes as.
    pub fn login(&self) -> Result<String> {
        #[derive(Deserialize)]
        struct Profile {
            slug: String,
        }

        if let Some(login) = self.0.login.get() {
            return Ok(login.clone());
        }
        let Profile { slug } = self.as_itself()?.get("/app", &[])?;
        Ok(self.0.login.get_or_init(|| format!("{slug}[bot]")).clone())
    }

    fn as_itself(&self) -> Result<Client> {
        self.client(&sign(self.0.id, &self.0.key)?, None)
    }

    fn client(&self, token: &SecretString, installation: Option<u64>) -> Result<Client> {
        let mut client = Client::new(&SERVICE, &self.0.api, token)?;
        let mut pauses = self.0.pauses.lock().unwrap_or_else(PoisonError::into_inner);
        client.pause = pauses.entry(installation).or_default().clone();
        Ok(client)
    }

    fn grant(&self, installation: u64, scope: &Value) -> Result<SecretString> {
        #[derive(Deserialize)]
        struct Grant {
            token: String,
        }

        let path = format!("/app/installations/{installation}/access_tokens");
        let grant: Grant = self.as_itself()?.send(Method::POST, &path, scope)?;
        Ok(grant.token.into())
    }

    fn token(&self, installation: u64, repository: u64) -> Result<SecretString> {
        let ask = |permissions: Value| {
            let scope = json!({"repository_ids": [repository], "permissions": permissions});
            self.grant(installation, &scope)
        };
        match ask(json!({"contents": "write", "pull_requests": "write", "checks": "write"})) {
            // An App that may not write checks does without showing progress.
            Err(error) if Refused::has_status(&error, 422) => {
                ask(json!({"contents": "write", "pull_requests": "write"}))
            }
            token => token,
        }
    }

    /// `None` unless the App is installed on such a repository.
    fn client_for_defaults(&self, installation: u64) -> Result<Option<Client>> {
        let scope =
            json!({"repositories": [DEFAULTS_REPOSITORY], "permissions": {"contents": "read"}});
        match self.grant(installation, &scope) {
            Err(error) if Refused::has_status(&error, 422) => Ok(None),
            token => self.client(&token?, Some(installation)).map(Some),
        }
    }

    /// Where GitHub has not kept the payload, it is asked to send the delivery again.
    fn recover(&self, attempt: &Attempt) -> Result<Option<Delivery>> {
        let (client, path) = (
            self.as_itself()?,
            format!("/app/hook/deliveries/{}", attempt.id),
        );
        let stored: Value = client.get(&path, &[])?;
        let payload = &stored["request"]["payload"];
        if payload.is_null() {
            client.write(Method::POST, &format!("{path}/attempts"), &Value::Null)?;
            return Ok(None);
        }
        let event = webhook::parse(&attempt.event, payload.to_string().as_bytes());
        let id = Some(attempt.guid.clone());
        Ok(event.ok().flatten().map(|event| Delivery { id, event }))
    }
}

fn sign(id: u64, key: &EncodingKey) -> Result<SecretString> {
    Ok(octocrab::auth::create_jwt(id.into(), key)?.into())
}

impl Connector for App {
    /// Each call gets a new token that is good for this repository alone.
    fn connect(&self, repository: &Repository) -> Result<Box<dyn Forge>> {
        let installation = (repository.installation).context("the job names no installation")?;
        let login = self.login()?;
        let (app, id) = (self.clone(), repository.id);
        let mut client = self.client(&self.token(installation, id)?, Some(installation))?;
        client.renewal = Some(Box::new(move || app.token(installation, id)));
        let mut github = GitHub::through(client, &repository.name, Some(login))?;
        let app = self.clone();
        github.client_for_defaults = Some(Box::new(move || app.client_for_defaults(installation)));
        Ok(Box::new(github.taking_commands()))
    }

    /// A later call looks only at what has been sent since.
    fn missed_deliveries(&self) -> Result<Vec<Delivery>> {
        let mut newest_seen = self
            .0
            .newest_seen
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        let oldest = newest_seen.map_or(Timestamp::now() - DELIVERY_LIFE, |at| at - LISTING_DELAY);
        let is_kept = |attempt: &Attempt| time(&attempt.delivered_at).is_none_or(|at| at > oldest);
        let attempts = self
            .as_itself()?
            .list("/app/hook/deliveries", &[], is_kept)?;
        let arrived = (attempts.iter()).filter(|attempt| (200..300).contains(&attempt.status_code));
        let mut settled = HashSet::<&str>::from_iter(arrived.map(|attempt| &*attempt.guid));
        let missed = (attempts.iter().rev())
            .filter(|attempt| webhook::is_of_interest(&attempt.event))
            .filter(|attempt| settled.insert(&attempt.guid))
            .filter_map(|attempt| self.recover(attempt).transpose())
            .collect::<Result<_>>()?;
        let times = attempts
            .iter()
            .filter_map(|attempt| time(&attempt.delivered_at));
        *newest_seen = times.max().or(*newest_seen);
        Ok(missed)
    }
}
