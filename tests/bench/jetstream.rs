//! The load of `events` with no gateway: one client publishes to a stream with ids, and another consumes it whole.

use std::{
    cell::Cell,
    time::{Duration, Instant},
};

use async_nats::{
    HeaderMap,
    jetstream::{self, consumer::push, stream},
};
use futures_util::{StreamExt, future::join_all};
use holdfast_tests::servers::{Nats, NatsProgram};

use crate::load::{MEASURED, SESSIONS, WARM_UP, WINDOWS};

/// About what Holdfast stores for 200 bytes of data.
const EVENT_BYTES: usize = 300;

pub async fn top_rate() -> f64 {
    let mut top = 0f64;
    for window in WINDOWS {
        let rate = rate(window).await;
        println!("  JetStream, window {window}: {rate:.0} a second");
        top = top.max(rate);
    }
    top
}

async fn rate(window: usize) -> f64 {
    let nats = Nats::start_with(NatsProgram::Current, "jetstream { sync_interval: 1s }").await;
    let (writer, reader) = (nats.client().await, nats.client().await);
    let config = stream::Config {
        name: "LOG".into(),
        subjects: vec!["log.*".into()],
        duplicate_window: Duration::from_mins(15),
        ..Default::default()
    };
    let log = jetstream::new(reader.clone()).create_stream(config).await.unwrap();
    let consumer = log
        .create_consumer(push::OrderedConfig { deliver_subject: reader.new_inbox(), ..Default::default() })
        .await
        .unwrap();

    let (began, delivered) = (Instant::now(), Cell::new(0));
    let write = |lane: usize| {
        let (writer, subject) = (writer.clone(), format!("log.ses_{:032x}", lane % SESSIONS));
        tokio::spawn(async move {
            for number in (0..).take_while(|_| began.elapsed() < WARM_UP + MEASURED) {
                let mut headers = HeaderMap::new();
                headers.insert("Nats-Msg-Id", format!("{subject}.message.{lane}.{number}"));
                writer
                    .request_with_headers(subject.clone(), headers, vec![b' '; EVENT_BYTES].into())
                    .await
                    .unwrap();
            }
        })
    };
    let read = async {
        let mut messages = consumer.messages().await.unwrap();
        while messages.next().await.is_some() {
            delivered
                .set(delivered.get() + u32::from((WARM_UP..WARM_UP + MEASURED).contains(&began.elapsed())));
        }
    };
    tokio::select! {
        written = join_all((0..SESSIONS * window).map(write)) => written.into_iter().for_each(Result::unwrap),
        () = read => panic!("the consumer ended"),
    }
    f64::from(delivered.get()) / MEASURED.as_secs_f64()
}
