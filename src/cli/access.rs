//! The flags that give access to forges, shared by the commands that need it.

use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use secrecy::SecretString;

use crate::error::Problem;
use crate::forge::github::{self, App, GitHub};
use crate::forge::{ApiUrl, Forge, gitea, gitlab};

#[derive(clap::Args)]
#[command(
    next_help_heading = "Forges (prefer the variables for secrets: other users can see a flag)"
)]
pub struct Hosts {
    /// For GitHub Enterprise Server, `https://HOST/api/v3`
    #[arg(long, env = "TESTDECISION_GITHUB_API_URL", value_name = "URL", default_value = github::PUBLIC_API)]
    github_api_url: ApiUrl,
    /// For a self-managed GitLab, `https://HOST/api/v4`
    #[arg(long, env = "TESTDECISION_GITLAB_API_URL", value_name = "URL", default_value = gitlab::PUBLIC_API)]
    gitlab_api_url: ApiUrl,
    /// A GitLab access token with the scope `api` and the role Developer
    #[arg(
        long,
        env = "TESTDECISION_GITLAB_TOKEN",
        hide_env_values = true,
        value_name = "TOKEN"
    )]
    gitlab_token: Option<SecretString>,
    /// For Gitea or Forgejo, `https://HOST/api/v1`
    #[arg(long, env = "TESTDECISION_GITEA_API_URL", value_name = "URL")]
    gitea_api_url: Option<ApiUrl>,
    /// The access token of the bot's account on Gitea or Forgejo
    #[arg(
        long,
        env = "TESTDECISION_GITEA_TOKEN",
        hide_env_values = true,
        value_name = "TOKEN",
        requires = "gitea_api_url"
    )]
    gitea_token: Option<SecretString>,
}

#[derive(clap::Args)]
pub struct GitHubApp {
    /// The GitHub App's id
    #[arg(
        long,
        env = "TESTDECISION_GITHUB_APP_ID",
        value_name = "ID",
        requires = "github_private_key_file"
    )]
    github_app_id: Option<u64>,
    /// The App's private key, a .pem file
    #[arg(
        long,
        env = "TESTDECISION_GITHUB_PRIVATE_KEY_FILE",
        value_name = "FILE"
    )]
    github_private_key_file: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct GitHubToken {
    /// A GitHub token that can write contents and pull requests
    #[arg(
        long,
        env = "TESTDECISION_GITHUB_TOKEN",
        hide_env_values = true,
        value_name = "TOKEN"
    )]
    github_token: Option<SecretString>,
    /// The account that the token writes as. Needed only for an App's token: `SLUG[bot]`
    #[arg(long, env = "TESTDECISION_GITHUB_LOGIN", value_name = "LOGIN")]
    github_login: Option<String>,
}

impl Hosts {
    fn gitlab(&self) -> Option<gitlab::Access> {
        Some(gitlab::Access::new(
            self.gitlab_api_url.clone(),
            self.gitlab_token.clone()?,
        ))
    }

    fn gitea(&self) -> Option<gitea::Access> {
        Some(gitea::Access::new(
            self.gitea_api_url.clone()?,
            self.gitea_token.clone()?,
        ))
    }

    pub fn app(&self, app: &GitHubApp) -> Result<Option<App>> {
        let given = app.github_app_id.zip(app.github_private_key_file.as_ref());
        given
            .map(|(id, key_file)| App::new(self.github_api_url.clone(), id, key_file))
            .transpose()
    }

    /// One for each forge that has credentials.
    #[cfg(feature = "server")]
    pub fn connectors(&self, app: &GitHubApp) -> Result<crate::server::Connectors> {
        use crate::forge::Kind;

        let mut connectors = crate::server::Connectors::new();
        connectors.extend(self.app(app)?.map(|app| (Kind::GitHub, Box::new(app) as _)));
        connectors.extend(
            self.gitlab()
                .map(|access| (Kind::GitLab, Box::new(access) as _)),
        );
        connectors.extend(
            self.gitea()
                .map(|access| (Kind::Gitea, Box::new(access) as _)),
        );
        anyhow::ensure!(
            !connectors.is_empty(),
            Problem::misuse(
                "there are no credentials for any forge",
                "run `testdecision create-app` for GitHub, or set TESTDECISION_GITLAB_TOKEN or TESTDECISION_GITEA_TOKEN",
            )
        );
        Ok(connectors)
    }

    /// Fails if a forge refuses its credentials. One that is down is no reason not to start.
    #[cfg(feature = "server")]
    pub fn check(&self, app: &GitHubApp) -> Result<()> {
        let logins = [
            self.app(app)?.map(|app| app.login()),
            self.gitlab().map(|access| access.login()),
            self.gitea().map(|access| access.login()),
        ];
        for login in logins.into_iter().flatten() {
            match login {
                Err(error) if error.is::<crate::forge::Unavailable>() => {
                    tracing::warn!("{error:#}")
                }
                login => tracing::info!("writing as {}", login?),
            }
        }
        Ok(())
    }

    pub fn has_token(&self, github: &GitHubToken) -> bool {
        self.tokens(github) > 0
    }

    fn tokens(&self, github: &GitHubToken) -> usize {
        [&github.github_token, &self.gitlab_token, &self.gitea_token]
            .into_iter()
            .flatten()
            .count()
    }

    /// The repository, on the one forge that there is a token for.
    pub fn open(&self, github: &GitHubToken, repository: &str) -> Result<Box<dyn Forge>> {
        let problem = || {
            Problem::misuse(
                "exactly one token is needed, since it tells which forge is meant",
                "set one of TESTDECISION_GITHUB_TOKEN, TESTDECISION_GITLAB_TOKEN and TESTDECISION_GITEA_TOKEN",
            )
        };
        if self.tokens(github) > 1 {
            bail!(problem());
        }
        Ok(match (&github.github_token, self.gitlab()) {
            (Some(token), _) => Box::new(GitHub::new(
                &self.github_api_url,
                repository,
                token,
                github.github_login.clone(),
            )?),
            (_, Some(gitlab)) => Box::new(gitlab.open(repository)?),
            _ => Box::new(self.gitea().with_context(problem)?.open(repository)?),
        })
    }
}
