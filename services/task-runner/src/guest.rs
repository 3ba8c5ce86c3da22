//! A sandbox's guest, as the adapter for the Agent Client Protocol needs it.

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{
    StreamExt,
    stream::{self, BoxStream},
};
use holdfast_agent::Error;
use holdfast_guest_client::{
    self as guest, Attachment, Guest,
    wire::{
        Attach, Frame,
        agent::{COMMAND, Call, Journal},
    },
};

pub struct AgentsGuest(pub Guest);

fn unreachable(error: impl ToString) -> Error {
    Error::Unreachable(error.to_string())
}

#[async_trait]
impl holdfast_acp::Guest for AgentsGuest {
    async fn call(&self, call: Call) -> Result<Option<Journal>, Error> {
        self.0.agent(&call).await.map_err(unreachable)
    }

    async fn output(&self, offset: u64) -> Result<BoxStream<'static, Frame>, Error> {
        let attachment = self
            .0
            .attach(COMMAND, &Attach { offset: Some(offset), ..Attach::default() })
            .await
            .map_err(unreachable)?;
        Ok(stream::unfold(attachment, |mut it: Attachment| async move { Some((it.next().await?, it)) })
            .boxed())
    }

    async fn file(&self, path: String, most_bytes: usize) -> Result<Result<Bytes, String>, Error> {
        let response = match self.0.read(&path, None).await {
            Err(guest::Error::Refused(refusal)) => return Ok(Err(refusal.message)),
            response => response.map_err(unreachable)?,
        };
        match holdfast_http::read_body(response, most_bytes).await {
            Err(holdfast_http::Error::TooLong { .. }) => {
                Ok(Err(format!("it is over the {most_bytes} bytes allowed")))
            }
            body => Ok(Ok(body.map_err(unreachable)?.into())),
        }
    }
}
