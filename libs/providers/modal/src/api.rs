//! Modal's calls, one function each. A gRPC OK can carry a failure, so every result is checked here.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use holdfast_sandbox::{Endpoint, Endpoints, Error, Result};
use prost::Message;
use sha2::{Digest, Sha256};
use tokio::{
    sync::{Mutex, OnceCell},
    time::{Instant, sleep},
};

use super::{
    Config,
    grpc::{Extras, RpcError, Service, if_found},
    record::{Definition, Leftover, Run},
    version::Version,
    wire::{self, GenericResult, Id, Poll, PollResult},
};

const LONGEST_POLL: Duration = Duration::from_secs(30);
/// In case Modal answers a poll at once.
const POLL_PAUSE: Duration = Duration::from_millis(100);
/// Far less than a token lasts.
const KEEP_AUTH_TOKEN: Duration = Duration::from_mins(1);

/// A sandbox's files go with its entrypoint, so the entrypoint must outlive a command that crashes. And it
/// must be what starts the command: Modal does not restore processes that an exec started.
const SUPERVISE: &str = r#"while :; do "$@"; sleep 1; done"#;

pub struct Api {
    control: Service,
    config: Config,
    app_name: String,
    app_id: OnceCell<String>,
    guest_mount: OnceCell<String>,
    auth_token: Mutex<Option<(String, Instant)>>,
}

impl std::fmt::Debug for Api {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.app_name)
    }
}

impl Api {
    pub fn new(config: Config, app_name: String) -> Result<Self> {
        let (app_id, guest_mount, auth_token) = Default::default();
        Ok(Self { control: Service::control(&config)?, config, app_name, app_id, guest_mount, auth_token })
    }

    pub async fn create_secret(&self, variables: &BTreeMap<String, String>) -> Result<String> {
        let request = wire::SecretGetOrCreate {
            environment_name: self.config.environment.clone(),
            object_creation_type: wire::ANONYMOUS_OWNED_BY_APP,
            env_dict: variables.clone(),
            app_id: self.app_id().await?,
        };
        let extras =
            Extras { secrets: variables.values().map(String::as_str).collect(), ..Extras::default() };
        id(self.control.call_with("SecretGetOrCreate", request, extras).await?)
    }

    /// Modal stores a file by its digest, and takes one of up to 4 MiB in the request itself.
    async fn mount_guest(&self) -> Result<String> {
        let data = holdfast_guest_binary::EXECUTABLE;
        let sha256_hex: String = Sha256::digest(data).iter().map(|byte| format!("{byte:02x}")).collect();
        let upload = wire::MountPutFile { sha256_hex: sha256_hex.clone(), data: Some(data.into()) };
        if !self.control.call::<_, wire::MountFileState>("MountPutFile", upload).await?.exists {
            return Err(Error::Unavailable("Modal has not stored the guest yet".into()));
        }
        let request = wire::MountGetOrCreate {
            object_creation_type: wire::ANONYMOUS_OWNED_BY_APP,
            files: vec![wire::MountFile {
                filename: holdfast_guest_wire::PATH.into(),
                sha256_hex,
                mode: 0o755,
            }],
            app_id: self.app_id().await?,
        };
        id(self.control.call("MountGetOrCreate", request).await?)
    }

    pub async fn has_image(&self, image: &str) -> Result<bool> {
        Ok(if_found(self.control.call::<_, ()>("ImageFromId", Id { id: image.into() }).await)?.is_some())
    }

