//! The three ways to deliver, on any forge, while a person pushes at the same moment.

use testdecision::bot::{self, Bot, Job, Task, retry};
use testdecision::cancel::Cancel;
use testdecision::extend::Options;
use testdecision::forge::{self, Account, Forge, Remark, State};

use super::harness::{TEST_FILE, file_of, only, report_of};
use crate::fake_forge::{MAINTAINER, PERSON};
use crate::forges::Site;
use crate::tools::assert_holds;

const TESTS: [&str; 2] = ["test_a", "test_b"];
const RULES: &str = "sign_off: true\ncommit_message: 'test: add {tests} to {branch}'\n\
    follow_up_title: 'test: {tests} for {number}'\nfollow_up_labels: [tests]\nfollow_up_reviewers: [$author]";

struct Case<'a> {
    site: &'a dyn Site,
    forge: &'a dyn Forge,
    repository: &'a forge::Repository,
    /// Named after the way.
    branch: &'a str,
    number: u64,
}

impl Case<'_> {
    /// As a CI job does it.
    fn carry_out(&self, task: Task) {
        let (cancel, mut job) = (
            Cancel::default(),
            Job::new(self.repository.clone(), self.number, task),
        );
        while !job.is_run() {
            match retry::in_place(&cancel, || bot::run_quick_job(self.forge, &job))
                .unwrap()
                .next
            {
                Some(next) => job = next,
                None => return,
            }
        }
        let mut bot = Bot::new(Box::new(|_, _| Ok(report_of(&TESTS))), Options::new(""));
        bot.shows_progress = false;
        retry::in_place(&cancel, || bot.run(self.forge, &mut job, &cancel)).unwrap();
    }

    fn update(&self) {
        self.carry_out(Task::Update {
            is_only_labels: false,
        });
    }

    /// It can be carried out more than once.
    fn command(&self, words: &str) -> Task {
        let body = format!("/testdecision {words}");
        Task::Answer(Remark {
            id: self.site.comment(MAINTAINER, self.number, &body),
            author: Account {
                id: self.site.account_id(MAINTAINER),
                login: MAINTAINER.into(),
            },
            body,
            written_at: None,
            head: self.site.repository().tip(self.branch),
        })
    }

    fn comments(&self) -> Vec<String> {
        let own = self.forge.own_comments(self.number).unwrap();
        own.into_iter().map(|comment| comment.body).collect()
    }

    fn git(&self, arguments: &[&str]) -> String {
        self.site.repository().git(arguments)
    }

    fn race(&self, branch: &str) -> String {
        self.site
            .repository()
            .race(branch, &[("notes.txt", "a person's")])
    }

    /// `branch` is one commit of ours, which keeps the team's rules, on top of `beneath`.
    #[track_caller]
    fn assert_delivered(&self, branch: &str, beneath: &str) {
        assert_eq!(self.git(&["rev-parse", &format!("{branch}^")]), beneath);
        assert_eq!(
            self.git(&["show", &format!("{branch}:{TEST_FILE}")]),
            file_of(&TESTS).trim()
        );
        let (raw, author) = (
            self.git(&["cat-file", "commit", branch]),
            self.git(&["log", "-1", "--format=%an <%ae>", branch]),
        );
        assert_holds(&raw, &format!("\n\ntest: add 2 tests to {}\n", self.branch));
        assert!(
            author.starts_with(self.forge.login()) && !author.contains(".invalid"),
            "{author}"
        );
        assert!(
            raw.ends_with(&format!("\nSigned-off-by: {author}")),
            "{raw}"
        );
        assert_eq!(
            raw.contains("\ngpgsig "),
            self.repository.forge == forge::Kind::GitHub
        );
    }

    fn follow_up(&self) {
        let (branch, repository) = (
            format!("testdecision/pr-{}", self.number),
            self.site.repository(),
        );
        self.update();
        self.assert_delivered(&branch, &repository.tip(self.branch).unwrap());
        let follow_ups = || self.forge.pull_requests_from(&branch, self.number).unwrap();
        let opened = only(follow_ups());
        assert_eq!(opened.labels, ["tests"]);
        assert_eq!(
            self.site.title_and_reviewers(opened.number),
            (
                format!("test: 2 tests for {}", self.number),
                vec![PERSON.to_owned()]
            )
        );

        repository.commit(self.branch, &[]);
        let theirs = self.race(&branch);
        self.update();
        assert_eq!(repository.tip(&branch), Some(theirs));
        assert_eq!(only(follow_ups()).state, State::Open);
        assert_holds(&only(self.comments()), "+def test_a");
    }

    fn commit(&self) {
        let theirs = self.race(self.branch);
        self.update();
        assert_eq!(
            self.site.repository().tip(self.branch).as_ref(),
            Some(&theirs)
        );
        // For the person's push, and for our own.
        for _ in 0..2 {
            self.update();
            self.assert_delivered(self.branch, &theirs);
        }
        assert_holds(&only(self.comments()), "in this pull request now");

        self.carry_out(self.command("drop test_a"));
        self.update();
        assert_eq!(
            self.git(&["show", &format!("{}:{TEST_FILE}", self.branch)]),
            file_of(&["test_b"]).trim()
        );
        assert_eq!(
            self.git(&["log", "--format=%s", &format!("{theirs}..{}", self.branch)]),
            "test: drop 1 test\ntest: add 2 tests to commit"
        );
    }

    fn comment(&self) {
        self.update();
        assert_holds(&only(self.comments()), "`/testdecision apply`");
        let (early, theirs) = (self.command("apply"), self.race(self.branch));
        self.carry_out(early);
        assert_eq!(
            self.site.repository().tip(self.branch).as_ref(),
            Some(&theirs)
        );
        assert_holds(&self.comments()[1], "nothing was committed");

        self.update();
        let apply = self.command("apply");
        for _ in 0..2 {
            self.carry_out(apply.clone());
            self.update();
            self.assert_delivered(self.branch, &theirs);
        }
        let comments = self.comments();
        assert_holds(&comments[0], "in this pull request now");
        assert_eq!(comments.len(), 2);
    }
}

pub fn lose_nothing_and_repeat_nothing(
    site: &dyn Site,
    forge: &dyn Forge,
    repository: &forge::Repository,
) {
    site.set_owners_defaults(RULES);
    for branch in ["follow-up", "commit", "comment"] {
        site.repository().commit(
            "main",
            &[(".testdecision.yml", &format!("delivery: {branch}"))],
        );
        site.repository()
            .commit(branch, &[("cart.py", "def total(): return 1\n")]);
        let case = Case {
            site,
            forge,
            repository,
            branch,
            number: site.open(branch),
        };
        match branch {
            "follow-up" => case.follow_up(),
            "commit" => case.commit(),
            _ => case.comment(),
        }
    }
}
