//! Entries go missing from the middle of the log. That is staged by purging one session's subject.

use futures_util::future::join_all;
use holdfast_tests::{Signal, Stack, signal, until};
use serde_json::json;

use super::{after_a_reset, doctor, numbers, publish_all, read_from, summary};

async fn lose_events_of(stack: &Stack, session: &str) {
    let log = async_nats::jetstream::new(stack.nats().await).get_stream("HOLDFAST_LOG").await.unwrap();
    let subject = log.cached_info().config.subjects[0].replace('*', session);
    assert!(log.purge().filter(subject).await.unwrap().purged > 0);
}

#[tokio::test]
async fn a_reader_that_crosses_a_hole_gets_a_reset_there_and_all_else() {
    let stack = Stack::start(1, "").await;
    let ann = stack.user("ann").await;
    let (session, other) = (ann.new_session().await, ann.new_session().await);
    let start = ann.publish(&session, json!("start")).await;
    publish_all(&ann, &session, 0..3).await;
    publish_all(&ann, &other, 0..3).await;
    let beyond = publish_all(&ann, &session, 3..4).await;
    publish_all(&ann, &session, 4..6).await;
    lose_events_of(&stack, &other).await;

    let expected = [numbers(0..3), after_a_reset(3..6)].concat();
    assert_eq!(read_from(&ann, &session, &start).await, expected);
    assert_eq!(read_from(&ann, &session, &beyond).await, numbers(4..6));
    assert_eq!(read_from(&ann, &other, "oldest").await, after_a_reset(0..0));

    // Links that wait together share one pass over the log.
    let nats = stack.pids("nats")[0];
    signal(nats, Signal::STOP);
    let crowd = join_all((0..30).map(|_| ann.resume(&session, &start))).await;
    signal(nats, Signal::CONT);
    for mut link in crowd {
        assert_eq!(Vec::from_iter(link.replayed().await.iter().map(summary)), expected);
    }
    let (_, said) = doctor(&stack);
    assert!(said.contains("warning the log: NATS has lost 1 stretches"), "{said}");
}

#[tokio::test]
async fn an_open_link_is_told_of_events_that_were_lost_before_its_gateway_read_them() {
    let stack = Stack::start(2, "").await;
    let ann = stack.user("ann").await;
    let (session, other) = (ann.new_session().await, ann.new_session().await);
    let mut link = ann.via(1).connect(&session).await;
    // Its opening must not land among the entries that are lost, which would make two holes.
    until("the link's opening", async || ann.kinds(&session).await == ["link.opened"]).await;
    link.replayed().await;

    let gateway = stack.pids("ws-gateway")[1];
    signal(gateway, Signal::STOP);
    publish_all(&ann, &other, 0..3).await;
    lose_events_of(&stack, &other).await;
    signal(gateway, Signal::CONT);

    // Nobody knows whose they were, and no later event shows the hole.
    assert_eq!(link.frame().await["reason"], "log_rewound");
    ann.publish(&session, json!("after")).await;
    assert_eq!(link.data().await, "after");
}
