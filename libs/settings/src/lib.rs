//! The settings of all services, which share one file. `docs/settings.md` explains each.

mod apps;
mod load;
mod lobbies;
mod previews;
mod sandboxes;
mod show;
mod tasks;
mod tenants;
mod tls;
mod upstreams;
mod values;
mod wolf;

use std::{
    collections::BTreeMap,
    net::{Ipv4Addr, SocketAddr},
    num::{NonZeroU8, NonZeroU32},
    path::PathBuf,
    time::Duration,
};

use serde::Deserialize;

use self::values::{period, size};
pub use self::{
    lobbies::{Lobbies, LobbyTemplate, Moonlight, MoonlightKind, Quality},
    previews::Previews,
    sandboxes::{
        AGENT_PORT, Network, OPENCODE_PASSWORD, ProviderKind, SandboxAgent, Sandboxes, Sweeper, Template,
    },
    show::Show,
    tasks::{AgentKind, LaneSize, is_sandbox_lane, sandbox_lane},
    upstreams::Upstream,
    values::Secret,
    wolf::{Restart, Wolf, WolfHost},
};

#[derive(Debug, thiserror::Error)]
#[error("bad settings: {place}: {problem}")]
pub struct Error {
    place: String,
    problem: String,
}

impl Error {
    pub fn new(place: impl Into<String>, problem: impl ToString) -> Self {
        Self { place: place.into(), problem: problem.to_string() }
    }
}

/// A setting that has no default.
pub fn required<'a>(key: &str, value: &'a Option<Secret>) -> Result<&'a str, Error> {
    let variable = key.replace('.', "__").to_uppercase();
    let unset = || Error::new(key, format!("not set; put it in the settings file or in HOLDFAST_{variable}"));
    value.as_ref().map(Secret::expose).ok_or_else(unset)
}

