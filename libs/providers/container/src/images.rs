//! The untagged images beneath a tag. An engine should drop them with it, but Docker's containerd image
//! store can leave some, with a user's files in them.

use holdfast_engine::{self as engine, if_found};
use reqwest::Method;
use serde::Deserialize;

use super::ContainerProvider;
use super::record::{DEPLOYMENT_LABEL, Settings};

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Image {
    parent: Option<String>,
    repo_tags: Option<Vec<String>>,
    config: Option<Settings>,
}

impl ContainerProvider {
    /// Removes a tag, and those of our images that only it kept.
    pub(super) async fn untag(&self, tag: &str) -> engine::Result<()> {
        let ancestors =
            if self.engine.is_podman().await? { vec![] } else { self.untagged_beneath(tag).await? };
        let delete = |image| self.engine.call(self.engine.docker(Method::DELETE, &format!("images/{image}")));
        if_found(delete(tag).await)?;
        for id in &ancestors {
            // Without force, the engine refuses one that something else needs.
            if if_found(delete(id).await).is_err() {
                break;
            }
        }
        Ok(())
    }

    /// Nearest first. None can get a tag again, since only a snapshot's image is ever tagged anew.
    async fn untagged_beneath(&self, tag: &str) -> engine::Result<Vec<String>> {
        let mut ids = Vec::new();
        let mut next = self.image(tag).await?.and_then(|image| image.parent);
        while let Some(id) = next.take().filter(|id| !id.is_empty()) {
            let Some(Image { parent, repo_tags, config }) = self.image(&id).await? else { break };
            let labels = config.and_then(|config| config.labels).unwrap_or_default();
            let is_ours = labels.get(DEPLOYMENT_LABEL).is_some_and(|of| of == self.deployment.as_str());
            if is_ours && repo_tags.unwrap_or_default().is_empty() {
                ids.push(id);
                next = parent;
            }
        }
        Ok(ids)
    }

    pub(super) async fn image(&self, name: &str) -> engine::Result<Option<Image>> {
        if_found(self.engine.json(self.engine.docker(Method::GET, &format!("images/{name}/json"))).await)
    }
}
