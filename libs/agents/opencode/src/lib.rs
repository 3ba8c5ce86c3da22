//! An [`Agent`] that is an OpenCode server (`opencode serve`), spoken to over HTTP.
//!
//! The server's event stream has no replay. So each call opens the stream first, then reads what is stored,
//! and merges the two.

mod activity;
mod artifacts;
mod conversation;
mod events;
mod follow;
mod http;
mod inputs;
mod others;
mod progress;
mod tool;
mod transcript;
mod version;
mod wire;

use async_trait::async_trait;
use holdfast_agent::{Agent, Artifact, Ending, Error, Turn, Update};

use self::http::Server;
pub use self::{activity::Activity, others::OtherTurn};

/// Every call waits up to 20 s for a server that is starting, and keeps no connection for the next.
#[derive(Clone)]
pub struct OpenCode {
    server: Server,
}

impl OpenCode {
    /// `address` is `host:port`. `password` is the server's `OPENCODE_SERVER_PASSWORD`.
    pub fn new(address: &str, password: Option<&str>) -> Result<Self, Error> {
        Ok(Self { server: Server::new(address, password)? })
    }

    /// A server behind a cloud's TLS proxy. `pass` is the name and value of a header that the proxy wants.
    /// `client` must keep no connections and follow no redirects.
    pub fn in_cloud(
        client: reqwest::Client,
        address: &str,
        pass: Option<(&str, &str)>,
        password: Option<&str>,
    ) -> Result<Self, Error> {
        Ok(Self { server: Server::in_cloud(client, address, pass, password)? })
    }

    /// What the whole server is doing now, whoever asked it to.
    pub async fn activity(&self) -> Result<Activity, Error> {
        activity::read(self.server.ready().await?).await
    }

    /// The ended turns that were no tasks. `seen` begins at 0, and spares later calls the conversations that are as before.
    pub async fn other_turns(&self, seen: &mut u64) -> Result<Vec<OtherTurn>, Error> {
        others::read(&self.server, seen).await
    }

    /// Reports the activity on connecting, at each change and at each of the server's heartbeats, which are
    /// 10 s apart. Returns when the connection is lost.
    pub async fn watch(&self, report: &(dyn Fn(Activity) + Send + Sync)) -> Error {
        let Err(lost) = async { activity::watch(self.server.ready().await?, report).await }.await;
        lost
    }
}

#[async_trait]
impl Agent for OpenCode {
    async fn conversation(&self, session: &str, known: Option<&str>) -> Result<String, Error> {
        conversation::find_or_create(self.server.ready().await?, session, known).await
    }

    async fn follow(&self, turn: &Turn, report: &(dyn Fn(Update) + Send + Sync)) -> Result<Ending, Error> {
        follow::to_its_end(self.server.ready().await?, turn, report).await
    }

    async fn abort(&self, turn: &Turn) -> Result<(), Error> {
        follow::abort(self.server.ready().await?, turn).await
    }

    async fn artifacts(&self, turn: &Turn, expected: &[String]) -> Result<Vec<Artifact>, Error> {
        artifacts::collect(self.server.ready().await?, turn, expected).await
    }
}
