//! Leases and holds, against Redis alone. They last an hour here, and a test ends one by expiring its key.

mod holds;
mod leases;

use holdfast_fencing::Fencing;
use holdfast_tests::{servers::Redis, until};
use redis::AsyncTypedCommands;

use crate::stage::HOUR;

/// Has the time from which Redis has been in unbroken use.
const SINCE: &str = "holdfast:since";

/// On a connection of its own, as another process would have.
fn process(redis: &Redis) -> Fencing {
    Fencing::new(&redis.url(), None, HOUR).unwrap()
}

/// Makes it look as if Redis had been in use for a whole lease.
pub async fn settle(redis: &Redis) {
    let fencing = process(redis);
    until("Redis to answer", async || fencing.declare_settled().await.is_ok()).await;
}

/// Lets a key's time run out. It must have a time, of at most one lease.
async fn let_lapse(redis: &Redis, key: &str) {
    let mut redis = redis.connection().await;
    let left = redis.ttl(key).await.unwrap().raw();
    assert!((1..=3600).contains(&left), "{key} would not have lapsed within a lease: {left}");
    assert!(redis.pexpire(key, 0).await.unwrap());
}
