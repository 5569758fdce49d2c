//! Where the log goes, and in what form.

use std::io::Write;

use tracing_subscriber::EnvFilter;

use super::output::without_workflow_commands;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    /// One object a line
    Json,
}

#[cfg(feature = "server")]
impl LogFormat {
    pub fn for_service(chosen: Option<Self>) -> Self {
        chosen.unwrap_or(if console::Term::stderr().is_term() {
            Self::Text
        } else {
            Self::Json
        })
    }
}

/// Each write is one whole entry, which can quote a project's output.
struct Stderr;

impl Write for Stderr {
    fn write(&mut self, entry: &[u8]) -> std::io::Result<usize> {
        let text = without_workflow_commands(&String::from_utf8_lossy(entry));
        std::io::stderr()
            .write_all(text.as_bytes())
            .map(|()| entry.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        std::io::stderr().flush()
    }
}

pub fn start(format: LogFormat) {
    let filter = EnvFilter::try_from_env("TESTDECISION_LOG")
        .unwrap_or_else(|_| EnvFilter::new("error,testdecision=info"));
    let log = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(|| Stderr)
        .with_target(false);
    match format {
        LogFormat::Json => log.json().flatten_event(true).with_span_list(false).init(),
        LogFormat::Text => log
            .with_ansi(console::colors_enabled_stderr())
            .with_timer(tracing_subscriber::fmt::time::uptime())
            .init(),
    }
}
