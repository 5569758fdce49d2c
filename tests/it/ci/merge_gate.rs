//! What "Pipelines must succeed" decides with and without `templates/gitlab.yml`, by GitLab's
//! documented rules:
//!
//! - A job joins a pipeline by its first rule that matches, whose `allow_failure` overrides the job's.
//! - A pipeline with jobs of `.pre` and `.post` alone does not run.
//! - If there is a merge request pipeline, the branch pipeline does not count.

use std::collections::HashMap;

use serde_json::{Value, json};

use super::gitlab::template_with;

/// By the variable that only such a pipeline has, in the order in which they count.
const PIPELINES: [&str; 2] = ["CI_MERGE_REQUEST_IID", "CI_COMMIT_BRANCH"];

/// For the forms that the template uses: `||` inside `&&`, over variables and comparisons.
fn holds(condition: &str, variables: &HashMap<&str, &str>) -> bool {
    let value = |name: &str| variables.get(name.strip_prefix('$').unwrap()).copied();
    let is_true = |term: &str| match term.split(' ').collect::<Vec<_>>()[..] {
        [name] => value(name).is_some(),
        [name, "!=", text] => value(name) != Some(text.trim_matches('"')),
        _ => panic!("cannot read {term}"),
    };
    let any = |part: &str| part.trim_matches(['(', ')']).split(" || ").any(is_true);
    condition.split(" && ").all(any)
}

fn key<'a>(template: &'a Value, job: &'a Value, name: &str) -> &'a Value {
    match (&job[name], job["extends"].as_str()) {
        (Value::Null, Some(base)) => key(template, &template[base], name),
        (value, _) => value,
    }
}

#[derive(Clone, Copy, Debug)]
struct Project<'a> {
    /// The pipelines that its own tests run in.
    pipelines: &'a [&'a str],
    do_tests_pass: bool,
    has_threshold: bool,
}

impl Project<'_> {
    /// The stage of each of our jobs in a pipeline, and whether it lets the pipeline pass.
    fn our_jobs(&self, template: &Value, pipeline: &str, exit_code: i32) -> Vec<(Value, bool)> {
        let sandbox = template["variables"]["TESTDECISION_SANDBOX"]
            .as_str()
            .unwrap_or_default();
        let mut variables = HashMap::from([
            (pipeline, "1"),
            ("CI_OPEN_MERGE_REQUESTS", "acme/shop!1"),
            ("TESTDECISION_SANDBOX", sandbox),
        ]);
        variables.extend(
            self.has_threshold
                .then_some(("TESTDECISION_FAIL_UNDER", "80")),
        );
        let join = |job: &Value| {
            let mut rules = job["rules"].as_array()?.iter();
            let rule = rules.find(|rule| holds(rule["if"].as_str().unwrap(), &variables))?;
            let allowed = rule
                .get("allow_failure")
                .unwrap_or(key(template, job, "allow_failure"));
            let is_listed = allowed["exit_codes"]
                .as_array()
                .is_some_and(|codes| codes.contains(&json!(exit_code)));
            (rule["when"] != "never").then(|| {
                (
                    key(template, job, "stage").clone(),
                    exit_code == 0 || *allowed == true || is_listed,
                )
            })
        };
        template
            .as_object()
            .unwrap()
            .values()
            .filter_map(join)
            .collect()
    }

    fn may_merge(&self, template: &Value, exit_code: i32) -> bool {
        let result = |pipeline: &&str| {
            let mut jobs = self.our_jobs(template, pipeline, exit_code);
            jobs.extend(
                self.pipelines
                    .contains(pipeline)
                    .then_some((json!("test"), self.do_tests_pass)),
            );
            let runs = jobs
                .iter()
                .any(|(stage, _)| stage != ".post" && stage != ".pre");
            runs.then(|| jobs.iter().all(|(_, passes)| *passes))
        };
        PIPELINES.iter().find_map(result).unwrap_or(false)
    }
}

#[test]
fn it_is_what_it_was_without_us_unless_a_threshold_is_missed() {
    for (sandbox, job_count) in [("docker", 1), ("process", 2)] {
        let template = template_with(&json!({"sandbox": sandbox}));
        for pipelines in [&PIPELINES[..], &PIPELINES[..1], &PIPELINES[1..], &[]] {
            for (do_tests_pass, has_threshold) in
                [(true, true), (true, false), (false, true), (false, false)]
            {
                let project = Project {
                    pipelines,
                    do_tests_pass,
                    has_threshold,
                };
                let without_us = project.may_merge(&json!({}), 0);
                for exit_code in [0, 1, 2, 101, 137] {
                    assert_eq!(
                        project.may_merge(&template, exit_code),
                        without_us,
                        "{project:?} {exit_code}"
                    );
                }
                assert_eq!(
                    project.may_merge(&template, 3),
                    without_us && !has_threshold
                );
                assert!(
                    PIPELINES
                        .iter()
                        .all(|kind| project.our_jobs(&template, kind, 0).len() == job_count)
                );
            }
        }
    }
}

#[test]
fn in_any_other_stage_our_job_would_let_failing_tests_be_merged() {
    let project = Project {
        pipelines: &PIPELINES[1..],
        do_tests_pass: false,
        has_threshold: false,
    };
    assert!(project.may_merge(&template_with(&json!({"stage": "test"})), 0));
}
