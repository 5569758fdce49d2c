//! GitHub's routes and payloads, with the rules by which it refuses a request.

use jiff::{SignedDuration, Timestamp};
use jsonwebtoken::{Algorithm, Validation};
use serde_json::{Value, json};

use super::key::APP_KEY;
use super::state::{Answer, Check, Refusal, answer, page, position, required, text};
use super::{
    APP_ID, BOT, MANIFEST_CODE, Pull, REPOSITORY, REPOSITORY_ID, Request, State, WRITERS,
    account_id,
};

/// As on Enterprise Server, which catches a client that drops the URL's path.
pub const API_ROOT: &str = "/api/v3";
const INSTALLATION: u64 = 9;
/// Whom a token for the repository of defaults stands for.
const DEFAULTS_READER: &str = "defaults-reader";
const MAX_TEXT_CHARS: usize = 65_536;

impl State {
    pub(super) fn route_github(&mut self, request: &Request) -> Result<Answer, Refusal> {
        if request.header("user-agent").is_empty() {
            return Err((403, "A User-Agent header is required"));
        }
        let (segments, body) = (request.api_segments(), request.json().unwrap_or_default());
        if let ["app-manifests", MANIFEST_CODE, "conversions"] = &segments[..] {
            let page = format!("{}/apps/test-app", self.url);
            return answer(
                201,
                json!({"id": APP_ID, "html_url": page, "pem": APP_KEY.private_pem, "webhook_secret": "made-by-github"}),
            );
        }
        let bearer = request.header("authorization").strip_prefix("Bearer ");
        let bearer = bearer.ok_or((401, "Requires authentication"))?;
        if let ["app", rest @ ..] = &segments[..] {
            verify_jwt(bearer)?;
            return self.route_app(request, rest, &body);
        }
        let login = self
            .tokens
            .get(bearer)
            .ok_or((401, "Bad credentials"))?
            .clone();
        match &segments[..] {
            [
                "repos",
                "acme",
                "testdecision-config",
                "contents",
                ".testdecision.yml",
            ] => {
                // An App's and a workflow's token are for one repository.
                match login.ends_with("[bot]") {
                    true => answer(404, json!({"message": "Not Found"})),
                    false => self.defaults_file(),
                }
            }
            _ if login == DEFAULTS_READER => Err((404, "Not Found")),
            ["user"] if login.ends_with("[bot]") => {
                Err((403, "Resource not accessible by integration"))
            }
            ["user"] => answer(200, json!({"login": login})),
            _ if text(&body, "body").chars().count() > MAX_TEXT_CHARS => {
                Err((422, "Body is too long"))
            }
            ["repos", owner, name, rest @ ..] if format!("{owner}/{name}") == REPOSITORY => {
                self.route_repository(request, rest, login, &body)
            }
            _ => Err((404, "Not Found")),
        }
    }

    fn route_app(
        &mut self,
        request: &Request,
        path: &[&str],
        body: &Value,
    ) -> Result<Answer, Refusal> {
        let attempt = |index: usize| {
            let attempt = &self.attempts[index];
            let delivered_at = Timestamp::now().to_string();
            json!({"id": index + 1, "guid": attempt.guid, "status_code": attempt.status, "event": "pull_request", "delivered_at": delivered_at})
        };
        match (request.method.as_str(), path) {
            ("GET", []) => answer(200, json!({"id": APP_ID, "slug": BOT.replace("[bot]", "")})),
            ("POST", ["installations", id, "access_tokens"]) => self.grant(id, body),
            ("GET", ["hook", "deliveries"]) => {
                let items = (0..self.attempts.len()).rev().map(attempt).collect();
                page(
                    request,
                    &format!("{}{}", self.url, request.path),
                    "cursor",
                    items,
                )
            }
            ("GET", ["hook", "deliveries", id]) => {
                let index = position(id, self.attempts.len())?;
                let mut stored = attempt(index);
                stored["request"] = json!({"payload": self.attempts[index].payload});
                answer(200, stored)
            }
            _ => Err((404, "Not Found")),
        }
    }

