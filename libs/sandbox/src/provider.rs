use std::collections::BTreeMap;
use std::fmt;
use std::net::Ipv4Addr;
use std::time::SystemTime;

use async_trait::async_trait;
use reqwest::{Client, RequestBuilder};
use serde::{Deserialize, Serialize};

use crate::owner::Owner;
use crate::{
    EdgeToken, Error, ImagePull, Inventory, Method, Result, SandboxExit, SandboxName, SnapshotName, Spec,
};

/// Runs the sandboxes of one deployment.
///
/// The caller chooses every name, stores it before calling and never reuses it. In return, every call
///
/// - has a deadline;
/// - may be repeated by any process, even if the last one was killed in the middle of it;
/// - may run in two processes at once.
///
/// A provider does not fence: it obeys a stale caller as it would any other. Calls on a sandbox that
/// does not exist return [`NotFound`](crate::Error::NotFound) unless they say otherwise. Endpoints are
/// returned once the processes exist, which may be before they listen.
#[async_trait]
pub trait Provider: fmt::Debug + Send + Sync {
    /// What is on offer now. A method is withdrawn once it has proved unsupported.
    fn capabilities(&self) -> Capabilities;

    /// Fetches the spec's image if it is missing, and reports as that goes.
    async fn pull(&self, _spec: &Spec, _progress: &(dyn Fn(ImagePull) + Sync)) -> Result<()> {
        Ok(())
    }

    /// Starts a new sandbox, blank or with the files of `from`. A missing snapshot is `NotFound`.
    ///
    /// If the sandbox exists, it is not made again and `from` is not needed. It is started if it has
    /// exited, and left alone, with an error, if it is frozen or checkpointed.
    async fn create(&self, name: &SandboxName, spec: &Spec, from: Option<&SnapshotName>)
    -> Result<Endpoints>;

    /// Reports a sandbox's state without changing it. A half-made sandbox is `Missing`.
    async fn inspect(&self, name: &SandboxName) -> Result<Observed>;

    /// How an exited sandbox ended, as far as the provider knows. Its output may have secrets.
    async fn last_exit(&self, _name: &SandboxName) -> Result<SandboxExit> {
        Ok(SandboxExit::default())
    }

    /// When the provider will by itself end the present run, or drop the present memory snapshot.
    async fn deadline(&self, _name: &SandboxName) -> Result<Option<SystemTime>> {
        Ok(None)
    }

    /// Takes a memory snapshot in place, which ends the processes. A failure leaves the sandbox
    /// running or frozen, as it was found; in a cloud it may have exited.
    async fn checkpoint(&self, name: &SandboxName) -> Result<()>;

    /// Stops the processes from running. Does nothing if there are none.
    async fn freeze(&self, name: &SandboxName) -> Result<()>;

    /// Continues a frozen or checkpointed sandbox, memory and all. A failure keeps the checkpoint.
    /// Does nothing to a running sandbox, and fails for one that has exited.
    async fn resume(&self, name: &SandboxName) -> Result<Endpoints>;

    /// Starts an exited sandbox afresh on its own files. Does nothing to a running sandbox, and fails
    /// for a frozen or checkpointed one, so a late call cannot cost anyone their memory.
    async fn restart(&self, name: &SandboxName) -> Result<Endpoints>;

    /// As [`restart`](Self::restart), for a caller that has the spec. A cloud may have lost the variables.
    async fn restart_with(&self, name: &SandboxName, _spec: &Spec) -> Result<Endpoints> {
        self.restart(name).await
    }

    /// Ends the processes of a running or frozen sandbox, and keeps its files.
    async fn halt(&self, name: &SandboxName) -> Result<()>;

    /// Copies a sandbox's files as of one instant. The snapshot exists whole or not at all, and one
    /// that exists is never replaced.
    ///
    /// With [`Capabilities::freezes_for_snapshots`], a running sandbox is frozen for the copy and then
    /// thawed. If the caller dies in between, it stays frozen until someone calls [`resume`](Self::resume).
    async fn snapshot(&self, name: &SandboxName, snapshot: &SnapshotName) -> Result<()>;

