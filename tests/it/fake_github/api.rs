//! The REST routes, with the rules by which GitHub refuses a request.

use std::time::{Duration, SystemTime};

use jsonwebtoken::{Algorithm, Validation};
use serde_json::{Value, json};

use super::key::APP_KEY;
use super::{
    API_ROOT, APP_ID, BOT, Comment, INSTALLATION, Pull, REPOSITORY, REPOSITORY_ID, Request, State,
};

const MAX_TEXT_CHARS: usize = 65_536;

pub struct Answer {
    pub status: u16,
    pub body: Value,
    pub next_page: Option<String>,
}

/// A status and GitHub's message.
pub type Refusal = (u16, &'static str);

fn answer(status: u16, body: Value) -> Result<Answer, Refusal> {
    Ok(Answer {
        status,
        body,
        next_page: None,
    })
}

impl State {
    pub(super) fn route(&mut self, request: &Request) -> Result<Answer, Refusal> {
        if request.header("user-agent").is_empty() {
            return Err((403, "A User-Agent header is required"));
        }
        let bearer = request.header("authorization").strip_prefix("Bearer ");
        let bearer = bearer.ok_or((401, "Requires authentication"))?;
        let body = request.json().unwrap_or_default();
        let segments = request.api_segments();
        if let ["app", rest @ ..] = &segments[..] {
            verify_jwt(bearer)?;
            return match (request.method.as_str(), rest) {
                ("GET", []) => answer(200, json!({"id": APP_ID, "slug": BOT.replace("[bot]", "")})),
                ("POST", ["installations", id, "access_tokens"]) => self.grant(id, &body),
                _ => Err((404, "Not Found")),
            };
        }

        let login = self.tokens.get(bearer).ok_or((401, "Bad credentials"))?;
        let login = login.clone();
        let rest = match &segments[..] {
            ["user"] if login.ends_with("[bot]") => {
                return Err((403, "Resource not accessible by integration"));
            }
            ["user"] => return answer(200, json!({"login": login})),
            ["repos", owner, name, rest @ ..] if format!("{owner}/{name}") == REPOSITORY => rest,
            _ => return Err((404, "Not Found")),
        };
        if text(&body, "body").chars().count() > MAX_TEXT_CHARS {
            return Err((422, "Body is too long"));
        }
        match (request.method.as_str(), rest) {
            ("GET", ["pulls"]) => self.list_pulls(request),
            ("POST", ["pulls"]) => self.create_pull(login, &body),
            ("GET", ["pulls", number]) => answer(200, self.pull_json(self.pull_number(number)?)),
            ("PATCH", ["pulls", number]) => self.update_pull(self.pull_number(number)?, &body),
            ("GET", ["issues", number, "comments"]) => {
                let number = self.pull_number(number)?;
                let on_pull = (0..self.comments.len()).filter(|&i| self.comments[i].pull == number);
                let items = on_pull.map(|index| self.comment_json(index)).collect();
                self.page(request, &format!("issues/{number}/comments"), items)
            }
            ("POST", ["issues", number, "comments"]) => {
                self.comments.push(Comment {
                    pull: self.pull_number(number)?,
                    author: login,
                    body: required(&body, "body")?,
                });
                answer(201, self.comment_json(self.comments.len() - 1))
            }
            // As on GitHub, write access is enough to edit anyone's comment.
            ("PATCH", ["issues", "comments", id]) => {
                let index = position(id, self.comments.len())?;
                self.comments[index].body = required(&body, "body")?;
                answer(200, self.comment_json(index))
            }
            _ => Err((404, "Not Found")),
        }
    }

    /// Stricter than GitHub: a token must be narrowed to just what the bot needs.
    fn grant(&mut self, installation: &str, body: &Value) -> Result<Answer, Refusal> {
        if installation != INSTALLATION.to_string() {
            return Err((404, "Not Found"));
        }
        if body["repository_ids"] != json!([REPOSITORY_ID])
            || body["permissions"] != json!({"contents": "write", "pull_requests": "write"})
        {
            return Err((422, "The token is not narrowed"));
        }
        let expiry = SystemTime::now() + Duration::from_secs(3600);
        let expires_at = humantime::format_rfc3339_seconds(expiry).to_string();
        answer(
            201,
            json!({"token": self.issue_token(BOT), "expires_at": expires_at}),
        )
    }

    fn list_pulls(&self, request: &Request) -> Result<Answer, Refusal> {
        let state = request.query.get("state").map_or("open", String::as_str);
        // GitHub ignores a `head` filter that lacks the owner.
        let head = request.query.get("head");
        let head = head.and_then(|head| head.strip_prefix("acme:"));
        let items = (1..=self.pulls.len() as u64)
            .rev()
            .map(|number| self.pull_json(number))
            .filter(|pull| state == "all" || pull["state"] == state)
            .filter(|pull| head.is_none_or(|head| pull["head"]["ref"] == head))
            .collect();
        self.page(request, "pulls", items)
    }

    fn create_pull(&mut self, author: String, body: &Value) -> Result<Answer, Refusal> {
        let (head, base) = (required(body, "head")?, required(body, "base")?);
        if self.repository.tip(&head).is_none() || self.repository.tip(&base).is_none() {
            return Err((422, "No such branch"));
        }
        let ahead = self
            .repository
            .git(&["rev-list", &format!("{base}..{head}")]);
        if ahead.is_empty() {
            return Err((422, "No commits between the branches"));
        }
        let is_same = |pull: &Pull| !pull.is_closed && pull.head == head && pull.base == base;
        if self.pulls.iter().any(is_same) {
            return Err((422, "A pull request already exists"));
        }
        self.pulls.push(Pull {
            author,
            title: required(body, "title")?,
            body: text(body, "body").to_owned(),
            head,
            base,
            ..Pull::default()
        });
        answer(201, self.pull_json(self.pulls.len() as u64))
    }

    fn update_pull(&mut self, number: u64, body: &Value) -> Result<Answer, Refusal> {
        let pull = self.pull_mut(number);
        for (key, field) in [("title", &mut pull.title), ("body", &mut pull.body)] {
            if let Some(value) = body[key].as_str() {
                value.clone_into(field);
            }
        }
        if let Some(state) = body["state"].as_str() {
            pull.is_closed = state == "closed";
        }
        answer(200, self.pull_json(number))
    }

    fn page(&self, request: &Request, path: &str, items: Vec<Value>) -> Result<Answer, Refusal> {
        let number = |name, default| {
            (request.query.get(name)).map_or(default, |n: &String| n.parse().unwrap())
        };
        let (page, size): (usize, usize) = (number("page", 1), number("per_page", 30).min(100));
        let next_page = (items.len() > page * size).then(|| {
            let mut query = request.query.clone();
            query.insert("page".into(), (page + 1).to_string());
            let address = format!("{}{API_ROOT}/repositories/{REPOSITORY_ID}/{path}", self.url);
            url::Url::parse_with_params(&address, query).unwrap().into()
        });
        Ok(Answer {
            status: 200,
            body: items
                .into_iter()
                .skip((page - 1) * size)
                .take(size)
                .collect(),
            next_page,
        })
    }

    fn pull_number(&self, text: &str) -> Result<u64, Refusal> {
        Ok(position(text, self.pulls.len())? as u64 + 1)
    }

    pub(super) fn repository_json(&self, id: u64) -> Value {
        let clone_url = format!("{}/{REPOSITORY}.git", self.url);
        json!({"id": id, "full_name": REPOSITORY, "clone_url": clone_url})
    }

    pub(super) fn pull_json(&self, number: u64) -> Value {
        let pull = &self.pulls[number as usize - 1];
        let end = |branch: &str, repository| {
            let sha = self.repository.tip(branch).unwrap();
            json!({"ref": branch, "sha": sha, "repo": self.repository_json(repository)})
        };
        json!({
            "number": number,
            "html_url": format!("{}/{REPOSITORY}/pull/{number}", self.url),
            "state": if pull.is_closed { "closed" } else { "open" },
            "merged_at": pull.is_merged.then_some("2026-01-01T00:00:00Z"),
            "draft": pull.is_draft,
            "title": pull.title,
            "body": Some(&pull.body).filter(|body| !body.is_empty()),
            "user": {"login": pull.author},
            "head": end(&pull.head, REPOSITORY_ID + u64::from(pull.is_from_fork)),
            "base": end(&pull.base, REPOSITORY_ID),
        })
    }

    fn comment_json(&self, index: usize) -> Value {
        let comment = &self.comments[index];
        json!({"id": index + 1, "user": {"login": comment.author}, "body": comment.body})
    }
}

fn verify_jwt(jwt: &str) -> Result<(), Refusal> {
    let claims =
        jsonwebtoken::decode::<Value>(jwt, &APP_KEY.public, &Validation::new(Algorithm::RS256))
            .map_err(|_| (401, "A JSON web token could not be decoded"))?
            .claims;
    let now = jsonwebtoken::get_current_timestamp();
    let is_valid = (claims["iss"] == APP_ID || claims["iss"] == APP_ID.to_string().as_str())
        && claims["iat"].as_u64().is_some_and(|issued| issued <= now)
        && claims["exp"].as_u64().is_some_and(|end| end <= now + 600);
    is_valid.then_some(()).ok_or((401, "Bad claims"))
}

/// Numbers and ids count from 1.
fn position(id: &str, count: usize) -> Result<usize, Refusal> {
    match id.parse() {
        Ok(id) if (1..=count).contains(&id) => Ok(id - 1),
        _ => Err((404, "Not Found")),
    }
}

fn text<'a>(body: &'a Value, key: &str) -> &'a str {
    body[key].as_str().unwrap_or_default()
}

fn required(body: &Value, key: &str) -> Result<String, Refusal> {
    match text(body, key) {
        "" => Err((422, "A required field is missing")),
        value => Ok(value.to_owned()),
    }
}
