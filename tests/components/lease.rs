//! When the holder of a lease goes on and when it stops, on a clock that the test moves. Each table's own statements
//! are tested in `store`.

use std::{
    future::{pending, ready},
    pin::pin,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

use futures_util::FutureExt;
use holdfast_fencing::Lease;
use holdfast_store::{Epoch, Error, LeaseKey, Result, Store, WolfDuty, WolfKey, Write};
use holdfast_tests::{servers::Postgres, until};
use tokio::time::{self, Instant, sleep};

use crate::stage::{HOUR, expire_locks};

const SKIP: Duration = Duration::from_mins(16);

fn key() -> WolfKey {
    WolfKey { host: "desk".into(), duty: WolfDuty::Watch }
}

async fn take(store: &Store) -> Option<Lease<WolfKey>> {
    Lease::take(store, key(), HOUR).await.unwrap()
}

/// Has the first renewal of a lease of an hour fall due. Time then runs as usual, for Postgres to answer.
async fn skip_to_renewal() {
    time::pause();
    time::advance(SKIP).await;
    time::resume();
}

#[tokio::test]
async fn a_lease_has_one_holder_until_it_is_released() {
    let postgres = Postgres::start().await;
    let store = postgres.store();
    let lease = take(&store).await.unwrap();
    assert_eq!(lease.hold(take(&store)).await.map(|rival| rival.is_some()), Some(false));

    let epoch = lease.epoch();
    lease.release().await.unwrap();
    assert!(take(&store).await.unwrap().epoch() > epoch);
}

#[tokio::test]
async fn a_renewal_moves_the_stored_deadline() {
    let postgres = Postgres::start().await;
    let lease = take(&postgres.store()).await.unwrap();
    expire_locks(&postgres, "wolf_locks").await;
    let renewed = "SELECT locked_until > now() + interval '50 minutes' FROM wolf_locks";
    let work = async {
        skip_to_renewal().await;
        until("a renewal", async || postgres.column::<bool>(renewed).await == [true]).await;
    };
    assert_eq!(lease.hold(work).await, Some(()));
}

#[tokio::test]
async fn a_holder_that_was_taken_over_stops_at_its_next_renewal_and_cannot_free_its_successors_lease() {
    let postgres = Postgres::start().await;
    let store = postgres.store();
    let stale = take(&store).await.unwrap();
    expire_locks(&postgres, "wolf_locks").await;
    let _successor = take(&store).await.unwrap();

    // Beside the work: a quick renewal would drop that in mid-skip, and leave the clock paused.
    let work = sleep(SKIP + Duration::from_secs(30));
    let (outcome, ()) = tokio::join!(biased; stale.hold(work), skip_to_renewal());
    assert_eq!(outcome, None);
    stale.release().await.unwrap();
    assert!(take(&store).await.is_none());
}

#[derive(Clone, Copy)]
enum Renewal {
    Succeeds { after_minutes: u64 },
    Fails,
    Hangs,
}

/// Taken in Postgres. Its renewals go as listed, and the last is repeated.
struct Scripted {
    renewals: Vec<Renewal>,
    sent: AtomicUsize,
}

impl LeaseKey for Scripted {
    type OnRenewal = ();
    type OnRelease = ();

    async fn take(&self, store: &Store, period: Duration) -> Result<Option<Epoch>> {
        key().take(store, period).await
    }

    async fn renew(&self, _: &Store, _: Epoch, _: Duration, (): ()) -> Result<Write> {
        match self.renewals[self.sent.fetch_add(1, Relaxed).min(self.renewals.len() - 1)] {
            Renewal::Succeeds { after_minutes } => sleep(Duration::from_mins(after_minutes)).await,
            Renewal::Fails => return Err(Error::timed_out()),
            Renewal::Hangs => pending().await,
        }
        Ok(Write::Done)
    }

    async fn release(&self, store: &Store, epoch: Epoch, (): ()) -> Result<Write> {
        key().release(store, epoch, ()).await
    }
}

/// A lease of an hour. From here on, the clock moves only by jumps.
async fn scripted(renewals: &[Renewal]) -> Lease<Scripted> {
    let postgres = Postgres::start().await;
    let key = Scripted { renewals: renewals.to_vec(), sent: AtomicUsize::new(0) };
    let lease = Lease::take(&postgres.store(), key, HOUR).await.unwrap().unwrap();
    time::pause();
    lease
}

/// After how many minutes, to the nearest, the holder stops. `None` if it lasts a day.
async fn minutes_held(renewals: &[Renewal]) -> Option<u64> {
    let lease = scripted(renewals).await;
    let began = Instant::now();
    lease.hold(sleep(24 * HOUR)).await.is_none().then(|| (began.elapsed().as_secs() + 30) / 60)
}

#[tokio::test]
async fn a_holder_outlasts_two_failed_renewals_in_a_row() {
    let renewals = [Renewal::Fails, Renewal::Fails, Renewal::Succeeds { after_minutes: 0 }];
    assert_eq!(minutes_held(&renewals).await, None);
}

#[tokio::test]
async fn a_holder_whose_renewals_fail_stops_a_period_after_the_take() {
    assert_eq!(minutes_held(&[Renewal::Fails]).await, Some(60));
}

#[tokio::test]
async fn the_period_counts_from_when_a_renewal_was_sent_and_ends_even_if_the_next_one_hangs() {
    assert_eq!(minutes_held(&[Renewal::Succeeds { after_minutes: 10 }, Renewal::Hangs]).await, Some(15 + 60));
}

#[tokio::test]
async fn a_holder_that_was_frozen_for_a_period_does_no_more_work() {
    let lease = scripted(&[Renewal::Succeeds { after_minutes: 0 }]).await;
    let mut held = pin!(lease.hold(sleep(Duration::from_mins(1))));
    assert_eq!(held.as_mut().now_or_never(), None);

    time::advance(HOUR).await;
    assert_eq!(held.await, None);
    assert_eq!(lease.hold(ready(())).await, None);
}
