//! Removing what Docker would otherwise keep for ever.

use std::collections::HashMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::Result;
use bollard::Docker;
use bollard::models::ContainerSummaryStateEnum;
use bollard::query_parameters::{
    ListContainersOptionsBuilder, ListImagesOptionsBuilder, RemoveImageOptions,
};

use super::cache::lock_file;
use super::channel::Driver;
use super::engine::{self, DEADLINE_LABEL, ENVIRONMENTS, seconds_now};
use crate::cancel::Cancel;

/// A container that has not been started by then never will be.
const START_SECONDS: u64 = 60;

/// Removes the containers whose host died before it had started them, and gives how many. A
/// running one ends itself.
pub fn remove_abandoned(cancel: &Cancel) -> Result<u64> {
    Driver::new(cancel)?.run(async { remove_containers(&engine::connect().await?).await })
}

pub(super) async fn remove_containers(docker: &Docker) -> Result<u64> {
    let filters = HashMap::from([("label", vec![DEADLINE_LABEL])]);
    let options = ListContainersOptionsBuilder::new()
        .all(true)
        .filters(&filters)
        .build();
    let mut removed = 0;
    for container in docker.list_containers(Some(options)).await? {
        let deadline = match container.state {
            Some(ContainerSummaryStateEnum::CREATED) => container
                .created
                .map(|at| at.unsigned_abs() + START_SECONDS),
            _ => (container.labels).and_then(|labels| labels.get(DEADLINE_LABEL)?.parse().ok()),
        };
        if let Some(id) = container
            .id
            .filter(|_| deadline.is_some_and(|deadline| deadline < seconds_now()))
        {
            engine::remove(docker, &id).await;
            removed += 1;
        }
    }
    Ok(removed)
}

/// Removes the installed environments that no run has used for `age`, and gives how many.
pub fn remove_unused(age: Duration, cancel: &Cancel) -> Result<u64> {
    Driver::new(cancel)?.run(async {
        let docker = engine::connect().await?;
        let filters = HashMap::from([("reference", vec![ENVIRONMENTS])]);
        let options = ListImagesOptionsBuilder::new().filters(&filters).build();
        let mut removed = 0;
        for image in docker.list_images(Some(options)).await? {
            let made_at = UNIX_EPOCH + Duration::from_secs(image.created.unsigned_abs());
            for name in &image.repo_tags {
                let Some((ENVIRONMENTS, tag)) = name.split_once(':') else {
                    continue;
                };
                let lock = lock_file(tag)?;
                let used_at = lock
                    .metadata()
                    .and_then(|status| status.modified())
                    .unwrap_or(made_at);
                // Without force, the engine keeps an image that a container is using.
                if SystemTime::now()
                    .duration_since(used_at)
                    .is_ok_and(|unused| unused > age)
                    && docker
                        .remove_image(name, None::<RemoveImageOptions>, None)
                        .await
                        .is_ok()
                {
                    std::fs::remove_file(lock).ok();
                    removed += 1;
                }
            }
        }
        Ok(removed)
    })
}
