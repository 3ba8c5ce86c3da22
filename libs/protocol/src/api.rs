//! Bodies and query strings of the HTTP API. [`crate::routes`] says which route takes which.

use std::{collections::BTreeMap, fmt, str::FromStr, time::Duration};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::{
    Cursor, Disconnect, EndReason, GatewayId, LinkId, LinkOpening, LinkStats, Name, Refusal, SessionId,
    SessionStatus, Timestamp,
    frame::{EventFrame, Reset},
    lobby::{Adoption, Keepalive, Pin},
    named_enum,
    sandbox::{Sandbox, SandboxStatus},
    setup::{Repo, SecretValue},
};

pub const DEFAULT_PAGE: u32 = 100;
pub const MAX_PAGE: u32 = 1000;
pub const MAX_TOKEN_TTL: Duration = Duration::from_hours(24 * 366);

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ErrorBody {
    pub error: Refusal,
}

named_enum! {
    Role {
        /// Makes tokens, and reaches every session of every tenant.
        Admin = "admin",
        /// Reaches every session of its tenant, and makes sessions and tokens for that tenant's users.
        Service = "service",
        /// Reaches its own sessions.
        User = "user",
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewToken {
    pub user: Name,
    /// By default `default`, or a service's own.
    pub tenant: Option<Name>,
    /// By default `user`.
    pub role: Option<Role>,
    /// Such as `"15m"`. By default `auth.token_ttl`.
    #[serde(default, with = "humantime_serde")]
    #[schemars(with = "Option<String>")]
    pub ttl: Option<Duration>,
}

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct Token {
    pub token: String,
    pub expires_at: Timestamp,
}

/// Whom a token speaks for.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Identity {
    pub user: Name,
    pub tenant: Name,
    pub role: Role,
    pub expires_at: Timestamp,
}

/// Voids every token and ticket that a user has now, and closes their links.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Revocation {
    pub user: Name,
    /// By default `default`.
    pub tenant: Option<Name>,
}

/// Opens links to one session from a URL, for browsers, which cannot set headers on them.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct Ticket {
    pub ticket: String,
    /// The last moment to open a link. The link then lasts as long as the token behind the ticket, and an
    /// `EventSource` can resume it for as long.
    pub expires_at: Timestamp,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewSession {
    /// The name of one of the operator's templates. The sandbox starts in the background.
    pub sandbox: Option<Name>,
    /// The name of one of the operator's lobby templates. The lobby is made in the background.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lobby: Option<Name>,
    /// The lobby's PIN. By default a new lobby gets a random one, which is never shown.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lobby_pin: Option<Pin>,
    /// Take over this lobby instead of making one. For admin tokens.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub adopt_lobby: Option<Adoption>,
    /// A label for the kind of client, such as `web` or `automation`.
    pub client_type: Option<Name>,
    /// End the session once it has had no link for `heartbeat.session_grace`.
    #[serde(default)]
    pub end_when_gone: bool,
    /// The owner, if not the caller. For service and admin tokens.
    pub user: Option<Name>,
    /// The owner's tenant, if not the caller's. For admin tokens.
    pub tenant: Option<Name>,
    /// Variables for its sandbox's command and for its commands.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub env: BTreeMap<String, String>,
    /// The same, but stored encrypted and never returned.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub secrets: BTreeMap<String, SecretValue>,
    /// Labels to find it by.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub metadata: BTreeMap<String, String>,
    /// Cloned into the workspace before the sandbox counts as running.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub repo: Option<Repo>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Session {
    pub id: SessionId,
    pub tenant: Name,
    pub user: Name,
    pub client_type: Option<Name>,
    pub end_when_gone: bool,
    pub status: SessionStatus,
    pub created_at: Timestamp,
    pub grace_until: Option<Timestamp>,
    pub ended_at: Option<Timestamp>,
    pub end_reason: Option<EndReason>,
    pub sandbox: Option<Sandbox>,
    pub lobby: Option<Keepalive>,
    #[serde(default)]
    pub metadata: BTreeMap<String, String>,
    #[serde(default)]
    pub env: BTreeMap<String, String>,
    #[serde(default)]
    pub secret_names: Vec<String>,
    pub repo: Option<Repo>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct SessionQuery {
    /// The `next` of the page before.
    pub after: Option<SessionId>,
    /// 1 to 1000; by default 100.
    pub limit: Option<u32>,
    pub user: Option<Name>,
    pub tenant: Option<Name>,
    /// A session's id, or part of its user's or tenant's name in any case.
    pub search: Option<Name>,
    pub status: Option<SessionStatus>,
}

/// Apart from [`SessionQuery`], since released programs name every field of that.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct SandboxFilter {
    /// Only those whose sandbox has this status.
    pub sandbox_status: Option<SandboxStatus>,
}

