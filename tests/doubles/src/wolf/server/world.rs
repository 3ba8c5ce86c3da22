//! What a Wolf keeps, and the rules by which it changes.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    path::PathBuf,
    sync::Arc,
    time::Instant,
};

use serde_json::{Value, json};
use tokio::sync::{SetOnce, broadcast, oneshot};
use tokio_util::sync::CancellationToken;

use super::Options;
use crate::wolf::{Client, Misbehaviour, Snapshot};

pub struct Lobby {
    pub id: String,
    pub request: Value,
    pub members: Vec<u64>,
    was_occupied: bool,
}

pub struct Session {
    client: Client,
    /// Cancelled once it no longer streams.
    streaming: CancellationToken,
}

pub struct World {
    pub options: Options,
    pub exit: Arc<SetOnce<i32>>,
    pub started: Instant,
    pub events: broadcast::Sender<String>,
    pub lobbies: Vec<Lobby>,
    pub sessions: BTreeMap<u64, Session>,
    /// By secret: where to send the PIN that is entered.
    pub pairings: BTreeMap<String, oneshot::Sender<String>>,
    pub unfinished: Vec<Value>,
    pub misbehaviour: HashMap<String, (Misbehaviour, u32)>,
    pub hangs: bool,
    pub https_hangs: bool,
    pub report: String,
    pub first_report: Option<Instant>,
    pub calls: BTreeMap<String, u32>,
    pub violations: Vec<String>,
    paired: BTreeSet<u64>,
    paired_file: PathBuf,
}

pub type Outcome = Result<Value, &'static str>;

impl World {
    pub fn new(options: Options, paired_file: PathBuf) -> Self {
        let paired = std::fs::read(&paired_file).ok().and_then(|bytes| serde_json::from_slice(&bytes).ok());
        Self {
            options,
            exit: Arc::default(),
            started: Instant::now(),
            events: broadcast::Sender::new(4096),
            lobbies: Vec::new(),
            sessions: BTreeMap::new(),
            pairings: BTreeMap::new(),
            unfinished: Vec::new(),
            misbehaviour: HashMap::new(),
            hangs: false,
            https_hangs: false,
            report: "healthy".into(),
            first_report: None,
            calls: BTreeMap::new(),
            violations: Vec::new(),
            paired: paired.unwrap_or_default(),
            paired_file,
        }
    }

    pub fn crash(&self, last_words: &str, code: i32) {
        eprintln!("{last_words}");
        let _ = self.exit.set(code);
    }

    fn announce(&self, name: &str, data: &Value) {
        let _ = self.events.send(format!("event: wolf::core::events::{name}\ndata: {data}\n\n"));
    }

    pub fn create(&mut self, request: Value) -> String {
        let (id, mut event) = (uuid::Uuid::new_v4().to_string(), request.clone());
        event["id"] = json!(id);
        self.announce("CreateLobbyEvent", &event);
        self.announce("DockerContainerCreated", &json!({ "session_id": id }));
        self.lobbies.push(Lobby { id: id.clone(), request, members: Vec::new(), was_occupied: false });
        id
    }