    pub async fn create(
        &self,
        version: Version,
        name: &str,
        definition: &Definition,
        image: &str,
    ) -> Result<String> {
        let Definition { command, ports, secret, milli_cpu, memory_mb, .. } = definition;
        let supervisor = ["/bin/sh", "-c", SUPERVISE, "holdfast"].map(String::from);
        let mut mount_ids = Vec::new();
        if ports.contains_key(holdfast_guest_wire::PORT_NAME) {
            mount_ids.push(self.guest_mount.get_or_try_init(|| self.mount_guest()).await?.clone());
        }
        let ports = BTreeSet::from_iter(ports.values().map(|&port| u32::from(port)));
        let sandbox = wire::Sandbox {
            entrypoint_args: [&supervisor, &command[..]].concat(),
            mount_ids,
            image_id: image.into(),
            secret_ids: vec![secret.clone()],
            resources: Some(wire::Resources {
                memory_mb: *memory_mb,
                memory_mb_max: *memory_mb,
                milli_cpu: *milli_cpu,
                milli_cpu_max: *milli_cpu,
            }),
            timeout_secs: u32::try_from(self.config.max_run.as_secs()).unwrap_or(u32::MAX),
            open_ports: Some(wire::PortSpecs {
                ports: ports.into_iter().map(|port| wire::PortSpec { port }).collect(),
            }),
            network_access: Some(wire::NetworkAccess { network_access_type: wire::OPEN_NETWORK }),
            enable_snapshot: true,
            name: name.into(),
        };
        let (app_id, definition) = (self.app_id().await?, Some(sandbox));
        id(match version {
            Version::V1 => {
                let environment_name = self.config.environment.clone();
                let request = wire::SandboxCreate { app_id, definition, environment_name };
                self.control.call("SandboxCreate", request).await?
            }
            Version::V2 => {
                let secret_sources = vec![Id { id: secret.clone() }];
                let request = wire::SandboxCreateV2 { app_id, definition, secret_sources };
                self.call_v2("SandboxCreateV2", request).await?
            }
        })
    }

    /// `None` if Modal no longer has the snapshot.
    pub async fn restore(&self, version: Version, name: &str, snapshot: &str) -> Result<Option<String>> {
        let request = wire::SandboxRestore {
            snapshot_id: snapshot.into(),
            sandbox_name_override: name.into(),
            sandbox_name_override_type: wire::OVERRIDE_NAME,
        };
        let restored = self.call(version, ["SandboxRestore", "SandboxRestoreV2"], request).await;
        if_found(restored)?.map(id).transpose()
    }

    /// The running sandbox that has this name. Like Modal's client, it falls back on the older call.
    pub async fn find(&self, name: &str) -> Result<Option<String>> {
        let request = wire::SandboxGetByName {
            name: name.into(),
            app_name: self.app_name.clone(),
            environment_name: self.config.environment.clone(),
        };
        let named = if_found(self.call_v2("SandboxGetByName", request).await)?;
        if let Some(found) = named.and_then(|wire::NamedSandbox { entry }| entry?.sandbox) {
            return id(Id { id: found.id }).map(Some);
        }
        let request = wire::SandboxGetFromName {
            sandbox_name: name.into(),
            environment_name: self.config.environment.clone(),
            app_name: self.app_name.clone(),
        };
        if_found(self.control.call("SandboxGetFromName", request).await)?.map(id).transpose()
    }

    /// Waits until the sandbox has started, and returns its task.
    pub async fn task(&self, sandbox: &str) -> Result<String> {
        let (version, sandbox_id) = (Version::of(sandbox), sandbox.into());
        let request = match version {
            Version::V1 => {
                wire::SandboxGetTaskId { sandbox_id, timeout: self.poll(), wait_until_ready: true }
            }
            Version::V2 => wire::SandboxGetTaskId { sandbox_id, ..Default::default() },
        };
        loop {
            let wire::Task { task_id, task_result } =
                self.call(version, ["SandboxGetTaskId", "SandboxGetTaskIdV2"], request.clone()).await?;
            match task_result.unwrap_or_default() {
                GenericResult { status: wire::UNFINISHED, .. } if task_id.is_empty() => {
                    sleep(POLL_PAUSE).await
                }
                GenericResult { status: wire::UNFINISHED | wire::SUCCESS, .. } if !task_id.is_empty() => {
                    return Ok(task_id);
                }
                result => return Err(self.failure("start the sandbox", &result)),
            }
        }
    }

