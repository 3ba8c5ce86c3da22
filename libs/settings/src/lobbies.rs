//! `[lobbies]`: templates, moonlight-web instances, and how keepalives are kept.

use std::{collections::BTreeMap, net::SocketAddr, num::NonZeroU32, time::Duration};

use holdfast_machines::lobby::Policy;
use serde::Deserialize;
use serde_json::{Map, Value};
use url::Url;

use super::{Error, Secret, Settings, count, loopback, section, values::period, wolf::first_problem};

section!(Lobbies {
    listen: SocketAddr = loopback(7795),
    templates: BTreeMap<String, LobbyTemplate> = BTreeMap::new(),
    moonlight: BTreeMap<String, Moonlight> = BTreeMap::new(),
    pin_key: Option<Secret> = None,
    pairing_pin: Option<Secret> = None,
    app: String = "Wolf UI".into(),
    quality: Quality = Quality::default(),
    when_emptied: WhenEmptied = WhenEmptied::Rejoin,
    #[serde(deserialize_with = "period")]
    reconcile_interval: Duration = Duration::from_secs(30),
    #[serde(deserialize_with = "period")]
    check_interval: Duration = Duration::from_secs(5),
    #[serde(deserialize_with = "period")]
    call_timeout: Duration = Duration::from_secs(5),
    #[serde(deserialize_with = "period")]
    create_timeout: Duration = Duration::from_secs(25),
    #[serde(deserialize_with = "period")]
    start_timeout: Duration = Duration::from_secs(20),
    #[serde(deserialize_with = "period")]
    join_delay: Duration = Duration::from_millis(500),
    #[serde(deserialize_with = "period")]
    retry_after: Duration = Duration::from_millis(250),
    #[serde(deserialize_with = "period")]
    max_retry_after: Duration = Duration::from_secs(30),
    max_attempts: NonZeroU32 = count(10),
    #[serde(deserialize_with = "period")]
    retry_fatal_after: Duration = Duration::from_mins(5),
    #[serde(deserialize_with = "period")]
    handover_timeout: Duration = Duration::from_secs(15),
});

section!(Quality {
    width: NonZeroU32 = count(640),
    height: NonZeroU32 = count(360),
    fps: NonZeroU32 = count(15),
    bitrate_kbps: NonZeroU32 = count(100),
});

section!(Moonlight {
    url: Option<Url> = None,
    kind: MoonlightKind = MoonlightKind::Helix,
    host: Option<String> = None,
    host_ids: Vec<u32> = Vec::new(),
    user: Option<String> = None,
    credentials: Option<Secret> = None,
});

