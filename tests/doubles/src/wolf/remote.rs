//! The way into a Wolf double, whether it runs in this process or in a container.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::UnixStream,
};

/// A Moonlight client. Wolf takes the id of its session from its certificate.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Client {
    pub certificate: u64,
    pub unique_id: String,
    pub app: u32,
    pub video: [u32; 3],
    /// The PIN to pair with. `None` if it has paired before.
    pub pair_with: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Misbehaviour {
    /// An ordinary 500.
    Refuse,
    NotJson,
    NotHttp,
    Hang,
    /// Says that the create timed out, and keeps the lobby back until [`Order::FinishCreates`].
    CreateTimesOut,
    /// Says that a create or a join timed out, though it has taken effect.
    TimesOutButWorks,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Order {
    /// Streams for as long as the connection lasts.
    Stream(Client),
    /// For the next so many calls to a path below `/api/v1/`.
    Misbehave(String, Misbehaviour, u32),
    /// Stops the session of this certificate, as Moonlight's own cancel does.
    Cancel(u64),
    FinishCreates,
    EndRunner(String),
    /// The `overall_status` of Helix's health report.
    Report(String),
    /// Written as it is, with no newline added.
    Log(String),
    /// The API takes connections and answers none.
    Hang,
    HangHttps,
    Crash,
    Snapshot,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Snapshot {
    /// Each is the request that made it, with `id` and `connected_sessions`.
    pub lobbies: Vec<Value>,
    pub sessions: Vec<Value>,
    pub paired: usize,
    /// By path below `/api/v1/`.
    pub calls: BTreeMap<String, u32>,
    /// Departures from the OpenAPI file, by either side.
    pub violations: Vec<String>,
}

#[derive(Clone, Debug)]
pub struct Remote {
    folder: PathBuf,
}

/// Dropping it is the client's disconnect.
pub struct Streaming(BufReader<UnixStream>);

impl Streaming {
    /// Waits until Wolf has stopped the session, or died.
    pub async fn ended(&mut self) {
        let _ = self.0.read_line(&mut String::new()).await;
    }
}

impl Remote {
    pub fn new(folder: &Path) -> Self {
        Self { folder: folder.into() }
    }

    pub fn socket(&self) -> PathBuf {
        self.folder.join("wolf.sock")
    }

    pub(super) fn path(&self, name: &str) -> PathBuf {
        self.folder.join(name)
    }

    /// `None` if Wolf is down, or refuses.
    pub async fn stream(&self, client: Client) -> Option<Streaming> {
        self.send(&Order::Stream(client)).await.map(|(connection, _)| Streaming(connection))
    }

    pub async fn order(&self, order: Order) {
        let answered = self.send(&order).await.is_some();
        assert!(answered || matches!(order, Order::Crash), "the Wolf double did not take {order:?}");
    }

    pub async fn misbehave(&self, path: &str, how: Misbehaviour, times: u32) {
        self.order(Order::Misbehave(path.into(), how, times)).await;
    }

    /// `None` if Wolf is down.
    pub async fn snapshot(&self) -> Option<Snapshot> {
        serde_json::from_str(&self.send(&Order::Snapshot).await?.1).ok()
    }

    /// How often a Wolf has been started in this folder.
    pub fn starts(&self) -> usize {
        std::fs::read_to_string(self.path("starts")).unwrap_or_default().lines().count()
    }

    pub(super) async fn send(&self, order: &Order) -> Option<(BufReader<UnixStream>, String)> {
        let mut connection = BufReader::new(UnixStream::connect(self.path("remote.sock")).await.ok()?);
        connection.write_all(format!("{}\n", serde_json::to_string(order).unwrap()).as_bytes()).await.ok()?;
        let mut answer = String::new();
        connection.read_line(&mut answer).await.ok().filter(|read| *read > 0)?;
        Some((connection, answer))
    }
}
