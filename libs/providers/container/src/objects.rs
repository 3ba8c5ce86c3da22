//! The names of what we keep on the engine, and the finding and removing of it.
//!
//! ```text
//! holdfast.DEPLOYMENT.KIND.NAME                     a published container
//! holdfast.DEPLOYMENT.KIND.NAME.ATTEMPT             a draft container
//! holdfast.DEPLOYMENT.KIND.NAME.ATTEMPT.MOUNT       a volume
//! localhost/holdfast-DEPLOYMENT-KIND:ATTEMPT.NAME   an image tag
//! ```
//!
//! Tags count references. A snapshot and each sandbox made from it have their own tag on one image, so
//! any of them can go first, and the engine drops the layers with the last.

use holdfast_engine::{self as engine, if_found};
use holdfast_sandbox::{
    Inventory, Result,
    owner::{Attempt, Kind, Owner},
};
use reqwest::{Method, RequestBuilder};
use serde::Deserialize;
use serde_json::json;

use super::{
    ContainerProvider,
    errors::{classify, retry_refusals},
    record::{DEPLOYMENT_LABEL, Labels, RECORD_LABEL, Record},
};

/// A container, volume or image tag of this deployment's.
struct Object {
    owner: Owner,
    attempt: Attempt,
    name: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct ListedContainer {
    names: Vec<String>,
    labels: Labels,
}

impl ContainerProvider {
    pub(super) fn final_name(&self, owner: &Owner) -> String {
        format!("{}{}.{}", self.prefix(), owner.kind().as_str(), owner.name())
    }

    pub(super) fn draft_name(&self, owner: &Owner, attempt: Attempt) -> String {
        format!("{}.{attempt}", self.final_name(owner))
    }

    /// The repository and the tag.
    pub(super) fn image_name(&self, owner: &Owner, attempt: Attempt) -> (String, String) {
        (self.repository(owner.kind()), format!("{attempt}.{}", owner.name()))
    }

    pub(super) fn labels(&self) -> Labels {
        Labels::from([(DEPLOYMENT_LABEL.into(), self.deployment.to_string())])
    }

    pub(super) fn container_labels(&self, record: &Record) -> Labels {
        self.labels().into_iter().chain([(RECORD_LABEL.into(), json!(record).to_string())]).collect()
    }

    fn prefix(&self) -> String {
        format!("holdfast.{}.", self.deployment)
    }

    fn repository(&self, kind: Kind) -> String {
        format!("localhost/holdfast-{}-{}", self.deployment, kind.as_str())
    }

    /// The owner of a container or volume.
    fn owner_of(&self, name: &str) -> Option<Owner> {
        let mut parts = name.strip_prefix(&self.prefix())?.split('.');
        let kind = parts.next()?;
        Owner::parse(Kind::ALL.into_iter().find(|known| known.as_str() == kind)?, parts.next()?)
    }

    pub(super) async fn inventory(&self) -> Result<Inventory> {
        let objects = retry_refusals(|| async {
            Ok([self.containers(None).await?, self.volumes(None).await?, self.tags(None).await?])
        });
        let objects = objects.await.map_err(classify)?.into_iter().flatten();
        Ok(Inventory::from_attempts(objects.map(|object| (object.owner, object.attempt))))
    }

    /// It looks first, because tagging again could cost a rival its tag.
    pub(super) async fn ensure_tag(&self, image: &str, owner: &Owner, attempt: Attempt) -> Result<()> {
        let (repository, tag) = self.image_name(owner, attempt);
        if self.image(&format!("{repository}:{tag}")).await.map_err(classify)?.is_none() {
            let request = self.engine.docker(Method::POST, &format!("images/{image}/tag"));
            self.engine.call(request.query(&[("repo", repository), ("tag", tag)])).await.map_err(classify)?;
        }
        Ok(())
    }

