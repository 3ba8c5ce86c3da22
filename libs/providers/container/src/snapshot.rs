//! Filesystem snapshots.

use holdfast_engine as engine;
use holdfast_sandbox::{
    Error, Observed, Result,
    owner::{Attempt, Owner},
};
use reqwest::Method;
use serde::Deserialize;
use serde_json::json;

use super::{
    ContainerProvider,
    draft::Seed,
    errors::classify,
    record::{Container, DEPLOYMENT_LABEL, Record},
};

impl ContainerProvider {
    /// Sets `must_thaw` before it freezes, so that the caller knows even if this runs out of time.
    pub(super) async fn take_snapshot(
        &self,
        sandbox: &Owner,
        snapshot: &Owner,
        must_thaw: &mut bool,
    ) -> Result<()> {
        let attempt = Attempt::begin();
        let build = async {
            let source = self.require(sandbox).await?;
            if let Observed::Running(_) = source.observed {
                *must_thaw = true;
                self.freeze_sandbox(sandbox).await?;
            }
            let copied = self.copy_sandbox(&source, snapshot, attempt).await;
            match self.require(sandbox).await?.observed {
                Observed::Running(_) => {
                    Err(Error::Unavailable(format!("{sandbox} was woken during the copy")))
                }
                _ => copied,
            }
        };
        self.publish(snapshot, attempt, build).await.map(drop)
    }

    async fn copy_sandbox(&self, source: &Container, snapshot: &Owner, attempt: Attempt) -> Result<()> {
        let (repository, tag) = self.image_name(snapshot, attempt);
        let image = format!("{repository}:{tag}");
        let layers = if source.record.layers < self.config.max_layers {
            self.commit(source, &repository, &tag).await.map_err(classify)?;
            source.record.layers + 1
        } else {
            self.flatten(source, &image).await?;
            0
        };

        let record = Record { layers, ..source.record.beside(attempt) };
        self.create_draft(snapshot, &record, Seed::Empty, never_started(&image)).await?;
        self.copy_volumes(source, snapshot, &record).await
    }

    async fn commit(&self, source: &Container, repository: &str, tag: &str) -> engine::Result<()> {
        // A commit copies the environment into the image. Variables cannot be left out, only emptied.
        let emptied = Vec::from_iter(source.record.variables.iter().map(|name| format!("ENV {name}=\"\"")));
        let query = [
            ("container", source.id.as_str()),
            ("repo", repository),
            ("tag", tag),
            ("pause", "false"),
            ("changes", &emptied.join("\n")),
        ];
        self.engine.call(self.engine.docker(Method::POST, "commit").query(&query).json(&json!({}))).await
    }

    async fn flatten(&self, source: &Container, image: &str) -> Result<()> {
        #[derive(Deserialize)]
        struct Progress {
            error: Option<String>,
        }

        let label = format!("LABEL {DEPLOYMENT_LABEL}={}", self.deployment);
        let export = self.engine.docker(Method::GET, &format!("containers/{}/export", source.id));
        let import = self.engine.docker(Method::POST, "images/create");
        let answer = self
            .engine
            .pipe(export, import.query(&[("fromSrc", "-"), ("repo", image), ("changes", &label)]))
            .await
            .map_err(classify)?;
        // Docker reports a failure in the body of a 200.
        let mut progress =
            serde_json::Deserializer::from_slice(&answer).into_iter::<Progress>().map_while(Result::ok);
        match progress.find_map(|line| line.error) {
            Some(error) => Err(Error::Failed(format!("flattening the image: {error}"))),
            None => Ok(()),
        }
    }
}

/// The settings of a container that only holds files. Its command does not exist, so it cannot be started.
pub fn never_started(image: &str) -> serde_json::Value {
    json!({
        "Image": image,
        "Entrypoint": ["/holdfast-never-started"],
        "Cmd": [],
        "HostConfig": {"NetworkMode": "none", "CapDrop": ["ALL"]},
    })
}
