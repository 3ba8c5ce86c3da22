//! The moonlight-web double: its HTTP, and what it forgets at a restart.

mod helix;
mod upstream;

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use futures_util::{SinkExt, StreamExt};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::{
    io::AsyncWriteExt,
    net::TcpStream,
    task::{JoinHandle, JoinSet},
};
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{Message, handshake::derive_accept_key, protocol::Role},
};

use super::{CREDENTIALS, Port, Remote, http::read_request, listen};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Build {
    /// Helix's `master`, which hangs up on wrong credentials.
    Helix,
    /// Helix's `feature/kickoff`, which names them.
    HelixKickoff,
    /// Helix's builds of mid-October 2025, which close the socket at once and stream on.
    HelixClosing,
    /// 2.10. It is paired once for each of [`UPSTREAM_HOST_IDS`](super::UPSTREAM_HOST_IDS).
    Upstream,
}

struct Server {
    build: Build,
    wolf: Remote,
    /// Tells this server's certificates from another's.
    seed: u64,
    memory: Mutex<Memory>,
    staged: Mutex<Staged>,
}

/// Lost at a restart.
#[derive(Default)]
struct Memory {
    logins: HashSet<String>,
    registered: HashSet<String>,
    certificates: HashMap<String, u64>,
}

#[derive(Default)]
struct Staged {
    answer: Option<String>,
    inits: Vec<Value>,
}

pub struct MoonlightDouble {
    server: Arc<Server>,
    port: Port,
    running: Option<JoinHandle<()>>,
}

impl MoonlightDouble {
    pub fn start(build: Build, wolf: &Remote) -> Self {
        let (memory, staged) = Default::default();
        let server = Arc::new(Server { build, wolf: wolf.clone(), seed: rand::random(), memory, staged });
        let mut double = Self { server, port: Port::reserve(), running: None };
        double.revive();
        double
    }

    pub fn build(&self) -> Build {
        self.server.build
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.port.address())
    }

    pub async fn kill(&mut self) {
        if let Some(running) = self.running.take() {
            running.abort();
            let _ = running.await;
        }
    }

    pub fn revive(&mut self) {
        *self.server.memory.lock() = Memory::default();
        let (server, listener) = (self.server.clone(), listen(self.port.address()));
        self.running = Some(tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                while connections.try_join_next().is_some() {}
                connections.spawn(answer(server.clone(), stream));
            }
        }));
    }

    /// Sends this text in answer to each init, and then nothing. If it is empty, just nothing.
    pub fn answer_with(&self, text: Option<&str>) {
        self.server.staged.lock().answer = text.map(Into::into);
    }

    /// How many sessions Helix's has in its table.
    pub fn registered(&self) -> usize {
        self.server.memory.lock().registered.len()
    }

    /// The first message of every stream that it was ever asked for.
    pub fn inits(&self) -> Vec<Value> {
        self.server.staged.lock().inits.clone()
    }
}

impl Drop for MoonlightDouble {
    fn drop(&mut self) {
        self.running.iter().for_each(JoinHandle::abort);
    }
}

async fn answer(server: Arc<Server>, mut stream: TcpStream) -> Option<()> {
    let request = read_request(&mut stream).await?;
    let is_upstream = server.build == Build::Upstream;
    let header = |name: &str, prefix: &str| request.headers.get(name)?.strip_prefix(prefix);
    let token = header("authorization", "Bearer ").or(header("cookie", "mlSession=")).unwrap_or_default();
    let is_known =
        if is_upstream { server.memory.lock().logins.contains(token) } else { token == CREDENTIALS };
    let login = json!({ "name": "holdfast", "password": CREDENTIALS });

    let head = match (request.method.as_str(), request.path.as_str()) {
        ("GET", "/api/host/stream") if is_known || !is_upstream => {
            let key = derive_accept_key(header("sec-websocket-key", "")?.as_bytes());
            let upgrade = "HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: websocket";
            stream
                .write_all(format!("{upgrade}\r\nSec-WebSocket-Accept: {key}\r\n\r\n").as_bytes())
                .await
                .ok()?;
            return serve_stream(
                &server,
                Socket(WebSocketStream::from_raw_socket(stream, Role::Server, None).await),
            )
            .await;
        }
        ("GET", "/api/authenticate") if is_known => "200 OK".into(),
        ("POST", "/api/login")
            if is_upstream && serde_json::from_slice::<Value>(&request.body).ok()? == login =>
        {
            let token = uuid::Uuid::new_v4().simple().to_string();
            server.memory.lock().logins.insert(token.clone());
            format!("200 OK\r\nSet-Cookie: mlSession={token}; HttpOnly; Path=/")
        }
        ("POST", "/api/login") if is_upstream => "401 Unauthorized".into(),
        ("GET", "/api/authenticate" | "/api/host/stream") => "401 Unauthorized".into(),
        _ => "404 Not Found".into(),
    };
    stream.write_all(format!("HTTP/1.1 {head}\r\nContent-Length: 0\r\n\r\n").as_bytes()).await.ok()
}

async fn serve_stream(server: &Server, mut socket: Socket) -> Option<()> {
    let init = socket.hear().await?;
    server.staged.lock().inits.push(init.clone());
    let staged = server.staged.lock().answer.clone();
    match staged {
        Some(text) => {
            if !text.is_empty() {
                socket.0.send(Message::text(text)).await.ok()?;
            }
            socket.until_not_text().await;
            None
        }
        None if server.build == Build::Upstream => upstream::serve(server, socket, init).await,
        None => helix::serve(server, socket, init).await,
    }
}

struct Socket(WebSocketStream<TcpStream>);

impl Socket {
    async fn hear(&mut self) -> Option<Value> {
        serde_json::from_str(self.0.next().await?.ok()?.to_text().ok()?).ok()
    }

    async fn say(&mut self, message: Value) -> Option<()> {
        self.0.send(Message::text(message.to_string())).await.ok()
    }

    async fn say_last(mut self, message: Value) -> Option<()> {
        self.say(message).await?;
        self.0.close(None).await.ok()
    }

    async fn until_not_text(&mut self) {
        while let Some(Ok(Message::Text(_))) = self.0.next().await {}
    }
}
