//! A run's output folder, from which a killed run resumes.

use std::fs::{self, File, TryLockError};
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::chart;
use super::score::TaskResult;
use super::summary::Summary;
use crate::error::Problem;
use crate::extend::Method;
use crate::report::Report;

const SETTINGS: &str = "settings.json";
const RESULT: &str = "result.json";
const LOCK: &str = ".lock";
const PARTIAL: &str = ".partial";

/// All that makes the results in one folder comparable with each other.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Settings {
    pub strategy: Method,
    pub model: Option<String>,
    pub steps: u32,
    pub seeds: u64,
    pub budget: String,
    pub sandbox: String,
    pub tasks_sha256: String,
    pub task_ids: Vec<String>,
}

pub struct Store {
    dir: PathBuf,
    /// The system releases it when the process dies, so a kill leaves nothing stale.
    lock: File,
}

impl Store {
    /// Starts a run in a new or empty folder, or resumes the one there if its settings are the same.
    pub fn open(dir: &Path, settings: &Settings) -> Result<Self> {
        let name = dir.display();
        let unusable = || Problem::misuse(format!("cannot write to {name}"), "give another --out");
        fs::create_dir_all(dir).with_context(unusable)?;
        let path = dir.join(SETTINGS);
        let is_foreign =
            |entry: fs::DirEntry| ![LOCK, PARTIAL].iter().any(|n| entry.file_name() == *n);
        if !path.exists() && fs::read_dir(dir)?.flatten().any(is_foreign) {
            bail!(Problem::misuse(
                format!("{name} holds files that are not from `testdecision eval`"),
                "give --out a new or empty folder",
            ));
        }
        let lock = File::create(dir.join(LOCK)).with_context(unusable)?;
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            bail!(Problem::new(
                format!("another run is writing to {name}"),
                "wait for it, or give another --out",
            ));
        }
        if path.exists() {
            let changes = changes(&read_json(&path)?, settings)?;
            ensure!(
                changes.is_empty(),
                Problem::misuse(
                    format!("{name} holds a run with other settings: {changes}"),
                    "repeat its settings to resume it, or give another --out",
                )
            );
        } else {
            write_json(&path, settings)?;
        }
        Ok(Self {
            dir: dir.to_owned(),
            lock,
        })
    }

    pub fn folder(&self, task_id: &str, seed: u64) -> TaskFolder {
        TaskFolder::within(&self.dir, task_id, seed)
    }

    /// Gathers the tasks' results into the files at the top of the folder.
    pub fn finish(self) -> Result<Summary> {
        let results = finished_results(&self.dir)?;
        let mut lines = String::new();
        for result in &results {
            lines += &(serde_json::to_string(result)? + "\n");
        }
        write(&self.dir.join("results.jsonl"), &lines)?;
        let summary = Summary::of(&results);
        write_json(&self.dir.join("summary.json"), &summary)?;
        let svg = chart::coverage_at_k(&[(&self.dir.to_string_lossy(), &summary.scores)])?;
        write(&self.dir.join("coverage-at-k.svg"), &svg)?;
        Ok(summary)
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        // Closing is not enough while a child that another thread has just forked shares the file.
        let _ = self.lock.unlock();
    }
}

/// The result of every task and seed of the run in `dir`.
pub fn finished_results(dir: &Path) -> Result<Vec<TaskResult>> {
    let settings: Settings = read_json(&dir.join(SETTINGS)).context(Problem::misuse(
        format!("{} holds no run", dir.display()),
        "give the --out folder of `testdecision eval run`",
    ))?;
    let folders = (settings.task_ids.iter())
        .flat_map(|id| (0..settings.seeds).map(move |seed| TaskFolder::within(dir, id, seed)));
    let results: Option<_> = folders.map(|folder| folder.result()).collect();
    results.context(Problem::misuse(
        format!("the run in {} is not finished", dir.display()),
        "repeat its `testdecision eval run` command to resume it",
    ))
}

fn changes(old: &Settings, new: &Settings) -> Result<String> {
    let (old, new) = (serde_json::to_value(old)?, serde_json::to_value(new)?);
    let changes: Vec<_> = (old.as_object().into_iter().flatten())
        .filter(|(key, value)| new[key] != **value)
        .filter_map(|(key, value)| match key.as_str() {
            // The hash covers the ids too.
            "task_ids" => None,
            "tasks_sha256" => Some("the tasks differ".to_owned()),
            _ => Some(format!("{key} was {value} and is now {}", new[key])),
        })
        .collect();
    Ok(changes.join(", "))
}

/// What one task and seed leaves behind.
pub struct TaskFolder(PathBuf);

