//! Builds the sandbox's image on first use.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use bollard::Docker;
use bollard::errors::Error::DockerResponseServerError;
use bollard::query_parameters::{BuildImageOptionsBuilder, CreateImageOptionsBuilder};
use futures_util::{StreamExt, TryStreamExt};

use super::channel::Driver;
use super::{digest, embedded, host_base, lock, network_settings};
use crate::error::Problem;

const OFFICIAL_BASE: &str = "python:3.12-slim";
const HOST_BASE: &str = "testdecision-host-python";
/// A registry that says nothing for this long is taken to be out of reach.
const REGISTRY_PATIENCE: Duration = Duration::from_secs(45);
const CERTIFICATE_BUNDLES: [&str; 3] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/cert.pem",
];

/// The image's name, which changes with anything that goes into it.
pub fn ensure(driver: &Driver, docker: &Docker) -> Result<String> {
    let certificates = certificates()?;
    let files = [
        ("Dockerfile", embedded::DOCKERFILE.as_bytes()),
        ("tools.txt", embedded::TOOLS.as_bytes()),
        ("certificates.pem", &certificates),
    ];
    let tag = digest(files.map(|(_, content)| content));
    let name = format!("testdecision-sandbox:{tag}");
    let _building = lock(&tag, &driver.cancel)?;
    driver.run(async {
        if !exists(docker, &name).await? {
            tracing::info!("Building the sandbox's image; this happens once");
            let base = base(docker).await?;
            build(docker, &name, &base, &files).await.context(Problem::new(
                "cannot build the sandbox's image",
                "containers must be able to reach a Python package index; set PIP_INDEX_URL or HTTPS_PROXY if you use one",
            ))?;
        }
        Ok(name)
    })
}

pub async fn exists(docker: &Docker, name: &str) -> Result<bool> {
    match docker.inspect_image(name).await {
        Ok(_) => Ok(true),
        Err(DockerResponseServerError {
            status_code: 404, ..
        }) => Ok(false),
        Err(error) => Err(error.into()),
    }
}

fn certificates() -> Result<Vec<u8>> {
    let chosen = std::env::var("SSL_CERT_FILE").ok();
    let mut bundles = chosen.as_deref().into_iter().chain(CERTIFICATE_BUNDLES);
    bundles
        .find_map(|path| std::fs::read(path).ok())
        .context(Problem::new(
            "found no trusted certificates to give the sandbox",
            "install ca-certificates, or set SSL_CERT_FILE to a PEM bundle",
        ))
}

async fn base(docker: &Docker) -> Result<String> {
    if exists(docker, OFFICIAL_BASE).await? {
        return Ok(OFFICIAL_BASE.into());
    }
    let Err(error) = pull(docker).await else {
        return Ok(OFFICIAL_BASE.into());
    };
    tracing::debug!("The pull failed: {error:#}");
    tracing::info!(
        "No registry serves {OFFICIAL_BASE}, so the image is made from this machine's Python"
    );
    let archive = host_base::archive().context(Problem::new(
        format!("cannot pull {OFFICIAL_BASE}, nor make a base image from this machine's Python"),
        format!("bring in {OFFICIAL_BASE} with `docker load`, or install Python 3.9 or later with its venv module"),
    ))?;
    let options = CreateImageOptionsBuilder::new()
        .from_src("-")
        .repo(HOST_BASE)
        .tag("latest")
        .build();
    let import = docker.create_image(
        Some(options),
        Some(bollard::body_full(archive.into())),
        None,
    );
    import
        .try_collect::<Vec<_>>()
        .await
        .context("cannot import the base image")?;
    Ok(HOST_BASE.into())
}

async fn pull(docker: &Docker) -> Result<()> {
    let options = CreateImageOptionsBuilder::new()
        .from_image(OFFICIAL_BASE)
        .build();
    let mut progress = std::pin::pin!(docker.create_image(Some(options), None, None));
    while let Some(update) = tokio::time::timeout(REGISTRY_PATIENCE, progress.next()).await? {
        update?;
    }
    Ok(())
}

async fn build(docker: &Docker, name: &str, base: &str, files: &[(&str, &[u8])]) -> Result<()> {
    let mut context = tar::Builder::new(Vec::new());
    for (path, content) in files {
        let mut header = tar::Header::new_gnu();
        header.set_size(content.len() as u64);
        header.set_mode(0o644);
        context.append_data(&mut header, path, *content)?;
    }
    let mut arguments: HashMap<_, _> = network_settings(|name| std::env::var(name).ok())
        .into_iter()
        .collect();
    arguments.insert("BASE".into(), base.into());
    let options = BuildImageOptionsBuilder::new()
        .t(name)
        .buildargs(&arguments)
        .rm(true)
        .forcerm(true)
        .build();
    let context = bollard::body_full(context.into_inner()?.into());
    let mut progress = std::pin::pin!(docker.build_image(options, None, Some(context)));
    let mut output = String::new();
    while let Some(update) = progress.next().await {
        match update {
            Ok(update) => output.extend(update.stream),
            Err(error) => bail!("{error}\n{}", output.trim_end()),
        }
    }
    Ok(())
}
