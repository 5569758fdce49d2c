//! What the fake knows, and the rules that GitHub and GitLab share.

use std::collections::HashMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::Timestamp;
use serde_json::{Value, json};
use testdecision::forge::Kind;

use super::{Repository, Request, TOKEN_PREFIX};

#[derive(Clone, Debug, Default)]
pub struct Pull {
    pub author: String,
    pub title: String,
    pub body: String,
    pub head: String,
    pub base: String,
    pub labels: Vec<String>,
    pub reviewers: Vec<String>,
    /// From then on, its head no longer follows its branch.
    pub closed_at: Option<Timestamp>,
    pub is_closed: bool,
    pub is_merged: bool,
    pub is_draft: bool,
    pub is_from_fork: bool,
    pub pushed_at: Timestamp,
}

#[derive(Clone, Debug)]
pub struct Comment {
    pub pull: u64,
    pub author: String,
    pub body: String,
}

/// A check run or a commit status.
#[derive(Clone, Debug)]
pub struct Check {
    pub commit: String,
    /// `running`, or how it has ended.
    pub state: String,
    /// On GitLab, the pipeline that it is a job of.
    pub pipeline: Option<u64>,
}

/// An attempt to deliver a webhook.
pub struct Attempt {
    pub guid: String,
    pub status: u16,
    pub payload: Value,
}

pub enum Fault {
    /// The request takes effect, and the client sees a 502.
    LoseResponse,
    /// The request has no effect, and the client sees this status.
    Fail(u16),
    /// For this many seconds, any request with that status's kind of token is a breach.
    Limit { status: u16, seconds: i64 },
    /// Something happens just before the request is served.
    Before(Box<dyn FnOnce() + Send>),
}

pub struct Answer {
    pub status: u16,
    pub body: Value,
    pub next_page: Option<String>,
}

