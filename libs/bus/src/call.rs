//! Request and reply between services.

use std::{fmt::Display, time::Duration};

use async_nats::{Request, RequestErrorKind};
use futures_util::StreamExt;
use holdfast_protocol::{
    GatewayId,
    messages::{CALL_PREFIX, Call},
    to_json,
};
use holdfast_telemetry::trace;
use tracing::Instrument;

use crate::{Bus, Error, trace_headers};

const MAX_CONCURRENT_CALLS: usize = 1024;

#[derive(Clone, Copy, Debug)]
pub enum Replica {
    Any,
    Gateway(GatewayId),
}

fn subject<C: Call>(replica: Replica) -> String {
    match replica {
        Replica::Any => format!("{CALL_PREFIX}.{}", C::NAME),
        Replica::Gateway(id) => format!("{CALL_PREFIX}.{}.{id}", C::NAME),
    }
}

impl Bus {
    #[tracing::instrument(skip_all, fields(otel.name = format!("call {}", C::NAME), otel.kind = "client"))]
    pub async fn call<C: Call>(
        &self,
        replica: Replica,
        call: &C,
        limit: Duration,
    ) -> Result<C::Answer, Error> {
        let subject = subject::<C>(replica);
        let headers = trace_headers::with(trace::current().as_deref());
        let request = Request::new().headers(headers).payload(to_json(call).into()).timeout(Some(limit));
        let reply = match self.within(limit, self.client.send_request(subject.clone(), request)).await? {
            Ok(reply) => reply,
            Err(error) if error.kind() == RequestErrorKind::NoResponders => {
                return Err(Error::NobodyThere(subject));
            }
            Err(error) => return Err(Error::unavailable(error)),
        };
        serde_json::from_slice::<Result<C::Answer, String>>(&reply.payload)
            .unwrap_or_else(|error| Err(format!("unreadable answer on {subject}: {error}")))
            .map_err(Error::Failed)
    }

    /// Answers calls until it is dropped. The subscription outlives reconnects.
    pub async fn answer<C: Call, E: Display, F: Future<Output = Result<C::Answer, E>>>(
        &self,
        replica: Replica,
        handle: impl Fn(C) -> F,
    ) -> Result<(), Error> {
        let calls = self.client.queue_subscribe(subject::<C>(replica), C::NAME.to_owned()).await;
        let answer_one = |message: async_nats::Message| {
            let name = format!("answer {}", C::NAME);
            let span = tracing::info_span!(parent: None, "answer", otel.name = name, otel.kind = "server");
            let span = trace::child_of(trace_headers::of(&message), span);
            let handle = &handle;
            async move {
                let Some(reply) = message.reply else { return };
                let answer = match serde_json::from_slice(&message.payload) {
                    Ok(call) => handle(call).await.map_err(|error| error.to_string()),
                    Err(error) => Err(format!("unreadable {} call: {error}", C::NAME)),
                };
                let headers = trace_headers::with(trace::current().as_deref());
                // A caller that gets no answer times out, which it must handle in any case.
                let _ = self
                    .bounded(self.client.publish_with_headers(reply, headers, to_json(&answer).into()))
                    .await;
            }
            .instrument(span)
        };
        calls.map_err(Error::unavailable)?.for_each_concurrent(MAX_CONCURRENT_CALLS, answer_one).await;
        Err(Error::unavailable("the subscription ended"))
    }
}
