use std::fs;

use holdfast_bus::{Error, Scope};
use holdfast_protocol::SessionId;
use holdfast_tests::{
    PATIENCE,
    servers::{Nats, NatsProgram, Postgres},
};

use super::{SESSION, append, entries, event, events, is_open, open};

#[tokio::test]
async fn a_repeat_is_named_and_an_event_that_can_never_fit_is_refused_for_good() {
    let (nats, postgres) = tokio::join!(Nats::start(), Postgres::start());
    let log = open(nats.url(), &postgres).await;
    let first = log.append(SESSION, &event("k", 1), PATIENCE).await.unwrap();
    let again = log.append(SESSION, &event("k", 2), PATIENCE).await.unwrap();
    let elsewhere = log.append(SessionId::from_u128(2), &event("k", 3), PATIENCE).await.unwrap();
    assert_eq!((first.repeat, again.repeat, elsewhere.repeat), (false, true, false));
    assert_eq!(again.position, first.position);

    let too_large = log.append(SESSION, &event("large", "x".repeat(1 << 20)), PATIENCE).await;
    assert!(matches!(too_large, Err(Error::TooLarge)), "{too_large:?}");
    assert_eq!(events(&log, SESSION).await, [event("k", 1)]);
}

#[tokio::test]
async fn a_follower_gets_each_entry_once_and_fails_when_the_server_goes() {
    let (mut nats, postgres) = tokio::join!(Nats::start(), Postgres::start());
    let log = open(nats.url(), &postgres).await;
    let (seen, stored) = (append(&log, "seen").await, append(&log, "stored").await);
    let epochs = log.extent().await.unwrap().epochs;
    let mut follower = log.follow(&epochs, seen.sequence).await.unwrap();
    let live = append(&log, "live").await;
    assert_eq!(follower.next().await.unwrap().position, stored);
    assert_eq!(follower.next().await.unwrap().position, live);

    nats.kill().await;
    nats.start_again().await;
    follower.next().await.unwrap_err();
    is_open(&log).await;
    assert!(log.follow(&epochs, live.sequence).await.is_err(), "it followed by epochs that are out of date");
}

#[tokio::test]
async fn a_log_that_is_trimmed_of_every_event_keeps_its_numbering_through_a_crash() {
    let (mut nats, postgres) = tokio::join!(Nats::start(), Postgres::start());
    let log = open(nats.url(), &postgres).await;
    let last = append(&log, "last").await;
    log.trim(last).await.unwrap();
    nats.kill().await;
    nats.start_again().await;

    assert!(append(&log, "next").await.sequence > last.sequence);
    let extent = log.extent().await.unwrap();
    assert_eq!(extent.start(), last);
    assert_eq!(events(&log, SESSION).await, [event("next", 0)]);
}

#[tokio::test]
async fn the_entries_of_a_lost_file_are_a_hole_on_the_current_server_and_the_oldest() {
    for program in [NatsProgram::Current, NatsProgram::Debian] {
        let (mut nats, postgres) = tokio::join!(Nats::start_with(program, ""), Postgres::start());
        let log = open(nats.url(), &postgres).await;
        for id in 0..22 {
            log.append(SESSION, &event(id, "x".repeat(900 << 10)), PATIENCE).await.unwrap();
        }
        nats.kill().await;
        fs::remove_file(nats.folder().join("jetstream/$G/streams/HOLDFAST_LOG/msgs/2.blk")).unwrap();
        nats.start_again().await;
        append(&log, "next").await;

        let kept = Vec::from_iter(entries(&log, Scope::All).await.iter().map(|it| it.position.sequence));
        let extent = log.extent().await.unwrap();
        let missing = Vec::from_iter((1..=extent.last).filter(|sequence| !kept.contains(sequence)));
        assert!(missing.len() > 1, "{program:?}");
        assert_eq!(*extent.holes, [missing[0]..=missing[missing.len() - 1]], "{program:?}");
    }
}
