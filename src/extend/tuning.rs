//! The numbers that decide how the loop spends its work.
//!
//! Each phase ends after a fixed amount of work, so that a seed fixes the result. The shares of
//! time cut in only when the target is slow or the budget is short.

use std::time::Duration;

pub struct Tuning {
    pub shares: Shares,
    pub limits: Limits,
    pub amplify: Amplify,
    pub explore: Explore,
    pub climb: Climb,
    pub simplify: Simplify,
    pub model: Model,
    pub costs: Costs,
    /// How often every step is decided again, and how often in a row that may bring nothing.
    pub revisions: Rounds,
    /// The share of its planned time that a target gets even when others have overrun theirs.
    pub least_of_plan: f64,
    /// The most uncovered changed lines that earn a target more time.
    pub max_target_weight: usize,
}

/// Each is a share of the time that is left when its phase begins.
pub struct Shares {
    pub projects_mutants: f64,
    pub recording: f64,
    /// Of a target's time, when the base commit's version has to run as well.
    pub before_findings: f64,
    pub before_simplifying: f64,
    pub amplifying: f64,
    pub shortening: f64,
    pub written_calls: f64,
    pub finding_receivers: f64,
    pub calling_receivers: f64,
    pub choosing_kinds: f64,
    pub exploring: f64,
    /// In place of the two above, if the copies of the project's tests have left only mutants.
    pub exploring_covered: f64,
    pub offered_mutants: f64,
    /// Of a run's time, for the targets that search takes before the model is asked.
    pub before_model: f64,
    pub model: f64,
    /// With a model on the CPU, for all that comes before its values are put into the tests.
    pub before_values: f64,
    pub varying_written: f64,
    pub climbing: f64,
    pub confirming_mutants: f64,
    pub simplifying: f64,
    pub comparing: f64,
}

/// On one run of a candidate.
pub struct Limits {
    /// Search tries thousands of inputs, so one that makes the code work hard is not worth waiting for.
    pub quick_steps: u64,
    pub quick_seconds: f64,
    pub careful_steps: u64,
    /// A person's test may wait for something.
    pub offered_seconds: f64,
    /// For each run whose answer is needed even when the budget is spent.
    pub careful_seconds: f64,
    /// The least and the most for the mutants of one such run.
    pub mutant_seconds: (f64, f64),
    /// The least for each commit's side of a comparison.
    pub comparing: Duration,
    /// How often unstable parts of a result are set aside before the candidate is.
    pub refinements: usize,
    /// Fresh runs that tell a flaky test from a failing one.
    pub flaky_runs: usize,
}

pub struct Rounds {
    pub most: usize,
    pub stalls: usize,
}

pub struct Amplify {
    /// How often it looks for variants, if those that it has found make no fit test.
    pub attempts: usize,
    pub rounds: usize,
    pub seeds_a_round: usize,
    /// Variants that are edited in one round, and how many that have fared alike ever are.
    pub parents: usize,
    pub parents_a_path: usize,
    pub edits_a_round: usize,
    /// Runs between two looks at what is left to cover.
    pub batch: usize,
    /// The most candidates for one target, and the most paths that may fail to give one.
    pub tests: usize,
    pub failures: usize,
    /// Of an error that comes from editing a test of another error.
    pub second_fault_cost: u32,
}

pub struct Explore {
    pub rounds: Rounds,
    pub batch: usize,
    pub guess_batch: usize,
    pub guesses: usize,
    /// Distinct paths whose first inputs are varied further.
    pub paths: usize,
    pub written_rounds: usize,
    pub written_batch: usize,
}

pub struct Climb {
    pub rounds: Rounds,
    pub parents: usize,
    pub offspring: usize,
    /// Runs of a mutant in one round, where observing a candidate counts as several.
    pub runs_a_round: usize,
    pub runs_to_observe: usize,
    /// Candidates that a step may confirm.
    pub proposals: usize,
}

pub struct Simplify {
    pub rounds: Rounds,
    pub variants: usize,
    pub judged: usize,
}

