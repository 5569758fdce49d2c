//! A job of a GitLab merge request pipeline, as its predefined variables describe it.

use anyhow::{Context, Result, ensure};

use super::variables::{required, variable};
use super::{Assignment, Conclusion, Mode};
use crate::bot::{Job, Task, retry};
use crate::error::Problem;
use crate::forge::gitlab::{Access, DIALECT};
use crate::forge::{Kind, PullRequest, Repository, State};
use crate::git::remote::Remote;

const TOKEN: &str = "TESTDECISION_GITLAB_TOKEN";

pub(super) fn is_here() -> bool {
    variable("GITLAB_CI").is_some()
}

pub(super) fn run(mut assignment: Assignment<'_>) -> Result<Conclusion> {
    let merge_request = merge_request()?;
    let token = variable(TOKEN);
    ensure!(
        !assignment.is_exposed() || (token.is_none() && assignment.mode == Mode::Report),
        Problem::misuse(
            format!("with `--sandbox process`, the merge request's code could read {TOKEN}"),
            "run with `--mode report` and publish from another job; scope the token to that job's environment, `testdecision`",
        )
    );
    // A fork's pipeline runs in the fork, which does not have our variables.
    let is_in_fork = merge_request.is_from_fork && token.is_none();
    if assignment.from_report.is_none()
        && (assignment.mode == Mode::Report || merge_request.is_from_fork)
    {
        let remote = Remote::new(
            &merge_request.clone_url,
            "gitlab-ci-token",
            required("CI_JOB_TOKEN")?.into(),
        )?;
        return assignment.report_only(&remote, &DIALECT, &merge_request, None);
    } else if is_in_fork {
        return Ok(Conclusion::nothing(
            "nothing published: a fork's pipeline has no token",
        ));
    }

    let hint = format!(
        "set {TOKEN} to a project access token with the scope `api` and the role Developer, as a masked variable that is not protected"
    );
    let token = token.context(Problem::misuse(
        "there is no token, and CI_JOB_TOKEN cannot write notes or merge requests",
        &hint,
    ))?;
    ensure!(
        Some(&token) != variable("CI_JOB_TOKEN").as_ref(),
        Problem::misuse("CI_JOB_TOKEN cannot write notes or merge requests", &hint)
    );
    let api =
        variable("TESTDECISION_GITLAB_API_URL").map_or_else(|| required("CI_API_V4_URL"), Ok)?;
    let access = Access::new(api.parse().map_err(anyhow::Error::msg)?, token.into());
    let project = of_merge_request("PROJECT_ID")?;
    let forge = retry::in_place(assignment.cancel, || access.open(&project))?;
    match assignment.stored_report()? {
        // A runner that reuses its folder can still hold an earlier pipeline's.
        Some(Ok(report)) if report.head.as_ref() != Some(&merge_request.head_commit) => {
            Ok(Conclusion::nothing("nothing to publish for this commit"))
        }
        Some(Ok(report)) => assignment.publish_report(
            &forge,
            report,
            merge_request.number,
            merge_request.head_commit,
        ),
        Some(Err(conclusion)) => Ok(conclusion),
        None => {
            let repository = Repository {
                forge: Kind::GitLab,
                id: project
                    .parse()
                    .context("the project's id is not a number")?,
                name: of_merge_request("PROJECT_PATH")?,
                installation: None,
            };
            let task = Task::Update {
                is_only_labels: false,
            };
            assignment.run_job(&forge, Job::new(repository, merge_request.number, task))
        }
    }
}

/// In a fork's pipeline, `CI_PROJECT_*` would describe the fork.
fn of_merge_request(name: &str) -> Result<String> {
    required(&format!("CI_MERGE_REQUEST_{name}"))
}

fn merge_request() -> Result<PullRequest> {
    let number: u64 = of_merge_request("IID")?
        .parse()
        .context("CI_MERGE_REQUEST_IID is not a number")?;
    let project_url = of_merge_request("PROJECT_URL")?;
    let labels = of_merge_request("LABELS").unwrap_or_default();
    Ok(PullRequest {
        number,
        url: format!("{project_url}/-/merge_requests/{number}"),
        body: String::new(),
        state: State::Open,
        is_draft: of_merge_request("DRAFT").is_ok_and(|draft| draft == "true"),
        is_from_fork: of_merge_request("SOURCE_PROJECT_ID")? != of_merge_request("PROJECT_ID")?,
        is_ours: false,
        labels: labels.split(',').map(str::to_owned).collect(),
        head_branch: of_merge_request("SOURCE_BRANCH_NAME")?,
        // A merged results pipeline runs on a temporary merge, and names the real head apart.
        head_commit: of_merge_request("SOURCE_BRANCH_SHA")
            .or_else(|_| required("CI_COMMIT_SHA"))?,
        settled_at: None,
        base_branch: of_merge_request("TARGET_BRANCH_NAME")?,
        clone_url: format!("{project_url}.git"),
    })
}
