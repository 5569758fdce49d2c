//! `testdecision init`.

use std::path::PathBuf;

use anyhow::Result;

use super::output;
use crate::config::{self, Config, reference};
use crate::project::Project;

const WORKFLOW_PATH: &str = ".github/workflows/testdecision.yml";
const WORKFLOW: &str = include_str!("../../templates/github.yml");
/// What the template calls the Action. A release is built with its real address.
const PLACEHOLDER: &str = concat!("OWNER/testdecision@v", env!("CARGO_PKG_VERSION"));
const ACTION: Option<&str> = option_env!("TESTDECISION_ACTION");

#[derive(clap::Args)]
pub struct Args {
    /// The project's root
    #[arg(default_value = ".")]
    dir: PathBuf,
    /// Print the settings' JSON schema, and write nothing
    #[arg(long)]
    schema: bool,
}

pub fn run(args: Args) -> Result<()> {
    if args.schema {
        return output::print(&format!("{:#}\n", reference::schema()));
    }
    let project = Project::open(&args.dir, &Config::default())?;
    let detected = project.install_commands(&[]).into_iter();
    let detected = String::from_iter(detected.map(|command| {
        format!(
            "#   {}\n",
            command.escape_debug().to_string().replace("\\'", "'")
        )
    }));
    let mut settings =
        reference::template().replace("# placement: existing", "placement: existing");
    if !detected.is_empty() {
        settings += &format!("\n# Without `setup`, this project is installed with:\n{detected}");
    }
    let workflow = WORKFLOW.replace(PLACEHOLDER, ACTION.unwrap_or(PLACEHOLDER));
    for (path, content) in [(config::FILE_NAME, &settings), (WORKFLOW_PATH, &workflow)] {
        if project.root.join(path).symlink_metadata().is_ok() {
            output::print(&format!("Kept {path}, which exists.\n"))?;
        } else {
            output::create(&project.root, path, content)?;
            output::print(&format!("Wrote {path}.\n"))?;
        }
    }
    if ACTION.is_none() {
        output::print(
            "In the workflow, replace OWNER with the owner of the repository that you got TestDecision from.\n",
        )?;
    }
    output::print(
        "Next, check this machine with `testdecision doctor`, and try `testdecision extend`.\n",
    )
}
