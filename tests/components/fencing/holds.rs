use std::{collections::BTreeSet, time::Duration};

use holdfast_fencing::{Fencing, Holds};
use holdfast_machines::holds::HoldsReading;
use holdfast_protocol::SessionId;
use holdfast_tests::{eventually, servers::Redis, until};
use redis::AsyncTypedCommands;
use tokio::task::JoinHandle;

use super::{let_lapse, process, settle};
use crate::stage::HOUR;

/// Aborting the task is the holder's death.
fn holder(fencing: &Fencing) -> (Holds, JoinHandle<()>) {
    let holds = fencing.holds();
    (holds.clone(), tokio::spawn(async move { match holds.mirror().await {} }))
}

async fn confirmed(holds: &Holds) {
    until("the holds to reach Redis", async || holds.confirm().await).await;
}

/// Fails unless the first sure answer has just these holds. Returns how long the session has been quiet.
async fn assert_holds(redis: &Redis, session: SessionId, expected: &[&str]) -> Duration {
    let reader = process(redis);
    let (holds, quiet_for) = eventually("a sure answer", async || match reader.read_holds(session).await {
        HoldsReading::Seen { holds, quiet_for } => Some((holds, quiet_for)),
        HoldsReading::Unsure => None,
    })
    .await;
    assert_eq!(holds, BTreeSet::from_iter(expected.iter().map(ToString::to_string)));
    quiet_for
}

async fn only_holder(redis: &Redis) -> String {
    let mut holders = redis.connection().await.keys("holdfast:holder:*").await.unwrap();
    assert_eq!(holders.len(), 1);
    holders.remove(0)
}

#[tokio::test]
async fn a_hold_lasts_until_its_last_taker_in_any_process_lets_go() {
    let (redis, session) = (Redis::start().await, SessionId::generate());
    settle(&redis).await;
    let ((here, _), (there, _)) = (holder(&process(&redis)), holder(&process(&redis)));
    assert!(assert_holds(&redis, session, &[]).await >= HOUR);

    let [first, second, proxy] = ["link", "link", "proxy"].map(|name| here.take(session, name));
    let elsewhere = there.take(session, "proxy");
    tokio::join!(confirmed(&here), confirmed(&there));
    assert_holds(&redis, session, &["link", "proxy"]).await;
    assert_holds(&redis, SessionId::generate(), &[]).await;

    drop((first, proxy));
    confirmed(&here).await;
    assert_holds(&redis, session, &["link", "proxy"]).await;

    drop((second, elsewhere));
    tokio::join!(confirmed(&here), confirmed(&there));
    assert!(assert_holds(&redis, session, &[]).await < HOUR);
}

#[tokio::test]
async fn a_hold_that_is_gone_before_it_is_written_still_counts_as_activity() {
    let (redis, session) = (Redis::start().await, SessionId::generate());
    settle(&redis).await;
    let (holds, _) = holder(&process(&redis));
    drop(holds.take(session, "message"));
    confirmed(&holds).await;
    assert!(assert_holds(&redis, session, &[]).await < HOUR);
}

#[tokio::test]
async fn the_holds_of_a_dead_process_lapse_with_its_lease_and_no_others_do() {
    let (redis, session) = (Redis::start().await, SessionId::generate());
    settle(&redis).await;
    let (doomed, life) = holder(&process(&redis));
    let _link = doomed.take(session, "link");
    confirmed(&doomed).await;
    let lease = only_holder(&redis).await;
    let (survivor, _) = holder(&process(&redis));
    let _proxy = survivor.take(session, "proxy");
    confirmed(&survivor).await;

    life.abort();
    assert_holds(&redis, session, &["link", "proxy"]).await;
    let_lapse(&redis, &lease).await;
    assert_holds(&redis, session, &["proxy"]).await;
}

#[tokio::test]
async fn an_emptied_redis_is_unsure_until_the_next_write_brings_every_hold_back() {
    let redis = Redis::start().await;
    settle(&redis).await;
    let (holds, _) = holder(&process(&redis));
    // More than fit in one write.
    let sessions = Vec::from_iter((0..600).map(|_| SessionId::generate()));
    let _links = Vec::from_iter(sessions.iter().map(|&session| holds.take(session, "link")));
    confirmed(&holds).await;

    redis.empty().await;
    assert_eq!(process(&redis).read_holds(sessions[0]).await, HoldsReading::Unsure);
    let _proxy = holds.take(SessionId::generate(), "proxy");
    confirmed(&holds).await;
    assert_eq!(redis.connection().await.keys("holdfast:holds:*").await.unwrap().len(), 601);
    assert_holds(&redis, sessions[0], &["link"]).await;
    assert_eq!(process(&redis).read_holds(SessionId::generate()).await, HoldsReading::Unsure);
}

#[tokio::test]
async fn a_renewal_alone_finds_that_redis_was_emptied() {
    let (redis, session) = (Redis::start().await, SessionId::generate());
    let fencing = Fencing::new(&redis.url(), None, Duration::from_millis(500)).unwrap();
    let (holds, _) = holder(&fencing);
    let _link = holds.take(session, "link");
    confirmed(&holds).await;

    redis.empty().await;
    let is_held =
        |holds_reading| matches!(holds_reading, HoldsReading::Seen { holds, .. } if holds.contains("link"));
    until("the hold to be back", async || is_held(fencing.read_holds(session).await)).await;
}

#[tokio::test]
async fn a_redis_that_went_back_in_time_gets_the_newer_holds_and_its_stale_ones_lapse() {
    let (mut redis, session) = (Redis::start().await, SessionId::generate());
    let (stale, newer) = (SessionId::generate(), SessionId::generate());
    settle(&redis).await;
    let (holds, _) = holder(&process(&redis));
    let released = holds.take(stale, "link");
    confirmed(&holds).await;
    let old_lease = only_holder(&redis).await;
    redis::cmd("SAVE").exec_async(&mut redis.connection().await).await.unwrap();
    drop(released);
    let _newer = holds.take(newer, "link");
    confirmed(&holds).await;

    redis.kill().await;
    redis.start_again().await;
    let _next = holds.take(session, "link");
    confirmed(&holds).await;
    let_lapse(&redis, &old_lease).await;
    assert_holds(&redis, newer, &["link"]).await;
    assert_holds(&redis, stale, &[]).await;
}

#[tokio::test]
async fn a_hold_taken_while_redis_is_down_is_unconfirmed_and_written_later() {
    let (mut redis, session) = (Redis::start().await, SessionId::generate());
    let (holds, _) = holder(&process(&redis));
    redis.kill().await;
    let _link = holds.take(session, "link");
    assert!(!holds.confirm().await);
    assert_eq!(holds.unconfirmed(), [session]);
    assert_eq!(process(&redis).read_holds(session).await, HoldsReading::Unsure);

    redis.start_again().await;
    confirmed(&holds).await;
    assert_eq!(holds.unconfirmed(), []);
    assert_holds(&redis, session, &["link"]).await;
}
