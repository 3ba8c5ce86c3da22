//! What others are told of a lobby.

use holdfast_protocol::{
    Change, Name, SessionId, Timestamp,
    lobby::{Keepalive, KeepaliveStatus, LobbyStatus},
    wolf::Fault,
};

use super::{Lobby, Phase};

impl Lobby {
    pub fn status(&self) -> KeepaliveStatus {
        match self.phase {
            Phase::Stopping { .. } | Phase::Stopped => KeepaliveStatus::Disabled,
            _ if !self.wants_keepalive => KeepaliveStatus::Disabled,
            _ if self.current.is_some() && self.blind.is_none() => KeepaliveStatus::Active,
            _ if self.gave_up => KeepaliveStatus::Failed,
            _ if self.was_active => KeepaliveStatus::Reconnecting,
            _ => KeepaliveStatus::Starting,
        }
    }

    pub fn lobby_status(&self) -> LobbyStatus {
        match self.phase {
            Phase::Adopting { .. } | Phase::Missing { .. } => LobbyStatus::Starting,
            Phase::Up { .. } => LobbyStatus::Running,
            Phase::Stopping { .. } => LobbyStatus::Stopping,
            Phase::Stopped => LobbyStatus::Stopped,
        }
    }

    pub fn error(&self) -> Option<&Fault> {
        self.blind.as_ref().or(self.fault.as_ref())
    }

    /// For a reader who knows that the state may be out of date.
    pub fn mark_unconfirmed(&mut self, why: Fault) {
        self.blind = Some(why);
    }

    pub fn describe(&self, session: SessionId, template: &Name, host: &str, now: Timestamp) -> Keepalive {
        let active = self.current.as_ref().filter(|_| self.status() == KeepaliveStatus::Active);
        Keepalive {
            session_id: session,
            lobby_id: self.id().cloned(),
            keepalive_status: self.status(),
            keepalive_start_time: active.map(|stream| stream.since),
            keepalive_last_check: Some(now),
            connection_uptime_seconds: active
                .map_or(0, |stream| (now - stream.since).num_seconds().try_into().unwrap_or(0)),
            lobby_status: Some(self.lobby_status()),
            template: Some(template.clone()),
            host: Some(host.into()),
            moonlight: active.map(|stream| stream.moonlight.clone()),
            wolf_session: active.and_then(|stream| stream.wolf_session),
            error: self.error().cloned(),
            retry_at: self.retry_at.filter(|at| *at > now),
        }
    }

    /// The kinds of the events that lead from `before` to this. The same failure again is not news.
    pub fn changes(&self, before: &Self) -> Vec<fn(Keepalive) -> Change> {
        let mut changes: Vec<fn(Keepalive) -> Change> = Vec::new();
        match (&before.phase, &self.phase) {
            (Phase::Adopting { .. }, Phase::Up { .. }) => changes.push(Change::LobbyAdopted),
            (Phase::Missing { .. }, Phase::Up { .. }) => changes.push(Change::LobbyCreated),
            (Phase::Up { .. }, Phase::Missing { .. }) => changes.push(Change::LobbyLost),
            (Phase::Stopping { .. }, Phase::Stopped) => changes.push(Change::LobbyStopped),
            _ => {}
        }
        fn visible_state(lobby: &Lobby) -> impl PartialEq + '_ {
            let stream = lobby.current.as_ref().map(|stream| &stream.name);
            (lobby.status(), lobby.error().map(|fault| fault.code), stream)
        }
        if visible_state(self) != visible_state(before) {
            changes.push(self.keepalive_change());
        }
        changes
    }

    pub fn keepalive_change(&self) -> fn(Keepalive) -> Change {
        match self.status() {
            KeepaliveStatus::Starting => Change::KeepaliveStarting,
            KeepaliveStatus::Active => Change::KeepaliveActive,
            KeepaliveStatus::Reconnecting => Change::KeepaliveReconnecting,
            KeepaliveStatus::Failed => Change::KeepaliveFailed,
            KeepaliveStatus::Disabled => Change::KeepaliveDisabled,
        }
    }
}
