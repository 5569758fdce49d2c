//! One contract for the `Forge` trait, held against the fake GitHub, the fake GitLab and a real Gitea.

use base64::prelude::{BASE64_STANDARD, Engine};
use http::Method;
use serde_json::{Value, json};
use testdecision::forge::{
    self, Account, Connector, Description, Edit, Forge, Kind, Progress, State, gitea,
};
use testdecision::git::remote::History;
use testdecision::git::scratch::Scratch;

use crate::bot::ways;
use crate::fake_forge::{
    FakeForge, MAINTAINER, OUTSIDER, PERSON, REPOSITORY, REPOSITORY_ID, Repository, account_id,
};
use crate::gitea::Gitea;
use crate::tools::wait_for;

/// What people do and see on a forge.
pub trait Site {
    fn connector(&self) -> Box<dyn Connector>;
    fn repository(&self) -> &Repository;
    fn open(&self, branch: &str) -> u64;
    fn comment(&self, author: &str, number: u64, body: &str) -> u64;
    fn account_id(&self, login: &str) -> u64;
    fn reactions(&self, comment: u64) -> usize;
    fn is_running(&self, commit: &str) -> bool;
    fn has_failed(&self, commit: &str) -> bool;
    fn title_and_reviewers(&self, number: u64) -> (String, Vec<String>);
    fn set_owners_defaults(&self, text: &str);
}

impl Site for FakeForge {
    fn title_and_reviewers(&self, number: u64) -> (String, Vec<String>) {
        let pull = self.state().pull_mut(number).clone();
        (pull.title, pull.reviewers)
    }

    fn set_owners_defaults(&self, text: &str) {
        self.state().owners_defaults = Some(text.into());
    }

    fn connector(&self) -> Box<dyn Connector> {
        self.connector()
    }

    fn repository(&self) -> &Repository {
        &self.repository
    }

    fn open(&self, branch: &str) -> u64 {
        self.open_pull(branch)
    }

    fn comment(&self, author: &str, number: u64, body: &str) -> u64 {
        self.say(author, number, body);
        self.state().comments.len() as u64
    }

    fn account_id(&self, login: &str) -> u64 {
        account_id(login)
    }

    fn reactions(&self, comment: u64) -> usize {
        self.state()
            .reactions
            .iter()
            .filter(|id| **id == comment)
            .count()
    }

    fn is_running(&self, _: &str) -> bool {
        self.checks().contains(&"running".into())
    }

    fn has_failed(&self, _: &str) -> bool {
        self.checks()
            .iter()
            .any(|state| !["success", "neutral"].contains(&state.as_str()))
    }
}

impl Site for Gitea {
    fn title_and_reviewers(&self, number: u64) -> (String, Vec<String>) {
        let pull = self.get(&format!("pulls/{number}"));
        let text = |value: &Value| value.as_str().unwrap().to_owned();
        let reviewers = pull["requested_reviewers"].as_array().unwrap().iter();
        (
            text(&pull["title"]),
            reviewers.map(|user| text(&user["login"])).collect(),
        )
    }

    fn set_owners_defaults(&self, text: &str) {
        let create = |path, body| self.call(MAINTAINER, Method::POST, path, body);
        create(
            "/orgs/acme/repos",
            json!({"name": "testdecision-config", "auto_init": true}),
        );
        create(
            "/repos/acme/testdecision-config/contents/.testdecision.yml",
            json!({"content": BASE64_STANDARD.encode(text)}),
        );
        create(
            "/repos/acme/shop/labels",
            json!({"name": "tests", "color": "#00aa00"}),
        );
    }

    fn connector(&self) -> Box<dyn Connector> {
        Box::new(gitea::Access::new(
            self.url.parse().unwrap(),
            self.bot_token().into(),
        ))
    }

    fn repository(&self) -> &Repository {
        &self.repository
    }

    fn open(&self, branch: &str) -> u64 {
        self.open_pull(branch, "A change")
    }

    fn comment(&self, author: &str, number: u64, body: &str) -> u64 {
        self.say(author, number, body)
    }

    fn account_id(&self, login: &str) -> u64 {
        self.call(login, Method::GET, "/user", Value::Null)["id"]
            .as_u64()
            .unwrap()
    }

    fn reactions(&self, comment: u64) -> usize {
        self.get(&format!("issues/comments/{comment}/reactions"))
            .as_array()
            .map_or(0, Vec::len)
    }

    fn is_running(&self, commit: &str) -> bool {
        self.get(&format!("commits/{commit}/status"))["state"] == "pending"
    }

    fn has_failed(&self, commit: &str) -> bool {
        self.get(&format!("commits/{commit}/status"))["state"] != "success"
    }
}