pub struct Model {
    /// Replies that share one reading of the prompt.
    pub samples: usize,
    /// The same, where each is only a value for an argument.
    pub values: usize,
    pub fruitless_rounds: u32,
    pub temperature: f64,
    pub tokens_for_a_test: usize,
    pub failures_in_a_row: usize,
    pub requests_at_once: usize,
    /// The rest is for a model on a server or a GPU.
    pub turns: u32,
    pub tokens_for_a_reply: usize,
    pub mutants_shown: usize,
    /// The room for the target's surroundings, and for the whole prompt in ever smaller contexts.
    pub briefing_bytes: usize,
    pub prompt_bytes: [usize; 4],
}

pub struct Costs {
    /// A copy of the project's test, before its edits.
    pub amplified: u32,
    /// Puts a small model's test after any of search's, since it is often short because it is weak.
    pub small_model: u32,
    /// Values that a person or a model chose read better than their length suggests.
    pub project_weight: u32,
    pub model_weight: u32,
    pub search_weight: u32,
    /// How much harder than the plainest input on its path one may be: about ten small numbers.
    pub allowance: u32,
    /// The longest expected value that the formatter leaves on the line of its `assert`.
    pub one_line: usize,
    pub letter: u32,
    /// Past one line, the formatter gives each item a line of its own.
    pub max_items: usize,
}

pub const TUNING: Tuning = Tuning {
    shares: Shares {
        projects_mutants: 0.15,
        recording: 0.05,
        before_findings: 0.85,
        before_simplifying: 0.75,
        amplifying: 0.85,
        shortening: 0.3,
        written_calls: 0.25,
        finding_receivers: 0.15,
        calling_receivers: 0.1,
        choosing_kinds: 0.2,
        exploring: 0.35,
        exploring_covered: 0.08,
        offered_mutants: 0.4,
        before_model: 0.4,
        model: 0.7,
        before_values: 0.7,
        varying_written: 0.3,
        climbing: 0.5,
        confirming_mutants: 0.15,
        simplifying: 0.4,
        comparing: 0.4,
    },
    limits: Limits {
        quick_steps: 4_000,
        quick_seconds: 0.1,
        careful_steps: 3_000_000,
        offered_seconds: 15.0,
        careful_seconds: 180.0,
        mutant_seconds: (1.0, 10.0),
        comparing: Duration::from_millis(500),
        refinements: 3,
        flaky_runs: 8,
    },
    amplify: Amplify {
        attempts: 3,
        rounds: 16,
        seeds_a_round: 5,
        parents: 3,
        parents_a_path: 3,
        edits_a_round: 48,
        batch: 6,
        tests: 10,
        failures: 3,
        second_fault_cost: 8,
    },
    explore: Explore {
        rounds: Rounds {
            most: 60,
            stalls: 12,
        },
        batch: 250,
        guess_batch: 50,
        guesses: 24,
        paths: 1500,
        written_rounds: 6,
        written_batch: 40,
    },
    climb: Climb {
        rounds: Rounds { most: 8, stalls: 2 },
        parents: 6,
        offspring: 100,
        runs_a_round: 1500,
        runs_to_observe: 12,
        proposals: 24,
    },
    simplify: Simplify {
        rounds: Rounds {
            most: 20,
            stalls: 2,
        },
        variants: 60,
        judged: 16,
    },
    model: Model {
        samples: 4,
        values: 8,
        fruitless_rounds: 2,
        temperature: 0.7,
        tokens_for_a_test: 256,
        failures_in_a_row: 3,
        requests_at_once: 16,
        turns: 4,
        tokens_for_a_reply: 2048,
        mutants_shown: 12,
        briefing_bytes: 16_000,
        prompt_bytes: [48_000, 16_000, 6_000, 0],
    },
    costs: Costs {
        amplified: 30,
        small_model: u32::MAX / 2,
        project_weight: 6,
        model_weight: 7,
        search_weight: 10,
        allowance: 400,
        one_line: 66,
        letter: 10,
        max_items: 12,
    },
    revisions: Rounds { most: 8, stalls: 3 },
    least_of_plan: 0.5,
    max_target_weight: 20,
};
