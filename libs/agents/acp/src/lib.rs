//! An [`Agent`] that speaks version 1 of the Agent Client Protocol on its standard input and output.
//!
//! No such agent can take up a turn whose client has gone. So the sandbox's guest holds its pipes and keeps a journal,
//! and every call here reads the turn from its beginning in that. Each line that is sent has a key, which is also its
//! JSON-RPC id, and the guest passes on each key once.

mod connection;
mod follow;
mod note;
mod prompt;
mod session;
mod tools;
mod transcript;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::stream::BoxStream;
use holdfast_agent::{Agent, Artifact, Ending, Error, Turn, Update, collect_artifacts, relative_to};
use holdfast_guest_wire::{
    Frame,
    agent::{Call, Journal},
};

use self::connection::Connection;

/// The guest of the agent's sandbox.
#[async_trait]
pub trait Guest: Send + Sync {
    async fn call(&self, call: Call) -> Result<Option<Journal>, Error>;

    /// The agent's output from `offset` on. The stream ends when its connection does.
    async fn output(&self, offset: u64) -> Result<BoxStream<'static, Frame>, Error>;

    /// A file of the workspace, or why it cannot be had.
    async fn file(&self, path: String, most_bytes: usize) -> Result<Result<Bytes, String>, Error>;
}

/// The turns that came before, for an agent that cannot load them.
#[async_trait]
pub trait EarlierTurns: Send + Sync {
    /// As text for a model. `None` if there were none.
    async fn recap(&self) -> Result<Option<String>, Error>;
}

pub struct Acp {
    pub guest: Box<dyn Guest>,
    pub earlier: Box<dyn EarlierTurns>,
    pub command: Vec<String>,
}

#[async_trait]
impl Agent for Acp {
    async fn conversation(&self, _: &str, known: Option<&str>) -> Result<String, Error> {
        let connection = session::open(self, known).await?;
        Ok(session::name(&connection))
    }

    async fn follow(&self, turn: &Turn, report: &(dyn Fn(Update) + Send + Sync)) -> Result<Ending, Error> {
        follow::to_its_end(self, turn, report).await
    }

    async fn abort(&self, turn: &Turn) -> Result<(), Error> {
        follow::abort(self, turn).await
    }

    async fn artifacts(&self, turn: &Turn, expected: &[String]) -> Result<Vec<Artifact>, Error> {
        let mut paths = expected.to_vec();
        if let Some(mut connection) = Connection::existing(&*self.guest).await? {
            let written = follow::written_files(&mut connection, turn).await?;
            paths.extend(
                written
                    .iter()
                    .filter_map(|path| relative_to(&connection.journal.folder, path))
                    .map(String::from),
            );
        }
        collect_artifacts(paths, |path, most_bytes| self.guest.file(path, most_bytes)).await
    }
}
