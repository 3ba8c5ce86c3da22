//! Memory snapshots, which Podman takes with CRIU.
//!
//! No version check tells whether they work, so they are on offer until one fails for a reason that
//! would hold for any sandbox.

use std::io::{self, Read};

use holdfast_engine as engine;
use holdfast_sandbox::{
    Error, Observed, Result,
    owner::{Attempt, Owner},
};
use reqwest::Method;
use serde_json::json;

use super::{
    ContainerProvider,
    errors::{classify, retry_port_in_use},
    record::Container,
    snapshot::never_started,
};

/// What Podman says when it cannot run CRIU at all.
const ENGINE_CANNOT: [&str; 3] =
    ["requires at least CRIU", "failed to check for criu version", "does not support checkpoint"];
/// Older releases fail on every TCP socket under a recent kernel.
const CRIU_FLOOR: (u32, u32) = (4, 2);
const QUOTED_ERRORS: usize = 3;

impl ContainerProvider {
    pub(super) async fn checkpoint_sandbox(&self, owner: &Owner) -> Result<()> {
        if !self.engine.is_podman().await.map_err(classify)? {
            return Err(self.withdraw_memory("the engine is not Podman".into()));
        }
        let sandbox = self.require(owner).await?;
        match (&sandbox.observed, self.no_memory_snapshots.get()) {
            (Observed::Checkpointed, _) => return Ok(()),
            (_, Some(why)) => return Err(Error::Unsupported(why.clone())),
            (Observed::Frozen, None) => self.thaw(owner).await?,
            (Observed::Running(_), None) => {}
            (other, None) => {
                return Err(Error::Failed(format!("{owner} has no memory to keep: it is {other}")));
            }
        }

        let Err(error) = self.criu(&sandbox, "checkpoint").await else { return Ok(()) };
        match self.require(owner).await?.observed {
            // A rival was first.
            Observed::Checkpointed => return Ok(()),
            Observed::Running(_) if sandbox.observed == Observed::Frozen => {
                self.freeze_sandbox(owner).await?
            }
            Observed::Running(_) => {}
            _ => return Err(classify(error)),
        }
        Err(self.diagnose(owner, &sandbox, error).await)
    }

    pub(super) async fn restore(&self, sandbox: &Container) -> engine::Result<()> {
        retry_port_in_use(|| self.criu(sandbox, "restore")).await
    }

    async fn criu(&self, sandbox: &Container, verb: &str) -> engine::Result<()> {
        let request = self.engine.libpod(Method::POST, &format!("containers/{}/{verb}", sandbox.id));
        self.engine.call(request.query(&[("tcpEstablished", true), ("fileLocks", true)])).await
    }

    /// Decides whether a failed checkpoint is due to the engine or to this sandbox.
    async fn diagnose(&self, owner: &Owner, sandbox: &Container, error: engine::Error) -> Error {
        if error.mentions(&ENGINE_CANNOT) {
            return self.withdraw_memory(error.to_string());
        }
        let error = classify(error);
        if error.is_retryable() {
            return error;
        }
        // Only Podman's command says so. Its API goes ahead, and fails in one way or another.
        if self.engine.is_rootless().await.unwrap_or(false) {
            return self.withdraw_memory("Podman is rootless, and checkpoints need root".into());
        }
        match self.dump_log(owner, sandbox).await.map(|log| find_cause(&log)) {
            Ok(Cause::Engine(why)) => self.withdraw_memory(why),
            Ok(Cause::Sandbox(why)) => Error::Failed(format!("CRIU cannot checkpoint {owner}: {why}")),
            Ok(Cause::Unknown) => error,
            Err(cause) => {
                tracing::debug!(%owner, %cause, "CRIU's log is out of reach");
                error
            }
        }
    }

