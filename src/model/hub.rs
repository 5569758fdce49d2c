//! Fetching a checkpoint from the Hugging Face hub, into the cache that its other clients use.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use hf_hub::progress::{DownloadEvent, Progress, ProgressEvent, ProgressHandler};
use hf_hub::{HFClient, HFError, HFRepository, RepoTypeModel};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::checkpoint::Config;
use super::checkpoint::folder::{
    self, CONFIG, OPTIONAL_FILES, SHARD_INDEX, TOKENIZER_FILES, WEIGHTS,
};
use super::network::{self, CONNECT_TIMEOUT};
use crate::cancel::Cancel;
use crate::error::Problem;

const FIRST_ANSWER_TIMEOUT: Duration = Duration::from_secs(60);
/// Long, because a mirror may fetch a whole file before it sends any.
const STALL_TIMEOUT: Duration = Duration::from_secs(300);
/// Smaller files arrive before a progress bar could be read.
const LARGE_FILE: u64 = 20 << 20;

pub fn is_id(text: &str) -> bool {
    let is_name = |name: &str| {
        name.starts_with(|c: char| c.is_ascii_alphanumeric())
            && name
                .chars()
                .all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
    };
    text.split_once('/')
        .is_some_and(|(owner, name)| is_name(owner) && is_name(name))
        && !text.ends_with(".gguf")
}

/// The folder that holds the checkpoint. A cached one is used without asking the hub, so that runs
/// work offline and a seed keeps its meaning.
pub fn fetch(id: &str, cancel: &Cancel) -> Result<PathBuf> {
    obtain(id, cancel, async |repository| repository.download().await)
}

/// As [`fetch`], with only as much as shows that the model is served and supported.
pub fn fetch_config(id: &str, cancel: &Cancel) -> Result<PathBuf> {
    obtain(id, cancel, async |repository| {
        repository.download_config().await
    })
}

fn obtain(
    id: &str,
    cancel: &Cancel,
    download: impl AsyncFnOnce(&Repository<'_>) -> Result<PathBuf>,
) -> Result<PathBuf> {
    network::block_on(cancel, async {
        let repository = Repository::open(id)?;
        if let Some(folder) = repository.cached().await {
            return Ok(folder);
        }
        let is_offline = std::env::var("HF_HUB_OFFLINE")
            .is_ok_and(|value| ["1", "true", "yes", "on"].contains(&value.to_lowercase().as_str()));
        anyhow::ensure!(
            !is_offline,
            Problem::new(
                format!("{id} is not in the cache, and HF_HUB_OFFLINE is set"),
                "unset HF_HUB_OFFLINE for one run, or give `--model` a folder",
            )
        );
        download(&repository)
            .await
            .map_err(|error| explain(id, error))
    })
}

struct Repository<'a> {
    id: &'a str,
    remote: HFRepository<RepoTypeModel>,
}

impl<'a> Repository<'a> {
    fn open(id: &'a str) -> Result<Self> {
        let http = reqwest::Client::builder()
            .user_agent(concat!("testdecision/", env!("CARGO_PKG_VERSION")))
            .connect_timeout(CONNECT_TIMEOUT)
            .read_timeout(STALL_TIMEOUT)
            .build()?;
        let client = HFClient::builder()
            .client(http)
            .retry_max_attempts(3)
            .build();
        let client = client.context(Problem::misuse(
            "cannot set up the hub client",
            "check that HF_ENDPOINT is a URL",
        ))?;
        let (owner, name) = hf_hub::split_id(id);
        Ok(Self {
            id,
            remote: client.model(owner, name),
        })
    }

    async fn cached(&self) -> Option<PathBuf> {
        let request = self
            .remote
            .download_file()
            .filename(CONFIG)
            .local_files_only(true);
        let folder = request.send().await.ok()?.parent()?.to_owned();
        folder::is_complete(&folder).then_some(folder)
    }

    async fn download_config(&self) -> Result<PathBuf> {
        let request = self.remote.download_file().filename(CONFIG).send();
        let config = tokio::time::timeout(FIRST_ANSWER_TIMEOUT, request).await??;
        // An unsupported model is refused before gigabytes are spent on it.
        Config::read(&config)?;
        let folder = config
            .parent()
            .context("the cache has no snapshot folder")?;
        Ok(folder.to_owned())
    }