    pub async fn tunnels(&self, sandbox: &str, ports: &BTreeMap<String, u16>) -> Result<Endpoints> {
        if ports.is_empty() {
            return Ok(Endpoints::new());
        }
        let methods = ["SandboxGetTunnels", "SandboxGetTunnelsV2"];
        let wire::Tunnels { result, tunnels } =
            self.call(Version::of(sandbox), methods, self.poll_of(sandbox)).await?;
        match result.unwrap_or_default() {
            GenericResult { status: wire::UNFINISHED | wire::SUCCESS, .. } => {}
            GenericResult { status: wire::TIMEOUT, .. } => {
                return Err(Error::Unavailable("Modal's tunnels are not ready".into()));
            }
            result => return Err(self.failure("open the tunnels", &result)),
        }
        let endpoint = |port: u16| {
            let tunnel = tunnels.iter().find(|tunnel| tunnel.container_port == u32::from(port))?;
            Some(Endpoint {
                host: tunnel.host.clone(),
                port: tunnel.port.try_into().ok()?,
                tls: true,
                relayed: false,
                pass: None,
            })
        };
        let missing = |name| Error::Failed(format!("Modal gave no tunnel for the port {name}"));
        ports
            .iter()
            .map(|(name, &port)| Ok((name.clone(), endpoint(port).ok_or_else(|| missing(name))?)))
            .collect()
    }

    /// `None` if Modal does not know the sandbox.
    pub async fn is_running(&self, sandbox: &str) -> Result<Option<bool>> {
        self.wait(Poll { id: sandbox.into(), timeout: 0.0 }).await
    }

    async fn wait(&self, poll: Poll) -> Result<Option<bool>> {
        let polled =
            if_found(self.call(Version::of(&poll.id), ["SandboxWait", "SandboxWaitV2"], poll).await)?;
        Ok(polled.map(|PollResult { result }| result.unwrap_or_default().status == wire::UNFINISHED))
    }

    /// Makes an image that never expires. A repeat with the same `key`, a UUID, gives the same image.
    pub async fn save_files(&self, run: &Run, key: &str) -> Result<String> {
        let request = wire::TaskSnapshotFilesystem {
            task_id: run.task.clone(),
            snapshot_id: key.into(),
            ttl_seconds: wire::KEEP_FOR_EVER,
        };
        id(self.router(run).await?.call("TaskSnapshotFilesystem", request).await?)
    }

    /// Begins a memory snapshot, which may end the sandbox. Only a repeat with the same `key` can get the id again.
    pub async fn save_memory(&self, run: &Run, key: &str) -> Result<String> {
        if Version::of(&run.id) == Version::V2 {
            let request = wire::TaskSnapshotMemory { task_id: run.task.clone(), idempotency_key: key.into() };
            return id(self.router(run).await?.call("TaskSnapshotMemory", request).await?);
        }
        let extras = Extras { idempotency_key: Some(key), ..Extras::default() };
        id(self.control.call_with("SandboxSnapshot", Id { id: run.id.clone() }, extras).await?)
    }

    /// A V2 snapshot is whole once it has an id.
    pub async fn await_memory(&self, run: &Run, snapshot: &str) -> Result<()> {
        while Version::of(&run.id) == Version::V1 {
            let PollResult { result } =
                self.control.call("SandboxSnapshotWait", self.poll_of(snapshot)).await?;
            match result.unwrap_or_default() {
                GenericResult { status: wire::SUCCESS, .. } => return Ok(()),
                GenericResult { status: wire::UNFINISHED | wire::TIMEOUT, .. } => sleep(POLL_PAUSE).await,
                result => return Err(self.failure("take the memory snapshot", &result)),
            }
        }
        Ok(())
    }

    /// Returns once the sandbox has ended, which the request itself does not wait for.
    pub async fn terminate(&self, sandbox: &str) -> Result<()> {
        let methods = ["SandboxTerminate", "SandboxTerminateV2"];
        if_found(self.call::<_, ()>(Version::of(sandbox), methods, Id { id: sandbox.into() }).await)?;
        while self.wait(self.poll_of(sandbox)).await? == Some(true) {
            sleep(POLL_PAUSE).await;
        }
        Ok(())
    }

