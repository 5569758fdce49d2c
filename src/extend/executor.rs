//! Runs candidates for one subject, with as much care as the question needs.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use anyhow::Result;
use fixedbitset::FixedBitSet;

use super::draft;
use super::prepared_target::PreparedTarget;
use crate::greedy::Checked;
use crate::sandbox::Sandbox;
use crate::sandbox::protocol::{Focus, Observation, Plan, Probe, Relation, Role, Trial};

/// Search tries thousands of inputs, so one that makes the code work hard is not worth waiting for.
const QUICK_STEPS: u64 = 4_000;
const QUICK_SECONDS: f64 = 0.1;
const CAREFUL_STEPS: u64 = 3_000_000;
/// For a run whose answer is needed even when the budget is spent.
const CAREFUL_SECONDS: f64 = 60.0;
const MAX_REFINEMENTS: usize = 3;

pub struct Executor<'a> {
    pub sandbox: &'a mut Sandbox,
    pub subject: &'a PreparedTarget,
    /// Mutants that have run into the time limit. They are not tried again.
    pub slow_mutants: FixedBitSet,
    pub allows_slow_runs: bool,
}

impl<'a> Executor<'a> {
    pub fn new(sandbox: &'a mut Sandbox, subject: &'a PreparedTarget) -> Self {
        Self {
            sandbox,
            subject,
            slow_mutants: FixedBitSet::new(),
            allows_slow_runs: false,
        }
    }

    /// Which lines and branches each probe reaches, and what it compares.
    pub fn trace(&mut self, probes: &[Probe], deadline: Instant) -> Result<Vec<Trial>> {
        self.run(
            Role::Main,
            probes,
            &Plan {
                compare: true,
                ..self.quick(deadline)
            },
        )
    }

    /// What each probe would assert, and which of `mutants` that would kill.
    pub fn judge(
        &mut self,
        probes: &[Probe],
        mutants: &FixedBitSet,
        deadline: Instant,
    ) -> Result<Vec<Trial>> {
        self.run(
            Role::Main,
            probes,
            &Plan {
                observations: 1,
                mutants: self.placed(mutants),
                ..self.quick(deadline)
            },
        )
    }

    /// As [`Self::judge`], each probe in a process of its own and with a real test's time.
    pub fn isolate(&mut self, probes: &[Probe], mutants: &FixedBitSet) -> Result<Vec<Trial>> {
        self.run(
            Role::Main,
            probes,
            &Plan {
                mutants: self.placed(mutants),
                ..self.careful()
            },
        )
    }

    pub fn on_base(
        &mut self,
        focus: &Focus,
        probes: &[Probe],
        deadline: Option<Instant>,
    ) -> Result<Vec<Trial>> {
        let plan = deadline.map_or_else(
            || self.careful(),
            |deadline| Plan {
                observations: 1,
                ..self.quick(deadline)
            },
        );
        self.sandbox.try_probes(Role::Base, focus, probes, &plan)
    }

    /// The probe's trial, with only what also holds under another hash seed, time zone and date.
    pub fn confirm(&mut self, mut probe: Probe, mutants: &FixedBitSet) -> Result<Option<Trial>> {
        for _ in 0..MAX_REFINEMENTS {
            let probes = std::slice::from_ref(&probe);
            let main = self.isolate(probes, mutants)?.remove(0);
            if !main.outcome.is_testable()
                || !main.observation.as_ref().is_none_or(draft::is_well_formed)
            {
                tracing::debug!(
                    "`{}` is unfit: {:?} {:?}",
                    probe.call,
                    main.outcome,
                    main.reason
                );
                return Ok(None);
            }
            let twin = self
                .run(
                    Role::Twin,
                    probes,
                    &Plan {
                        shift_clock: true,
                        ..self.careful()
                    },
                )?
                .remove(0);
            if twin.outcome != main.outcome
                || self.checked(&twin).branches != self.checked(&main).branches
            {
                tracing::debug!(
                    "`{}` is not stable: {:?} {:?}",
                    probe.call,
                    twin.outcome,
                    twin.reason
                );
                return Ok(None);
            }
            let (Some(first), Some(second)) = (&main.observation, &twin.observation) else {
                return Ok(probe.written.is_some().then_some(main));
            };
            let (facts, other_facts) = (facts(first), facts(second));
            let subjects = facts.keys().chain(other_facts.keys());
            let differing: BTreeSet<&String> = subjects
                .filter(|subject| facts.get(*subject) != other_facts.get(*subject))
                .collect();
            if differing.is_empty() {
                return Ok(Some(main));
            }
            probe.unstable.extend(
                differing
                    .into_iter()
                    .chain(&first.unstable)
                    .chain(&second.unstable)
                    .cloned(),
            );
        }
        Ok(None)
    }

    pub fn checked(&self, trial: &Trial) -> Checked {
        self.subject.checked(trial)
    }

    fn run(&mut self, role: Role, probes: &[Probe], plan: &Plan) -> Result<Vec<Trial>> {
        if probes.is_empty() {
            return Ok(Vec::new());
        }
        let trials = self
            .sandbox
            .try_probes(role, &self.subject.focus, probes, plan)?;
        let slow = trials.iter().flat_map(|trial| &trial.slow_mutants).copied();
        self.slow_mutants
            .extend(slow.filter(|mutant| *mutant < self.subject.mutants.len()));
        Ok(trials)
    }

    fn placed(&self, mutants: &FixedBitSet) -> Vec<(usize, usize)> {
        mutants
            .difference(&self.slow_mutants)
            .map(|mutant| (mutant, self.subject.mutants[mutant].1))
            .collect()
    }

    fn quick(&self, deadline: Instant) -> Plan {
        let careful = self.careful();
        let (max_steps, seconds_each) = match self.allows_slow_runs {
            true => (careful.max_steps, careful.seconds_each),
            false => (QUICK_STEPS, QUICK_SECONDS),
        };
        let seconds = deadline
            .saturating_duration_since(Instant::now())
            .as_secs_f64()
            .max(seconds_each);
        Plan {
            observations: 0,
            isolate: false,
            max_steps,
            seconds_each,
            seconds,
            ..careful
        }
    }

    fn careful(&self) -> Plan {
        careful_plan(self.subject.seconds_for_a_test)
    }
}

/// Each probe in a process of its own, with a real test's time.
pub fn careful_plan(seconds_each: f64) -> Plan {
    Plan {
        observations: 2,
        mutants: Vec::new(),
        compare: false,
        isolate: true,
        shift_clock: false,
        max_steps: CAREFUL_STEPS,
        seconds_each,
        seconds: CAREFUL_SECONDS,
    }
}

/// By the names under which the runner knows unstable subjects.
fn facts(seen: &Observation) -> BTreeMap<String, &str> {
    let checks = seen.checks.iter().map(|check| match check.relation {
        Relation::Instance => (format!("type({})", check.subject), &*check.expected),
        _ => (check.subject.clone(), &*check.expected),
    });
    let others = [
        ("<message>", &*seen.message),
        ("<printed>", &seen.printed),
        ("<raises>", seen.raises.as_deref().unwrap_or_default()),
    ];
    checks
        .chain(others.map(|(subject, fact)| (subject.to_owned(), fact)))
        .collect()
}
