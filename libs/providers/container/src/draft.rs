//! The steps that sandboxes and snapshots share as they are built and published.

use std::io;

use futures_util::TryStreamExt;
use holdfast_engine as engine;
use holdfast_sandbox::{
    Error, Result,
    owner::{Attempt, Owner},
};
use reqwest::{Body, Method};
use serde_json::{Value, json};
use tokio_util::io::StreamReader;

use super::{
    ContainerProvider, archive,
    errors::classify,
    record::{Container, Record},
};

/// Whether a new volume starts with what the image has at its mount point.
#[derive(Clone, Copy)]
pub enum Seed {
    FromImage,
    /// For volumes about to be filled with a copy, where the image's files would undo deletions.
    Empty,
}

impl ContainerProvider {
    /// Publishes the draft that `build` makes, unless `owner` exists or a rival gets there first.
    pub(super) async fn publish(
        &self,
        owner: &Owner,
        attempt: Attempt,
        build: impl Future<Output = Result<()>>,
    ) -> Result<Container> {
        let (outcome, winner) = match self.find(owner).await? {
            Some(existing) => (Ok(()), Some(existing)),
            None => {
                let rename = self
                    .engine
                    .docker(Method::POST, &format!("containers/{}/rename", self.draft_name(owner, attempt)));
                let outcome = match build.await {
                    Ok(()) => self
                        .engine
                        .call(rename.query(&[("name", self.final_name(owner))]))
                        .await
                        .map_err(classify),
                    failure => failure,
                };
                (outcome, self.find(owner).await?)
            }
        };

        // Until there is a winner, another draft may be about to become it.
        let winning_attempt = winner.as_ref().map(|winner| winner.record.attempt);
        let has_lost = move |other| winning_attempt.map_or(other == attempt, |winner| other != winner);
        if let Err(error) = self.remove(owner, has_lost).await {
            tracing::warn!(%owner, %error, "a draft stays until its owner is removed");
        }
        winner.ok_or_else(|| outcome.err().unwrap_or_else(|| owner.not_found()))
    }

    /// Makes a draft container and its volumes. `settings` is the body of the engine's create call.
    pub(super) async fn create_draft(
        &self,
        owner: &Owner,
        record: &Record,
        seed: Seed,
        mut settings: Value,
    ) -> Result<()> {
        let name = self.draft_name(owner, record.attempt);
        let mut binds = Vec::new();
        let mut options = json!({});
        if let Some(bytes) = record.disk {
            let is_podman = self.engine.is_podman().await.map_err(classify)?;
            options = if is_podman {
                json!({"o": format!("size={bytes}")})
            } else {
                json!({"size": bytes.to_string()})
            };
            settings["HostConfig"]["StorageOpt"] = json!({"size": bytes.to_string()});
        }
        let classify = |error: engine::Error| match record.disk {
            Some(_) if error.mentions(&["quota", "Quota", "storage-opt", "storage option"]) => {
                Error::Invalid(format!(
                    "this engine cannot enforce the template's `disk`, which takes XFS with project quotas: {error}"
                ))
            }
            _ => classify(error),
        };
        for (mount, path) in record.mounts() {
            let volume =
                json!({"Name": format!("{name}.{mount}"), "Labels": self.labels(), "DriverOpts": options});
            self.engine
                .call(self.engine.docker(Method::POST, "volumes/create").json(&volume))
                .await
                .map_err(classify)?;
            binds.push(match seed {
                Seed::FromImage => format!("{name}.{mount}:{path}"),
                Seed::Empty => format!("{name}.{mount}:{path}:nocopy"),
            });
        }

        settings["HostConfig"]["Binds"] = json!(binds);
        settings["Labels"] = json!(self.container_labels(record));
        let request = self.engine.docker(Method::POST, "containers/create").query(&[("name", name)]);
        self.engine.call(request.json(&settings)).await.map_err(classify)
    }

    /// Gives a draft's mount points to the user that its image names. Volumes take their owner from
    /// there, which is root wherever the image or a commit has not said otherwise.
    pub(super) async fn hand_over_mounts(&self, owner: &Owner, draft: &Record) -> Result<()> {
        let Some(user) = draft.defaults.user.as_deref().filter(|user| !user.is_empty()) else {
            return Ok(());
        };
        // Only a name is left to the engine, since Docker 26 would look a number up as if it were one.
        let ids = numeric_ids(user);
        let archive = archive_of_mount_points(draft, ids.unwrap_or_default())
            .map_err(|error| Error::Invalid(format!("the mount points cannot be archived: {error}")))?;
        let name = self.draft_name(owner, draft.attempt);
        let path = format!("containers/{name}/archive?path=/&copyUIDGID={}", ids.is_none());
        self.engine.call(self.engine.docker(Method::PUT, &path).body(archive)).await.map_err(classify)
    }

    /// Copies the volumes of `source` into a draft's. The engine resolves each path within its container
    /// and archives links as links, so a hostile one leads nowhere.
    pub(super) async fn copy_volumes(&self, source: &Container, owner: &Owner, draft: &Record) -> Result<()> {
        let target = self.draft_name(owner, draft.attempt);
        for ((_, from), (_, to)) in source.record.mounts().into_iter().zip(draft.mounts()) {
            self.copy_folder(&source.id, from, &target, to).await.map_err(classify)?;
        }
        Ok(())
    }

    async fn copy_folder(&self, source: &str, from: &str, target: &str, to: &str) -> engine::Result<()> {
        let download = self.engine.docker(Method::GET, &format!("containers/{source}/archive"));
        let upload = self.engine.docker(Method::PUT, &format!("containers/{target}/archive"));
        let download = download.query(&[("path", format!("{from}/."))]);
        let upload_to = |path| upload.query(&[("path", path), ("copyUIDGID", "false")]);
        if self.engine.is_podman().await? {
            // It finds the volume by the path of the upload, not by those of the entries.
            self.engine.pipe(download, upload_to(to)).await?;
        } else {
            let tar = self.engine.send(download).await?.bytes_stream().map_err(io::Error::other);
            let moved = archive::moved_into(to.into(), StreamReader::new(tar));
            self.engine.upload(upload_to("/"), Body::wrap_stream(moved)).await?;
        }
        Ok(())
    }
}

/// From `UID` or `UID:GROUP`. The owner's rights suffice, so a group that is not a number is left as root.
fn numeric_ids(user: &str) -> Option<(u32, u32)> {
    let (uid, group) = user.split_once(':').unwrap_or((user, ""));
    Some((uid.parse().ok()?, group.parse().unwrap_or(0)))
}

fn archive_of_mount_points(record: &Record, (uid, gid): (u32, u32)) -> io::Result<Vec<u8>> {
    let mut archive = tar::Builder::new(Vec::new());
    for (_, path) in record.mounts() {
        let mut header = tar::Header::new_gnu();
        header.set_entry_type(tar::EntryType::Directory);
        header.set_mode(0o755);
        header.set_uid(uid.into());
        header.set_gid(gid.into());
        header.set_size(0);
        archive.append_data(&mut header, path.trim_start_matches('/'), io::empty())?;
    }
    archive.into_inner()
}
