//! A writer's events go many to a round trip, and keep their order.

use futures_util::future::join_all;
use holdfast_bus::Log;
use holdfast_protocol::SessionId;
use holdfast_tests::{
    PATIENCE,
    servers::{Nats, NatsProgram, Postgres},
};

use super::{SESSION, event, events, open};

async fn keeps_order_through_rivals_repeats_and_refusals(log: &Log, rival: &Log) {
    let all = Vec::from_iter((0..300).map(|id| event(id, 0)));
    assert_eq!(log.publish(0, None, SESSION, &all[..20], PATIENCE).await.unwrap().len(), 20);

    // From the middle of what is stored, as a client resends.
    let write = async |(log, session): (&Log, SessionId)| {
        let mut stored = Vec::new();
        while let left @ [_, ..] = &all[10 + stored.len()..] {
            stored
                .extend(log.publish(0, None, session, &left[..left.len().min(16)], PATIENCE).await.unwrap());
        }
        stored
    };
    let other = SessionId::from_u128(2);
    let stored = join_all([(log, SESSION), (rival, other)].map(write)).await.remove(0);
    assert!(events(log, SESSION).await == all && events(log, other).await == all[10..]);
    let entries = super::entries(log, holdfast_bus::Scope::Session(SESSION)).await;
    assert!(stored.iter().map(|it| it.position).eq(entries[10..].iter().map(|it| it.position)));
    assert_eq!(stored.iter().filter(|it| it.repeat).count(), 10);

    let (third, too_large) =
        (SessionId::from_u128(3), [event("a", 0), event("b", "x".repeat(1 << 20)), event("c", 0)]);
    assert_eq!(log.publish(0, None, third, &too_large, PATIENCE).await.unwrap().len(), 1);
    assert_eq!(events(log, third).await, too_large[..1]);
}

#[tokio::test]
async fn on_one_server_of_any_age() {
    for program in [NatsProgram::Current, NatsProgram::Debian] {
        let (nats, postgres) = tokio::join!(Nats::start_with(program, ""), Postgres::start());
        let (log, rival) = (open(nats.url(), &postgres).await, open(nats.url(), &postgres).await);
        keeps_order_through_rivals_repeats_and_refusals(&log, &rival).await;
    }
}

#[tokio::test]
async fn in_a_cluster() {
    let ((_nodes, urls), postgres) = tokio::join!(super::cluster(), Postgres::start());
    let ((_, log), (_, rival)) =
        (super::connect(urls.clone(), &postgres, 3).await, super::connect(urls, &postgres, 3).await);
    for log in [&log, &rival] {
        super::keep_open(log);
        super::is_open(log).await;
        log.apply_options().await.unwrap();
        log.usage().await.unwrap();
    }
    keeps_order_through_rivals_repeats_and_refusals(&log, &rival).await;
}
