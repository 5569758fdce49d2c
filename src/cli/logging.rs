//! Where the log goes, and in what form.

use std::io::IsTerminal;

use tracing_subscriber::EnvFilter;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    /// One object a line
    Json,
}

impl LogFormat {
    pub fn for_service(chosen: Option<Self>) -> Self {
        chosen.unwrap_or(if std::io::stderr().is_terminal() {
            Self::Text
        } else {
            Self::Json
        })
    }
}

pub fn start(format: LogFormat) {
    let filter = EnvFilter::try_from_env("TESTDECISION_LOG")
        .unwrap_or_else(|_| EnvFilter::new("error,testdecision=info"));
    let log = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(std::io::stderr)
        .with_target(false);
    match format {
        LogFormat::Json => log.json().flatten_event(true).with_span_list(false).init(),
        LogFormat::Text => log
            .with_ansi(console::colors_enabled_stderr())
            .with_timer(tracing_subscriber::fmt::time::uptime())
            .init(),
    }
}
