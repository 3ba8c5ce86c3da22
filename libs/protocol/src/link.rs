//! What is known about a link.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{LinkId, Name, SessionId, Timestamp, named_enum};

/// WebSocket close codes that Holdfast sends or reads a meaning into.
pub mod close_code {
    pub const NORMAL: u16 = 1000;
    pub const GOING_AWAY: u16 = 1001;
    pub const PROTOCOL_ERROR: u16 = 1002;
    /// Never on the wire: stands for a close frame that has no code.
    pub const NO_CODE: u16 = 1005;
    /// Never on the wire: stands for a connection that ended with no close frame.
    pub const ABNORMAL: u16 = 1006;
    pub const TOO_LARGE: u16 = 1009;
    pub const RESTARTING: u16 = 1012;
    pub const UNRESPONSIVE: u16 = 4000;
    pub const TOKEN_EXPIRED: u16 = 4001;
    pub const SLOW_READER: u16 = 4002;
    pub const STOPPED: u16 = 4003;
    pub const SESSION_ENDED: u16 = 4004;
}

named_enum! {
    Transport {
        WebSocket = "websocket",
        Sse = "sse",
    }
}

named_enum! {
    /// Who is at the other end of a link.
    #[derive(Default)]
    Peer {
        #[default]
        Client = "client",
        /// A client of which a session has one. A newer link takes over from an older.
        Device = "device",
        /// A client that only watches.
        Watcher = "watcher",
        App = "app",
    }
}

impl Peer {
    /// Whether its link means that the session's user is there.
    pub const fn is_user(self) -> bool {
        matches!(self, Self::Client | Self::Device)
    }
}

named_enum! {
    DisconnectReason {
        /// The client said goodbye.
        NormalClosure = "normal_closure",
        /// A deadline passed: the token expired, or the client did not read in time.
        Timeout = "timeout",
        /// The connection broke.
        NetworkError = "network_error",
        /// The gateway was stopped, or died.
        ServerRestart = "server_restart",
        /// Pings went unanswered.
        HealthMonitor = "health_monitor",
        /// Holdfast closed it on purpose.
        ExplicitStop = "explicit_stop",
        /// The client closed it with a code that has no meaning here.
        Unknown = "unknown",
    }
}

/// The facts that are fixed when a link opens.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct LinkOpening {
    pub id: LinkId,
    pub session: SessionId,
    pub user: Name,
    pub transport: Transport,
    #[serde(default)]
    pub peer: Peer,
    pub opened_at: Timestamp,
    /// The link that its client lost and opened this one in place of.
    pub replaces: Option<LinkId>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Disconnect {
    pub reason: DisconnectReason,
    /// The WebSocket close code.
    pub code: u16,
    /// The text of the close frame, or Holdfast's word for what happened.
    pub detail: String,
    pub at: Timestamp,
}

/// Counts are of text and binary messages and their payloads; "in" is from the client.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct LinkStats {
    pub uptime_ms: u64,
    /// Since the last frame of any kind from the client.
    pub silent_ms: u64,
    pub messages_in: u64,
    pub messages_out: u64,
    pub bytes_in: u64,
    pub bytes_out: u64,
    /// The last ten ping round trips, oldest first.
    pub latencies_ms: Vec<f64>,
    pub average_latency_ms: Option<f64>,
    /// Pings sent since the client was last heard.
    pub missed_pings: u32,
    /// The link has had its last ping, and is closed unless it answers.
    pub warning: bool,
}
