//! What Wolf lists at one moment, and how Holdfast knows its own among it.

use holdfast_protocol::{Name, SessionId, lobby::WolfSession};
use serde::{Deserialize, Serialize};

/// Begins the name of every keepalive, in any deployment.
const STREAM_PREFIX: &str = "holdfast-";

#[derive(Clone, Debug, Default)]
pub struct View {
    pub lobbies: Vec<ListedLobby>,
    pub sessions: Vec<ListedSession>,
}

#[derive(Clone, Debug)]
pub struct ListedLobby {
    pub id: Name,
    pub name: String,
    pub members: Vec<WolfSession>,
}

/// A stream, or one that is paused: Wolf does not say which.
#[derive(Clone, Debug)]
pub struct ListedSession {
    pub id: WolfSession,
    /// Only Helix's Wolf lists it.
    pub client: Option<String>,
    pub app: Option<String>,
    /// Width, height and frames a second.
    pub video: [u32; 3],
}

/// A viewer that Holdfast joined to a lobby. Its id outlasts the stream, so the app is kept too.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Guest {
    pub id: WolfSession,
    pub app: Option<String>,
}

/// Wolf draws a lobby's id, so after a create that gave no answer, only the name can find it.
pub fn lobby_name(title: &str, session: SessionId) -> String {
    format!("{title} [holdfast {session}]")
}

/// Begins the names of one deployment's keepalives.
pub fn stream_prefix(deployment: &str) -> String {
    format!("{STREAM_PREFIX}{deployment}-")
}

impl ListedLobby {
    /// The session that it was made for, if Holdfast made it.
    pub fn made_for(&self) -> Option<SessionId> {
        self.name.strip_suffix(']')?.rsplit_once(" [holdfast ")?.1.parse().ok()
    }
}

impl ListedSession {
    pub fn is_named_keepalive(&self) -> bool {
        self.client.as_ref().is_some_and(|client| client.starts_with(STREAM_PREFIX))
    }

    /// Where there are no names, a keepalive is known by its app and by a quality that no viewer would choose.
    pub fn is_nameless_keepalive(&self, app: u32, video: [u32; 3]) -> bool {
        !self.is_named_keepalive() && self.video == video && self.app == Some(app.to_string())
    }
}

impl View {
    pub fn lobby(&self, id: &Name) -> Option<&ListedLobby> {
        self.lobbies.iter().find(|lobby| lobby.id == *id)
    }

    pub fn made_for(&self, session: SessionId) -> impl Iterator<Item = &ListedLobby> {
        self.lobbies.iter().filter(move |lobby| lobby.made_for() == Some(session))
    }

    pub fn session(&self, id: WolfSession) -> Option<&ListedSession> {
        self.sessions.iter().find(|session| session.id == id)
    }

    pub fn session_of(&self, client: &str) -> Option<&ListedSession> {
        self.sessions.iter().find(|session| session.client.as_deref() == Some(client))
    }

    pub fn lobby_of(&self, member: WolfSession) -> Option<&ListedLobby> {
        self.lobbies.iter().find(|lobby| lobby.members.contains(&member))
    }

    /// What `active` means.
    pub fn has_member(&self, lobby: &Name, member: WolfSession) -> bool {
        self.lobby(lobby).is_some_and(|lobby| lobby.members.contains(&member))
            && self.session(member).is_some()
    }
}
