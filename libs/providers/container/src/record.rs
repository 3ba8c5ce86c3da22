//! What we note on a container, and what the engine reports about it.

use std::collections::BTreeMap;

use holdfast_engine::if_found;
use holdfast_guest_wire::{OUT_OF_MEMORY_LINE, STARTED_LINE};
use holdfast_machines::egress::Egress;
use holdfast_protocol::Timestamp;
use holdfast_sandbox::{
    Endpoint, Endpoints, Error, Observed, Result, SandboxExit,
    owner::{Attempt, Owner},
};
use reqwest::Method;
use serde::{Deserialize, Serialize};

use super::{ContainerProvider, errors::classify};

pub const DEPLOYMENT_LABEL: &str = "holdfast.deployment";
pub const RECORD_LABEL: &str = "holdfast.record";

pub type Labels = BTreeMap<String, String>;

/// Kept as JSON in a label. It holds no secrets.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    pub attempt: Attempt,
    pub workspace: String,
    pub home: String,
    /// The network to dial on, if not loopback.
    pub network: Option<String>,
    /// The ports to dial.
    pub ports: BTreeMap<String, u16>,
    /// The names of the variables that were set on top of the image's.
    pub variables: Vec<String>,
    pub defaults: ImageDefaults,
    /// How many layers commits have added since the image was the operator's or was flattened.
    pub layers: u8,
    /// The most bytes in each volume.
    #[serde(default)]
    pub disk: Option<u64>,
    #[serde(default)]
    pub limited_network: Option<LimitedNetwork>,
}

/// The settings of the operator's image. A commit overwrites them and flattening drops them.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct ImageDefaults {
    pub entrypoint: Option<Vec<String>>,
    pub cmd: Option<Vec<String>>,
    pub env: Option<Vec<String>>,
    pub user: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LimitedNetwork {
    pub egress: Egress,
    pub prefix: [u8; 3],
    pub suffix: [u8; 3],
}

impl LimitedNetwork {
    pub fn mac(&self) -> String {
        Vec::from_iter(self.prefix.iter().chain(&self.suffix).map(|byte| format!("{byte:02x}"))).join(":")
    }
}

impl Record {
    pub fn from_labels(labels: &Labels) -> Option<Self> {
        serde_json::from_str(labels.get(RECORD_LABEL)?).ok()
    }

    /// For a container that only goes with a sandbox, and so takes none of its ports or limits.
    pub fn beside(&self, attempt: Attempt) -> Self {
        Self { attempt, ports: [].into(), disk: None, limited_network: None, ..self.clone() }
    }

