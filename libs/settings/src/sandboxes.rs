//! `[sandboxes]` and `[sweeper]`.

mod cloud;
mod network;

use std::{collections::BTreeMap, net::SocketAddr, num::NonZeroU32, path::PathBuf, time::Duration};

use holdfast_machines::{sandbox::idle, task::Rule};
use holdfast_protocol::{Name, sandbox::SleepMethod, setup::Permission};
use serde::Deserialize;
use url::Url;

pub use self::network::Network;
use super::{
    Error, GIB, Secret, Settings, count, loopback, section,
    values::{optional_period, optional_size, period, size},
};
use crate::tls::Tls;

/// The port of a template's agent.
pub const AGENT_PORT: &str = "agent";
pub const OPENCODE_PASSWORD: &str = "OPENCODE_SERVER_PASSWORD";
const ANY_TOOL: &str = "*";
const ACP_TOOL_KINDS: [&str; 10] =
    ["read", "edit", "delete", "move", "search", "execute", "think", "fetch", "switch_mode", "other"];

super::show::show_fields!(Tls { ca_file: Option<PathBuf> });

section!(Sandboxes {
    listen: SocketAddr = loopback(7791),
    templates: BTreeMap<String, Template> = BTreeMap::new(),
    process: ProcessProvider = ProcessProvider::default(),
    container: ContainerProvider = ContainerProvider::default(),
    e2b: cloud::E2b = cloud::E2b::default(),
    modal: cloud::Modal = cloud::Modal::default(),
    tls: Tls = Tls::default(),
    #[serde(deserialize_with = "period")]
    idle_after: Duration = Duration::from_mins(5),
    #[serde(deserialize_with = "period")]
    unattended_idle_after: Duration = Duration::from_secs(30),
    unattended_clients: Vec<String> = vec!["automation".into(), "slack".into()],
    #[serde(deserialize_with = "period")]
    free_after: Duration = Duration::from_mins(30),
    #[serde(deserialize_with = "optional_period")]
    lifetime: Option<Duration> = None,
    #[serde(deserialize_with = "period")]
    expiry_lead: Duration = Duration::from_mins(5),
    #[serde(deserialize_with = "period")]
    drain: Duration = Duration::from_secs(30),
    max_failures: NonZeroU32 = count(3),
    max_restarts: u32 = 5,
    #[serde(deserialize_with = "period")]
    retry_after: Duration = Duration::from_secs(30),
    #[serde(deserialize_with = "period")]
    probe_interval: Duration = Duration::from_secs(30),
    #[serde(deserialize_with = "period")]
    wake_timeout: Duration = Duration::from_mins(5),
    #[serde(deserialize_with = "period")]
    ready_timeout: Duration = Duration::from_secs(30),
    #[serde(deserialize_with = "period")]
    answer_timeout: Duration = Duration::from_mins(5),
    max_commands: NonZeroU32 = count(64),
    #[serde(deserialize_with = "size")]
    max_upload_size: u64 = 16 * GIB,
    gateway_url: Option<String> = None,
    resume_gate: Option<Url> = None,
    gate_first_start: bool = false,
    tools: BTreeMap<String, Url> = BTreeMap::new(),
    callback_token: Option<Secret> = None,
});

section!(Template {
    provider: ProviderKind = ProviderKind::Process,
    image: Option<String> = None,
    command: Vec<String> = Vec::new(),
    allow: Vec<Permission> = Vec::new(),
    guest: Option<bool> = None,
    setup: Option<String> = None,
    on_start: Option<String> = None,
    #[serde(deserialize_with = "period")]
    setup_timeout: Duration = Duration::from_mins(10),
    env: BTreeMap<String, Secret> = BTreeMap::new(),
    ports: BTreeMap<String, u16> = BTreeMap::new(),
    files: Option<PathBuf> = None,
    cpus: Option<f64> = None,
    #[serde(deserialize_with = "optional_size")]
    memory: Option<u64> = None,
    pids: Option<u32> = None,
    #[serde(deserialize_with = "optional_size")]
    disk: Option<u64> = None,
    network: Option<Network> = None,
    workspace: Option<String> = None,
    home: Option<String> = None,
    methods: Vec<SleepMethod> = vec![SleepMethod::Memory, SleepMethod::Pause, SleepMethod::Filesystem],
    sleep_while_attached: bool = false,
    agent: Option<SandboxAgent> = None,
    agent_command: Vec<String> = Vec::new(),
    agent_mode: Option<String> = None,
    permissions: BTreeMap<String, Rule> = BTreeMap::new(),
    diff: Option<bool> = None,
    upstreams: Vec<String> = Vec::new(),
    max_active: Option<NonZeroU32> = None,
    max_waiting: Option<u32> = None,
    #[serde(deserialize_with = "optional_period")]
    idle_after: Option<Duration> = None,
    #[serde(deserialize_with = "optional_period")]
    free_after: Option<Duration> = None,
    #[serde(deserialize_with = "optional_period")]
    lifetime: Option<Duration> = None,
});

