//! A job of a GitLab pipeline for a merge request or its branch, as its predefined variables describe it.

use anyhow::{Context, Result, ensure};

use super::variables::{required, variable};
use super::{Assignment, Ending, Mode};
use crate::bot::{Background, Job, Task, retry};
use crate::error::Problem;
use crate::forge::extras::About;
use crate::forge::gitlab::{self, Access, DIALECT, Project};
use crate::forge::{ApiUrl, Kind, PullRequest, Repository, State};
use crate::git::remote::{Remote, TransferFailed};
use crate::git::scratch::Scratch;

const TOKEN: &str = "TESTDECISION_GITLAB_TOKEN";

pub(super) fn is_here() -> bool {
    variable("GITLAB_CI").is_some()
}

pub(super) fn run(mut assignment: Assignment<'_>) -> Result<Ending> {
    let Some((project, number)) = subject()? else {
        return Ok(Ending::nothing(
            "the branch has no open merge request in this project",
        ));
    };
    let token = variable(TOKEN);
    ensure!(
        !assignment.is_exposed() || (token.is_none() && assignment.mode == Mode::Report),
        Problem::misuse(
            format!("with `--sandbox process`, the merge request's code could read {TOKEN}"),
            "run with `--mode report` and publish from another job; scope the token to that job's environment, `testdecision`",
        )
    );
    let described = described_by_variables(&project, number)?;
    let is_from_fork = described
        .as_ref()
        .is_some_and(|(found, _)| found.is_from_fork);
    if assignment.from_report.is_none() && (assignment.mode == Mode::Report || is_from_fork) {
        return report_only(&mut assignment, &project, number, described);
    }
    // A fork's pipeline runs in the fork, which does not have our variables.
    if is_from_fork && token.is_none() {
        return Ok(Ending::nothing(
            "nothing published: a fork's pipeline has no token",
        ));
    }

    let hint = format!(
        "set {TOKEN} to a personal or project access token with the scope `api` and the role Developer, as a masked variable that is not protected"
    );
    let token = token.context(Problem::misuse(
        "there is no token, and CI_JOB_TOKEN cannot write notes or merge requests",
        &hint,
    ))?;
    ensure!(
        Some(&token) != variable("CI_JOB_TOKEN").as_ref(),
        Problem::misuse("CI_JOB_TOKEN cannot write notes or merge requests", &hint)
    );
    let access = Access::new(api()?, token.into());
    let forge = retry::in_place(assignment.cancel, || access.open(&project.id.to_string()))?;
    let head = head()?;
    match assignment.stored_report()? {
        // A runner that reuses its folder can still hold an earlier pipeline's.
        Some(Ok(stored)) if stored.report.head.as_ref() != Some(&head) => {
            Ok(Ending::nothing("nothing to publish for this commit"))
        }
        Some(Ok(stored)) => assignment.publish_report(&forge, stored, number, head),
        Some(Err(ending)) => Ok(ending),
        None => {
            let repository = Repository {
                forge: Kind::GitLab,
                id: project.id,
                name: project.path_with_namespace,
                installation: None,
            };
            let task = Task::Update {
                is_only_labels: false,
            };
            assignment.run_job(&forge, Job::new(repository, number, task))
        }
    }
}

/// With `CI_JOB_TOKEN` alone.
fn report_only(
    assignment: &mut Assignment<'_>,
    project: &Project,
    number: u64,
    described: Option<(PullRequest, About)>,
) -> Result<Ending> {
    let token = required("CI_JOB_TOKEN")?.into();
    let (mut merge_request, about) = match described {
        Some(described) => described,
        None => retry::in_place(assignment.cancel, || {
            gitlab::read_as_job(&api()?, &token, project, number)
        })?,
    };
    merge_request.head_commit = head()?;
    let remote = Remote::new(&merge_request.clone_url, "gitlab-ci-token", token)?;
    if merge_request.is_from_fork
        && let Err(error) = remote.tip(Scratch::new("")?.path(), &merge_request.base_branch)
        && error
            .downcast_ref()
            .is_some_and(TransferFailed::is_no_access)
    {
        return Ok(Ending::nothing(
            "skipped: this fork's job may not read its parent project; add the fork to the parent's \
             allowlist under Settings → CI/CD → Job token permissions",
        ));
    }
    let background = Background {
        about,
        ..Background::default()
    };
    assignment.report_only(&remote, &DIALECT, &merge_request, &background, None)
}

fn api() -> Result<ApiUrl> {
    let api =
        variable("TESTDECISION_GITLAB_API_URL").map_or_else(|| required("CI_API_V4_URL"), Ok)?;
    api.parse().map_err(anyhow::Error::msg)
}

fn of_merge_request(name: &str) -> Result<String> {
    required(&format!("CI_MERGE_REQUEST_{name}"))
}

/// A merged results pipeline runs on a temporary merge, and names the real head apart.
fn head() -> Result<String> {
    of_merge_request("SOURCE_BRANCH_SHA").or_else(|_| required("CI_COMMIT_SHA"))
}

/// The project that holds the merge request, and its number.
fn subject() -> Result<Option<(Project, u64)>> {
    // In a fork's merge request pipeline, `CI_PROJECT_*` would describe the fork.
    let own = variable("CI_MERGE_REQUEST_IID");
    let prefix = if own.is_some() {
        "CI_MERGE_REQUEST_PROJECT"
    } else {
        "CI_PROJECT"
    };
    let of_project = |name| required(&format!("{prefix}_{name}"));
    let project = Project {
        id: of_project("ID")?
            .parse()
            .context("the project's id is not a number")?,
        path_with_namespace: of_project("PATH")?,
        http_url_to_repo: format!("{}.git", of_project("URL")?),
    };
    // Such as `group/shop!3,other/shop!12`.
    let open = variable("CI_OPEN_MERGE_REQUESTS").unwrap_or_default();
    let mut inner = (open.split(',')).filter_map(|name| {
        name.strip_prefix(&project.path_with_namespace)?
            .strip_prefix('!')
    });
    let number = own
        .as_deref()
        .or_else(|| inner.next())
        .map(str::parse)
        .transpose();
    let number = number.context("the merge request's number is not a number")?;
    Ok(number.map(|number| (project, number)))
}

/// `None` in a branch pipeline.
fn described_by_variables(project: &Project, number: u64) -> Result<Option<(PullRequest, About)>> {
    let Ok(project_url) = of_merge_request("PROJECT_URL") else {
        return Ok(None);
    };
    let labels = of_merge_request("LABELS").unwrap_or_default();
    let merge_request = PullRequest {
        number,
        url: format!("{project_url}/-/merge_requests/{number}"),
        body: of_merge_request("DESCRIPTION").unwrap_or_default(),
        state: State::Open,
        is_draft: of_merge_request("DRAFT").is_ok_and(|draft| draft == "true"),
        is_from_fork: of_merge_request("SOURCE_PROJECT_ID")? != project.id.to_string(),
        is_ours: false,
        labels: labels.split(',').map(str::to_owned).collect(),
        head_branch: of_merge_request("SOURCE_BRANCH_NAME")?,
        head_commit: head()?,
        settled_at: None,
        base_branch: of_merge_request("TARGET_BRANCH_NAME")?,
        clone_url: project.http_url_to_repo.clone(),
    };
    let about = About {
        title: of_merge_request("TITLE").unwrap_or_default(),
        // No variable names the author, who is usually the one that has pushed.
        author: variable("GITLAB_USER_LOGIN").unwrap_or_default(),
        closed_at: None,
    };
    Ok(Some((merge_request, about)))
}
