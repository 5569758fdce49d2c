//! GitLab's routes and payloads, with the rules by which it refuses a request.

use jiff::Timestamp;
use serde_json::{Value, json};

use super::state::{Answer, Check, Refusal, answer, page, position, required, text};
use super::{
    BOT, JOB_TOKEN_LOGIN, Pull, REPOSITORY, REPOSITORY_ID, Request, State, WRITERS, account_id,
};

pub const API_ROOT: &str = "/api/v4";

impl State {
    pub(super) fn route_gitlab(&mut self, request: &Request) -> Result<Answer, Refusal> {
        if self
            .tokens
            .get(request.header("job-token"))
            .is_some_and(|login| login == JOB_TOKEN_LOGIN)
        {
            return match (&*request.method, &request.api_segments()[..]) {
                ("GET", ["projects", _, "merge_requests", number]) => {
                    answer(200, self.merge_request_json(self.pull_number(number)?))
                }
                _ => Err((401, "401 Unauthorized")),
            };
        }
        let login = self
            .tokens
            .get(request.header("private-token"))
            .filter(|login| *login != JOB_TOKEN_LOGIN);
        let login = login.ok_or((401, "401 Unauthorized"))?.clone();
        let body = request.json().unwrap_or_default();
        // Stricter than GitLab, which lets some fenced blocks pass.
        let is_command = |key| {
            text(&body, key)
                .replace('\r', "")
                .lines()
                .any(|line| line.starts_with('/'))
        };
        if is_command("body") || is_command("description") {
            return Err((400, "The text holds a quick action"));
        }
        match &request.api_segments()[..] {
            ["user"] => {
                let mut account = user(&login);
                (account["name"], account["bot"]) = (json!(login), json!(login == BOT));
                account["commit_email"] =
                    format!("{}@users.noreply.example.com", account_id(&login)).into();
                answer(200, account)
            }
            ["users"] => {
                let found = WRITERS
                    .iter()
                    .filter(|name| request.query["username"] == **name);
                answer(200, found.map(|name| user(name)).collect())
            }
            [
                "projects",
                "acme%2Ftestdecision-config",
                "repository",
                "files",
                ".testdecision.yml",
            ] if request.query.contains_key("ref") => self.defaults_file(),
            ["projects", id, rest @ ..]
                if [&REPOSITORY_ID.to_string(), "acme%2Fshop"].contains(id) =>
            {
                self.route_project(request, rest, login, &body)
            }
            _ => Err((404, "404 Not Found")),
        }
    }