    fn route_repository(
        &mut self,
        request: &Request,
        path: &[&str],
        login: String,
        body: &Value,
    ) -> Result<Answer, Refusal> {
        let by_id = format!(
            "{}{API_ROOT}/repositories/{REPOSITORY_ID}/{}",
            self.url,
            path.join("/")
        );
        match (request.method.as_str(), path) {
            ("GET", ["pulls"]) => {
                let state = request.query.get("state").map_or("open", String::as_str);
                // GitHub ignores a `head` filter that lacks the owner.
                let head = request
                    .query
                    .get("head")
                    .and_then(|head| head.strip_prefix("acme:"));
                let items = (1..=self.pulls.len() as u64)
                    .rev()
                    .filter(|number| {
                        head.is_none_or(|head| self.pulls[*number as usize - 1].head == head)
                    })
                    .map(|number| self.pull_json(number))
                    .filter(|pull| state == "all" || pull["state"] == state);
                page(request, &by_id, "page", items.collect())
            }
            ("POST", ["pulls"]) => {
                let pull = Pull {
                    author: login,
                    title: required(body, "title")?,
                    body: text(body, "body").to_owned(),
                    head: required(body, "head")?,
                    base: required(body, "base")?,
                    ..Pull::default()
                };
                let number = self.create_pull(pull, 422)?;
                answer(201, self.pull_json(number))
            }
            ("GET", ["pulls", number]) => answer(200, self.pull_json(self.pull_number(number)?)),
            ("PATCH", ["pulls", number]) => {
                let number = self.pull_number(number)?;
                if self.pull_mut(number).is_closed && body["base"].is_string() {
                    return Err((
                        422,
                        "Cannot change the base branch of a closed pull request",
                    ));
                }
                let pull = self.update_pull(number, body, ["title", "body", "base"]);
                pull.is_closed = body["state"]
                    .as_str()
                    .map_or(pull.is_closed, |state| state == "closed");
                answer(200, self.pull_json(number))
            }
            ("POST", ["git", "trees"]) => self.create_tree(body),
            ("POST", ["git", "commits"]) => self.create_commit(&login, body),
            ("POST", ["issues", number, "labels"]) => {
                let pull = self.pull_mut(self.pull_number(number)?);
                pull.labels.extend(names(&body["labels"]));
                answer(200, json!([]))
            }
            ("POST", ["pulls", number, "requested_reviewers"]) => {
                let (number, wanted) = (self.pull_number(number)?, names(&body["reviewers"]));
                let pull = self.pull_mut(number);
                if wanted
                    .iter()
                    .any(|name| *name == pull.author || !WRITERS.contains(&&**name))
                {
                    return Err((422, "Reviews may only be requested from collaborators"));
                }
                pull.reviewers.extend(wanted);
                answer(201, json!({"number": number}))
            }
            ("GET", ["issues", number, "comments"]) => {
                let items = self
                    .comments_on(number)?
                    .into_iter()
                    .map(|index| self.comment_json(index));
                page(request, &by_id, "page", items.collect())
            }
            ("POST", ["issues", number, "comments"]) => {
                let index = self.add_comment(number, login, body)?;
                answer(201, self.comment_json(index))
            }
            // As on GitHub, write access is enough to edit anyone's comment.
            ("PATCH", ["issues", "comments", id]) => {
                let index = position(id, self.comments.len())?;
                self.comments[index].body = required(body, "body")?;
                answer(200, self.comment_json(index))
            }
            ("POST", ["issues", "comments", id, "reactions"]) => {
                let id = position(id, self.comments.len())? as u64 + 1;
                let is_new = !self.reactions.contains(&id);
                self.reactions.extend(is_new.then_some(id));
                answer(
                    if is_new { 201 } else { 200 },
                    json!({"content": body["content"]}),
                )
            }
            ("GET", ["collaborators", name, "permission"]) => {
                let may_write = WRITERS.contains(name) || name.ends_with("%5Bbot%5D");
                answer(
                    200,
                    json!({"permission": if may_write { "write" } else { "read" }}),
                )
            }
            ("GET", ["commits", commit, "check-runs"]) => {
                let is_running = |index: &usize| {
                    self.checks[*index].commit == *commit && self.checks[*index].state == "running"
                };
                let found = (0..self.checks.len())
                    .filter(is_running)
                    .map(|index| json!({"id": index + 1}));
                answer(200, json!({"check_runs": Vec::from_iter(found)}))
            }
            ("POST", ["check-runs"]) => {
                let (commit, state) = (required(body, "head_sha")?, check_state(body)?);
                self.checks.push(Check {
                    commit,
                    state,
                    pipeline: None,
                });
                answer(201, json!({"id": self.checks.len()}))
            }
            ("PATCH", ["check-runs", id]) => {
                let index = position(id, self.checks.len())?;
                self.checks[index].state = check_state(body)?;
                answer(200, json!({"id": index + 1}))
            }
            _ => Err((404, "Not Found")),
        }
    }