    /// Each volume's name and where it is mounted.
    pub fn mounts(&self) -> [(&'static str, &str); 2] {
        [("workspace", &self.workspace), ("home", &self.home)]
    }

    pub fn loopback_endpoints(&self, is_podman: bool) -> Endpoints {
        let endpoint = |port| Endpoint { relayed: !is_podman, ..Endpoint::loopback(port) };
        self.ports.iter().map(|(name, &port)| (name.clone(), endpoint(port))).collect()
    }
}

/// A published container.
#[derive(Debug)]
pub struct Container {
    pub id: String,
    pub record: Record,
    pub observed: Observed,
    /// Podman's folder for it, on the engine's machine.
    pub static_dir: Option<String>,
    pub image: String,
    /// One for each network that it is on.
    pub macs: Vec<String>,
    state: State,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Inspection {
    id: String,
    image: String,
    state: State,
    config: Settings,
    network_settings: NetworkSettings,
    static_dir: Option<String>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct State {
    status: String,
    checkpointed: bool,
    exit_code: Option<i32>,
    #[serde(rename = "OOMKilled")]
    oom_killed: bool,
    started_at: Timestamp,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Settings {
    pub labels: Option<Labels>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct NetworkSettings {
    networks: Option<BTreeMap<String, Attachment>>,
}

#[derive(Deserialize)]
struct Attachment {
    #[serde(rename = "IPAddress")]
    address: String,
    #[serde(default, rename = "MacAddress")]
    mac: String,
}

impl ContainerProvider {
    /// The container that bears `owner`'s final name, if it is ours.
    pub(super) async fn find(&self, owner: &Owner) -> Result<Option<Container>> {
        let path = format!("containers/{}/json", self.final_name(owner));
        let is_podman = self.engine.is_podman().await.map_err(classify)?;
        // Only Podman's own API tells a checkpoint from an exit.
        let request = if is_podman {
            self.engine.libpod(Method::GET, &path)
        } else {
            self.engine.docker(Method::GET, &path)
        };
        let found = match if_found(self.engine.json::<Inspection>(request).await) {
            Err(error) if error.mentions(&["no such container", "has already been removed"]) => None,
            other => other.map_err(classify)?,
        };
        let Some(found) = found else { return Ok(None) };
        let labels = found.config.labels.unwrap_or_default();
        if labels.get(DEPLOYMENT_LABEL).map(String::as_str) != Some(self.deployment.as_str()) {
            return Ok(None);
        }
        let record = Record::from_labels(&labels)
            .ok_or_else(|| Error::Failed(format!("the record of {owner} is damaged")))?;
        let macs = found.network_settings.networks.iter().flatten().map(|(_, it)| it.mac.clone()).collect();
        let observed = match found.state.status.as_str() {
            "running" => Observed::Running(endpoints(&record, found.network_settings, is_podman)?),
            "paused" => Observed::Frozen,
            "removing" => return Ok(None),
            _ if found.state.checkpointed => Observed::Checkpointed,
            _ => Observed::Exited,
        };
        Ok(Some(Container {
            id: found.id,
            record,
            observed,
            static_dir: found.static_dir,
            image: found.image,
            macs,
            state: found.state,
        }))
    }

    pub(super) async fn require(&self, owner: &Owner) -> Result<Container> {
        self.find(owner).await?.ok_or_else(|| owner.not_found())
    }

    pub(super) async fn exit_of(&self, owner: &Owner) -> Result<SandboxExit> {
        const KILLED: i32 = 128 + 9;
        /// An engine notes the start only once the command runs, and by then that may have written its all.
        const LOGGED_BEFORE_START: std::time::Duration = std::time::Duration::from_secs(30);

        let Container { id, state: State { exit_code, oom_killed, started_at, .. }, .. } =
            self.require(owner).await?;
        let log = self.engine.log_since(&id, started_at - LOGGED_BEFORE_START).await.unwrap_or_default();
        let log = log.rsplit(STARTED_LINE).next().unwrap_or_default();
        // The engine's flag stays set if any of its processes was ever killed so.
        let out_of_memory = (oom_killed || log.ends_with(OUT_OF_MEMORY_LINE)) && exit_code == Some(KILLED);
        let output = log.trim_end_matches(OUT_OF_MEMORY_LINE).to_owned();
        Ok(SandboxExit { exit_code, out_of_memory, output, ..SandboxExit::default() })
    }

    pub(super) async fn observe(&self, owner: &Owner) -> Result<Observed> {
        Ok(self.find(owner).await?.map_or(Observed::Missing, |container| container.observed))
    }
}

fn endpoints(record: &Record, settings: NetworkSettings, is_podman: bool) -> Result<Endpoints> {
    let Some(network) = &record.network else { return Ok(record.loopback_endpoints(is_podman)) };
    // It has just the one, which the engine lists by name even if we were given its id.
    let host = (settings.networks.into_iter().flatten())
        .map(|(_, attachment)| attachment.address)
        .find(|address| !address.is_empty())
        .ok_or_else(|| Error::Unavailable(format!("the sandbox has no address on the network {network}")))?;
    Ok(record
        .ports
        .iter()
        .map(|(name, &port)| (name.clone(), Endpoint::direct(host.clone(), port)))
        .collect())
}
