//! Pulls an image that the engine lacks.

use std::{collections::BTreeMap, io, time::Duration};

use futures_util::TryStreamExt;
use holdfast_sandbox::{Error, ImagePull, Result, Spec};
use reqwest::Method;
use serde::Deserialize;
use tokio::io::AsyncBufReadExt;
use tokio_util::io::StreamReader;

use super::{ContainerProvider, errors::classify, sandbox::image_name};

pub const TIMEOUT: Duration = Duration::from_mins(30);
/// What engines call the images that were built on them.
const LOCAL_PREFIX: &str = "localhost/";

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Line {
    id: String,
    status: String,
    progress_detail: Option<Bytes>,
    error: Option<String>,
}

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(default)]
struct Bytes {
    current: u64,
    total: u64,
}

impl ContainerProvider {
    pub(super) async fn pull_if_missing(
        &self,
        spec: &Spec,
        progress: &(dyn Fn(ImagePull) + Sync),
    ) -> Result<()> {
        let name = image_name(spec)?;
        if name.starts_with(LOCAL_PREFIX) || self.image(name).await.map_err(classify)?.is_some() {
            return Ok(());
        }
        let failed =
            |why: &dyn std::fmt::Display| Error::Failed(format!("the image {name} cannot be pulled: {why}"));
        let mut pull = ImagePull { image: name.into(), ..ImagePull::default() };
        progress(pull.clone());

        // With no tag, Docker would pull them all.
        let has_tag = name.rsplit('/').next().is_some_and(|last| last.contains([':', '@']));
        let tagged = if has_tag { name.into() } else { format!("{name}:latest") };
        let request = self.engine.docker(Method::POST, "images/create").query(&[("fromImage", tagged)]);
        let answer = self.engine.send(request).await.map_err(|error| match classify(error) {
            error if error.is_permanent() => failed(&error),
            error => error,
        })?;
        let mut lines = StreamReader::new(answer.bytes_stream().map_err(io::Error::other)).lines();
        let mut layers = BTreeMap::<String, Bytes>::new();
        while let Some(line) =
            lines.next_line().await.map_err(|error| Error::Unavailable(error.to_string()))?
        {
            let Line { id, status, progress_detail, error } = serde_json::from_str(&line).unwrap_or_default();
            match (status.as_str(), error) {
                (_, Some(error)) => return Err(failed(&error)),
                ("Downloading", _) => drop(layers.insert(id, progress_detail.unwrap_or_default())),
                ("Download complete", _) => {
                    drop(layers.entry(id).and_modify(|layer| layer.current = layer.total))
                }
                _ => continue,
            }
            pull.downloaded_bytes = layers.values().map(|layer| layer.current).fold(0, u64::saturating_add);
            pull.total_bytes = layers.values().map(|layer| layer.total).fold(0, u64::saturating_add);
            progress(pull.clone());
        }
        self.image(name).await.map_err(classify)?.ok_or_else(|| failed(&"the engine broke off"))?;
        progress(ImagePull { done: true, ..pull });
        Ok(())
    }
}
