//! Apps: third-party servers that are started by webhook and dial back in.

use std::{fmt, str::FromStr};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Data, ErrorCode, LinkId, Name, Refusal, Timestamp, named_enum, string_on_the_wire};

/// The name of an app, such as `com.example.echo`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[cfg_attr(feature = "postgres", derive(sqlx::Type), sqlx(transparent))]
pub struct PackageName(String);

impl PackageName {
    pub const MAX_BYTES: usize = 128;

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for PackageName {
    type Err = Refusal;

    fn from_str(text: &str) -> Result<Self, Refusal> {
        // It is a segment of URLs, where `.` and `..` would not stay text.
        let well_formed = text.starts_with(|first: char| first.is_ascii_alphanumeric())
            && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
        if !well_formed || text.len() > Self::MAX_BYTES {
            let rule = format!(
                "a package name is up to {} ASCII letters, digits, dots, hyphens and underscores, \
                 and begins with a letter or digit",
                Self::MAX_BYTES
            );
            return Err(Refusal::new(ErrorCode::InvalidRequest, rule));
        }
        Ok(Self(text.into()))
    }
}

impl fmt::Display for PackageName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

string_on_the_wire!(PackageName, {
    "type": "string", "pattern": "^[A-Za-z0-9][A-Za-z0-9._-]*$", "maxLength": (PackageName::MAX_BYTES)
});

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewRegistration {
    pub package_name: PackageName,
    /// Webhooks go to `/webhook` below it.
    pub public_url: String,
    /// For people. By default the package name.
    pub name: Option<Name>,
    /// The SHA-256 of a key that the app already has, in hex. No new key is then made.
    pub api_key_hash: Option<String>,
}

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct Registration {
    pub package_name: PackageName,
    pub name: String,
    pub public_url: String,
    pub created_at: Timestamp,
    /// Only in the answer that made the key. Holdfast keeps its hash.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub api_key: Option<String>,
}

named_enum! {
    AppStatus {
        Disconnected = "disconnected",
        Connecting = "connecting",
        Running = "running",
        /// Its link is lost, and it may still come back by itself.
        GracePeriod = "grace_period",
        /// It is being started again, or waits for the next try.
        Resurrecting = "resurrecting",
        Stopping = "stopping",
        /// It starts again when its user returns.
        Dormant = "dormant",
    }
}

named_enum! {
    /// Why an app has its status.
    AppReason {
        Requested = "requested",
        Connected = "connected",
        Reconnected = "reconnected",
        Resurrected = "resurrected",
        LinkLost = "link_lost",
        /// Its server could not be reached, or its address is not allowed.
        WebhookUnreachable = "webhook_unreachable",
        /// Its server answered the webhook with an error.
        WebhookRefused = "webhook_refused",
        ConnectionTimeout = "connection_timeout",
        /// It needed more resurrections than `apps.max_resurrections`.
        CrashLoop = "crash_loop",
        UserAway = "user_away",
        UserReturned = "user_returned",
        /// The app gave this session up, as it does when another cloud starts it.
        OwnershipReleased = "ownership_released",
        Stopped = "stopped",
        SessionEnded = "session_ended",
        Unregistered = "unregistered",
    }
}

/// An app in one session.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct App {
    pub package_name: PackageName,
    pub status: AppStatus,
    pub reason: AppReason,
    /// For people: what went wrong.
    pub detail: Option<String>,
    /// It is not running, and Holdfast expects it back.
    pub reconnecting: bool,
    /// When the next resurrection is tried.
    pub retry_at: Option<Timestamp>,
    pub link: Option<LinkId>,
    /// The streams that it wants.
    pub subscriptions: Vec<String>,
    /// Rises with every change, so that an event can be told from an older one.
    pub revision: u64,
}

impl App {
    /// Every event whose kind begins so has an `App` as its data.
    pub const EVENT_PREFIX: &str = "app.";
    pub const MAX_SUBSCRIPTIONS: usize = 128;
    pub const MAX_STREAM_BYTES: usize = 256;

    /// Why a message cannot be sent to it now.
    pub fn obstacle(&self) -> Option<&'static str> {
        match self.status {
            AppStatus::Running => None,
            AppStatus::GracePeriod => Some("Connection lost, waiting for reconnection"),
            AppStatus::Resurrecting => Some("App is restarting"),
            AppStatus::Stopping => Some("App is being stopped"),
            AppStatus::Connecting => Some("App is starting"),
            AppStatus::Disconnected | AppStatus::Dormant => Some("App is not running"),
        }
    }
}

/// `*` and `all` stand for every stream.
pub fn subscribes_to(subscriptions: &[String], stream: &str) -> bool {
    subscriptions.iter().any(|wanted| [stream, "*", "all"].contains(&wanted.as_str()))
}

/// What is counted, as a metric and as an event of the same name.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Milestone {
    pub package_name: PackageName,
    pub reason: AppReason,
    /// How long a resurrection has taken.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub duration_ms: Option<u64>,
}

/// Live traffic to apps. It is never stored, and never kept for an app that is away.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct AppMessage {
    /// One that the app subscribes to. Without it, the app gets a custom message.
    pub stream: Option<String>,
    pub data: Data,
}

/// Live traffic from an app, such as a display.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct AppFrame {
    pub package_name: PackageName,
    pub data: Data,
}
