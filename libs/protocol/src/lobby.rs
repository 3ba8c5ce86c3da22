//! A lobby: a session's streamed desktop on a Wolf host, and the keepalive that occupies it.

use std::{fmt, str::FromStr};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{ErrorCode, Name, Refusal, SessionId, Timestamp, named_enum, string_on_the_wire, wolf::Fault};

named_enum! {
    KeepaliveStatus {
        /// It has not been in the lobby yet.
        Starting = "starting",
        /// Wolf lists it in the lobby.
        Active = "active",
        /// It was in the lobby, and is not known to be there now.
        Reconnecting = "reconnecting",
        /// It met a fatal error, or too many temporary ones. It is still tried now and then.
        Failed = "failed",
        /// The session has no lobby, its lobby has no keepalive, or it has ended.
        Disabled = "disabled",
    }
}

named_enum! {
    LobbyStatus {
        /// It is being made, made again, or adopted.
        Starting = "starting",
        Running = "running",
        Stopping = "stopping",
        Stopped = "stopped",
    }
}

/// The digits that Wolf asks of whoever joins or stops a lobby. It has no `Display`, to keep it out of logs.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
pub struct Pin(String);

impl Pin {
    pub fn digits(&self) -> Vec<u8> {
        self.0.bytes().map(|digit| digit - b'0').collect()
    }
}

impl TryFrom<String> for Pin {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let is_pin = (1..=16).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_digit());
        if is_pin { Ok(Self(text)) } else { Err("a PIN is 1 to 16 digits") }
    }
}

impl fmt::Debug for Pin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<pin>")
    }
}

/// Wolf's id for one Moonlight client's stream. A number, since other text in its place would kill Wolf.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct WolfSession(pub u64);

impl FromStr for WolfSession {
    type Err = Refusal;

    fn from_str(text: &str) -> Result<Self, Refusal> {
        let number = text.parse().ok().filter(|_| !text.starts_with('+'));
        let rule = "a Wolf session id is the decimal digits of a 64-bit number";
        number.map(Self).ok_or_else(|| Refusal::new(ErrorCode::InvalidId, rule))
    }
}

impl fmt::Display for WolfSession {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

string_on_the_wire!(WolfSession, { "type": "string", "pattern": "^[0-9]{1,20}$" });

/// A lobby that Wolf already has. The template supplies what Wolf does not list, such as the video settings.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Adoption {
    pub lobby_id: Name,
    /// Needed if the template allows several.
    pub host: Option<Name>,
    /// Its `runner_state_folder`. Without it, a lobby that is made again starts on an empty folder.
    pub state_folder: Option<Name>,
}

/// A session's lobby and its keepalive. Also the `data` of the events `lobby.*` and `keepalive.*`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Keepalive {
    pub session_id: SessionId,
    /// Wolf's id, which is new each time the lobby is made.
    pub lobby_id: Option<Name>,
    pub keepalive_status: KeepaliveStatus,
    /// When the present keepalive was first seen in the lobby.
    pub keepalive_start_time: Option<Timestamp>,
    /// When Wolf last bore this status out.
    pub keepalive_last_check: Option<Timestamp>,
    pub connection_uptime_seconds: u64,
    /// Absent if the session has no lobby.
    pub lobby_status: Option<LobbyStatus>,
    pub template: Option<Name>,
    pub host: Option<String>,
    /// The moonlight-web that the keepalive goes through.
    pub moonlight: Option<String>,
    /// The keepalive's entry in the lobby's `connected_sessions`.
    pub wolf_session: Option<WolfSession>,
    pub error: Option<Fault>,
    /// When the next attempt is due.
    pub retry_at: Option<Timestamp>,
}

impl Keepalive {
    pub fn without_lobby(session_id: SessionId) -> Self {
        Self {
            session_id,
            lobby_id: None,
            keepalive_status: KeepaliveStatus::Disabled,
            keepalive_start_time: None,
            keepalive_last_check: None,
            connection_uptime_seconds: 0,
            lobby_status: None,
            template: None,
            host: None,
            moonlight: None,
            wolf_session: None,
            error: None,
            retry_at: None,
        }
    }
}

/// A Moonlight client that is streaming from the lobby's Wolf. Give one of the two.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Viewer {
    /// The `client_id` in Wolf's list of sessions.
    pub wolf_session: Option<WolfSession>,
    /// What the client told moonlight-web. Only Helix's Wolf lists it.
    pub client_unique_id: Option<Name>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Joined {
    pub lobby_id: Name,
    pub wolf_session: WolfSession,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct LobbyQuery {
    /// The `next` of the page before.
    pub after: Option<SessionId>,
    /// 1 to 1000; by default 100.
    pub limit: Option<u32>,
}

/// Newest first, without those that are stopped.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct LobbyPage {
    pub lobbies: Vec<Keepalive>,
    pub next: Option<SessionId>,
}

/// Of the lobbies that are not stopped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct KeepaliveCounts {
    pub starting: u64,
    pub active: u64,
    pub reconnecting: u64,
    pub failed: u64,
    pub disabled: u64,
}

impl KeepaliveCounts {
    pub fn by_status(&mut self) -> [(KeepaliveStatus, &mut u64); 5] {
        [
            (KeepaliveStatus::Starting, &mut self.starting),
            (KeepaliveStatus::Active, &mut self.active),
            (KeepaliveStatus::Reconnecting, &mut self.reconnecting),
            (KeepaliveStatus::Failed, &mut self.failed),
            (KeepaliveStatus::Disabled, &mut self.disabled),
        ]
    }
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct LobbySummary {
    pub hosts: Vec<crate::wolf::WolfHost>,
    pub keepalives: KeepaliveCounts,
    pub last_reconciliation: Option<Reconciliation>,
}

named_enum! {
    ReconcileTrigger {
        Timer = "timer",
        Request = "request",
        /// A moonlight-web stopped answering its probe.
        MoonlightProbe = "moonlight_probe",
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Reconciliation {
    pub at: Timestamp,
    pub trigger: ReconcileTrigger,
    /// Wolf sessions and lobbies of Holdfast's that nothing had a use for, and that were stopped.
    pub strays_stopped: u32,
}

named_enum! {
    ReconcileAction {
        AlreadyActive = "already_active",
        Restarted = "restarted",
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Reconciled {
    pub session_id: SessionId,
    pub action: ReconcileAction,
    /// Its keepalive is now active.
    pub success: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<Fault>,
}

/// Covers each lobby that should have a keepalive.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct ReconcileReport {
    pub reconciled_count: u64,
    pub failed_count: u64,
    /// Failures first, and at most 1000.
    pub sessions: Vec<Reconciled>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wolf_session_is_digits_and_may_exceed_i64() {
        assert_eq!("18446744073709551615".parse(), Ok(WolfSession(u64::MAX)));
        for bad in ["", "+1", "-1", "1 ", "0x1", "18446744073709551616"] {
            assert!(bad.parse::<WolfSession>().is_err(), "{bad:?}");
        }
    }

    #[test]
    fn a_pin_keeps_its_zeros_and_is_never_shown() {
        let pin = Pin::try_from("0407".to_owned()).unwrap();
        assert_eq!((pin.digits(), format!("{pin:?}")), (vec![0, 4, 0, 7], "<pin>".into()));
        let error = serde_json::from_str::<Pin>(r#""4071x""#).unwrap_err().to_string();
        assert!(error.contains("digits") && !error.contains("4071"), "{error}");
    }
}