/// A status and the forge's message.
pub type Refusal = (u16, &'static str);

pub fn answer(status: u16, body: Value) -> Result<Answer, Refusal> {
    Ok(Answer {
        status,
        body,
        next_page: None,
    })
}

pub struct State {
    pub(super) kind: Kind,
    pub url: String,
    pub(super) repository: Repository,
    pub(super) limited_until: Timestamp,
    pub pulls: Vec<Pull>,
    pub comments: Vec<Comment>,
    /// The comments that have our reaction.
    pub reactions: Vec<u64>,
    pub checks: Vec<Check>,
    pub attempts: Vec<Attempt>,
    /// Each live token, with the account that it acts as.
    pub tokens: HashMap<String, String>,
    /// Each fires once, on the first request whose `METHOD /path?query` matches the pattern.
    pub faults: Vec<(&'static str, Fault)>,
    pub refusals: Vec<String>,
    /// No token may write, as in a workflow that a fork has started.
    pub is_read_only: bool,
    /// As when Actions may not create pull requests.
    pub forbids_new_pulls: bool,
    /// The settings file in `acme/testdecision-config`, a private repository.
    pub owners_defaults: Option<String>,
    /// On GitLab, the id and the status of each commit's pipelines, the newest first.
    pub pipelines: Vec<(u64, &'static str)>,
    /// On GitLab, the job token is a fork's, and the project's allowlist lacks that fork.
    pub refuses_job_token: bool,
}

impl State {
    pub(super) fn new(kind: Kind, url: String, repository: Repository) -> Self {
        Self {
            kind,
            url,
            repository,
            limited_until: Timestamp::MIN,
            pulls: Vec::new(),
            comments: Vec::new(),
            reactions: Vec::new(),
            checks: Vec::new(),
            attempts: Vec::new(),
            tokens: HashMap::new(),
            faults: Vec::new(),
            refusals: Vec::new(),
            is_read_only: false,
            forbids_new_pulls: false,
            owners_defaults: None,
            pipelines: vec![(1, "success")],
            refuses_job_token: false,
        }
    }

    pub fn pull_mut(&mut self, number: u64) -> &mut Pull {
        &mut self.pulls[number as usize - 1]
    }

    pub fn issue_token(&mut self, login: &str) -> String {
        let token = format!("{TOKEN_PREFIX}_{:x}", rand::random::<u128>());
        self.tokens.insert(token.clone(), login.to_owned());
        token
    }

    /// Not a refusal, since asking is the only way to find out.
    pub(super) fn defaults_file(&self) -> Result<Answer, Refusal> {
        match &self.owners_defaults {
            Some(text) => answer(
                200,
                json!({"encoding": "base64", "content": BASE64_STANDARD.encode(text) + "\n"}),
            ),
            None => answer(404, json!({"message": "Not Found"})),
        }
    }

    pub(super) fn pull_number(&self, text: &str) -> Result<u64, Refusal> {
        Ok(position(text, self.pulls.len())? as u64 + 1)
    }

    pub(super) fn head_ref(&self, number: usize) -> String {
        let space = if self.kind == Kind::GitLab {
            "merge-requests"
        } else {
            "pull"
        };
        format!("refs/{space}/{number}/head")
    }

    /// A fork's branch is `fork/NAME` here, which is of no use to the bot: it is told `NAME`.
    pub(super) fn head_commit(&self, number: u64) -> String {
        let pull = &self.pulls[number as usize - 1];
        let branch = if pull.is_from_fork {
            format!("fork/{}", pull.head)
        } else {
            pull.head.clone()
        };
        let name = self.head_ref(number as usize);
        match self
            .repository
            .tip(&branch)
            .filter(|_| pull.closed_at.is_none())
        {
            Some(tip) => {
                if self.repository.read_ref(&name).as_ref() != Some(&tip) {
                    self.repository.git(&["update-ref", &name, &tip]);
                }
                tip
            }
            None => self.repository.read_ref(&name).unwrap(),
        }
    }

    /// `duplicate` is the status for a second open pull request between the same branches.
    pub(super) fn create_pull(&mut self, pull: Pull, duplicate: u16) -> Result<u64, Refusal> {
        let Pull { head, base, .. } = &pull;
        if self.forbids_new_pulls {
            return Err((
                403,
                "GitHub Actions is not permitted to create or approve pull requests.",
            ));
        }
        if self.repository.tip(head).is_none() || self.repository.tip(base).is_none() {
            return Err((422, "No such branch"));
        }
        if self
            .repository
            .git(&["rev-list", &format!("{base}..{head}")])
            .is_empty()
        {
            return Err((422, "No commits between the branches"));
        }
        if self
            .pulls
            .iter()
            .any(|other| !other.is_closed && other.head == *head && other.base == *base)
        {
            return Err((duplicate, "A pull request already exists"));
        }
        self.pulls.push(pull);
        Ok(self.pulls.len() as u64)
    }

    /// `keys` are the names of the title, the body and the base.
    pub(super) fn update_pull(&mut self, number: u64, body: &Value, keys: [&str; 3]) -> &mut Pull {
        let pull = self.pull_mut(number);
        for (key, field) in keys
            .into_iter()
            .zip([&mut pull.title, &mut pull.body, &mut pull.base])
        {
            if let Some(value) = body[key].as_str() {
                value.clone_into(field);
            }
        }
        pull
    }

    pub(super) fn add_comment(
        &mut self,
        number: &str,
        author: String,
        body: &Value,
    ) -> Result<usize, Refusal> {
        let (pull, body) = (self.pull_number(number)?, required(body, "body")?);
        self.comments.push(Comment { pull, author, body });
        Ok(self.comments.len() - 1)
    }

    pub(super) fn comments_on(&self, number: &str) -> Result<Vec<usize>, Refusal> {
        let number = self.pull_number(number)?;
        Ok(Vec::from_iter(
            (0..self.comments.len()).filter(|&index| self.comments[index].pull == number),
        ))
    }
}

/// `address` is where the next page is said to be, and `key` the parameter that counts pages.
pub fn page(
    request: &Request,
    address: &str,
    key: &str,
    items: Vec<Value>,
) -> Result<Answer, Refusal> {
    let number = |name, default| {
        (request.query.get(name)).map_or(default, |n: &String| {
            n.trim_start_matches('v').parse().unwrap()
        })
    };
    let (page, size): (usize, usize) = (number(key, 1), number("per_page", 20).min(100));
    let next_page = (items.len() > page * size).then(|| {
        let mut query = request.query.clone();
        query.insert(
            key.into(),
            format!("{}{}", if key == "cursor" { "v" } else { "" }, page + 1),
        );
        url::Url::parse_with_params(address, query).unwrap().into()
    });
    let body = items
        .into_iter()
        .skip((page - 1) * size)
        .take(size)
        .collect();
    Ok(Answer {
        status: 200,
        body,
        next_page,
    })
}

/// Numbers and ids count from 1.
pub fn position(id: &str, count: usize) -> Result<usize, Refusal> {
    match id.parse() {
        Ok(id) if (1..=count).contains(&id) => Ok(id - 1),
        _ => Err((404, "Not Found")),
    }
}

pub fn text<'a>(body: &'a Value, key: &str) -> &'a str {
    body[key].as_str().unwrap_or_default()
}

pub fn required(body: &Value, key: &str) -> Result<String, Refusal> {
    match text(body, key) {
        "" => Err((422, "A required field is missing")),
        value => Ok(value.to_owned()),
    }
}