    fn route_project(
        &mut self,
        request: &Request,
        path: &[&str],
        login: String,
        body: &Value,
    ) -> Result<Answer, Refusal> {
        let address = format!("{}{}", self.url, request.path);
        let takes = |keys: &[&str]| {
            let given = body
                .as_object()
                .into_iter()
                .flat_map(|fields| fields.keys())
                .chain(request.query.keys());
            let mut unknown = given.filter(|key| {
                !keys.contains(&key.as_str()) && !["page", "per_page"].contains(&key.as_str())
            });
            unknown
                .next()
                .map_or(Ok(()), |_| Err((400, "A parameter is unknown")))
        };
        match (request.method.as_str(), path) {
            ("GET", []) => answer(
                200,
                json!({"id": REPOSITORY_ID, "path_with_namespace": REPOSITORY, "http_url_to_repo": format!("{}/{REPOSITORY}.git", self.url)}),
            ),
            ("GET", ["members", "all", id]) => match WRITERS
                .iter()
                .any(|name| account_id(name).to_string() == *id)
            {
                true => answer(200, json!({"access_level": 30})),
                false => answer(200, json!({"access_level": 20})),
            },
            ("GET", ["merge_requests"]) => {
                takes(&["state", "source_branch"])?;
                let fits = |found: &Value, key: &str| {
                    request
                        .query
                        .get(key)
                        .is_none_or(|wanted| wanted == "all" || found[key] == **wanted)
                };
                let all = (1..=self.pulls.len() as u64)
                    .rev()
                    .map(|number| self.merge_request_json(number));
                let items =
                    all.filter(|found| fits(found, "state") && fits(found, "source_branch"));
                page(request, &address, "page", items.collect())
            }
            ("POST", ["merge_requests"]) => {
                takes(&[
                    "source_branch",
                    "target_branch",
                    "title",
                    "description",
                    "remove_source_branch",
                ])?;
                let pull = Pull {
                    author: login,
                    title: required(body, "title")?,
                    body: text(body, "description").to_owned(),
                    head: required(body, "source_branch")?,
                    base: required(body, "target_branch")?,
                    ..Pull::default()
                };
                let number = self.create_pull(pull, 409)?;
                answer(201, self.merge_request_json(number))
            }
            ("GET", ["merge_requests", number]) => {
                answer(200, self.merge_request_json(self.pull_number(number)?))
            }
            ("PUT", ["merge_requests", number]) => {
                takes(&[
                    "title",
                    "description",
                    "target_branch",
                    "state_event",
                    "add_labels",
                    "reviewer_ids",
                ])?;
                let number = self.pull_number(number)?;
                let pull =
                    self.update_pull(number, body, ["title", "description", "target_branch"]);
                pull.labels.extend(
                    text(body, "add_labels")
                        .split_terminator(',')
                        .map(str::to_owned),
                );
                let ids = body["reviewer_ids"].as_array().cloned().unwrap_or_default();
                let reviewers = WRITERS
                    .iter()
                    .filter(|name| ids.contains(&json!(account_id(name))));
                pull.reviewers
                    .extend(reviewers.map(|name| name.to_string()));
                pull.is_closed |= body["state_event"] == "close";
                answer(200, self.merge_request_json(number))
            }
            ("GET", ["merge_requests", number, "notes"]) => {
                takes(&["sort"])?;
                let mut items = Vec::from_iter(
                    self.comments_on(number)?
                        .into_iter()
                        .map(|index| self.note_json(index)),
                );
                if request.query.get("sort").is_none_or(|order| order != "asc") {
                    items.reverse();
                }
                page(request, &address, "page", items)
            }
            ("POST", ["merge_requests", number, "notes"]) => {
                takes(&["body"])?;
                let index = self.add_comment(number, login, body)?;
                answer(201, self.note_json(index))
            }
            ("PUT", ["merge_requests", number, "notes", id]) => {
                let index = self.note_position(number, id)?;
                if self.comments[index].author != login {
                    return Err((403, "403 Forbidden"));
                }
                self.comments[index].body = required(body, "body")?;
                answer(200, self.note_json(index))
            }
            ("POST", ["merge_requests", number, "notes", id, "award_emoji"]) => {
                let (id, name) = (
                    self.note_position(number, id)? as u64 + 1,
                    required(body, "name")?,
                );
                if self.reactions.contains(&id) {
                    return answer(
                        404,
                        json!({"message": "404 Award Emoji Name has already been taken"}),
                    );
                }
                self.reactions.push(id);
                answer(201, json!({"name": name}))
            }
            ("GET", ["pipelines"]) => {
                takes(&["sha"])?;
                let pipelines = self.pipelines.iter();
                answer(
                    200,
                    pipelines
                        .map(|(id, status)| json!({"id": id, "status": status}))
                        .collect(),
                )
            }
            ("GET", ["repository", "commits", commit, "statuses"]) => {
                takes(&["name", "all"])?;
                let own = self.checks.iter().filter(|check| check.commit == *commit);
                answer(
                    200,
                    own.map(|check| json!({"status": check.state, "pipeline_id": check.pipeline}))
                        .collect(),
                )
            }
            ("POST", ["statuses", commit]) => {
                takes(&["state", "name", "description", "pipeline_id"])?;
                // Without an id, GitLab takes the newest pipeline, or makes one.
                let newest = self.pipelines.first().map_or(0, |(id, _)| *id);
                let pipeline = body["pipeline_id"].as_u64().or(Some(newest));
                let state = required(body, "state")?;
                match self.checks.iter_mut().find(|check| {
                    check.commit == *commit
                        && check.pipeline == pipeline
                        && check.state == "running"
                }) {
                    Some(_) if state == "running" => {
                        return answer(
                            400,
                            json!({"message": "Cannot transition status via :run from :running"}),
                        );
                    }
                    Some(check) => check.state = state,
                    None => self.checks.push(Check {
                        commit: commit.to_string(),
                        state,
                        pipeline,
                    }),
                }
                answer(201, json!({}))
            }
            _ => Err((404, "404 Not Found")),
        }
    }

