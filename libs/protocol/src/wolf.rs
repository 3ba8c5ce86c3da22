//! The health of a Wolf host, and what can go wrong between Holdfast, Wolf and moonlight-web.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Timestamp, named_enum};

named_enum! {
    FaultCode {
        /// Nothing listens on Wolf's socket, or it hung up.
        WolfUnreachable = "wolf_unreachable",
        /// Holdfast's user may not open Wolf's socket.
        WolfForbidden = "wolf_forbidden",
        WolfTimeout = "wolf_timeout",
        /// The reply is not what Wolf's API describes.
        WolfGarbled = "wolf_garbled",
        /// Wolf answered with an error that has no code of its own here.
        WolfRefused = "wolf_refused",
        WrongPin = "wrong_pin",
        /// Wolf has no lobby of that id.
        LobbyNotFound = "lobby_not_found",
        /// The lobby was there and is gone: Wolf restarted, its runner ended, or someone stopped it.
        LobbyLost = "lobby_lost",
        /// The lobby admits one client, so a keepalive would lock people out.
        SingleUser = "single_user",
        /// Wolf did not finish making the lobby in time. It may still appear.
        CreateTimedOut = "create_timed_out",
        /// Wolf has no app with the title in `lobbies.app`.
        AppNotFound = "app_not_found",
        /// The stored PIN was encrypted with another key.
        WrongKey = "wrong_key",
        /// The settings have no moonlight-web for the lobby's host.
        NoMoonlight = "no_moonlight",
        MoonlightUnreachable = "moonlight_unreachable",
        MoonlightTimeout = "moonlight_timeout",
        MoonlightGarbled = "moonlight_garbled",
        MoonlightRefused = "moonlight_refused",
        BadCredentials = "bad_credentials",
        /// moonlight-web does not know that `host_id`, or is not paired with it.
        HostNotPaired = "host_not_paired",
        /// Each of an upstream moonlight-web's `host_ids` already carries a keepalive.
        NoFreeHostId = "no_free_host_id",
        /// moonlight-web took the request, and Wolf never listed a session for it.
        StreamNotStarted = "stream_not_started",
        StreamLost = "stream_lost",
        /// The service that looks after this has not been heard from lately.
        Unattended = "unattended",
        /// Wolf's container ended with a code other than 0.
        WolfCrashed = "wolf_crashed",
        /// Wolf's container ended with 0, as when an operator stops it.
        WolfStopped = "wolf_stopped",
        /// Wolf's HTTPS port takes connections and never shakes hands.
        StreamerHung = "streamer_hung",
        StreamerUnreachable = "streamer_unreachable",
        /// Helix's Wolf reports that it cannot start streams.
        PipelinesBlocked = "pipelines_blocked",
        /// Helix's Wolf reports stuck threads.
        ThreadsStuck = "threads_stuck",
        FatalLog = "fatal_log",
        LogWarning = "log_warning",
        /// The container engine is away, or refused.
        EngineFailed = "engine_failed",
        RestartFailed = "restart_failed",
    }
}

impl FaultCode {
    /// Whether a keepalive will meet it again until an operator acts.
    pub const fn is_fatal(self) -> bool {
        use FaultCode::*;
        matches!(self, WrongPin | SingleUser | WrongKey | NoMoonlight | BadCredentials | HostNotPaired)
    }

    /// Whether another moonlight-web might do better.
    pub const fn is_of_one_moonlight(self) -> bool {
        use FaultCode::*;
        matches!(
            self,
            MoonlightUnreachable
                | MoonlightTimeout
                | MoonlightGarbled
                | MoonlightRefused
                | BadCredentials
                | HostNotPaired
                | NoFreeHostId
                | StreamNotStarted
        )
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema, thiserror::Error)]
#[error("{code}: {message}")]
pub struct Fault {
    pub code: FaultCode,
    /// For people. It may change between releases.
    pub message: String,
}

impl Fault {
    const MAX_MESSAGE_CHARS: usize = 300;

    /// The message may quote another server, so it is cut to one short line.
    pub fn new(code: FaultCode, message: impl AsRef<str>) -> Self {
        let printable = |letter: char| if letter.is_control() { ' ' } else { letter };
        Self {
            code,
            message: message.as_ref().chars().take(Self::MAX_MESSAGE_CHARS).map(printable).collect(),
        }
    }
}

named_enum! {
    WolfStatus {
        /// No wolf-health has probed it lately.
        Unknown = "unknown",
        Healthy = "healthy",
        /// Something is amiss that does not, or not yet, call for a restart.
        Degraded = "degraded",
        Down = "down",
        /// A restart was asked for, and Wolf has not answered since.
        Restarting = "restarting",
        /// It is down, and has had all the restarts that `wolf.restart_window` allows.
        Failed = "failed",
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct WolfHost {
    pub name: String,
    pub status: WolfStatus,
    pub error: Option<Fault>,
    pub checked_at: Option<Timestamp>,
    pub failed_probes: u32,
    /// How often Holdfast has restarted it.
    pub restarts: u64,
    /// How often it has come back from a restart, by anyone.
    pub restarts_seen: u64,
    pub restarted_at: Option<Timestamp>,
    pub next_restart_at: Option<Timestamp>,
    /// Those of Holdfast's that are not stopped.
    pub lobbies: u64,
}

/// The `data` of `wolf.down` and `wolf.restarted`, which each session with a lobby on the host gets.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct WolfNews {
    pub host: String,
    /// Absent for a restart that fell between two probes.
    pub cause: Option<Fault>,
}
