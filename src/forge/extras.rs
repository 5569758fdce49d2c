//! What the bot can do without, and what a [`super::Forge`] from another crate therefore need not offer.

use anyhow::Result;
use jiff::Timestamp;

/// The repository, beside the others of its owner, that holds their default settings.
pub const DEFAULTS_REPOSITORY: &str = "testdecision-config";

pub trait Extras {
    /// Whether something answers the commands in comments.
    fn takes_commands(&self) -> bool {
        false
    }

    fn about(&self, _number: u64) -> Result<About> {
        Ok(About::default())
    }

    /// The settings file in [`DEFAULTS_REPOSITORY`], if the token can see one.
    fn owners_defaults(&self) -> Result<Option<Vec<u8>>> {
        Ok(None)
    }

    fn add_labels(&self, _number: u64, _labels: &[String]) -> Result<()> {
        Ok(())
    }

    fn request_review(&self, _number: u64, _logins: &[String]) -> Result<()> {
        Ok(())
    }

    /// Whom the commits that we make with git belong to.
    fn author(&self) -> Option<Author> {
        None
    }

    /// Has the forge make a commit, which it can then sign, on no branch. Gives its id.
    fn create_commit(&self, _commit: &NewCommit<'_>) -> Result<Option<String>> {
        Ok(None)
    }
}

pub struct NoExtras;

impl Extras for NoExtras {}

/// More about a pull request.
#[derive(Clone, Debug, Default)]
pub struct About {
    pub title: String,
    pub author: String,
    /// When it was last closed or merged.
    pub closed_at: Option<Timestamp>,
}

#[derive(Clone, Debug, serde::Deserialize)]
pub struct Author {
    pub name: String,
    pub email: String,
}

impl Author {
    /// `message` must end in trailers.
    pub fn sign_off(&self, message: &str) -> String {
        format!("{message}\nSigned-off-by: {} <{}>", self.name, self.email)
    }
}

pub struct NewCommit<'a> {
    pub parent: &'a str,
    pub parents_tree: &'a str,
    pub changes: &'a [FileChange],
    pub message: &'a str,
    pub is_signed_off: bool,
}

pub struct FileChange {
    pub path: String,
    pub mode: String,
    /// `None` deletes the file.
    pub content: Option<String>,
}
