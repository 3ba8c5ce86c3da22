//! The shipped `users.conf`, with both forms of the subjects that deliveries are answered on.

use async_nats::jetstream::{self, consumer::push};
use futures_util::StreamExt;
use holdfast_tests::{
    PATIENCE,
    servers::{Nats, NatsProgram, Postgres},
};

use super::{SESSION, STREAM, event, open};

#[tokio::test]
async fn a_gateway_may_answer_every_delivery_so_that_nats_need_not_remember_any() {
    let shipped = include_str!("../../../deploy/nats/users.conf").replace("$NATS_PASSWORD_", "");
    for flags in ["", "feature_flags { js_ack_fc_v2: true }"] {
        let config = format!("{shipped}\n{flags}");
        let (mut nats, postgres) =
            tokio::join!(Nats::start_with(NatsProgram::Current, &config), Postgres::start());
        nats.login = Some("ws-gateway:WS_GATEWAY".into());
        let log = open(nats.url(), &postgres).await;

        // Enough for flow control to ask for an answer.
        let extent = log.extent().await.unwrap();
        for id in 0..12 {
            log.append(SESSION, &event(id, "x".repeat(500 << 10)), PATIENCE).await.unwrap();
        }
        let mut follower = log.follow(&extent.epochs, extent.last).await.unwrap();
        for _ in 0..12 {
            follower.next().await.unwrap();
        }

        let options =
            async_nats::ConnectOptions::with_user_and_password("ws-gateway".into(), "WS_GATEWAY".into());
        let inboxes = format!("{}.ws-gateway", holdfast_protocol::messages::INBOX_PREFIX);
        let client = options.custom_inbox_prefix(inboxes).connect(nats.url()).await.unwrap();
        let (jetstream, inbox) = (jetstream::new(client.clone()), client.new_inbox());
        let mut deliveries = client.subscribe(inbox.clone()).await.unwrap();
        let config = push::Config { deliver_subject: inbox, ..Default::default() };
        jetstream.create_consumer_on_stream(config, STREAM).await.unwrap();
        let reply = deliveries.next().await.unwrap().reply.unwrap();
        assert_eq!(reply.starts_with("$JS.ACK.HOLDFAST_LOG."), flags.is_empty(), "{reply}");
        // What NATS has had to remember, it lets through only once.
        for _ in 0..2 {
            client.publish(reply.clone(), "".into()).await.unwrap();
        }
        jetstream.get_stream(STREAM).await.unwrap();
        assert!(!nats.process().output().contains("Violation"), "{}", nats.process().output());
    }
}