section!(ProcessProvider {
    root: Option<PathBuf> = None,
    ports: Option<[u16; 2]> = None,
});

section!(ContainerProvider {
    socket: Option<PathBuf> = None,
    network: Option<String> = None,
    ports: Option<[u16; 2]> = None,
    gateway_url: Option<String> = None,
    engines: BTreeMap<String, Engine> = BTreeMap::new(),
});

section!(Engine {
    socket: Option<PathBuf> = None,
    network: Option<String> = None,
    ports: Option<[u16; 2]> = None,
    gateway_url: Option<String> = None,
    weight: u16 = 1,
});

section!(Sweeper {
    listen: SocketAddr = loopback(7792),
    #[serde(deserialize_with = "period")]
    interval: Duration = Duration::from_mins(15),
});

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ProviderKind {
    Process,
    Container,
    E2b,
    Modal,
}

impl ContainerProvider {
    /// The name of the engine that the section's own `socket` describes. Sandboxes' rows have it.
    const DEFAULT_ENGINE: &str = "default";

    /// Every engine by name, each with the section's values for what it leaves out.
    pub fn all_engines(&self) -> BTreeMap<String, Engine> {
        let mut engines = self.engines.clone();
        if self.socket.is_some() || engines.is_empty() {
            engines.insert(
                Self::DEFAULT_ENGINE.into(),
                Engine { socket: self.socket.clone(), ..Engine::default() },
            );
        }
        for engine in engines.values_mut() {
            engine.network = engine.network.take().or_else(|| self.network.clone());
            engine.ports = engine.ports.or(self.ports);
            engine.gateway_url = engine.gateway_url.take().or_else(|| self.gateway_url.clone());
        }
        engines
    }

    fn check(&self) -> Result<(), Error> {
        if self.socket.is_some() && self.engines.contains_key(Self::DEFAULT_ENGINE) {
            return Err(Error::new("sandboxes.container.socket", "cannot go with an engine named `default`"));
        }
        match self.engines.iter().find(|(_, engine)| engine.socket.is_none()) {
            Some((name, _)) => {
                Err(Error::new(format!("sandboxes.container.engines.{name}.socket"), "not set"))
            }
            None => Ok(()),
        }
    }
}

/// Agents that run in a session's sandbox.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SandboxAgent {
    Opencode,
    /// Any that speaks the Agent Client Protocol.
    Acp,
}

super::show::show_variants!(ProviderKind, SandboxAgent);

impl Template {
    pub fn allows(&self, permission: Permission) -> bool {
        self.allow.contains(&permission)
            || (permission == Permission::Ports && self.allows(Permission::Commands))
    }

    /// In a cloud the guest costs an upload at each start, so there it comes only when it is of use.
    pub fn has_guest(&self) -> bool {
        self.guest.unwrap_or(self.is_local() || self.needs_guest())
    }

    fn is_local(&self) -> bool {
        matches!(self.provider, ProviderKind::Process | ProviderKind::Container)
    }

    /// In a cloud the working folder is usually the home too, where an agent keeps its own files.
    pub fn takes_diffs(&self) -> bool {
        self.diff.unwrap_or(self.is_local())
    }

    /// What to do when its agent asks leave to use `tool`. A question has no tool, and goes by `question` alone.
    pub fn rule_for(&self, tool: Option<&str>) -> Rule {
        let rule = match tool {
            Some(tool) => self.permissions.get(tool).or(self.permissions.get(ANY_TOOL)),
            None => self.permissions.get("question"),
        };
        rule.copied().unwrap_or(Rule::Ask)
    }

    fn speaks(&self, agent: SandboxAgent) -> bool {
        self.agent == Some(agent)
    }

    fn needs_guest(&self) -> bool {
        !self.allow.is_empty()
            || self.has_setup()
            || self.speaks(SandboxAgent::Acp)
            || self.diff == Some(true)
    }

    pub fn has_setup(&self) -> bool {
        self.setup.is_some() || self.on_start.is_some()
    }

    /// Keeps other sandboxes off this one's agent. `None` unless that listens on a port.
    pub fn agent_password<'a>(&'a self, token: &'a str, has_own_password: bool) -> Option<&'a str> {
        let shared = self.shared_agent_password().filter(|_| !has_own_password);
        self.speaks(SandboxAgent::Opencode).then(|| shared.unwrap_or(token))
    }

    /// The password in `env`. No new sandbox gets it, but those that an earlier release made still have it.
    pub fn shared_agent_password(&self) -> Option<&str> {
        self.env.get(OPENCODE_PASSWORD).filter(|_| self.speaks(SandboxAgent::Opencode)).map(Secret::expose)
    }
}

impl ProviderKind {
    pub const ALL: [Self; 4] = [Self::Process, Self::Container, Self::E2b, Self::Modal];

    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Process => "process",
            Self::Container => "container",
            Self::E2b => "e2b",
            Self::Modal => "modal",
        }
    }
}

