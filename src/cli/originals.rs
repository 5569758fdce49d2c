//! What the files that a report extends held before, without which no patch can be made for them.
//! The released `Report` has no field for that, so it travels beside the report.

use std::path::Path;

use crate::report::{Originals, Report};

/// `root` is the project's, and `folder` its place in the repository.
pub fn in_project(report: &Report, root: &Path, folder: &str) -> Originals {
    let read = |path: &String| {
        let text = std::fs::read_to_string(root.join(path)).ok()?;
        Some((crate::project::join(folder, path), text))
    };
    report
        .files
        .iter()
        .filter_map(|file| read(&file.path))
        .collect()
}

/// They only shape a patch that is shown, so a report without them is no error.
pub fn in_stored_report(path: &Path) -> Originals {
    #[derive(serde::Deserialize)]
    struct Stored {
        originals: Originals,
    }
    let file = std::fs::File::open(path).map(std::io::BufReader::new).ok();
    let stored = file.and_then(|file| serde_json::from_reader::<_, Stored>(file).ok());
    stored.map(|stored| stored.originals).unwrap_or_default()
}

/// `summary` with a patch that edits those files, in the place of one that creates them.
pub fn with_edits(summary: &str, report: &Report, originals: &Originals) -> String {
    summary.replace(
        report.patch().trim_end(),
        report.patch_over(originals).trim_end(),
    )
}
