use holdfast_fencing::{Claimant, Fencing, Presence};
use holdfast_tests::{eventually, servers::Redis, until};
use redis::AsyncTypedCommands;

use super::{SINCE, let_lapse, process, settle};

const KEY: &str = "holdfast:lease:job";

/// A call gives up after a second, which a starved machine can take. Taking a lease is safe to repeat.
async fn take_all(claimant: &Claimant, names: &[String]) -> Vec<bool> {
    eventually("Redis to answer", async || claimant.take(names).await.ok()).await
}

async fn take(claimant: &Claimant) -> bool {
    take_all(claimant, &["job".into()]).await == [true]
}

async fn known_presence(fencing: &Fencing, name: &str) -> Presence {
    eventually("a sure answer", async || {
        Some(fencing.presence(name).await).filter(|it| *it != Presence::Unsure)
    })
    .await
}

#[tokio::test]
async fn a_lease_has_one_owner_until_it_lapses_and_then_the_old_owner_is_refused() {
    let redis = Redis::start().await;
    // Of one process, so that only the claimant's own token can tell them apart.
    let fencing = process(&redis);
    let (first, second) = (fencing.claimant(), fencing.claimant());
    assert_eq!([take(&first).await, take(&second).await, take(&first).await], [true, false, true]);

    let_lapse(&redis, KEY).await;
    assert_eq!([take(&second).await, take(&first).await], [true, false]);
}

#[tokio::test]
async fn only_its_owner_prolongs_a_lease() {
    let redis = Redis::start().await;
    let (owner, rival) = (process(&redis).claimant(), process(&redis).claimant());
    let mut plain = redis.connection().await;
    assert!(take(&owner).await);
    plain.expire(KEY, 600).await.unwrap();

    assert!(!take(&rival).await);
    assert!(plain.ttl(KEY).await.unwrap().raw() <= 600);
    assert!(take(&owner).await);
    assert!(plain.ttl(KEY).await.unwrap().raw() > 600);
}

#[tokio::test]
async fn more_names_than_fit_in_one_call_are_answered_in_order() {
    let redis = Redis::start().await;
    let names = Vec::from_iter((0..1201).map(|number| number.to_string()));
    take_all(&process(&redis).claimant(), &Vec::from_iter(names.iter().step_by(7).cloned())).await;

    let taken = take_all(&process(&redis).claimant(), &names).await;
    assert_eq!(taken, Vec::from_iter((0..1201).map(|number| number % 7 != 0)));
}

#[tokio::test]
async fn after_redis_is_emptied_an_absence_proves_nothing_for_one_lease() {
    let redis = Redis::start().await;
    let (fencing, owner) = (process(&redis), process(&redis).claimant());
    settle(&redis).await;
    assert!(take(&owner).await);
    assert_eq!(known_presence(&fencing, "other").await, Presence::Gone);

    redis.empty().await;
    assert_eq!(fencing.presence("job").await, Presence::Unsure);
    assert!(take(&owner).await);
    assert_eq!(known_presence(&fencing, "job").await, Presence::Alive);

    let mut plain = redis.connection().await;
    plain.decr(SINCE, 50 * 60_000).await.unwrap();
    assert_eq!(fencing.presence("other").await, Presence::Unsure, "after fifty minutes");
    plain.decr(SINCE, 10 * 60_000).await.unwrap();
    assert_eq!(known_presence(&fencing, "other").await, Presence::Gone);
}

/// Redis kept its data, but nobody could reach it.
#[tokio::test]
async fn an_outage_that_lets_a_renewed_lease_lapse_makes_redis_unsure_first() {
    let redis = Redis::start().await;
    let fencing = process(&redis);
    settle(&redis).await;
    assert!(take(&fencing.claimant()).await);

    // At worst the outage begins just before a renewal is due.
    let least_left = crate::stage::HOUR - fencing.renew_every();
    let sure_for = redis.connection().await.ttl(SINCE).await.unwrap().raw();
    assert!((sure_for as u64) < least_left.as_secs(), "{sure_for} s");
    let_lapse(&redis, SINCE).await;
    let_lapse(&redis, KEY).await;
    assert_eq!(fencing.presence("job").await, Presence::Unsure);
}

#[tokio::test]
async fn a_redis_that_is_down_grants_nothing_and_is_found_again() {
    let mut redis = Redis::start().await;
    let fencing = process(&redis);
    let owner = fencing.claimant();
    settle(&redis).await;
    assert!(take(&owner).await);

    redis.kill().await;
    assert!(owner.take(&["job".into()]).await.is_err() && fencing.check().await.is_err());
    assert_eq!(fencing.presence("job").await, Presence::Unsure);

    redis.start_again().await;
    until("a new connection", async || fencing.check().await.is_ok()).await;
    assert_eq!(fencing.presence("job").await, Presence::Unsure);
    assert!(take(&owner).await);
}