/// All the parameters of a list of sessions, for its schema.
#[derive(JsonSchema)]
pub struct SessionParameters {
    #[serde(flatten)]
    pub query: SessionQuery,
    #[serde(flatten)]
    pub filter: SandboxFilter,
}

/// Newest first.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct SessionPage {
    pub sessions: Vec<Session>,
    pub next: Option<SessionId>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewEvent {
    pub data: Box<RawValue>,
    /// A repeat of this id is stored once.
    #[schemars(with = "Option<crate::EventId>")]
    pub id: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Published {
    pub cursor: Cursor,
    /// An event with this id was stored before, at `cursor`, and this one's `data` was dropped.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub repeat: bool,
}

/// Where reading begins: the `cursor` parameter.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Start {
    Now,
    Oldest,
    After(Cursor),
}

impl FromStr for Start {
    type Err = Refusal;

    fn from_str(text: &str) -> Result<Self, Refusal> {
        match text {
            "now" => Ok(Self::Now),
            "oldest" => Ok(Self::Oldest),
            // A page may pass an `EventSource`'s `lastEventId` as a cursor.
            id => crate::frame::split_sse_id(id).0.parse().map(Self::After),
        }
    }
}

impl fmt::Display for Start {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Now => f.write_str("now"),
            Self::Oldest => f.write_str("oldest"),
            Self::After(cursor) => cursor.fmt(f),
        }
    }
}

#[derive(Clone, Default, Serialize, Deserialize, JsonSchema)]
pub struct LinkQuery {
    /// A cursor, `oldest`, or `now` (the default). For SSE, a `Last-Event-ID` header comes first.
    pub cursor: Option<String>,
    /// Also deliver `link.*` events.
    #[serde(default)]
    pub links: bool,
    /// The link that this client lost. If it is still open, it is closed.
    pub replaces: Option<LinkId>,
    /// Only watch: wake nothing, and keep nothing awake.
    #[serde(default)]
    pub passive: bool,
    /// In place of the `Authorization` header.
    pub ticket: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct HistoryQuery {
    /// A cursor, `now` or `oldest`. By default `oldest`, and `now` with `backwards`.
    pub cursor: Option<String>,
    /// 1 to 1000; by default 100.
    pub limit: Option<u32>,
    /// Also return `link.*` events.
    #[serde(default)]
    pub links: bool,
    /// Read the events up to the cursor, newest first.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub backwards: bool,
    /// Return only these kinds, such as `message,task.*`.
    pub kinds: Option<String>,
}

/// In the order of reading.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct HistoryPage {
    /// Set when what followed the given cursor is lost. `events` then follow the reset.
    pub reset: Option<Reset>,
    pub events: Vec<EventFrame>,
    /// Where the next page, or a link, continues.
    pub cursor: Cursor,
    /// False once the end of the log is reached, or backwards its start. A page may be short, or empty, before that.
    pub more: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Link {
    #[serde(flatten)]
    pub opening: LinkOpening,
    pub gateway: GatewayId,
    /// Absent while it is open.
    pub disconnect: Option<Disconnect>,
    /// Current while it is open, final afterwards; absent if its gateway is dead.
    pub stats: Option<LinkStats>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct LinkListQuery {
    /// The `next` of the page before.
    pub after: Option<LinkId>,
    /// 1 to 1000; by default 100.
    pub limit: Option<u32>,
}

/// Newest first.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct LinkPage {
    pub links: Vec<Link>,
    pub next: Option<LinkId>,
}