fn keeps_the_contract(kind: Kind, site: &dyn Site) {
    let head = site.repository().commit("feature", &[("a.py", "")]);
    let number = site.open("feature");
    let repository = forge::Repository {
        forge: kind,
        id: REPOSITORY_ID,
        name: REPOSITORY.into(),
        installation: Some(9),
    };
    let forge = site.connector().connect(&repository).unwrap();
    comments(&*forge, site, number);
    permissions(&*forge, site);
    progress(&*forge, site, &head);
    pull_requests(&*forge, site, number, &head);
    ways::lose_nothing_and_repeat_nothing(site, &*forge, &repository);
}

fn comments(forge: &dyn Forge, site: &dyn Site, number: u64) {
    let theirs = Vec::from_iter((0..105).map(|_| site.comment(PERSON, number, "theirs")));
    for body in ["first", "second"] {
        forge.add_comment(number, body).unwrap();
    }
    let longest = "é".repeat(forge.dialect().max_text_bytes / 2);
    forge
        .edit_comment(number, forge.own_comments(number).unwrap()[1].id, &longest)
        .unwrap();
    let bodies = forge
        .own_comments(number)
        .unwrap()
        .into_iter()
        .map(|comment| comment.body);
    assert!(Vec::from_iter(bodies) == ["first", &longest]);

    for _ in 0..2 {
        forge.react(number, theirs[0]).unwrap();
    }
    assert_eq!([theirs[0], theirs[1]].map(|id| site.reactions(id)), [1, 0]);
}

fn permissions(forge: &dyn Forge, site: &dyn Site) {
    let may_write = |login: &str| {
        let id = site.account_id(login);
        forge
            .may_write(&Account {
                id,
                login: login.into(),
            })
            .unwrap()
    };
    assert_eq!(
        [MAINTAINER, PERSON, OUTSIDER].map(may_write),
        [true, true, false]
    );
}

fn progress(forge: &dyn Forge, site: &dyn Site, head: &str) {
    for end in [Progress::Finished, Progress::Abandoned] {
        for _ in 0..2 {
            forge
                .show_progress(head, Progress::Running, "Working")
                .unwrap();
        }
        assert!(site.is_running(head));
        forge.show_progress(head, end, "20% → 80%").unwrap();
        assert!(!site.is_running(head) && !site.has_failed(head));
    }
}

fn pull_requests(forge: &dyn Forge, site: &dyn Site, number: u64, head: &str) {
    let parent = forge.pull_request(number).unwrap();
    assert_eq!(
        (
            &*parent.head_branch,
            &*parent.head_commit,
            &*parent.base_branch
        ),
        ("feature", head, "main")
    );
    assert!(
        parent.state == State::Open && !parent.is_ours && !parent.is_from_fork && !parent.is_draft
    );
    assert!(parent.url.starts_with(parent.repository_url()));

    let (remote, scratch) = (forge.remote(&parent).unwrap(), Scratch::new(head).unwrap());
    let fetched = remote.fetch_ref(
        scratch.path(),
        &forge.dialect().head_ref(number),
        History::Whole,
    );
    assert_eq!(fetched.unwrap(), head);
    remote
        .push(scratch.path(), head, "bot/tests", None)
        .unwrap();
    let tip = site.repository().commit("bot/tests", &[("test_a.py", "")]);
    assert!(
        remote
            .push(scratch.path(), head, "bot/tests", Some(head))
            .is_err()
    );
    assert_eq!(remote.tip(scratch.path(), "bot/tests").unwrap(), Some(tip));

    let text = |body: &str| Description {
        title: "Tests".into(),
        body: body.into(),
    };
    let open = || {
        wait_for("the branch", || {
            forge
                .open_pull_request("bot/tests", "feature", &text("one"))
                .ok()
        })
    };
    let first = open().number;
    forge
        .edit_pull_request(first, Edit::Close { body: "closed" })
        .unwrap();
    let second = open().number;
    forge
        .edit_pull_request(second, Edit::Describe(&text("two")))
        .unwrap();
    forge
        .edit_pull_request(second, Edit::Retarget { base: "main" })
        .unwrap();
    let found = forge.pull_requests_from("bot/tests", number).unwrap();
    assert_eq!(
        Vec::from_iter(found.iter().map(|pr| (
            pr.number,
            pr.state,
            &*pr.body,
            &*pr.base_branch,
            pr.is_ours
        ))),
        [
            (second, State::Open, "two", "main", true),
            (first, State::Closed, "closed", "feature", true)
        ]
    );
    assert_eq!(
        forge.pull_requests_from("bot/tests", first).unwrap().len(),
        1
    );
    assert_eq!(forge.pull_requests_from("bot", 0).unwrap(), []);
}

#[test]
fn github() {
    keeps_the_contract(Kind::GitHub, &FakeForge::start(Kind::GitHub));
}

#[test]
fn gitlab() {
    keeps_the_contract(Kind::GitLab, &FakeForge::start(Kind::GitLab));
}

#[test]
fn gitea() {
    keeps_the_contract(Kind::Gitea, &Gitea::start());
}