    fn note_position(&self, number: &str, id: &str) -> Result<usize, Refusal> {
        let index = position(id, self.comments.len())?;
        self.comments_on(number)?
            .contains(&index)
            .then_some(index)
            .ok_or((404, "404 Not Found"))
    }

    fn merge_request_json(&self, number: u64) -> Value {
        let pull = &self.pulls[number as usize - 1];
        json!({
            "iid": number,
            "web_url": format!("{}/{REPOSITORY}/-/merge_requests/{number}", self.url),
            "state": if pull.is_merged { "merged" } else if pull.is_closed { "closed" } else { "opened" },
            "draft": pull.is_draft,
            "title": pull.title,
            "closed_at": pull.closed_at.map(|time| time.to_string()),
            "description": Some(&pull.body).filter(|body| !body.is_empty()),
            "labels": pull.labels,
            "author": user(&pull.author),
            "source_project_id": REPOSITORY_ID + u64::from(pull.is_from_fork),
            "target_project_id": REPOSITORY_ID,
            "source_branch": pull.head,
            "target_branch": pull.base,
            "sha": self.head_commit(number),
        })
    }

    fn note_json(&self, index: usize) -> Value {
        let note = &self.comments[index];
        json!({"id": index + 1, "author": user(&note.author), "body": note.body, "system": false})
    }

    fn hook_attributes(&self, number: u64) -> Value {
        let mut attributes = self.merge_request_json(number);
        attributes["last_commit"] = json!({"id": attributes["sha"].take()});
        attributes
    }

    /// `action` is GitHub's word for it.
    pub(super) fn gitlab_event(&self, action: &str, number: u64) -> Value {
        let mut attributes = self.hook_attributes(number);
        let (action, changes) = match action {
            "opened" => ("open", json!({})),
            "reopened" => ("reopen", json!({})),
            "closed" if attributes["state"] == "merged" => ("merge", json!({})),
            "closed" => ("close", json!({})),
            "ready_for_review" => (
                "update",
                json!({"draft": {"previous": true, "current": false}}),
            ),
            "labeled" => ("update", json!({"labels": {"previous": [], "current": []}})),
            "synchronize" => {
                attributes["oldrev"] = "0".repeat(40).into();
                ("update", json!({}))
            }
            _ => ("update", json!({"title": {}})),
        };
        attributes["action"] = action.into();
        json!({"user": user("author"), "project": project(), "object_attributes": attributes, "changes": changes})
    }

    pub(super) fn gitlab_comment_event(&self, index: usize) -> Value {
        let note = &self.comments[index];
        let created_at = Timestamp::now().strftime("%F %T UTC").to_string();
        json!({
            "user": user(&note.author),
            "project": project(),
            "object_attributes": {"id": index + 1, "note": note.body, "action": "create", "created_at": created_at},
            "merge_request": self.hook_attributes(note.pull),
        })
    }
}

fn user(login: &str) -> Value {
    json!({"id": account_id(login), "username": login})
}

fn project() -> Value {
    json!({"id": REPOSITORY_ID, "path_with_namespace": REPOSITORY})
}