section!(LobbyTemplate {
    hosts: Vec<String> = Vec::new(),
    keepalive: bool = true,
    open: bool = false,
    profile: String = "holdfast".into(),
    state_folder: String = "holdfast".into(),
    icon: Option<String> = None,
    image: Option<String> = None,
    run_cmd: Option<String> = None,
    env: BTreeMap<String, Secret> = BTreeMap::new(),
    mounts: Vec<String> = Vec::new(),
    devices: Vec<String> = Vec::new(),
    ports: Vec<String> = Vec::new(),
    base_create_json: Option<String> = None,
    width: NonZeroU32 = count(1920),
    height: NonZeroU32 = count(1080),
    fps: NonZeroU32 = count(60),
    render_node: String = "/dev/dri/renderD128".into(),
    runner_render_node: Option<String> = None,
    buffer_caps: Option<String> = None,
    audio_channels: NonZeroU32 = count(2),
});

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum MoonlightKind {
    /// Helix's fork, in its keepalive mode.
    Helix,
    /// Version 2.10, over its WebSocket transport.
    Upstream,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum WhenEmptied {
    Rejoin,
    Recreate,
}

super::show::show_variants!(MoonlightKind, WhenEmptied);

impl Quality {
    pub fn video(&self) -> [u32; 3] {
        [self.width, self.height, self.fps].map(NonZeroU32::get)
    }
}

impl Lobbies {
    pub fn policy(&self) -> Policy {
        Policy {
            retry_after: self.retry_after,
            max_retry_after: self.max_retry_after,
            max_attempts: self.max_attempts.get(),
            retry_failed_after: self.reconcile_interval,
            retry_fatal_after: self.retry_fatal_after,
            create_timeout: self.create_timeout,
            create_grace: self.call_timeout,
            remake_emptied: self.when_emptied == WhenEmptied::Recreate,
        }
    }

    pub fn moonlight_for(&self, host: &str) -> impl Iterator<Item = (&String, &Moonlight)> {
        self.moonlight.iter().filter(move |(_, it)| it.host.as_deref().is_none_or(|its| its == host))
    }
}

impl Settings {
    pub fn hosts_for<'a>(&'a self, template: &'a LobbyTemplate) -> impl Iterator<Item = &'a String> {
        self.wolf.hosts.keys().filter(|host| template.hosts.is_empty() || template.hosts.contains(host))
    }

    pub(super) fn check_lobbies(&self) -> Result<(), Error> {
        let Self { lobbies, wolf, .. } = self;
        wolf.check()?;
        if lobbies.pin_key.as_ref().is_some_and(|key| key.expose().len() < 32) {
            return Err(Error::new(
                "lobbies.pin_key",
                "must be at least 32 characters; try `openssl rand -hex 32`",
            ));
        }
        let is_unknown = |host: &String| !wolf.hosts.contains_key(host);
        for (name, it) in &lobbies.moonlight {
            let is_http = |url: &Url| matches!(url.scheme(), "http" | "https") && url.password().is_none();
            let is_upstream = it.kind == MoonlightKind::Upstream;
            let problems = [
                (
                    "url",
                    !it.url.as_ref().is_some_and(is_http),
                    "must be an http or https URL with no password",
                ),
                ("host", it.host.as_ref().is_some_and(is_unknown), "is not one of wolf.hosts"),
                (
                    "host",
                    it.host.is_none() && wolf.hosts.len() > 1,
                    "must say which of wolf.hosts it reaches",
                ),
                (
                    "host_ids",
                    is_upstream && it.host_ids.is_empty(),
                    "upstream moonlight-web draws them at random; give each `host_id` that its /api/hosts lists",
                ),
                ("host_ids", !is_upstream && it.host_ids.len() > 1, "Helix's moonlight-web takes just one"),
                ("user", is_upstream && it.user.is_none(), "upstream moonlight-web needs one to log in"),
            ];
            first_problem("lobbies.moonlight", name, &problems)?;
        }
        for (name, it) in &lobbies.templates {
            let is_unserved = |host: &String| lobbies.moonlight_for(host).next().is_none();
            let for_containers = [&it.mounts, &it.devices, &it.ports].iter().any(|list| !list.is_empty())
                || !it.env.is_empty()
                || it.base_create_json.is_some();
            let problems = [
                ("image", it.image.is_some() == it.run_cmd.is_some(), "give either this or `run_cmd`"),
                ("run_cmd", it.run_cmd.is_some() && for_containers, "takes no env, mounts, devices or ports"),
                // Any of these four would crash Wolf, with every desktop on it.
                (
                    "mounts",
                    !it.mounts.iter().all(|it| is_pair(it)),
                    "each must be like HOST:CONTAINER[:MODE]",
                ),
                (
                    "devices",
                    !it.devices.iter().all(|it| is_pair(it)),
                    "each must be like HOST:CONTAINER[:MODE]",
                ),
                (
                    "ports",
                    !it.ports.iter().all(|it| is_port_pair(it)),
                    "each must be like CONTAINER:HOST[:udp]",
                ),
                (
                    "base_create_json",
                    !it.base_create_json.as_deref().is_none_or(is_create_request),
                    "must be a JSON object, and so must its HostConfig",
                ),
                ("hosts", wolf.hosts.is_empty(), "there is no [wolf.hosts.NAME]"),
                ("hosts", it.hosts.iter().any(is_unknown), "each must be one of wolf.hosts"),
                (
                    "keepalive",
                    it.keepalive && self.hosts_for(it).any(is_unserved),
                    "needs a [lobbies.moonlight.NAME] for each of the template's hosts",
                ),
            ];
            first_problem("lobbies.templates", name, &problems)?;
        }
        Ok(())
    }
}

fn is_pair(entry: &str) -> bool {
    entry.contains(':') && entry.split(':').take(2).all(|part| !part.is_empty())
}

fn is_port_pair(entry: &str) -> bool {
    is_pair(entry) && entry.split(':').take(2).all(|port| port.parse::<u16>().is_ok())
}

fn is_create_request(json: &str) -> bool {
    serde_json::from_str::<Map<String, Value>>(json)
        .is_ok_and(|request| request.get("HostConfig").is_none_or(Value::is_object))
}
