//! Streams are made once, under the lock, and never by a read.

use async_nats::jetstream::{self, stream};
use futures_util::TryStreamExt;
use holdfast_bus::{Error, Scope};
use holdfast_protocol::{LogEpoch, messages::AppNudge};
use holdfast_tests::servers::{Nats, Postgres, Servers};

use super::{STREAM, append, connect, is_open, keep_open, open};

async fn streams(nats: &Nats) -> Vec<String> {
    let mut names: Vec<_> = jetstream::new(nats.client().await).stream_names().try_collect().await.unwrap();
    names.sort();
    names
}

#[tokio::test]
async fn whoever_finds_a_stream_missing_waits_for_the_lock_and_takes_the_one_that_a_rival_made() {
    let (nats, postgres) = tokio::join!(Nats::start(), Postgres::start());
    let (bus, log) = connect(nats.url(), &postgres, 1).await;
    let rival = postgres.store().stream_lock().await.unwrap();
    keep_open(&log);
    let enqueue = tokio::spawn(async move { bus.enqueue(&AppNudge {}).await });
    postgres.until_blocked(2).await;
    assert_eq!(streams(&nats).await, [] as [&str; 0]);

    let subjects = vec!["holdfast.log.00000000000000ab.*".into()];
    let config = stream::Config { name: STREAM.into(), subjects, ..Default::default() };
    jetstream::new(nats.client().await).create_stream(config).await.unwrap();
    drop(rival);

    assert_eq!(append(&log, 1).await.epoch, LogEpoch(0xab));
    enqueue.await.unwrap().unwrap_err();
    assert_eq!(streams(&nats).await, [STREAM, "HOLDFAST_WORK"]);
}

#[tokio::test]
async fn a_read_leaves_a_missing_log_missing() {
    let servers = Servers::start("").await;
    let (_, log) = connect(servers.nats.url(), &servers.postgres, 1).await;
    assert!(matches!(log.open_existing().await, Err(Error::NoLog)));
    let (extent, page) = tokio::join!(log.extent(), log.read(Scope::All, 0, 1, 1));
    assert!(extent.is_err() && page.is_err());

    let said = String::from_utf8(servers.cli(&["doctor"]).output().unwrap().stdout).unwrap();
    assert!(said.contains("FAILED  the log: NATS has no log"), "{said}");
    assert_eq!(streams(&servers.nats).await, [] as [&str; 0]);
}

#[tokio::test]
async fn all_agree_on_the_log_that_replaces_a_deleted_one() {
    let (nats, postgres) = tokio::join!(Nats::start(), Postgres::start());
    let logs = futures_util::future::join_all((0..4).map(|_| open(nats.url(), &postgres))).await;
    let old = append(&logs[0], "old").await;

    jetstream::new(nats.client().await).delete_stream(STREAM).await.unwrap();
    let appends = logs.iter().zip(0..).map(|(log, id)| append(log, id));
    let positions = futures_util::future::join_all(appends).await;

    is_open(&logs[0]).await;
    let epochs = logs[0].extent().await.unwrap().epochs;
    assert!(!epochs.contains(old) && positions.iter().all(|position| epochs.contains(*position)));
    assert_eq!(super::events(&logs[0], super::SESSION).await.len(), 4);
}
