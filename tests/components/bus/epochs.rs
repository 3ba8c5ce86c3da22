//! When an epoch begins, and when none does.

use futures_util::future::join_all;
use holdfast_bus::Scope;
use holdfast_machines::epochs::Validity;
use holdfast_tests::{
    PATIENCE, Signal,
    servers::{Nats, NatsProgram, Postgres},
    until,
};

use super::{SESSION, append, connect, entries, event, is_open, keep_open, open};

#[tokio::test]
async fn a_restart_of_nats_begins_one_epoch_and_the_start_of_a_service_none() {
    for program in [NatsProgram::Current, NatsProgram::Debian] {
        let (mut nats, postgres) = tokio::join!(Nats::start_with(program, ""), Postgres::start());
        let first = open(nats.url(), &postgres).await;
        let before = append(&first, "before").await;
        let second = open(nats.url(), &postgres).await;
        assert_eq!(append(&second, "another-service").await.epoch, before.epoch);

        nats.kill().await;
        nats.start_again().await;
        let (one, other) = tokio::join!(append(&first, "one"), append(&second, "other"));
        assert!(one.epoch != before.epoch && one.epoch == other.epoch);
        let epochs = first.extent().await.unwrap().epochs;
        assert_eq!((epochs.later().len(), epochs.validity(before)), (1, Validity::Valid));
        // A repeat gets the cursor that the first one got.
        assert_eq!(append(&second, "before").await, before);
    }
}

#[tokio::test]
async fn no_epoch_begins_while_a_gateway_that_knows_none_is_serving() {
    let (mut nats, postgres) = tokio::join!(Nats::start(), Postgres::start());
    let log = open(nats.url(), &postgres).await;
    let first = append(&log, "first").await;
    postgres.execute("INSERT INTO replicas VALUES ('old', 'ws-gateway', 'host', '0.1.0')").await;

    for (heard, begins_one) in [("now() + interval '1h'", false), ("now() - interval '2 minutes'", true)] {
        postgres.execute(&format!("UPDATE replicas SET heard_at = {heard}")).await;
        nats.kill().await;
        nats.start_again().await;
        assert_eq!(append(&log, begins_one).await.epoch != first.epoch, begins_one);
    }
}

/// More is sent to a frozen server than its socket takes, so the rest waits in the client when the server dies.
#[tokio::test]
async fn nothing_that_was_meant_for_a_dead_server_lands_before_the_next_epoch() {
    let (mut nats, postgres) = tokio::join!(Nats::start(), Postgres::start());
    let log = open(nats.url(), &postgres).await;
    let last = append(&log, "last").await;

    nats.process().signal(Signal::STOP);
    let events = Vec::from_iter((0..200).map(|id| event(id, "x".repeat(100 << 10))));
    let restart = async {
        tokio::task::yield_now().await;
        nats.kill().await;
        nats.start_again().await;
    };
    let (appended, ()) =
        tokio::join!(join_all(events.iter().map(|it| log.append(SESSION, it, PATIENCE))), restart);

    assert!(appended.into_iter().all(|appended| appended.unwrap().position.epoch != last.epoch));
    assert_eq!(log.extent().await.unwrap().epochs.later()[0].first, last.sequence + 1);
    assert_eq!(entries(&log, Scope::Session(SESSION)).await.len(), 201);
}

#[tokio::test]
async fn what_was_trimmed_and_then_rewound_no_longer_counts_as_accounted_for() {
    let (mut nats, postgres) = tokio::join!(Nats::start(), Postgres::start());
    let (log, store) = (open(nats.url(), &postgres).await, postgres.store());
    let last = append(&log, "last").await;
    let mut tx = store.begin(None).await.unwrap();
    tx.trim_record(last.epoch, 0, 100, &Default::default()).await.unwrap();
    tx.commit().await.unwrap();

    nats.kill().await;
    nats.start_again().await;
    append(&log, "next").await;
    assert_eq!(store.trim_get(last.epoch, SESSION, true).await.unwrap().through, last.sequence);
}

mod long {
    use super::*;

    #[tokio::test]
    async fn a_cluster_begins_an_epoch_when_all_its_nodes_restart_and_not_when_one_does() {
        let ((mut nodes, urls), postgres) = tokio::join!(super::super::cluster(), Postgres::start());
        let (_, log) = connect(urls, &postgres, 3).await;
        keep_open(&log);
        is_open(&log).await;
        let first = append(&log, "first").await;

        for (index, node) in nodes.iter_mut().enumerate() {
            node.kill().await;
            assert_eq!(append(&log, index).await.epoch, first.epoch);
            node.start_again().await;
            let jetstream = async_nats::jetstream::new(node.client().await);
            until("the node to catch up", async || {
                let all_current = |cluster: Option<async_nats::jetstream::stream::ClusterInfo>| {
                    cluster.is_some_and(|it| it.replicas.iter().filter(|peer| peer.current).count() == 2)
                };
                let Ok(stream) = jetstream.get_stream(super::super::STREAM).await else { return false };
                all_current(stream.cached_info().cluster.clone())
                    && stream.consumer_info("epoch").await.is_ok_and(|sentinel| all_current(sentinel.cluster))
            })
            .await;
        }
        assert_eq!(append(&log, "after-each").await.epoch, first.epoch);

        join_all(nodes.iter_mut().map(Nats::kill)).await;
        join_all(nodes.iter_mut().map(Nats::start_again)).await;
        assert_ne!(append(&log, "after-all").await.epoch, first.epoch);
        assert!(log.extent().await.unwrap().epochs.contains(first));
    }
}
