//! The pipeline for one project with one environment: baseline, loop and gates.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::Result;

use super::budget::Budget;
use super::earlier_run::EarlierRun;
use super::findings::{Differences, verify_reproducers};
use super::gates::Gates;
use super::growth::Growth;
use super::model_client::ModelClient;
use super::offered::{self, Offers};
use super::prepared_target::{self, PreparedTarget};
use super::reuse::Reuse;
use super::suspicion::Suspicion;
use super::time_limit::TimeLimit;
use super::tuning::TUNING;
use super::{Method, Options, examples, grow, tally};
use crate::cancel::Cancel;
use crate::config::Placement;
use crate::project::baseline::Baseline;
use crate::project::targets::Target;
use crate::project::{Part, Project, join};
use crate::report::offered::FullReport;
use crate::sandbox::Sandbox;
use crate::timing::measure;

const NO_PYTEST: &str = "The project's own tests do not use pytest. The new ones need it.";

/// Of the time that is left, for one run of the project's suite. There are up to three.
const SUITES_SHARE: f64 = 0.2;

/// What all parts of a run share.
#[derive(Clone, Copy)]
pub struct Wishes<'a> {
    pub options: &'a Options,
    pub method: Method,
    pub placement: Placement,
    pub description: Option<&'a str>,
    pub earlier: Option<&'a EarlierRun>,
}

/// The time for one part.
pub struct Times {
    pub budget: Duration,
    /// Of the whole run.
    pub limit: Budget,
    /// Of what is left of that after the install.
    pub share: f64,
}

