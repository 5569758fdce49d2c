//! Acting as a GitHub App: its key signs a JWT, which buys a token for one repository.

use std::path::Path;

use anyhow::{Context, Result};
use octocrab::EncodingKey;
use octocrab::models::AppId;
use serde::Deserialize;
use serde_json::json;

use super::client::{Client, Credential};
use super::{ApiUrl, GitHub};
use crate::error::Problem;
use crate::forge::{Connector, Forge, Repository};

pub struct App {
    api: ApiUrl,
    id: u64,
    key: EncodingKey,
}

impl App {
    pub fn new(api: ApiUrl, id: u64, key_file: &Path) -> Result<Self> {
        let key = read_key(id, key_file).with_context(|| {
            Problem::misuse(
                format!("cannot use {} as the App's private key", key_file.display()),
                "give the .pem file that \"Generate a private key\" downloads, in the App's settings",
            )
        })?;
        Ok(Self { api, id, key })
    }

    /// The account that it writes as.
    pub fn login(&self) -> Result<String> {
        #[derive(Deserialize)]
        struct Profile {
            slug: String,
        }

        let Profile { slug } = self.client()?.get("/app")?;
        Ok(format!("{slug}[bot]"))
    }

    fn client(&self) -> Result<Client> {
        let credential = Credential::App {
            id: self.id,
            key: self.key.clone(),
        };
        Client::new(&self.api, credential)
    }
}

fn read_key(id: u64, file: &Path) -> Result<EncodingKey> {
    let key = EncodingKey::from_rsa_pem(&std::fs::read(file)?)?;
    // A public key parses too, and would only fail at the first pull request.
    octocrab::auth::create_jwt(AppId(id), &key)?;
    Ok(key)
}

impl Connector for App {
    fn connect(&self, repository: &Repository) -> Result<Box<dyn Forge>> {
        #[derive(Deserialize)]
        struct Grant {
            token: String,
        }

        let installation = repository
            .installation
            .context("the job names no installation")?;
        let login = Some(self.login()?);
        let Grant { token } = self.client()?.post(
            &format!("/app/installations/{installation}/access_tokens"),
            &json!({
                "repository_ids": [repository.id],
                "permissions": {"contents": "write", "pull_requests": "write"},
            }),
        )?;
        let github = GitHub::new(&self.api, &repository.name, token.into(), login)?;
        Ok(Box::new(github))
    }
}
