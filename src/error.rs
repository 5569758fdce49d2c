//! Errors that tell a person what to do next.

/// A failure with its cause and the next step. It travels inside [`anyhow::Error`], either as the
/// error itself or as context.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Problem {
    message: String,
    pub hint: String,
    /// The arguments or the configuration are at fault, so a retry cannot help.
    pub is_misuse: bool,
}

impl Problem {
    pub fn new(message: impl Into<String>, hint: impl Into<String>) -> Self {
        Self {
            message: message.into(),
            hint: hint.into(),
            is_misuse: false,
        }
    }

    pub fn misuse(message: impl Into<String>, hint: impl Into<String>) -> Self {
        Self {
            is_misuse: true,
            ..Self::new(message, hint)
        }
    }

    pub fn within(error: &anyhow::Error) -> Option<&Self> {
        error.downcast_ref()
    }
}

/// The chain of causes on one line, followed by the next step when there is one.
pub fn describe(error: &anyhow::Error) -> String {
    match Problem::within(error) {
        Some(problem) => format!("{error:#}\nhint: {}", problem.hint),
        None => format!("{error:#}"),
    }
}