    fn unlock(&self, body: &Value) -> Result<usize, &'static str> {
        let index =
            self.lobbies.iter().position(|lobby| body["lobby_id"] == lobby.id).ok_or("Invalid lobby ID")?;
        let pin = &self.lobbies[index].request["pin"];
        if pin.is_null() || *pin == body["pin"] { Ok(index) } else { Err("Invalid PIN") }
    }

    pub fn join(&mut self, body: &Value) -> Outcome {
        let index = self.unlock(body)?;
        self.announce("JoinLobbyEvent", body);
        let id = digits(&body["moonlight_session_id"]).filter(|id| self.sessions.contains_key(id));
        let id = id.ok_or("Lobby or session not found")?;
        match self.lobbies.iter().position(|lobby| lobby.members.contains(&id)).filter(|_| self.options.helix)
        {
            Some(its) if its == index => return Ok(json!({})),
            Some(_) => return Err("Session already in different lobby"),
            None => {}
        }
        let lobby = &mut self.lobbies[index];
        if lobby.request["multi_user"] == false && !lobby.members.is_empty() {
            return Err("Lobby is full");
        }
        let is_stale = lobby.was_occupied && lobby.members.is_empty();
        lobby.members.push(id);
        lobby.was_occupied = true;
        if is_stale && self.options.crash_on_rejoin {
            self.crash("Failed to map input buffer", 11);
        }
        Ok(json!({}))
    }

    /// From one lobby, or from any.
    pub fn leave(&mut self, id: u64, only: Option<&str>) {
        let is_left = |lobby: &Lobby| lobby.members.contains(&id) && only.is_none_or(|only| only == lobby.id);
        while let Some(lobby) = self.lobbies.iter_mut().find(|lobby| is_left(lobby)) {
            lobby.members.retain(|member| *member != id);
            let is_over = lobby.members.is_empty() && lobby.request["stop_when_everyone_leaves"] == true;
            let lobby = lobby.id.clone();
            // Some builds send the id as a bare number.
            self.announce("LeaveLobbyEvent", &json!({ "lobby_id": lobby, "moonlight_session_id": id }));
            if is_over {
                self.end_lobby(&lobby);
            }
        }
    }

    pub fn stop_lobby(&mut self, body: &Value) -> Outcome {
        let id = self.lobbies[self.unlock(body)?].id.clone();
        self.announce("StopLobbyEvent", body);
        self.end_lobby(&id);
        Ok(json!({}))
    }

    pub fn end_lobby(&mut self, id: &str) {
        self.lobbies.retain(|lobby| lobby.id != id);
        self.announce("StopLobbyEvent", &json!({ "lobby_id": id }));
    }

    /// Starts a session, or resumes the one that has the same certificate.
    pub fn stream(&mut self, client: Client) -> CancellationToken {
        let (id, streaming) = (client.certificate, CancellationToken::new());
        self.pause(id);
        let session = Session { client, streaming: streaming.clone() };
        let listed = self.describe(&session, true);
        match self.sessions.insert(id, session) {
            Some(_) => self.announce("ResumeStreamEvent", &json!({ "session_id": id.to_string() })),
            None => self.announce("StreamSession", &listed),
        }
        streaming
    }

    /// It leaves its lobby, and stays listed.
    pub fn pause(&mut self, id: u64) {
        if let Some(session) = self.sessions.get(&id) {
            session.streaming.cancel();
            self.announce("PauseStreamEvent", &json!({ "session_id": id.to_string() }));
            self.leave(id, None);
        }
    }

    pub fn stop_session(&mut self, id: u64) {
        self.pause(id);
        self.sessions.remove(&id);
        self.announce("StopStreamEvent", &json!({ "session_id": id.to_string() }));
    }

    /// Returns whether that changed anything.
    pub fn set_paired(&mut self, id: u64, paired: bool) -> bool {
        let changed = if paired { self.paired.insert(id) } else { self.paired.remove(&id) };
        std::fs::write(&self.paired_file, json!(self.paired).to_string()).unwrap();
        changed
    }

    pub fn list_lobbies(&self) -> Value {
        let listed = |Lobby { id, request, members, .. }: &Lobby| {
            json!({
                "id": id,
                "name": request["name"],
                "icon_png_path": request["icon_png_path"],
                "multi_user": request["multi_user"],
                "started_by_profile_id": request["profile_id"],
                "pin_required": !request["pin"].is_null(),
                "stop_when_everyone_leaves": request["stop_when_everyone_leaves"],
                "runner": request["runner"],
                "connected_sessions": Vec::from_iter(members.iter().map(u64::to_string)),
            })
        };
        self.lobbies.iter().map(listed).collect()
    }

    /// `with_additions` are the fields that only Helix's Wolf has.
    pub fn list_sessions(&self, with_additions: bool) -> Vec<Value> {
        self.sessions.values().map(|session| self.describe(session, with_additions)).collect()
    }

    fn describe(&self, Session { client, .. }: &Session, with_additions: bool) -> Value {
        let mut listed = json!({
            "client_id": client.certificate.to_string(),
            "app_id": client.app.to_string(),
            "client_ip": "127.0.0.1",
            "aes_key": "secret-aes-key",
            "aes_iv": "secret-aes-iv",
            "rtsp_fake_ip": "10.0.0.1",
            "video_width": client.video[0],
            "video_height": client.video[1],
            "video_refresh_rate": client.video[2],
            "audio_channel_count": 2,
            "client_settings": null,
        });
        if self.options.helix && with_additions {
            (listed["client_unique_id"], listed["idle_seconds"]) = (json!(client.unique_id), json!(0));
        }
        listed
    }

    pub fn snapshot(&self) -> Snapshot {
        let lobby = |Lobby { id, request, members, .. }: &Lobby| {
            let mut lobby = request.clone();
            (lobby["id"], lobby["connected_sessions"]) =
                (json!(id), members.iter().map(u64::to_string).collect());
            lobby
        };
        Snapshot {
            lobbies: self.lobbies.iter().map(lobby).collect(),
            sessions: self.list_sessions(true),
            paired: self.paired.len(),
            calls: self.calls.clone(),
            violations: self.violations.clone(),
        }
    }
}

pub fn digits(id: &Value) -> Option<u64> {
    id.as_str()?.parse().ok()
}