    /// CRIU's log is a file on the engine's machine, so it is read through a container that mounts it.
    async fn dump_log(&self, owner: &Owner, sandbox: &Container) -> engine::Result<String> {
        let Some(folder) = &sandbox.static_dir else { return Ok(String::new()) };
        // Named and labelled as a draft, so that it goes with the sandbox if we die here.
        let record = sandbox.record.beside(Attempt::begin());
        let name = self.draft_name(owner, record.attempt);
        let mut settings = never_started(&sandbox.image);
        settings["HostConfig"]["Binds"] = json!([format!("{folder}:/holdfast:ro")]);
        settings["Labels"] = json!(self.container_labels(&record));

        let engine = &self.engine;
        engine
            .call(engine.docker(Method::POST, "containers/create").query(&[("name", &name)]).json(&settings))
            .await?;
        let archive = engine
            .read(engine.docker(Method::GET, &format!("containers/{name}/archive?path=/holdfast/dump.log")))
            .await;
        engine.call(engine.docker(Method::DELETE, &format!("containers/{name}?v=true"))).await?;
        first_file(&archive?).map_err(|error| engine::Error::Malformed(error.to_string()))
    }

    fn withdraw_memory(&self, why: String) -> Error {
        let why = self.no_memory_snapshots.get_or_init(|| {
            tracing::warn!(
                reason = why,
                "memory snapshots do not work on this engine and are no longer offered"
            );
            why
        });
        Error::Unsupported(why.clone())
    }
}

fn first_file(archive: &[u8]) -> io::Result<String> {
    let (mut archive, mut contents) = (tar::Archive::new(archive), Vec::new());
    archive.entries()?.next().ok_or(io::ErrorKind::UnexpectedEof)??.read_to_end(&mut contents)?;
    Ok(String::from_utf8_lossy(&contents).into_owned())
}

#[derive(Debug, PartialEq, Eq)]
enum Cause {
    Engine(String),
    Sandbox(String),
    Unknown,
}

fn find_cause(log: &str) -> Cause {
    let errors = (log.lines().filter_map(|line| Some(line.split_once(" Error (")?.1.split_once("): ")?.1)))
        // Logged by successful runs too.
        .filter(|error| !error.contains("RLIMIT_NOFILE"))
        .take(QUOTED_ERRORS)
        .collect::<Vec<_>>()
        .join("; ");
    match criu_version(log) {
        _ if errors.is_empty() => Cause::Unknown,
        Some(version @ (major, minor)) if version < CRIU_FLOOR => {
            let (floor_major, floor_minor) = CRIU_FLOOR;
            Cause::Engine(format!(
                "CRIU {major}.{minor} is older than {floor_major}.{floor_minor} and failed: {errors}"
            ))
        }
        _ if log.contains("Could not initialize kernel features detection") => {
            Cause::Engine(format!("CRIU does not work on this kernel: {errors}"))
        }
        _ => Cause::Sandbox(errors),
    }
}

fn criu_version(log: &str) -> Option<(u32, u32)> {
    let mut numbers = log.split_once("Version: ")?.1.split_whitespace().next()?.split('.');
    Some((numbers.next()?.parse().ok()?, numbers.next()?.parse().ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn log(version: &str, error: &str) -> String {
        format!(
            "(00.000019) Version: {version} (gitid 0)\n\
             (00.000397) Error (criu/util.c:1534): rlimit: Can't setup RLIMIT_NOFILE for self\n\
             (00.064560) Error (criu/cr-dump.c:1): {error}\n"
        )
    }

    #[test]
    fn only_an_old_criu_or_an_unfit_kernel_is_blamed_on_the_engine() {
        assert!(
            matches!(find_cause(&log("4.1.1", "Can't get 1:16 opt")), Cause::Engine(why) if why.contains("4.1"))
        );
        assert!(matches!(
            find_cause(&log("4.2", "Could not initialize kernel features detection.")),
            Cause::Engine(_)
        ));
        assert_eq!(
            find_cause(&log("4.10", "Can't dump that handle")),
            Cause::Sandbox("Can't dump that handle".into())
        );
        assert_eq!(find_cause("(00.000019) Version: 3.17 (gitid 0)\n"), Cause::Unknown);
    }
}
