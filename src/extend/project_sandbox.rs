//! Judges replies to the prompt of `best`, in the real project and with its own fixtures.

use std::path::Path;

use anyhow::{Context, Result};

use super::briefing::Briefing;
use super::budget::Budget;
use super::conversation::{Conversation, Manner};
use super::model_client::{ModelClient, Query};
use super::part::{leave_out_covered_mutants, start_sandbox};
use super::prepared_target::{PreparedTarget, spans};
use super::sandbox_executor::SandboxExecutor;
use super::trial::Trial;
use super::{DEFAULT_STEPS, Options};
use crate::cancel::Cancel;
use crate::config::Settings;
use crate::error::Problem;
use crate::model::Model;
use crate::project::baseline::{Baseline, SUITE_TIME};
use crate::project::targets::{self, Target};
use crate::project::{Project, join};
use crate::propose::addition::Addition;
use crate::report::Gain;
use crate::sandbox::Sandbox;

/// What the tests of one reply come to.
pub struct Judgement {
    pub tests: usize,
    /// Those that pass, hold steady, assert something of the function and do not mock it.
    pub fit: usize,
    pub gain: Gain,
    /// What there was to gain.
    pub gap: Gain,
}

pub struct ProjectSandbox {
    sandbox: Sandbox,
    project: Project,
    /// Of the package, in the repository.
    folder: String,
    subjects: Vec<PreparedTarget>,
}

impl ProjectSandbox {
    /// Runs the project's tests. Of several packages with their own, it takes the largest.
    pub fn start(root: &Path, options: &Options, cancel: &Cancel) -> Result<Self> {
        let settings = Settings::load(root)?;
        let services = settings.services.clone();
        let mut project = Project::open(root, &settings.into())?;
        project.services = services;
        let functions = targets::all(&project)?.into_iter();
        let targets = Vec::from_iter(functions.map(|(path, own)| Target::new(path, own, &[])));
        let parts = project.split(targets).into_iter();
        let part = parts
            .max_by_key(|part| part.targets.len())
            .context(Problem::misuse(
                format!("{} has no Python function", root.display()),
                "give the root of a project",
            ))?;
        let mut sandbox = start_sandbox(&part.project, &part.targets, options, cancel)?;
        let baseline = Baseline::measure(&mut sandbox, &part.project, &part.targets, SUITE_TIME)?;
        let subjects = part.targets.into_iter().enumerate().map(|(id, target)| {
            let mut subject = PreparedTarget::new(id, target, &part.project, &baseline);
            // Which of them the project's tests have time to kill would differ between runs.
            leave_out_covered_mutants(&mut subject);
            subject
        });
        let mut subjects = Vec::from_iter(subjects);
        subjects.retain(|own| !own.uncovered_lines(&own.before).is_empty());
        Ok(Self {
            sandbox,
            project: part.project,
            folder: part.folder,
            subjects,
        })
    }

    /// The functions with uncovered lines, each as `--target` takes it.
    pub fn targets(&self) -> Vec<String> {
        let name = |own: &PreparedTarget| {
            let path = join(&self.folder, &own.target.path);
            format!("{path}::{}", own.function().qualified_name())
        };
        self.subjects.iter().map(name).collect()
    }

    fn query(&self, index: usize, budget: Budget) -> Query {
        let subject = &self.subjects[index];
        let manner = Manner::Thorough(Briefing::of(subject, &self.project));
        let states = (subject.start(), subject.start());
        Conversation::new(subject, &self.project, manner, states, DEFAULT_STEPS).query(budget)
    }

    /// The first that `best` sends about a target.
    pub fn prompt(&self, index: usize) -> String {
        self.query(index, Budget::until(None)).prompts.remove(0)
    }

    pub fn ask(
        &self,
        index: usize,
        model: &mut dyn Model,
        options: &Options,
        cancel: &Cancel,
    ) -> Result<String> {
        let query = self.query(index, Budget::of(options.budget));
        Ok(ModelClient::new(Some(model), options.seed, cancel)
            .put(query)?
            .concat())
    }

    pub fn judge(&mut self, index: usize, reply: &str) -> Result<Judgement> {
        let (subject, spans) = (&self.subjects[index], spans(&self.subjects));
        let (briefing, start) = (Briefing::of(subject, &self.project), subject.start());
        let style = self.project.async_style();
        let executor = &mut SandboxExecutor::new(&mut self.sandbox, subject, style, &spans);
        let mut trial = Trial {
            executor,
            subject,
            start: &start,
        };
        let (additions, mut fit) = (Addition::all_in(reply), Vec::new());
        for addition in &additions {
            let case = briefing.case_of(addition);
            let first = trial.run(&case)?;
            fit.extend(
                trial
                    .judge(&case, &first)?
                    .map(|test| subject.checked(&test.run.trial)),
            );
        }
        Ok(Judgement {
            tests: additions.len(),
            fit: fit.len(),
            gain: start.with(&fit).gain_over(&start),
            gap: subject.everything().gain_over(&start),
        })
    }
}