    /// Stricter than GitHub: a token must be narrowed to just what the bot needs.
    fn grant(&mut self, installation: &str, body: &Value) -> Result<Answer, Refusal> {
        if installation != INSTALLATION.to_string() {
            return Err((404, "Not Found"));
        }
        if *body
            == json!({"repositories": ["testdecision-config"], "permissions": {"contents": "read"}})
        {
            return match self.owners_defaults {
                Some(_) => answer(201, json!({"token": self.issue_token(DEFAULTS_READER)})),
                None => answer(
                    422,
                    json!({"message": "There is at least one repository that does not exist"}),
                ),
            };
        }
        let mut permissions = body["permissions"].as_object().cloned().unwrap_or_default();
        permissions.remove("checks");
        if body["repository_ids"] != json!([REPOSITORY_ID])
            || json!(permissions) != json!({"contents": "write", "pull_requests": "write"})
        {
            return Err((422, "The token is not narrowed"));
        }
        let expires_at = (Timestamp::now() + SignedDuration::from_hours(1)).to_string();
        answer(
            201,
            json!({"token": self.issue_token(BOT), "expires_at": expires_at}),
        )
    }

    fn repository_json(&self, id: u64) -> Value {
        json!({"id": id, "full_name": REPOSITORY, "clone_url": format!("{}/{REPOSITORY}.git", self.url)})
    }

    fn pull_json(&self, number: u64) -> Value {
        let pull = &self.pulls[number as usize - 1];
        let mut source = self.repository_json(REPOSITORY_ID + u64::from(pull.is_from_fork));
        source["pushed_at"] = pull.pushed_at.to_string().into();
        json!({
            "number": number,
            "html_url": format!("{}/{REPOSITORY}/pull/{number}", self.url),
            "state": if pull.is_closed { "closed" } else { "open" },
            "merged_at": pull.is_merged.then(|| pull.closed_at.unwrap_or_default().to_string()),
            "closed_at": pull.closed_at.map(|time| time.to_string()),
            "draft": pull.is_draft,
            "title": pull.title,
            "body": Some(&pull.body).filter(|body| !body.is_empty()),
            "labels": Vec::from_iter(pull.labels.iter().map(|name| json!({"name": name}))),
            "user": {"login": pull.author},
            "head": {"ref": pull.head, "sha": self.head_commit(number), "repo": source},
            "base": {"ref": pull.base, "sha": self.repository.tip(&pull.base).unwrap_or_default(), "repo": self.repository_json(REPOSITORY_ID)},
        })
    }

    fn comment_json(&self, index: usize) -> Value {
        let comment = &self.comments[index];
        let user = json!({"id": account_id(&comment.author), "login": comment.author});
        json!({"id": index + 1, "user": user, "body": comment.body, "created_at": Timestamp::now().to_string()})
    }

    fn payload(&self, action: &str) -> Value {
        json!({"action": action, "repository": self.repository_json(REPOSITORY_ID), "installation": {"id": INSTALLATION}})
    }

    pub(super) fn github_event(&self, action: &str, number: u64) -> Value {
        let mut payload = self.payload(action);
        payload["number"] = number.into();
        payload["pull_request"] = self.pull_json(number);
        payload
    }

    pub(super) fn github_comment_event(&self, index: usize) -> Value {
        let mut payload = self.payload("created");
        payload["issue"] = json!({"number": self.comments[index].pull, "pull_request": {}});
        payload["comment"] = self.comment_json(index);
        payload
    }
}

fn names(list: &Value) -> Vec<String> {
    serde_json::from_value(list.clone()).unwrap()
}

fn check_state(body: &Value) -> Result<String, Refusal> {
    match text(body, "status") {
        "completed" => required(body, "conclusion"),
        _ => Ok("running".into()),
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
