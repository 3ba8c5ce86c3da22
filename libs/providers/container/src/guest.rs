//! Gets the guest to the engine, which may be on another machine: into a sandbox, or as a helper container.

use std::{io, sync::LazyLock};

use holdfast_guest_binary::EXECUTABLE;
use holdfast_guest_wire::PATH;
use holdfast_protocol::Timestamp;
use holdfast_sandbox::{
    Error, Result,
    owner::{Attempt, Owner},
};
use reqwest::Method;
use serde::Deserialize;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::{ContainerProvider, errors::classify, record::Record};

/// It has the guest and nothing else, so that nothing of a sandbox's ever runs with a helper's rights.
static HELPER_IMAGE: LazyLock<String> = LazyLock::new(|| {
    let digest = Sha256::digest(EXECUTABLE);
    format!(
        "localhost/holdfast_guest:{}",
        digest.iter().take(8).map(|byte| format!("{byte:02x}")).collect::<String>()
    )
});

impl ContainerProvider {
    pub(super) async fn install_guest(&self, container: &str) -> Result<()> {
        let request = self
            .engine
            .docker(Method::PUT, &format!("containers/{container}/archive?path=/&copyUIDGID=false"));
        self.engine.upload(request, archive()?.into()).await.map(drop).map_err(classify)
    }

    /// Runs one of the guest's jobs to its end, and returns what it prints. `host` is its `HostConfig`.
    pub(super) async fn run_helper(
        &self,
        owner: &Owner,
        beside: &Record,
        job: [&str; 2],
        host: Value,
    ) -> Result<String> {
        #[derive(Deserialize)]
        #[serde(rename_all = "PascalCase")]
        struct Exit {
            status_code: i32,
        }

        let engine = &self.engine;
        if self.image(&HELPER_IMAGE).await.map_err(classify)?.is_none() {
            let import = engine
                .docker(Method::POST, "images/create")
                .query(&[("fromSrc", "-"), ("repo", &HELPER_IMAGE)]);
            engine.upload(import, archive()?.into()).await.map_err(classify)?;
        }
        // Named and labelled as a draft, so that it goes with the sandbox if we die here.
        let record = beside.beside(Attempt::begin());
        let name = self.draft_name(owner, record.attempt);
        let labels = self.container_labels(&record);
        let settings = json!({"Image": *HELPER_IMAGE, "Entrypoint": [PATH], "Cmd": job, "Labels": labels, "HostConfig": host});
        let run = async {
            engine
                .call(
                    engine
                        .docker(Method::POST, "containers/create")
                        .query(&[("name", &name)])
                        .json(&settings),
                )
                .await?;
            engine.call(engine.docker(Method::POST, &format!("containers/{name}/start"))).await?;
            let exit: Exit =
                engine.json(engine.docker(Method::POST, &format!("containers/{name}/wait"))).await?;
            Ok((exit.status_code, engine.log_since(&name, Timestamp::UNIX_EPOCH).await?))
        };
        let outcome = run.await.map_err(classify);
        let _ = engine.call(engine.docker(Method::DELETE, &format!("containers/{name}?force=true"))).await;
        match outcome? {
            (0, output) => Ok(output),
            (_, output) => Err(Error::Failed(output.trim().into())),
        }
    }
}

fn archive() -> Result<Vec<u8>> {
    let build = || {
        let (mut archive, path) =
            (tar::Builder::new(Vec::new()), std::path::Path::new(PATH.trim_start_matches('/')));
        let entries = [
            (tar::EntryType::Directory, path.parent(), &[][..]),
            (tar::EntryType::Regular, Some(path), EXECUTABLE),
        ];
        for (kind, path, bytes) in entries {
            let mut header = tar::Header::new_gnu();
            header.set_entry_type(kind);
            header.set_mode(0o755);
            header.set_uid(0);
            header.set_gid(0);
            header.set_size(bytes.len() as u64);
            archive.append_data(&mut header, path.ok_or(io::ErrorKind::InvalidInput)?, bytes)?;
        }
        archive.into_inner()
    };
    build().map_err(|error| Error::Failed(format!("archiving the guest: {error}")))
}
