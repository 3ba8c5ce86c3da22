//! Commands and terminals.

mod attachment;

use holdfast_protocol::{
    CommandId, EventId, SessionId,
    command::{Command, CommandPage, CommandQuery, NewCommand, NewSignal, OutputQuery, Signal},
};
use reqwest::{Method, RequestBuilder};

pub use self::attachment::{Attachment, CommandInput, CommandUpdate};
use crate::{
    Client, Error,
    api::{SANDBOX_TIMEOUT, WORK_TIMEOUT, parse},
};

impl Client {
    /// Answers at the command's end, or at once for one in the background. However often it is tried, it runs once.
    pub async fn run_command(&self, session: SessionId, request: &NewCommand) -> Result<Command, Error> {
        let key = EventId::generate();
        let build = |call: RequestBuilder| {
            call.header("idempotency-key", key.as_str()).json(request).timeout(WORK_TIMEOUT)
        };
        parse(self.call(Method::POST, &format!("/sessions/{session}/commands"), build).await?)
    }

    pub async fn command(
        &self,
        session: SessionId,
        id: CommandId,
        query: &OutputQuery,
    ) -> Result<Command, Error> {
        let build = |call: RequestBuilder| call.query(query).timeout(SANDBOX_TIMEOUT);
        parse(self.call(Method::GET, &format!("/sessions/{session}/commands/{id}"), build).await?)
    }

    pub async fn commands(&self, session: SessionId, query: &CommandQuery) -> Result<CommandPage, Error> {
        self.get(&format!("/sessions/{session}/commands"), query).await
    }

    pub async fn signal_command(
        &self,
        session: SessionId,
        id: CommandId,
        signal: Signal,
    ) -> Result<(), Error> {
        let build = |call: RequestBuilder| call.json(&NewSignal { signal }).timeout(SANDBOX_TIMEOUT);
        self.call(Method::POST, &format!("/sessions/{session}/commands/{id}/signal"), build).await.map(drop)
    }

    /// Follows a command from `offset` through any outage, with no byte of output or input lost or doubled. With no
    /// offset, it begins at the start, or for a terminal with its recent screen.
    pub fn attach(&self, session: SessionId, id: CommandId, offset: Option<u64>) -> Attachment {
        Attachment::start(self.clone(), format!("/sessions/{session}/commands/{id}/ws"), offset)
    }
}
