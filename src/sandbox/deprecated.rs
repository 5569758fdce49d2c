//! The released way to try [`Probe`]s, on top of the requests that have replaced it.

use anyhow::Result;

use super::Sandbox;
use super::cases::{CaseRun, CaseSpec, Needs, RunPlan};
use super::probes::{AsyncForm, indented, run_probes, test_around};
use super::protocol::{
    Consumption, Focus, Observation, Plan, Probe, Relation, Role, Trial, WrittenTest,
};

impl Sandbox {
    /// One trial for each probe, in order.
    #[deprecated = "offer tests to `testdecision extend --candidates`"]
    pub fn try_probes(
        &mut self,
        role: Role,
        focus: &Focus,
        probes: &[Probe],
        plan: &Plan,
    ) -> Result<Vec<Trial>> {
        trials(probes, plan, |cases, plan| {
            self.run_cases(role, focus, cases, plan)
        })
    }

    /// As [`Self::try_probes`], with `module` in the place of the project's `mod.py`.
    #[deprecated = "use `RewardSandbox::judge`"]
    pub fn try_exercise(
        &mut self,
        module: &str,
        focus: &Focus,
        probes: &[Probe],
        plan: &Plan,
    ) -> Result<Vec<Trial>> {
        trials(probes, plan, |cases, plan| {
            self.run_exercise(module, focus, cases, plan)
        })
    }
}

fn trials(
    probes: &[Probe],
    plan: &Plan,
    mut run: impl FnMut(&[CaseSpec], &RunPlan) -> Result<Vec<CaseRun>>,
) -> Result<Vec<Trial>> {
    let plan = &RunPlan {
        repeats: plan.observations,
        mutants: if plan.observations > 0 {
            plan.mutants.clone()
        } else {
            Vec::new()
        },
        compare: plan.compare,
        isolate: plan.isolate,
        shift_clock: plan.shift_clock,
        max_steps: plan.max_steps,
        seconds_each: plan.seconds_each,
        mutant_seconds: plan.seconds,
        seconds: plan.seconds,
        ..RunPlan::default()
    };
    let mut trial = |probe: &Probe| {
        let mut result = match &probe.written {
            Some(test) => run(&[whole(probe, test)], plan)?.remove(0),
            None => run_probes(
                &[(probe.clone(), Needs::default())],
                &AsyncForm::OwnLoop,
                |cases| run(cases, plan),
            )?
            .remove(0),
        };
        if let Some(seen) = result
            .trial
            .observation
            .as_ref()
            .filter(|_| !plan.mutants.is_empty())
        {
            let asserted = run(&[asserting(probe, seen, result.needs)], plan)?
                .remove(0)
                .trial;
            (result.trial.killed, result.trial.slow_mutants) =
                (asserted.killed, asserted.slow_mutants);
        }
        result.trial.reason = result.refusal.map(|refusal| format!("{refusal:?}"));
        Ok(result.trial)
    };
    probes.iter().map(&mut trial).collect()
}

fn whole(probe: &Probe, test: &WrittenTest) -> CaseSpec {
    let name = &test.function;
    // Of the rows of its one `parametrize`, all but the wanted one are taken out.
    let choice = test.case.map(|case| {
        format!(
            "{name}.pytestmark = [__import__('pytest').mark.parametrize(mark.args[0], list(mark.args[1])[{case}:][:1]).mark \
             if mark.name == 'parametrize' else mark for mark in getattr({name}, 'pytestmark', [])]"
        )
    });
    CaseSpec {
        source: format!(
            "{}\n{}\n{}",
            probe.imports,
            probe.setup,
            choice.unwrap_or_default()
        ),
        names: vec![name.clone()],
        ..CaseSpec::default()
    }
}

fn asserting(probe: &Probe, seen: &Observation, mut needs: Needs) -> CaseSpec {
    // A JSON string is a Python string too.
    let literal = |text: &str| serde_json::Value::from(text).to_string();
    let mut checks = String::from_iter(seen.checks.iter().map(|check| {
        let (subject, expected) = (&check.subject, &check.expected);
        match check.relation {
            Relation::Equals => format!("assert {subject} == {expected}\n"),
            Relation::Is => format!("assert {subject} is {expected}\n"),
            Relation::Instance => format!("assert isinstance({subject}, {expected})\n"),
        }
    }));
    let (mut probe, call) = (probe.clone(), &probe.call);
    if !seen.printed.is_empty() {
        probe.fixtures.push("capsys".into());
        probe.setup += "\ncapsys.readouterr()";
        checks += &format!(
            "assert capsys.readouterr().out == {}\n",
            literal(&seen.printed)
        );
    }
    needs.event_loop |= matches!(
        seen.consumption,
        Consumption::Await | Consumption::AsyncList
    );
    let mut act = match seen.consumption {
        Consumption::Plain => format!("result = {call}\n{checks}"),
        Consumption::Await => format!("result = await {call}\n{checks}"),
        Consumption::List => format!("result = list({call})\n{checks}"),
        Consumption::First => {
            format!("result = [item for _, item in zip(range(5), {call})]\n{checks}")
        }
        Consumption::AsyncList => format!("result = [item async for item in {call}]\n{checks}"),
        Consumption::Enter => format!("with {call} as result:\n{}", indented(&(checks + "pass"))),
    };
    if let Some(error) = &seen.raises {
        let pattern = format!("__import__('re').escape({})", literal(&seen.message));
        act = format!(
            "with pytest.raises({error}, match={pattern} or None):\n{}",
            indented(&act)
        );
    }
    if let Some(warning) = &seen.warns {
        act = format!("with pytest.warns({warning}):\n{}", indented(&act));
    }
    probe.imports += "\nimport pytest\n";
    probe.imports.extend(
        seen.imports
            .iter()
            .map(|(module, name)| format!("from {module} import {name}\n")),
    );
    test_around(&probe, &act, needs, &AsyncForm::OwnLoop)
}
