//! Each reason for which a candidate does not ship.

use crate::python::syntax::one_line;
use crate::sandbox::cases::{Failure, Phase};

/// Each reads as the rest of a sentence that starts with "it".
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rejection {
    #[error("cannot be read: {0}")]
    Unreadable(String),
    #[error("cannot be run in the sandbox: {0}")]
    CannotRun(String),
    #[error("{}", describe(.0))]
    Fails(Box<Failure>),
    #[error("raises `{kind}: {message}`")]
    Crashes { kind: String, message: String },
    #[error("ends the interpreter, or hangs so that no signal stops it")]
    Hangs,
    #[error("hangs, or takes too long for a test")]
    TooSlow,
    #[error("needs more memory than a test may have")]
    ExhaustsMemory,
    #[error("floods its output")]
    FloodsOutput,
    #[error("does not pass under pytest")]
    FailsInItsFile,
    #[error("does not pass as part of the project's suite")]
    FailsInSuite,

    #[error("passes in some runs and fails in others")]
    Flaky,
    #[error("depends on chance, the date, the time zone or the hash seed")]
    Unstable,
    #[error("depends on the order of tests or on the hash seed")]
    DependsOnOrder,

    #[error("asserts nothing that depends on the project's code")]
    AssertsNothing,
    #[error("mocks or redefines `{0}`, the function that it should test")]
    ReplacesTarget(String),
    #[error("reaches for the tracer that measures it")]
    TouchesTracer,
    #[error("starts a process")]
    StartsProcess,
    #[error("uses the network")]
    UsesNetwork,
    #[error("writes outside tmp_path")]
    WritesOutside,
    #[error("leaks state: it changes something that other tests share, and does not restore it")]
    LeaksState,
    #[error("breaks another test or leaves files behind")]
    HarmsSuite,
    #[error("leaves a thread, a process or an exit handler that keeps pytest from exiting")]
    HoldsUpExit,
    #[error("shows nothing that a test could assert")]
    NothingToAssert,
    #[error(
        "returns without running a line that Python can trace, as under a JIT compiler, so its lines cannot be measured"
    )]
    Unmeasurable,
    #[error("passes `None` where the function needs an object")]
    LacksObject,
    #[error("takes a path on which the docstring disagrees with the code")]
    ContradictsDocstring,
    #[error("is harder to read than another that takes the same path")]
    HardToRead,

    #[error("{0}")]
    Unfit(Flaw),
    #[error("runs none of the functions under test")]
    ReachesNoTarget,
    #[error("adds no line, branch or killed mutant to the other tests")]
    AddsNothing,
    #[error("would add something, but its function already has as many tests as `--steps` allows")]
    NoStepLeft,
    #[error("did not get through the gates within `--time-limit`")]
    OutOfTime,
    #[error("was not measured, because {0}")]
    NotMeasured(String),
}

/// Why no maintainer would have written a test. Each reads as [`Rejection`] does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Flaw {
    #[error("calls what neither the project's tests nor its users call")]
    Entry,
    #[error("builds or changes an object by hand, as the project's tests do not")]
    SetUp,
    #[error("passes a value that is unlike those of the project")]
    Input,
    #[error("would still pass if those lines were wrong")]
    Assertion,
    #[error(
        "repeats a test of the project's that had no time to run, or that now fails and should be mended instead"
    )]
    Repeat,
    #[error("only shows that a placeholder is not implemented")]
    Placeholder,
}

impl Rejection {
    /// Whether it says only that another candidate is better.
    pub fn is_relative(&self) -> bool {
        matches!(
            self,
            Self::HardToRead
                | Self::LacksObject
                | Self::ContradictsDocstring
                | Self::NotMeasured(_)
        )
    }
}

fn describe(failure: &Failure) -> String {
    let when = match failure.phase {
        Phase::Collect => " to load",
        Phase::Setup => " in its set-up",
        Phase::Call => "",
        Phase::Teardown => " in its teardown",
    };
    let message = one_line(&failure.message);
    let mut text = match (failure.kind.as_str(), message.is_empty()) {
        ("Skipped", _) => format!("is skipped: {message}"),
        (kind, true) => format!("fails{when} with `{kind}`"),
        (kind, false) => format!("fails{when} with `{kind}: {message}`"),
    };
    // The runner's wrapping of a call would tell the reader nothing.
    if let Some(frame) =
        (failure.frames.last()).filter(|own| !own.source.contains("__testdecision__"))
    {
        text += &format!(" at `{}`", frame.source);
        text.extend(
            frame
                .path
                .as_ref()
                .map(|path| format!(" ({path}:{})", frame.line)),
        );
    }
    text
}
