//! Finds a Python on this machine that a project allows.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use serde::Deserialize;

use super::container::MOUNTS;

const DESCRIBE: &str = "import ensurepip, json, os, sys, sysconfig, venv
print(json.dumps({
    'version': '%d.%d' % sys.version_info[:2],
    'executable': os.path.realpath(sys.executable),
    'library': os.path.realpath(os.path.dirname(os.__file__)),
    'wheels': sysconfig.get_config_var('WHEEL_PKG_DIR') or None,
}))";

#[derive(Deserialize)]
pub struct HostPython {
    pub version: String,
    pub executable: PathBuf,
    pub library: PathBuf,
    /// Where a distribution keeps the wheels of `ensurepip`.
    pub wheels: Option<PathBuf>,
}

impl HostPython {
    /// The usual `python3` if its version will do, since the tests are likely to be run with it.
    pub fn find(versions: &[String]) -> Result<Self> {
        let folders = managed_folders();
        let named = versions.iter().flat_map(|version| {
            let name = format!("python{version}");
            let managed =
                Vec::from_iter(folders.iter().map(|folder| folder.join("bin").join(&name)));
            [PathBuf::from(name)].into_iter().chain(managed)
        });
        let usual = ["python3", "/usr/bin/python3"].map(PathBuf::from);
        (usual.into_iter().chain(named))
            .filter_map(describe)
            .find(|python| versions.contains(&python.version) && !python.is_hidden())
            .with_context(|| {
                format!(
                    "this machine has no Python {} with the venv and ensurepip modules outside {}",
                    versions.join(" or "),
                    MOUNTS.map(|(folder, _)| folder).join(" and ")
                )
            })
    }

    /// Its files keep their paths in the image, where a mount may cover them.
    fn is_hidden(&self) -> bool {
        let paths = [&self.executable, &self.library];
        (MOUNTS.iter()).any(|(folder, _)| paths.iter().any(|path| path.starts_with(folder)))
    }
}

fn describe(program: PathBuf) -> Option<HostPython> {
    let mut python = Command::new(program);
    let output = python
        .args(["-I", "-c", DESCRIBE])
        .current_dir("/")
        .output();
    serde_json::from_slice(&output.ok()?.stdout).ok()
}

/// The installations of pyenv and uv, which need not be on PATH.
fn managed_folders() -> Vec<PathBuf> {
    let pyenv = std::env::var_os("PYENV_ROOT").map(PathBuf::from);
    let pyenv = pyenv.or_else(|| Some(dirs::home_dir()?.join(".pyenv")));
    let parents = [
        pyenv.map(|root| root.join("versions")),
        dirs::data_dir().map(|data| data.join("uv/python")),
    ];
    let entries = parents
        .into_iter()
        .flatten()
        .flat_map(std::fs::read_dir)
        .flatten();
    let mut folders = Vec::from_iter(entries.flatten().map(|entry| entry.path()));
    folders.sort();
    folders
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_python_under_one_of_the_sandboxs_mounts_is_of_no_use() {
        let at = |prefix: &str| HostPython {
            version: "3.12".into(),
            executable: format!("{prefix}/bin/python3.12").into(),
            library: format!("{prefix}/lib/python3.12").into(),
            wheels: None,
        };
        let hidden = ["/tmp/env", "/work/env", "/workspace", "/usr"].map(|own| at(own).is_hidden());
        assert_eq!(hidden, [true, true, false, false]);
    }
}