/// Adds the part's results to `report`.
pub fn extend(
    part: &Part,
    times: Times,
    wishes: Wishes<'_>,
    model: &mut ModelClient<'_>,
    offers: &mut Offers,
    whole: &mut FullReport,
    cancel: &Cancel,
) -> Result<()> {
    let Part {
        project,
        folder,
        targets,
    } = part;
    let Wishes {
        options,
        method,
        placement,
        description,
        earlier,
    } = wishes;
    let report = &mut whole.report;
    let mut sandbox = measure("starting the sandbox", || {
        start_sandbox(project, targets, options, cancel)
    })?;
    tracing::info!("Running the project's own tests");
    let end = times.limit.part(times.share);
    let most = Duration::from_secs(end.part(SUITES_SHARE).left().as_secs() + 1);
    let suite_time = options.config.suite_time(options.budget).min(most);
    let baseline = measure("the project's tests", || {
        Baseline::measure(&mut sandbox, project, targets, suite_time)
    })?;
    let limit = TimeLimit::new(end, &baseline);
    sandbox.workers_deadline = Some(limit.before_gates(0).deadline());

    let subject = |(id, target): (usize, &Target)| {
        PreparedTarget::new(id, target.clone(), project, &baseline)
    };
    let mut subjects = Vec::from_iter(targets.iter().enumerate().map(subject));
    measure("the offered tests", || {
        offered::screen(&mut sandbox, part, &subjects, offers)
    })?;
    let is_searching = method == Method::Best && !offers.are_alone;
    let mut growths = Vec::from_iter(subjects.iter().map(|_| Growth::default()));
    let reuse = match earlier.filter(|_| is_searching) {
        Some(earlier) => measure("the earlier tests", || {
            Reuse::of(earlier, &mut sandbox, part, (&subjects, &mut growths))
        })?,
        None => Reuse::default(),
    };
    reuse.set_aside(&mut subjects);
    let budget = times.budget.mul_f64(reuse.share(targets.len()));
    let planned = || budget.min(limit.to_plan(0).left());
    if limit.is_ample() {
        let budget = planned().mul_f64(TUNING.shares.projects_mutants);
        measure("their mutants", || {
            prepared_target::run_own_tests(&mut sandbox, &mut subjects, budget)
        })?;
    } else {
        subjects.iter_mut().for_each(leave_out_covered_mutants);
    }
    // The last step has decided anew which mutants count.
    reuse.set_aside(&mut subjects);
    if is_searching && limit.is_ample() {
        let budget = planned().mul_f64(TUNING.shares.recording);
        measure("recording their calls", || {
            examples::record(&mut sandbox, project, &mut subjects, budget)
        })?;
    }
    let base = report.base.clone();
    let differences = match base.as_deref().filter(|_| is_searching) {
        Some(base) => Differences::plan(part, (&subjects, &baseline), options, base)?,
        None => None,
    };
    let compared = (base.as_deref())
        .filter(|_| differences.is_some() || targets.iter().any(Target::has_changed));
    if let Some(base) = compared {
        sandbox.unpack_base(&project.archive_at(base, targets)?)?;
    }
    let budget = planned();
    let kept = budget.mul_f64(differences.as_ref().map_or(0.0, Differences::share));
    let whole_budget = Budget::of(budget);
    let mut growths = measure("the loop", || {
        grow::all(
            &mut sandbox,
            project,
            (&subjects, growths),
            model,
            offers,
            (options, method),
            (Budget::of(budget.saturating_sub(kept)), limit.less(kept)),
        )
    })?;
    let (mut findings, remarks) = match &differences {
        Some(differences) => measure("the search for differences", || {
            tracing::info!("Comparing the two commits");
            let tests = growths.iter().map(|growth| growth.tests.len()).sum();
            sandbox.workers_deadline = Some(limit.before_gates(tests).deadline());
            let budget = whole_budget.max(Budget::of(kept)).min(limit.to_plan(tests));
            differences.find(&mut sandbox, model, &mut growths, description, budget)
        })?,
        None => Default::default(),
    };
    measure("the reproducers", || {
        let budget = limit.before_gates(growths.iter().map(|growth| growth.tests.len()).sum());
        verify_reproducers(&mut sandbox, &mut growths, compared.is_some(), budget)
    })?;

    let taken = BTreeSet::from_iter(report.files.iter().map(|file| file.path.clone()));
    let gates = Gates {
        sandbox: &mut sandbox,
        project,
        subjects: &subjects,
        baseline: &baseline,
        taken: &taken,
        placement,
        limit,
        settled: reuse.settled.keys().copied().collect(),
    };
    let tests = growths.iter().flat_map(|growth| growth.tests.clone());
    let accepted = measure("the gates", || gates.pass(tests.collect()))?;

    tally::offers(offers, &growths, &accepted, folder);
    whole
        .corrections
        .extend(tally::corrections(&accepted, folder));
    let mut notes = [&baseline.notes[..], &accepted.notes, &remarks].concat();
    notes.extend((!accepted.files.is_empty() && !project.uses_pytest()).then(|| NO_PYTEST.into()));
    notes.extend(reuse.note());
    let place = if folder.is_empty() {
        String::new()
    } else {
        format!("In {folder}: ")
    };
    report
        .notes
        .extend(notes.iter().map(|note| format!("{place}{note}")));
    let place = |path: &mut String| *path = join(folder, path);
    for (subject, growth) in subjects.iter().zip(growths) {
        let mut target = tally::target(subject, &growth, &accepted);
        reuse.complete(subject.id(), &mut target);
        place(&mut target.path);
        target
            .tests
            .iter_mut()
            .for_each(|test| place(&mut test.file));
        if let Some((lines, note)) = tally::unfit(subject, &growth, &target) {
            whole.unfit_lines.push((report.targets.len(), lines));
            report.notes.push(note);
        }
        report.targets.push(target);
        findings.extend(growth.findings);
    }
    for Suspicion {
        mut finding,
        mut detail,
        ..
    } in reuse.findings_with(findings)
    {
        place(&mut finding.path);
        detail.reproducer_path.iter_mut().for_each(place);
        // One call can show the same change for each function that it runs.
        if (report.findings.iter()).all(|known| known.message != finding.message) {
            whole.details.insert(&finding, detail);
            report.findings.push(finding);
        }
    }
    for mut file in accepted.files {
        place(&mut file.path);
        report.files.push(file);
    }
    Ok(())
}

/// Nothing is known of those that the project's own tests reach.
pub fn leave_out_covered_mutants(subject: &mut PreparedTarget) {
    let is_covered = |index: &usize| subject.before.lines.contains(subject.mutants[*index].1);
    subject.unsettled = (0..subject.mutants.len()).filter(is_covered).collect();
}

pub fn start_sandbox(
    project: &Project,
    targets: &[Target],
    options: &Options,
    cancel: &Cancel,
) -> Result<Sandbox> {
    let mut recipe = project.recipe(targets, &options.cache_scope)?;
    recipe.runtime = options.runtime.clone().or(recipe.runtime);
    let (services, archive) = (project.services_to_start(), project.archive(targets)?);
    let mut sandbox = Sandbox::start_with(options.sandbox, &recipe, &services, &archive, cancel)?;
    sandbox.configure(&project.layout(targets))?;
    Ok(sandbox)
}
