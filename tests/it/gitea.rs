//! A real Gitea of the test's own, with the repository `acme/shop` and an account for each role.

use std::net::TcpListener;
use std::process::{Child, Command, Stdio};

use http::Method;
use reqwest::blocking::Client;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::fake_forge::{MAINTAINER, OUTSIDER, PERSON, REPOSITORY, Repository};
use crate::tools::{tool, wait_until};

pub const BOT: &str = "testdecision";
const PASSWORD: &str = "only-for-tests";

pub struct Gitea {
    server: Child,
    client: Client,
    pub url: String,
    pub repository: Repository,
    pub folder: TempDir,
}

impl Gitea {
    pub fn start() -> Self {
        let folder = TempDir::new().unwrap();
        let port = TcpListener::bind("127.0.0.1:0")
            .unwrap()
            .local_addr()
            .unwrap()
            .port();
        let (url, root) = (format!("http://127.0.0.1:{port}"), folder.path().display());
        let settings = format!(
            "I_AM_BEING_UNSAFE_RUNNING_AS_ROOT = true\nWORK_PATH = {root}/gitea\n\
             [server]\nHTTP_ADDR = 127.0.0.1\nHTTP_PORT = {port}\nROOT_URL = {url}/\nDISABLE_SSH = true\nOFFLINE_MODE = true\n\
             [database]\nDB_TYPE = sqlite3\nSQLITE_JOURNAL_MODE = WAL\nSQLITE_TIMEOUT = 20000\n\
             [repository]\nROOT = {root}\n\
             [security]\nINSTALL_LOCK = true\nPASSWORD_HASH_ALGO = pbkdf2_v1\n\
             [webhook]\nALLOWED_HOST_LIST = loopback\nDELIVER_TIMEOUT = 30\n\
             [cron.update_checker]\nENABLED = false\n[actions]\nENABLED = false\n[log]\nLEVEL = Error\n"
        );
        std::fs::create_dir(folder.path().join("gitea")).unwrap();
        std::fs::write(folder.path().join("app.ini"), settings).unwrap();
        let gitea = |arguments: &str| {
            let mut command = Command::new(tool("gitea"));
            command
                .arg("--config")
                .arg(folder.path().join("app.ini"))
                .args(arguments.split(' '));
            command.env("HOME", folder.path()).stdout(Stdio::null());
            command
        };
        let admin = format!(
            "admin user create --admin --username {MAINTAINER} --password {PASSWORD} --email {MAINTAINER}@example.com --must-change-password=false"
        );
        for arguments in ["migrate", &admin] {
            assert!(gitea(arguments).status().unwrap().success());
        }
        let origin = format!("http://{PERSON}:{PASSWORD}@127.0.0.1:{port}/{REPOSITORY}.git");
        let gitea = Self {
            server: gitea("web").spawn().unwrap(),
            client: Client::builder().no_proxy().build().unwrap(),
            repository: Repository::at(folder.path()),
            url,
            folder,
        };
        wait_until("Gitea", || gitea.client.get(&gitea.url).send().is_ok());
        gitea.populate();
        gitea.repository.start_from(&origin);
        gitea
    }

    fn populate(&self) {
        self.call(
            MAINTAINER,
            Method::POST,
            "/orgs",
            json!({"username": "acme"}),
        );
        self.call(
            MAINTAINER,
            Method::POST,
            "/orgs/acme/repos",
            json!({"name": "shop", "default_branch": "main"}),
        );
        for (name, permission) in [(BOT, "admin"), (PERSON, "write"), (OUTSIDER, "read")] {
            let user = json!({"username": name, "email": format!("{name}@example.com"), "password": PASSWORD, "must_change_password": false});
            self.call(MAINTAINER, Method::POST, "/admin/users", user);
            self.post(
                MAINTAINER,
                Method::PUT,
                &format!("collaborators/{name}"),
                json!({"permission": permission}),
            );
        }
    }

    pub fn try_call(
        &self,
        user: &str,
        method: Method,
        path: &str,
        body: Value,
    ) -> Result<Value, String> {
        let request = self
            .client
            .request(method, format!("{}/api/v1{path}", self.url));
        let response = request
            .basic_auth(user, Some(PASSWORD))
            .json(&body)
            .send()
            .unwrap();
        let (status, text) = (response.status(), response.text().unwrap());
        match status.is_success() {
            true => Ok(serde_json::from_str(&text).unwrap_or_default()),
            false => Err(format!("{path}: {status} {text}")),
        }
    }

    pub fn call(&self, user: &str, method: Method, path: &str, body: Value) -> Value {
        self.try_call(user, method, path, body).unwrap()
    }

    /// A write to a route of the repository.
    pub fn post(&self, user: &str, method: Method, path: &str, body: Value) -> Value {
        self.call(user, method, &format!("/repos/{REPOSITORY}/{path}"), body)
    }

    pub fn get(&self, path: &str) -> Value {
        self.post(MAINTAINER, Method::GET, path, Value::Null)
    }

    /// With the scopes that the manual asks for.
    pub fn bot_token(&self) -> String {
        let scopes = ["write:repository", "write:issue", "read:user"];
        let token = self.call(
            BOT,
            Method::POST,
            &format!("/users/{BOT}/tokens"),
            json!({"name": "bot", "scopes": scopes}),
        );
        token["sha1"].as_str().unwrap().to_owned()
    }

    pub fn add_webhook(&self, url: &str, secret: &str) {
        let config = json!({"url": url, "secret": secret, "content_type": "json"});
        let hook = json!({"type": "gitea", "active": true, "events": ["pull_request", "issue_comment"], "config": config});
        self.post(MAINTAINER, Method::POST, "hooks", hook);
    }

    pub fn open_pull(&self, branch: &str, title: &str) -> u64 {
        let fields = json!({"head": branch, "base": "main", "title": title});
        // Gitea learns of a pushed branch a moment later.
        let open = || {
            self.try_call(
                PERSON,
                Method::POST,
                &format!("/repos/{REPOSITORY}/pulls"),
                fields.clone(),
            )
            .ok()
        };
        crate::tools::wait_for("the pull request", open)["number"]
            .as_u64()
            .unwrap()
    }

    pub fn say(&self, author: &str, number: u64, body: &str) -> u64 {
        let comment = self.post(
            author,
            Method::POST,
            &format!("issues/{number}/comments"),
            json!({"body": body}),
        );
        comment["id"].as_u64().unwrap()
    }

    /// Waits until Gitea has checked that it can.
    pub fn merge(&self, number: u64, style: &str) {
        let path = format!("/repos/{REPOSITORY}/pulls/{number}/merge");
        let fields = json!({"Do": style, "delete_branch_after_merge": true});
        wait_until("the merge", || {
            self.try_call(MAINTAINER, Method::POST, &path, fields.clone())
                .is_ok()
        });
    }

    pub fn comments_by(&self, login: &str, number: u64) -> Vec<String> {
        let comments = self.get(&format!("issues/{number}/comments"));
        let theirs = comments
            .as_array()
            .unwrap()
            .iter()
            .filter(|comment| comment["user"]["login"] == login);
        theirs
            .map(|comment| comment["body"].as_str().unwrap().to_owned())
            .collect()
    }
}

impl Drop for Gitea {
    fn drop(&mut self) {
        self.server.kill().ok();
        self.server.wait().ok();
    }
}