impl TaskFolder {
    fn within(dir: &Path, task_id: &str, seed: u64) -> Self {
        let task = dir.join("tasks").join(folder_name(task_id));
        Self(task.join(format!("seed-{seed}")))
    }

    pub fn result(&self) -> Option<TaskResult> {
        read_json(&self.0.join(RESULT)).ok()
    }

    pub fn log_path(&self) -> PathBuf {
        self.0.join("run.log")
    }

    /// Clears what an earlier attempt left.
    pub fn start(&self, module: &str) -> Result<()> {
        if self.0.exists() {
            fs::remove_dir_all(&self.0)?;
        }
        write(&self.0.join("mod.py"), module)
    }

    pub fn save_report(&self, report: &Report) -> Result<()> {
        for file in &report.files {
            let path = Path::new(&file.path);
            let is_inside = path.components().all(|c| matches!(c, Component::Normal(_)));
            ensure!(is_inside, "{:?} is outside the project", file.path);
            write(&self.0.join(path), &file.content)?;
        }
        write_json(&self.0.join("report.json"), report)
    }

    /// Comes last, because it marks the folder as complete.
    pub fn save_result(&self, result: &TaskResult) -> Result<()> {
        write_json(&self.0.join(RESULT), result)
    }
}

/// A plain id names its folder. Any other is hashed, also one with capitals, since some file
/// systems ignore case. Plain ids have no `-`, so the two kinds cannot collide.
fn folder_name(task_id: &str) -> String {
    let is_plain = |c| matches!(c, 'a'..='z' | '0'..='9' | '_');
    if (1..=64).contains(&task_id.len()) && task_id.chars().all(is_plain) {
        task_id.to_owned()
    } else {
        format!("id-{}", &hex::encode(Sha256::digest(task_id))[..16])
    }
}

fn read_json<T: DeserializeOwned>(path: &Path) -> Result<T> {
    let read = || anyhow::Ok(serde_json::from_slice(&fs::read(path)?)?);
    read().with_context(|| format!("cannot read {}", path.display()))
}

fn write_json(path: &Path, value: &impl Serialize) -> Result<()> {
    write(path, &(serde_json::to_string_pretty(value)? + "\n"))
}

/// Writes through a rename, so that a kill leaves the whole file or none.
fn write(path: &Path, text: &str) -> Result<()> {
    let partial = path.with_file_name(PARTIAL);
    (path.parent().map_or(Ok(()), fs::create_dir_all))
        .and_then(|()| fs::write(&partial, text))
        .and_then(|()| fs::rename(&partial, path))
        .with_context(|| format!("cannot write {}", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn settings() -> Settings {
        Settings {
            steps: 5,
            seeds: 2,
            task_ids: vec!["a".into()],
            ..Settings::default()
        }
    }

    fn refusal(dir: &Path, settings: &Settings) -> String {
        Store::open(dir, settings).err().unwrap().to_string()
    }

    #[test]
    fn a_run_is_finished_once_every_seed_has_a_result() {
        let dir = tempfile::tempdir().unwrap();
        let resume_and_save = |seed| {
            let store = Store::open(dir.path(), &settings()).unwrap();
            let folder = store.folder("a", seed);
            folder.save_result(&TaskResult::default()).unwrap();
            store.finish()
        };
        let error = resume_and_save(0).unwrap_err();
        assert!(error.to_string().ends_with("is not finished"), "{error}");
        assert_eq!(resume_and_save(1).unwrap().attempts, 2);
    }

    #[test]
    fn other_settings_are_refused_by_name() {
        let dir = tempfile::tempdir().unwrap();
        write_json(&dir.path().join(SETTINGS), &settings()).unwrap();
        let changed = Settings {
            steps: 3,
            ..settings()
        };
        assert!(refusal(dir.path(), &changed).ends_with("settings: steps was 5 and is now 3"));
    }

    #[test]
    fn a_folder_that_is_in_use_is_refused() {
        let dir = tempfile::tempdir().unwrap();
        let out = dir.path().join("out");
        let _running = Store::open(&out, &settings()).unwrap();
        assert!(refusal(&out, &settings()).starts_with("another run"));
        assert!(refusal(dir.path(), &settings()).contains("holds files that are not from"));
    }

    #[test]
    fn an_id_cannot_choose_its_path() {
        assert_eq!(folder_name("1080"), "1080");
        assert_eq!(folder_name(""), "id-e3b0c44298fc1c14");
        for id in ["..", "../x", "/x", "a\0", "A", &"a".repeat(300)] {
            let name = folder_name(id);
            assert!(hex::decode(name.strip_prefix("id-").unwrap()).is_ok());
        }
    }
}
