//! `testdecision targets`.

use std::path::PathBuf;

use anyhow::Result;
use serde_json::json;

use super::output;
use crate::config::Config;
use crate::extend::{Change, Options};
use crate::project::targets::Target;

/// Which change a command is about.
#[derive(clap::Args)]
pub struct Checkout {
    /// The project's root
    #[arg(default_value = ".")]
    pub dir: PathBuf,
    /// Compare the working tree with its merge base with this ref [default: the default branch]
    #[arg(long, value_name = "REF")]
    pub base: Option<String>,
}

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    checkout: Checkout,
    /// Print a JSON list
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    let targets = Change::find(&Options {
        base: args.checkout.base,
        config: Config::load(&args.checkout.dir)?,
        ..Options::new(args.checkout.dir)
    })?
    .targets;
    targets
        .notes
        .iter()
        .for_each(|note| tracing::warn!("{note}"));
    if args.json {
        let entry = |target: &Target| {
            json!({
                "path": target.path,
                "name": target.function.qualified_name(),
                "line": target.function.def_line(),
                "changed_lines": target.changed_lines,
            })
        };
        return output::print(&format!(
            "{:#}\n",
            serde_json::Value::from_iter(targets.found.iter().map(entry))
        ));
    }
    if targets.found.is_empty() {
        tracing::info!("No Python function has changed");
    }
    let line = |target: &Target| {
        format!(
            "{}::{}\n",
            output::plain(&target.path),
            target.function.qualified_name()
        )
    };
    output::print(&String::from_iter(targets.found.iter().map(line)))
}