    /// Whether the snapshot exists whole.
    async fn has_snapshot(&self, snapshot: &SnapshotName) -> Result<bool>;

    /// Ends a sandbox and removes its files and leftovers. A missing one is success.
    async fn terminate(&self, name: &SandboxName) -> Result<()>;

    /// Removes a snapshot and its leftovers, without harm to sandboxes made from it. A missing one is
    /// success. A provider that cannot remove it until they are gone treats it as missing meanwhile.
    async fn delete_snapshot(&self, snapshot: &SnapshotName) -> Result<()>;

    /// Everything this deployment has here, whole or not, and nothing of anyone else's.
    async fn list(&self) -> Result<Inventory>;
}

/// What a provider can do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Capabilities {
    /// The methods on offer, best first.
    pub methods: Vec<Method>,
    /// Whether a frozen sandbox has given its memory back.
    pub pause_frees_memory: bool,
    /// Whether a pause starts the provider's limit on a run again.
    pub pause_renews: bool,
    /// Whether a filesystem snapshot is taken of a frozen sandbox. A cloud takes it of a running one.
    pub freezes_for_snapshots: bool,
    /// Whether the provider starts a command again when it exits, so that only a halt leads to `Exited`.
    pub revives: bool,
}

impl Capabilities {
    pub fn local(methods: Vec<Method>) -> Self {
        Self {
            methods,
            pause_frees_memory: false,
            pause_renews: false,
            freezes_for_snapshots: true,
            revives: false,
        }
    }

    pub fn offers(&self, method: Method) -> bool {
        self.methods.contains(&method)
    }
}

/// The state a sandbox was found in.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Observed {
    Running(Endpoints),
    Frozen,
    /// A complete memory snapshot is held and the processes are gone.
    Checkpointed,
    /// The processes have died, or were never started. The files are whole.
    Exited,
    /// It has ended and taken its latest files with it. `restart` starts it on older ones.
    Reverted,
    Missing,
}

impl Observed {
    pub fn expect_running(self, owner: &Owner) -> Result<Endpoints> {
        match self {
            Self::Running(endpoints) => Ok(endpoints),
            Self::Missing => Err(owner.not_found()),
            Self::Exited => Err(owner.exited()),
            other => Err(Error::Failed(format!("{owner} is {other}"))),
        }
    }
}

impl fmt::Display for Observed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Running(_) => "running",
            Self::Frozen => "frozen",
            Self::Checkpointed => "checkpointed",
            Self::Exited => "exited",
            Self::Reverted => "gone, but for older files",
            Self::Missing => "missing",
        })
    }
}

/// Where to dial each of a spec's ports, by name. They may change when a sandbox wakes.
pub type Endpoints = BTreeMap<String, Endpoint>;

/// An address to dial, displayed as `host:port`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Endpoint {
    pub host: String,
    pub port: u16,
    /// Whether it is a cloud's TLS proxy, and not the sandbox itself.
    #[serde(default)]
    pub tls: bool,
    /// Whether it is Docker's proxy for a published port.
    #[serde(default)]
    pub relayed: bool,
    #[serde(default)]
    pub pass: Option<EdgeToken>,
}

impl Endpoint {
    pub fn direct(host: String, port: u16) -> Self {
        Self { host, port, tls: false, relayed: false, pass: None }
    }

    pub fn loopback(port: u16) -> Self {
        Self::direct(Ipv4Addr::LOCALHOST.to_string(), port)
    }

    /// `path` has no leading slash.
    pub fn request(&self, client: &Client, method: reqwest::Method, path: &str) -> RequestBuilder {
        let request =
            client.request(method, format!("{}://{self}/{path}", if self.tls { "https" } else { "http" }));
        match &self.pass {
            Some(EdgeToken { header, token }) => request.header(header, token),
            None => request,
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}
