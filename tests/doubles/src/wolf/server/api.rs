//! The Wolf double's HTTP: one request to a connection, and replies in HTTP/1.0 whose reason is always `OK`.

use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::UnixStream,
    sync::broadcast,
};

use super::{
    Shared,
    world::{Outcome, World, digits},
};
use crate::wolf::{
    APP, Client, Misbehaviour,
    http::{Request, read_request},
    violations,
};

enum Reply {
    Raw(String),
    Events(broadcast::Receiver<String>),
    Never,
}

fn reply(status: u16, body: &str) -> Reply {
    Reply::Raw(format!("HTTP/1.0 {status} OK\r\nContent-Length: {}\r\n\r\n{body}", body.len()))
}

fn refusal(error: &str) -> Value {
    json!({ "success": false, "error": error })
}

pub async fn answer(world: Shared, mut stream: UnixStream) {
    let Some(request) = read_request(&mut stream).await else { return };
    let reply = {
        let mut world = world.lock();
        let reply = world.route(&request);
        if world.exit.initialized() { Reply::Never } else { reply }
    };
    match reply {
        Reply::Raw(bytes) => drop(stream.write_all(bytes.as_bytes()).await),
        Reply::Never => drop(stream.read_to_end(&mut Vec::new()).await),
        Reply::Events(mut events) => {
            let mut next = "HTTP/1.0 200 OK\r\nContent-Type: text/event-stream\r\n\r\n".to_owned();
            while stream.write_all(next.as_bytes()).await.is_ok() {
                let event = tokio::time::timeout(Duration::from_secs(15), events.recv()).await;
                next = event.ok().and_then(Result::ok).unwrap_or_else(|| ":keepalive\n\n".into());
            }
        }
    }
}

