//! Work queues: one JetStream stream, with a subject and a durable consumer to each kind of job.

use std::{fmt::Display, time::Duration};

use async_nats::jetstream::{self, AckKind, consumer::pull, stream};
use futures_util::{StreamExt, TryStreamExt};
use holdfast_protocol::{
    messages::{Job, WORK_PREFIX, WORK_STREAM as STREAM},
    to_json,
};
use holdfast_telemetry::trace;
use tracing::Instrument;

use crate::{Bus, Error, connection::RETRY, trace_headers};

/// A full queue refuses new jobs, so that their senders know.
const MAX_BYTES: i64 = 256 << 20;
/// How long a job that a dead replica took stays with it. A slower handler sees its job repeated.
const ACK_WAIT: Duration = Duration::from_secs(5);
const JOB_TIMEOUT: Duration = Duration::from_mins(1);
const RETRY_FAILED_AFTER: Duration = Duration::from_millis(500);

fn subject<J: Job>() -> String {
    format!("{WORK_PREFIX}.{}", J::QUEUE)
}

impl Bus {
    /// Returns once the job is stored.
    #[tracing::instrument(skip_all, fields(otel.name = format!("enqueue {}", J::QUEUE), otel.kind = "producer"))]
    pub async fn enqueue<J: Job>(&self, job: &J) -> Result<(), Error> {
        let headers = trace_headers::with(trace::current().as_deref());
        let publish = async {
            self.jetstream.publish_with_headers(subject::<J>(), headers, to_json(job).into()).await?.await
        };
        let stored = self.bounded(publish).await;
        if stored.is_err() {
            // The queue may be gone with NATS's disk. The caller's next try then finds it again.
            self.work_stream().await?;
        }
        stored.map(drop)
    }

    /// Handles jobs, `concurrency` at a time, until it is dropped. A job that fails comes again.
    pub async fn work<J: Job, E: Display, F: Future<Output = Result<(), E>>>(
        &self,
        concurrency: usize,
        handle: impl Fn(J) -> F,
    ) -> std::convert::Infallible {
        loop {
            if let Err(error) = self.work_while_connected(concurrency, &handle).await {
                tracing::debug!(queue = J::QUEUE, "joining the work queue again: {error}");
            }
            tokio::time::sleep(RETRY).await;
        }
    }

    async fn work_while_connected<J: Job, E: Display, F: Future<Output = Result<(), E>>>(
        &self,
        concurrency: usize,
        handle: &impl Fn(J) -> F,
    ) -> Result<(), Error> {
        let mut disconnects = self.disconnects();
        let config = pull::Config {
            durable_name: Some(J::QUEUE.into()),
            filter_subject: subject::<J>(),
            ack_wait: ACK_WAIT,
            ..Default::default()
        };
        let consumer =
            self.bounded(self.work_stream().await?.get_or_create_consumer(J::QUEUE, config)).await?;
        let pulls = consumer.stream().max_messages_per_batch(concurrency * 2);
        let jobs = self.bounded(pulls.expires(ACK_WAIT).heartbeat(Duration::from_secs(1)).messages()).await?;
        let jobs = jobs.take_until(disconnects.changed()).map_err(Error::unavailable);
        jobs.try_for_each_concurrent(concurrency, |message| self.handle_job(message, handle)).await
    }

    async fn handle_job<J: Job, E: Display, F: Future<Output = Result<(), E>>>(
        &self,
        message: jetstream::Message,
        handle: &impl Fn(J) -> F,
    ) -> Result<(), Error> {
        let name = format!("work {}", J::QUEUE);
        let span = tracing::info_span!(parent: None, "work", otel.name = name, otel.kind = "consumer");
        let verdict = async {
            match serde_json::from_slice(&message.payload).map(handle) {
                Ok(handling) => match tokio::time::timeout(JOB_TIMEOUT, handling).await {
                    Ok(Ok(())) => AckKind::Ack,
                    Err(_) => AckKind::Nak(None),
                    Ok(Err(error)) => {
                        tracing::warn!(queue = J::QUEUE, "a job failed and will come again: {error:#}");
                        AckKind::Nak(Some(RETRY_FAILED_AFTER))
                    }
                },
                Err(error) => {
                    tracing::error!(queue = J::QUEUE, "dropped an unreadable job: {error}");
                    AckKind::Term
                }
            }
        };
        let verdict = verdict.instrument(trace::child_of(trace_headers::of(&message), span)).await;
        self.bounded(message.ack_with(verdict)).await
    }

    /// Makes the stream if there is none.
    async fn work_stream(&self) -> Result<stream::Stream<()>, Error> {
        let config = stream::Config {
            name: STREAM.into(),
            subjects: vec![format!("{WORK_PREFIX}.*")],
            retention: stream::RetentionPolicy::WorkQueue,
            discard: stream::DiscardPolicy::New,
            max_bytes: MAX_BYTES,
            num_replicas: self.options.replicas,
            ..Default::default()
        };
        self.ensure_stream(config).await?;
        self.jetstream.get_stream_no_info(STREAM).await.map_err(Error::unavailable)
    }
}