/// Declares a section, with each key's default beside it.
macro_rules! section {
    ($name:ident { $($(#[$meta:meta])* $key:ident: $type:ty = $default:expr),+ $(,)? }) => {
        #[derive(Clone, Debug, Deserialize)]
        #[serde(default, deny_unknown_fields)]
        pub struct $name {
            $($(#[$meta])* pub $key: $type,)+
        }

        impl Default for $name {
            fn default() -> Self {
                Self { $($key: $default,)+ }
            }
        }

        $crate::show::show_fields!($name { $($key: $type),+ });
    };
}
use section;

section!(Settings {
    nats: Nats = Default::default(),
    redis: Redis = Default::default(),
    postgres: Postgres = Default::default(),
    auth: Auth = Default::default(),
    telemetry: Telemetry = Default::default(),
    log: Log = Default::default(),
    gateway: Gateway = Default::default(),
    heartbeat: Heartbeat = Default::default(),
    apps: apps::Apps = Default::default(),
    sandboxes: Sandboxes = Default::default(),
    previews: Previews = Default::default(),
    upstreams: BTreeMap<String, Upstream> = Default::default(),
    sweeper: Sweeper = Default::default(),
    tasks: tasks::Tasks = Default::default(),
    agents: BTreeMap<String, tasks::Agent> = Default::default(),
    tenants: tenants::Tenants = Default::default(),
    webhooks: tenants::Webhooks = Default::default(),
    lobbies: Lobbies = Default::default(),
    wolf: Wolf = Default::default(),
});

section!(Nats {
    url: Option<Secret> = None,
    ca_file: Option<PathBuf> = None,
    cert_file: Option<PathBuf> = None,
    key_file: Option<PathBuf> = None,
    credentials_file: Option<PathBuf> = None,
    replicas: NonZeroU8 = NonZeroU8::MIN,
});

section!(Redis {
    url: Option<Secret> = None,
    ca_file: Option<PathBuf> = None,
    #[serde(deserialize_with = "period")]
    lease: Duration = Duration::from_secs(10),
});

section!(Postgres {
    url: Option<Secret> = None,
    max_connections: NonZeroU32 = count(8),
});

section!(Auth {
    signing_key: Option<Secret> = None,
    accepted_keys: Vec<Secret> = Vec::new(),
    issuer: Option<Issuer> = None,
    #[serde(deserialize_with = "period")]
    token_ttl: Duration = Duration::from_hours(24),
    #[serde(deserialize_with = "period")]
    ticket_ttl: Duration = Duration::from_mins(1),
    #[serde(deserialize_with = "period")]
    proxy_ticket_ttl: Duration = Duration::from_hours(1),
});

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Issuer {
    /// What its tokens have as `iss`.
    pub name: String,
    pub jwks_url: url::Url,
    pub audience: String,
    #[serde(default = "subject_claim")]
    pub user_claim: String,
    pub tenant_claim: Option<String>,
}

show::show_fields!(Issuer { name: String, jwks_url: url::Url, audience: String, user_claim: String, tenant_claim: Option<String> });

fn subject_claim() -> String {
    "sub".into()
}

section!(Telemetry { json_logs: bool = false });

section!(Log {
    #[serde(deserialize_with = "values::optional_period")]
    retention: Option<Duration> = None,
    #[serde(deserialize_with = "size")]
    session_max_size: u64 = 10 * GIB,
    #[serde(deserialize_with = "values::optional_period")]
    keep_deleted: Option<Duration> = None,
    #[serde(deserialize_with = "period")]
    recent: Duration = Duration::from_mins(15),
    #[serde(deserialize_with = "size")]
    max_size: u64 = GIB,
    partitions: NonZeroU8 = NonZeroU8::MIN,
    #[serde(deserialize_with = "period")]
    dedupe_window: Duration = Duration::from_mins(15),
    #[serde(deserialize_with = "period")]
    trim_interval: Duration = Duration::from_secs(5),
    listen: SocketAddr = loopback(7797),
});

section!(Gateway {
    listen: SocketAddr = loopback(7700),
    metrics_listen: Option<SocketAddr> = None,
    allowed_origins: Vec<String> = Vec::new(),
    max_links: NonZeroU32 = count(100_000),
    #[serde(deserialize_with = "size")]
    max_message_size: u64 = 512 * KIB,
    #[serde(deserialize_with = "size")]
    max_queue_size: u64 = 4 * MIB,
    #[serde(deserialize_with = "size")]
    max_buffer_size: u64 = 256 * MIB,
    #[serde(deserialize_with = "size")]
    cache_size: u64 = 32 * MIB,
    #[serde(deserialize_with = "period")]
    check_interval: Duration = Duration::from_mins(1),
    frames_per_second: NonZeroU32 = count(1000),
    frame_burst: NonZeroU32 = count(10_000),
    requests_per_second: NonZeroU32 = count(2000),
    request_burst: NonZeroU32 = count(20_000),
    #[serde(deserialize_with = "period")]
    publish_timeout: Duration = Duration::from_secs(10),
    #[serde(deserialize_with = "period")]
    drain: Duration = Duration::from_secs(10),
    #[serde(deserialize_with = "values::optional_period")]
    drain_after: Option<Duration> = None,
});

impl Gateway {
    pub fn max_message_bytes(&self) -> usize {
        self.max_message_size.try_into().unwrap_or(usize::MAX)
    }
}

section!(Heartbeat {
    listen: SocketAddr = loopback(7790),
    #[serde(deserialize_with = "period")]
    ping_interval: Duration = Duration::from_secs(15),
    max_missed_pings: NonZeroU32 = count(3),
    #[serde(deserialize_with = "period")]
    dead_after: Duration = Duration::from_secs(45),
    #[serde(deserialize_with = "period")]
    close_timeout: Duration = Duration::from_secs(1),
    #[serde(deserialize_with = "period")]
    session_grace: Duration = Duration::from_mins(1),
    #[serde(deserialize_with = "period")]
    keep_records: Duration = Duration::from_hours(7 * 24),
    #[serde(deserialize_with = "period")]
    sample_interval: Duration = Duration::from_secs(30),
});

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;

const fn count(positive: u32) -> NonZeroU32 {
    NonZeroU32::MIN.saturating_add(positive - 1)
}

fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

impl Settings {
    /// The rules that a type cannot state.
    fn check(&self) -> Result<(), Error> {
        self.sandboxes.check()?;
        self.previews.check()?;
        self.tenants.check()?;
        self.check_agents()?;
        self.check_upstreams()?;
        self.check_lobbies()?;
        let Self { nats, redis, auth, log, gateway, .. } = self;
        let message = gateway.max_message_size;
        let rules = [
            (
                "auth.signing_key",
                auth.signing_key.as_ref().is_none_or(|key| key.expose().len() >= 32),
                "must be at least 32 characters; try `openssl rand -hex 32`",
            ),
            (
                "auth.accepted_keys",
                auth.accepted_keys.iter().all(|key| key.expose().len() >= 32),
                "each must be at least 32 characters",
            ),
            (
                "nats.cert_file",
                nats.cert_file.is_some() == nats.key_file.is_some(),
                "goes with nats.key_file",
            ),
            (
                "apps.gateway_url",
                self.apps.gateway_url.as_ref().is_none_or(|url| matches!(url.scheme(), "http" | "https")),
                "must begin with http:// or https://",
            ),
            (
                "log.partitions",
                log.partitions.get() <= holdfast_protocol::MAX_PARTITIONS,
                "must be at most 32",
            ),
            ("nats.replicas", nats.replicas.get() <= 5, "JetStream allows at most 5"),
            ("redis.lease", redis.lease >= Duration::from_millis(500), "must be at least 500ms"),
            (
                "gateway.max_message_size",
                (KIB..=MIB - 16 * KIB).contains(&message),
                "must be from 1KiB to 1008KiB, to fit in a NATS message",
            ),
            (
                "gateway.max_queue_size",
                gateway.max_queue_size / 4 >= message,
                "must be at least four times gateway.max_message_size",
            ),
            ("gateway.max_buffer_size", gateway.max_buffer_size >= 64 * MIB, "must be at least 64MiB"),
            ("log.max_size", log.max_size / 2 >= message, "must be at least twice gateway.max_message_size"),
            (
                "log.dedupe_window",
                log.dedupe_window >= gateway.publish_timeout,
                "must be at least gateway.publish_timeout",
            ),
            (
                "gateway.allowed_origins",
                gateway.allowed_origins.iter().all(|origin| is_origin(origin)),
                r#"each is "*" or like "https://app.example.com", with no path"#,
            ),
        ];
        rules.iter().find(|(_, holds, _)| !holds).map_or(Ok(()), |(key, _, rule)| Err(Error::new(*key, rule)))
    }
}

fn is_origin(text: &str) -> bool {
    let is_host =
        |host: &str| !host.is_empty() && host.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'/');
    text == "*" || text.split_once("://").is_some_and(|(scheme, host)| is_host(scheme) && is_host(host))
}