    async fn download(&self) -> Result<PathBuf> {
        let folder = &self.download_config().await?;
        for file in TOKENIZER_FILES {
            self.download_file(folder, file).await?;
        }
        // The weights come last, so that a folder that has them lacks nothing else.
        for file in OPTIONAL_FILES {
            self.download_if_present(folder, file).await?;
        }
        if !self.download_if_present(folder, WEIGHTS).await? {
            if !self.download_if_present(folder, SHARD_INDEX).await? {
                anyhow::bail!(Problem::misuse(
                    format!("{} has no safetensors weights", self.id),
                    "choose a model that has them, or download a GGUF file and give `--model` its path",
                ));
            }
            for shard in folder::weight_files(folder)? {
                self.download_file(folder, &shard).await?;
            }
        }
        Ok(folder.to_owned())
    }

    async fn download_if_present(&self, folder: &Path, file: &str) -> Result<bool, HFError> {
        match self.download_file(folder, file).await {
            Ok(()) => Ok(true),
            // Some mirrors answer 403 for a file that they lack.
            Err(HFError::EntryNotFound { .. } | HFError::Forbidden { .. }) => Ok(false),
            Err(error) => Err(error),
        }
    }

    async fn download_file(&self, folder: &Path, file: &str) -> Result<(), HFError> {
        // A snapshot is named after its commit. Asking for that keeps the files consistent.
        let commit = folder.file_name().unwrap_or_default().to_string_lossy();
        self.remote
            .download_file()
            .filename(file)
            .revision(commit)
            .progress(Progress::new(DownloadBar::new(format!(
                "{file} of {}",
                self.id
            ))))
            .send()
            .await
            .map(drop)
    }
}

fn explain(id: &str, error: anyhow::Error) -> anyhow::Error {
    if Problem::within(&error).is_some() {
        return error;
    }
    let problem = match error.downcast_ref() {
        Some(HFError::EntryNotFound { path, .. }) if path != CONFIG => Problem::misuse(
            format!("{id} has no {path}"),
            "choose a model in the Transformers format, with a fast tokenizer",
        ),
        Some(
            HFError::EntryNotFound { .. }
            | HFError::RepoNotFound { .. }
            | HFError::AuthRequired { .. }
            | HFError::Forbidden { .. },
        ) => Problem::misuse(
            format!("the hub does not serve {id}"),
            "check the id or the path; for a private or gated model, accept its terms and set HF_TOKEN",
        ),
        Some(HFError::Io(_) | HFError::CacheLockTimeout { .. }) => Problem::new(
            format!(
                "cannot store {id} in {}",
                hf_hub::resolve_cache_dir().display()
            ),
            "free some space there, or point HF_HOME at a writable folder",
        ),
        _ => Problem::new(
            format!("cannot download {id}"),
            "check the network and HF_ENDPOINT, or give `--model` a folder",
        ),
    };
    // The layers between repeat the URL, several times.
    anyhow::anyhow!("{}", error.root_cause()).context(problem)
}

struct DownloadBar {
    subject: String,
    bar: ProgressBar,
}

impl DownloadBar {
    fn new(subject: String) -> Self {
        let style = ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes}, {eta} left")
            .expect("the template is valid");
        let bar = ProgressBar::hidden()
            .with_style(style)
            .with_finish(ProgressFinish::AndClear);
        Self { subject, bar }
    }
}

impl ProgressHandler for DownloadBar {
    fn on_progress(&self, event: &ProgressEvent) {
        let ProgressEvent::Download(event) = event else {
            return;
        };
        match event {
            DownloadEvent::Start { total_bytes, .. } if *total_bytes >= LARGE_FILE => {
                let size = indicatif::HumanBytes(*total_bytes);
                tracing::info!("downloading {} ({size})", self.subject);
                self.bar.set_length(*total_bytes);
                self.bar
                    .set_draw_target(indicatif::ProgressDrawTarget::stderr());
            }
            DownloadEvent::Progress { files } => {
                if let Some(file) = files.last() {
                    self.bar.set_position(file.bytes_completed);
                }
            }
            DownloadEvent::AggregateProgress {
                bytes_completed, ..
            } => {
                self.bar.set_position(*bytes_completed);
            }
            DownloadEvent::Start { .. } | DownloadEvent::Complete => {}
        }
    }
}
