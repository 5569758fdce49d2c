//! GitHub's routes for making trees and commits.

use jiff::Timestamp;
use serde_json::{Value, json};

use super::state::{Answer, Refusal, answer, required, text};
use super::{State, account_id};

impl State {
    pub(super) fn create_tree(&self, body: &Value) -> Result<Answer, Refusal> {
        let git = |arguments: &[&str], input: &str| self.repository.feed(arguments, input);
        let base = required(body, "base_tree")?;
        if git(&["cat-file", "-t", &base], "") != "tree" {
            return Err((422, "base_tree is not a valid tree oid"));
        }
        git(&["read-tree", &base], "");
        for entry in body["tree"].as_array().unwrap() {
            let (mode, blob) = match (entry["content"].as_str(), entry.get("sha")) {
                (Some(content), None) => (
                    text(entry, "mode"),
                    git(&["hash-object", "-w", "--stdin"], content),
                ),
                (None, Some(Value::Null)) => ("0", "0".repeat(40)),
                _ => return Err((422, "Must supply either tree.sha or tree.content")),
            };
            git(
                &["update-index", "--index-info"],
                &format!("{mode} {blob}\t{}\n", text(entry, "path")),
            );
        }
        answer(201, json!({"sha": git(&["write-tree"], "")}))
    }

    /// GitHub signs it if a bot asks, and names no author or committer of its own.
    pub(super) fn create_commit(&self, login: &str, body: &Value) -> Result<Answer, Refusal> {
        if ["author", "committer", "signature"]
            .iter()
            .any(|key| body.get(key).is_some())
        {
            return Err((422, "Such a commit would not be verified"));
        }
        let email = format!("{}+{login}@users.noreply.example.com", account_id(login));
        let now = format!("{} +0000", Timestamp::now().as_second());
        let author = format!("{login} <{email}> {now}");
        let committer = match login.ends_with("[bot]") {
            true => format!("GitHub <noreply@example.com> {now}\ngpgsig signed\n \n by the fake"),
            false => author.clone(),
        };
        let (tree, message) = (required(body, "tree")?, required(body, "message")?);
        let parent = body["parents"][0].as_str().ok_or((422, "No parent"))?;
        let object = format!(
            "tree {tree}\nparent {parent}\nauthor {author}\ncommitter {committer}\n\n{message}"
        );
        let sha = self
            .repository
            .feed(&["hash-object", "-t", "commit", "-w", "--stdin"], &object);
        answer(
            201,
            json!({"sha": sha, "author": {"name": login, "email": email}}),
        )
    }
}
