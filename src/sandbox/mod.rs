//! Isolated execution of untrusted Python.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Backend {
    /// A locked-down container with no network
    #[default]
    Docker,
    /// A child process with no isolation, for a machine that is itself disposable
    Process,
}