impl World {
    fn route(&mut self, request: &Request) -> Reply {
        let (method, path) =
            (request.method.as_str(), request.path.strip_prefix("/api/v1/").unwrap_or_default());
        *self.calls.entry(path.into()).or_default() += 1;
        let staged = self.misbehaviour.get_mut(path).filter(|(_, times)| *times > 0).map(|(how, times)| {
            *times -= 1;
            *how
        });
        match staged {
            _ if self.hangs => return Reply::Never,
            _ if request.headers.contains_key("transfer-encoding") => {
                return reply(500, "Chunked encoding is not supported");
            }
            Some(Misbehaviour::Hang) => return Reply::Never,
            Some(Misbehaviour::Refuse) => return reply(500, &refusal("Something went wrong").to_string()),
            Some(Misbehaviour::NotJson) => return reply(200, r#"{"success":true,"aes_key":"secret-aes-key"#),
            Some(Misbehaviour::NotHttp) => return Reply::Raw("\0\0 hello\r\n\r\n".into()),
            _ => {}
        }

        let body: Value = serde_json::from_slice(&request.body).unwrap_or_default();
        let outcome = match (method, path) {
            ("GET", "events") => return Reply::Events(self.events.subscribe()),
            ("GET", "system/health") if self.options.helix => return reply(200, &self.health().to_string()),
            ("GET", "lobbies") => Ok(json!({ "lobbies": self.list_lobbies() })),
            ("GET", "sessions") => Ok(json!({ "sessions": self.list_sessions(false) })),
            ("GET", "apps") => Ok(json!({ "apps": [self.app("Firefox", 1), self.app("Wolf UI", APP)] })),
            ("GET", "pair/pending") => {
                self.pairings.retain(|_, client| !client.is_closed());
                let waiting = |secret| json!({ "pair_secret": secret, "client_ip": "127.0.0.1" });
                Ok(json!({ "requests": Vec::from_iter(self.pairings.keys().map(waiting)) }))
            }
            ("POST", _) if POSTS.contains(&path) => {
                let found = violations(method, &request.path, None, &body);
                let outcome = if found.is_empty() {
                    self.post(path, body, staged)
                } else {
                    Err("Failed to parse the request")
                };
                self.violations.extend(found);
                outcome
            }
            _ => return reply(404, ""),
        };

        let (status, mut body) = outcome.map_or_else(|error| (500, refusal(error)), |body| (200, body));
        body["success"] = json!(status == 200);
        self.violations.extend(violations(method, &request.path, Some(status), &body));
        if path == "sessions" {
            // The file does not describe the fork's fields, so they are added after the check.
            body["sessions"] = json!(self.list_sessions(true));
        }
        reply(status, &body.to_string())
    }

    fn post(&mut self, path: &str, body: Value, staged: Option<Misbehaviour>) -> Outcome {
        const TIMED_OUT: Outcome = Err("Lobby setup timed out");
        match (path, staged) {
            ("lobbies/create", Some(Misbehaviour::CreateTimesOut)) => {
                self.unfinished.push(body);
                return TIMED_OUT;
            }
            ("lobbies/create", Some(_)) => {
                self.create(body);
                return TIMED_OUT;
            }
            ("lobbies/create", None) if is_fatal(&body["runner"]) => {
                self.crash("Unhandled exception: runner", 6)
            }
            ("lobbies/create", None) if self.started.elapsed() < self.options.warm_up => return TIMED_OUT,
            ("lobbies/create", None) => return Ok(json!({ "lobby_id": self.create(body) })),
            ("lobbies/join", Some(_)) => return self.join(&body).and(Err("Lobby join timed out")),
            ("lobbies/join", None) => return self.join(&body),
            ("lobbies/stop", _) => return self.stop_lobby(&body),
            ("lobbies/leave", _) => {
                self.leave(
                    digits(&body["moonlight_session_id"]).unwrap_or_default(),
                    body["lobby_id"].as_str(),
                );
            }
            ("sessions/add", _) => {
                let certificate = digits(&body["client_id"]).unwrap_or(1);
                self.stream(Client {
                    certificate,
                    unique_id: String::new(),
                    app: APP,
                    video: [0; 3],
                    pair_with: None,
                });
                return Ok(json!({ "session_id": certificate.to_string() }));
            }
            ("sessions/stop" | "sessions/pause", _) => match digits(&body["session_id"]) {
                None => self.crash("Unhandled exception: stoul", 6),
                Some(id) if !self.sessions.contains_key(&id) => return Err("Invalid session_id"),
                Some(id) if path == "sessions/stop" => self.stop_session(id),
                Some(id) => self.pause(id),
            },
            ("pair/client", _) => {
                let client = self
                    .pairings
                    .remove(body["pair_secret"].as_str().unwrap())
                    .ok_or("Invalid pair secret")?;
                let _ = client.send(body["pin"].as_str().unwrap().into());
            }
            _ => {
                digits(&body["client_id"])
                    .filter(|id| self.set_paired(*id, false))
                    .ok_or("Client not found")?;
            }
        }
        Ok(json!({}))
    }

    fn app(&self, title: &str, id: u32) -> Value {
        json!({
            "title": title,
            "id": id.to_string(),
            "support_hdr": false,
            "h264_gst_pipeline": self.options.pipeline,
            "hevc_gst_pipeline": "",
            "av1_gst_pipeline": "",
            "opus_gst_pipeline": "",
            "render_node": "/dev/dri/renderD128",
            "start_virtual_compositor": true,
            "start_audio_server": true,
            "runner": { "type": "process", "run_cmd": "sleep infinity" },
        })
    }

    fn health(&mut self) -> Value {
        json!({
            "success": true,
            "overall_status": self.report,
            "can_create_new_pipelines": self.report != "critical",
            "process_uptime_seconds": self.first_report.get_or_insert_with(Instant::now).elapsed().as_secs(),
            "stuck_thread_count": u32::from(self.report != "healthy"),
            "total_thread_count": 4,
            "threads": [],
        })
    }
}

const POSTS: [&str; 9] = [
    "lobbies/create",
    "lobbies/join",
    "lobbies/leave",
    "lobbies/stop",
    "sessions/add",
    "sessions/stop",
    "sessions/pause",
    "pair/client",
    "unpair/client",
];

/// What Wolf takes apart without catching the exception.
fn is_fatal(runner: &Value) -> bool {
    let mut entries =
        ["mounts", "devices", "ports"].into_iter().filter_map(|key| runner[key].as_array()).flatten();
    let create =
        runner["base_create_json"].as_str().and_then(|json| serde_json::from_str::<Value>(json).ok());
    entries.any(|entry| !entry.as_str().unwrap_or_default().contains(':'))
        || create.is_some_and(|it| !it.is_object())
}