    /// Removes whatever the `doomed` attempts at `owner` have made.
    ///
    /// Only containers are removed by force. Should a draft be published meanwhile, its name is gone and
    /// its volumes are in use, so it comes to no harm.
    pub(super) async fn remove(&self, owner: &Owner, doomed: impl Fn(Attempt) -> bool + Sync) -> Result<()> {
        let is_doomed = |object: &&Object| object.owner == *owner && doomed(object.attempt);
        let delete = async |objects: Vec<Object>, collection: &str, query: &[(&str, bool)]| {
            for object in objects.iter().filter(is_doomed) {
                let request = self.engine.docker(Method::DELETE, &format!("{collection}/{}", object.name));
                if_found(self.engine.call(request.query(query)).await)?;
            }
            Ok(())
        };
        let remove_all = || async {
            // `v` takes along the anonymous volumes that an image may declare.
            delete(self.containers(Some(owner)).await?, "containers", &[("force", true), ("v", true)])
                .await?;
            delete(self.volumes(Some(owner)).await?, "volumes", &[]).await?;
            for tag in self.tags(Some(owner)).await?.iter().filter(is_doomed) {
                self.untag(&tag.name).await?;
            }
            Ok(())
        };
        retry_refusals(remove_all).await.map_err(classify)
    }

    /// Of all other sandboxes, awake or not, whatever their deployment.
    pub(super) async fn records_of_others(&self, attempt: Attempt) -> Result<Vec<Record>> {
        let containers = retry_refusals(|| self.list_containers(json!({"label": [RECORD_LABEL]})))
            .await
            .map_err(classify)?;
        Ok((containers.iter().filter_map(|container| Record::from_labels(&container.labels)))
            .filter(|record| record.attempt != attempt)
            .collect())
    }

    async fn list_containers(&self, filters: serde_json::Value) -> engine::Result<Vec<ListedContainer>> {
        self.engine.json(self.listing("containers/json", filters).query(&[("all", true)])).await
    }

    async fn containers(&self, owner: Option<&Owner>) -> engine::Result<Vec<Object>> {
        let ours = |container: ListedContainer| {
            let name = container.names.first()?.trim_start_matches('/').to_owned();
            let attempt = Record::from_labels(&container.labels)?.attempt;
            Some(Object { owner: self.owner_of(&name)?, attempt, name })
        };
        let filters = json!({"name": [self.pattern(owner)], "label": [format!("{DEPLOYMENT_LABEL}={}", self.deployment)]});
        Ok(self.list_containers(filters).await?.into_iter().filter_map(ours).collect())
    }

    /// By name alone: if a rival removes a draft's volume, the engine makes it again without labels.
    async fn volumes(&self, owner: Option<&Owner>) -> engine::Result<Vec<Object>> {
        #[derive(Deserialize)]
        #[serde(rename_all = "PascalCase")]
        struct Volumes {
            volumes: Option<Vec<Volume>>,
        }
        #[derive(Deserialize)]
        #[serde(rename_all = "PascalCase")]
        struct Volume {
            name: String,
        }

        let ours = |Volume { name }| {
            let attempt = Attempt::parse(name.rsplit('.').nth(1)?)?;
            Some(Object { owner: self.owner_of(&name)?, attempt, name })
        };
        let listed: Volumes =
            self.engine.json(self.listing("volumes", json!({"name": [self.pattern(owner)]}))).await?;
        Ok(listed.volumes.into_iter().flatten().filter_map(ours).collect())
    }

    async fn tags(&self, owner: Option<&Owner>) -> engine::Result<Vec<Object>> {
        #[derive(Deserialize)]
        #[serde(rename_all = "PascalCase")]
        struct Image {
            repo_tags: Option<Vec<String>>,
        }

        let ours = |name: String| {
            let (repository, tag) = name.split_once(':')?;
            let kind = Kind::ALL.into_iter().find(|&kind| self.repository(kind) == repository)?;
            let (attempt, owner) = tag.split_once('.')?;
            Some(Object { owner: Owner::parse(kind, owner)?, attempt: Attempt::parse(attempt)?, name })
        };
        let pattern = match owner {
            Some(owner) => format!("{}:*.{}", self.repository(owner.kind()), owner.name()),
            None => format!("localhost/holdfast-{}-*", self.deployment),
        };
        let images: Vec<Image> =
            self.engine.json(self.listing("images/json", json!({"reference": [pattern]}))).await?;
        Ok(images.into_iter().filter_map(|image| image.repo_tags).flatten().filter_map(ours).collect())
    }

    /// Engines match loosely, so a pattern only shortens the listing; parsing each name decides.
    fn pattern(&self, owner: Option<&Owner>) -> String {
        owner.map_or_else(|| self.prefix(), |owner| self.final_name(owner))
    }

    fn listing(&self, path: &str, filters: serde_json::Value) -> RequestBuilder {
        self.engine.docker(Method::GET, path).query(&[("filters", filters.to_string())])
    }
}