impl Settings {
    /// A sandbox whose template has since been removed gets the defaults.
    pub fn idle_policy(&self, template: &Name, client_type: Option<&Name>) -> idle::Policy {
        let all = &self.sandboxes;
        let template = all.templates.get(template.as_str());
        let mut grace = template.and_then(|template| template.idle_after).unwrap_or(all.idle_after);
        if client_type.is_some_and(|kind| all.unattended_clients.iter().any(|listed| listed == kind.as_str()))
        {
            grace = grace.min(all.unattended_idle_after);
        }
        let sleep_while_attached = template.is_some_and(|template| template.sleep_while_attached);
        // A driver also knows which of the methods the provider offers.
        let sleep_keeps_memory =
            template.is_none_or(|template| template.methods.iter().any(|it| *it != SleepMethod::Filesystem));
        idle::Policy { grace, orphan_grace: self.redis.lease, sleep_while_attached, sleep_keeps_memory }
    }
}

impl Sandboxes {
    pub(super) fn check(&self) -> Result<(), Error> {
        self.container.check()?;
        self.tls.check()?;
        cloud::check("e2b", self.e2b.url.as_ref(), self.e2b.max_run)?;
        cloud::check("modal", self.modal.url.as_ref(), self.modal.max_run)?;
        let tools = self.tools.iter().map(|(name, url)| (format!("tools.{name}"), url));
        for (key, url) in tools.chain(self.resume_gate.iter().map(|url| ("resume_gate".into(), url))) {
            if !matches!(url.scheme(), "http" | "https") {
                return Err(Error::new(format!("sandboxes.{key}"), "must be an http or https URL"));
            }
        }
        for (name, template) in &self.templates {
            let [is_process, is_container, is_e2b, is_modal] =
                ProviderKind::ALL.map(|kind| template.provider == kind);
            let (is_cloud, provider) = (is_e2b || is_modal, template.provider.as_str());
            let needs_one = format!("the {provider} provider needs one");
            let cannot_enforce = format!("the {provider} provider cannot enforce it");
            let is_acp = template.speaks(SandboxAgent::Acp);
            let has_limits = template.cpus.is_some() || template.memory.is_some() || template.pids.is_some();
            let problems = [
                (
                    "command",
                    !is_container && template.command.is_empty() && !template.needs_guest(),
                    "a template with no `allow` needs one",
                ),
                (
                    "guest",
                    template.needs_guest() && !template.has_guest(),
                    "`allow`, `setup`, `on_start`, `diff` and an `acp` agent need it",
                ),
                ("disk", !is_container && template.disk.is_some(), &*cannot_enforce),
                ("network", !is_container && template.network.is_some(), &*cannot_enforce),
                ("image", !is_process && template.image.is_none(), &*needs_one),
                ("provider", is_e2b && has_limits, "at E2B, limits are part of its template"),
                ("pids", is_modal && template.pids.is_some(), "Modal has no such limit"),
                ("workspace", is_cloud && template.workspace.is_some(), "in a cloud, the image says"),
                ("home", is_cloud && template.home.is_some(), "in a cloud, the image says"),
                (
                    "provider",
                    is_process && (template.image.is_some() || has_limits),
                    r#"an image or a limit needs "container""#,
                ),
                (
                    "files",
                    !is_process && template.files.is_some(),
                    "is for the process provider; put them in the image",
                ),
                (
                    "ports",
                    template.speaks(SandboxAgent::Opencode) && !template.ports.contains_key(AGENT_PORT),
                    "an agent needs one named `agent`",
                ),
                (
                    "agent_command",
                    is_acp == template.agent_command.is_empty(),
                    r#"it and `agent = "acp"` go together"#,
                ),
                (
                    "permissions",
                    is_acp
                        && template
                            .permissions
                            .keys()
                            .any(|tool| tool != ANY_TOOL && !ACP_TOOL_KINDS.contains(&&**tool)),
                    &*format!(
                        "an `acp` agent's tools go by {ACP_TOOL_KINDS:?}, or {ANY_TOOL:?} for the rest"
                    ),
                ),
                ("methods", template.methods.is_empty(), "must name at least one"),
                (
                    "methods",
                    is_process && template.methods == [SleepMethod::Memory],
                    "the process provider takes no memory snapshots",
                ),
                (
                    "methods",
                    is_e2b && template.methods == [SleepMethod::Memory],
                    r#"E2B keeps memory with "pause""#,
                ),
                (
                    "methods",
                    is_modal && template.methods == [SleepMethod::Pause],
                    r#"Modal keeps memory with "memory""#,
                ),
            ];
            if let Some((key, _, problem)) = problems.iter().find(|(_, found, _)| *found) {
                return Err(Error::new(format!("sandboxes.templates.{name}.{key}"), problem));
            }
        }
        Ok(())
    }
}