    pub async fn remove(&self, leftover: &Leftover) -> Result<()> {
        let (method, id) = match leftover {
            Leftover::Sandbox(id) => return self.terminate(id).await,
            Leftover::Named(name) => {
                let Some(id) = self.find(name).await? else { return Ok(()) };
                return self.terminate(&id).await;
            }
            Leftover::Image(id) => ("ImageDelete", id),
            Leftover::Memory(id) => ("SandboxSnapshotDelete", id),
            Leftover::Secret(id) => ("SecretDelete", id),
        };
        match self.control.call::<_, ()>(method, Id { id: id.clone() }).await {
            // Modal's own client leaves these two to Modal, so a refusal must not hold anything up.
            Err(RpcError::Other(error))
                if !error.is_retryable() && !matches!(leftover, Leftover::Image(_)) =>
            {
                tracing::debug!("{error}");
                Ok(())
            }
            outcome => if_found(outcome).map(drop),
        }
    }

    /// Every running sandbox of this deployment's app, of either version.
    pub async fn list(&self) -> Result<Vec<wire::SandboxInfo>> {
        let (app_id, environment_name) = (self.app_id().await?, self.config.environment.clone());
        let (mut all, mut request) =
            (Vec::new(), wire::SandboxList { app_id, environment_name, before_timestamp: 0.0 });
        loop {
            let wire::Sandboxes { sandboxes } = self.call_v2("SandboxListV2", request.clone()).await?;
            let Some(oldest) = sandboxes.last() else { return Ok(all) };
            if oldest.created_at == request.before_timestamp {
                return Err(Error::Unavailable("Modal repeats a page of SandboxList".into()));
            }
            request.before_timestamp = oldest.created_at;
            all.extend(sandboxes);
        }
    }

    async fn router(&self, run: &Run) -> Result<Service> {
        let access = match Version::of(&run.id) {
            Version::V1 => {
                self.control.call("TaskGetCommandRouterAccess", Id { id: run.task.clone() }).await?
            }
            Version::V2 => self.call_v2("SandboxGetCommandRouterAccess", Id { id: run.id.clone() }).await?,
        };
        Service::router(&self.config, &access)
    }

    async fn call<Q, A>(
        &self,
        version: Version,
        [v1, v2]: [&'static str; 2],
        message: Q,
    ) -> Result<A, RpcError>
    where
        Q: Message + Clone + 'static,
        A: Message + Default + 'static,
    {
        match version {
            Version::V1 => self.control.call(v1, message).await,
            Version::V2 => self.call_v2(v2, message).await,
        }
    }

    async fn call_v2<Q, A>(&self, method: &'static str, message: Q) -> Result<A, RpcError>
    where
        Q: Message + Clone + 'static,
        A: Message + Default + 'static,
    {
        let token = self.auth_token().await.map_err(RpcError::Other)?;
        let extras = Extras { auth_token: Some(&token), secrets: vec![&token], ..Extras::default() };
        self.control.call_with(method, message, extras).await
    }

    async fn auth_token(&self) -> Result<String> {
        let mut kept = self.auth_token.lock().await;
        if let Some((token, _)) = kept.as_ref().filter(|(_, since)| since.elapsed() < KEEP_AUTH_TOKEN) {
            return Ok(token.clone());
        }
        let token = id(self.control.call("AuthTokenGet", ()).await?)?;
        Ok(kept.insert((token, Instant::now())).0.clone())
    }

    async fn app_id(&self) -> Result<String> {
        let ask = || async {
            let request = wire::AppGetOrCreate {
                app_name: self.app_name.clone(),
                environment_name: self.config.environment.clone(),
                object_creation_type: wire::CREATE_IF_MISSING,
            };
            id(self.control.call("AppGetOrCreate", request).await?)
        };
        self.app_id.get_or_try_init(ask).await.cloned()
    }

    fn poll(&self) -> f32 {
        LONGEST_POLL.min(self.config.timeouts.control / 2).as_secs_f32()
    }

    fn poll_of(&self, id: &str) -> Poll {
        Poll { id: id.into(), timeout: self.poll() }
    }

    fn failure(&self, doing: &str, GenericResult { status, exception, exitcode }: &GenericResult) -> Error {
        let said = self.control.quote(exception, &[]);
        Error::Failed(format!("Modal could not {doing} (status {status}, exit code {exitcode}): {said}"))
    }
}

fn id(Id { id }: Id) -> Result<String> {
    if id.is_empty() { Err(Error::Unavailable("Modal's answer has no id".into())) } else { Ok(id) }
}
