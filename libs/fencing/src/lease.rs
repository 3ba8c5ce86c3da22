//! The lease in Postgres, under which one process at a time works on a row.
//!
//! 1. [`Lease::take`] sets the row's deadline one period ahead, if it has passed, and raises the row's epoch. So one
//!    statement both excludes rivals and fences the last holder.
//! 2. [`Lease::hold`] runs the work, and renews the lease four times a period. The work passes [`Lease::epoch`] to
//!    each of its writes, which does nothing once the row has another.
//! 3. [`Lease::release`] frees the row and raises the epoch again. A lease that is only dropped runs out by itself.
//!
//! **A holder stops** when a renewal finds that the row has another epoch, or when a period has passed since it *sent*
//! the last take or renewal that succeeded. Postgres starts the period later than that, so the holder stops before a
//! rival can begin, and the two need not agree on the time. A renewal that fails is no reason to stop before then.
//!
//! Only writes to Postgres are fenced. A call to anything else may still be on its way when the holder stops, so it
//! must be harmless when it comes late.
//!
//! | Key | Holder | Its work |
//! |---|---|---|
//! | [`SandboxKey`](holdfast_store::SandboxKey) | snapshot-controller, orphan-sweeper | starts, sleeps and wakes a sandbox |
//! | [`TaskKey`](holdfast_store::TaskKey) | task-runner | follows a task at its agent |
//! | [`LobbyKey`](holdfast_store::LobbyKey) | keepalive-manager | keeps a keepalive in a lobby |
//! | [`WebhookKey`](holdfast_store::WebhookKey) | log-keeper | sends a webhook's deliveries |
//! | [`WolfKey`](holdfast_store::WolfKey) | wolf-health, keepalive-manager | watches a host; starts a nameless stream |
//! | [`ToolCallKey`](holdfast_store::ToolCallKey) | ws-gateway | makes a tool call, fenced by its first result |

use std::{future::poll_fn, pin::pin, task::Poll, time::Duration};

use holdfast_store::{Epoch, LeaseKey, Result, Store, Write};
use holdfast_telemetry as telemetry;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout_at};

const RENEWALS_PER_PERIOD: u32 = 4;

/// The right to work on the row that `K` names.
#[must_use]
pub struct Lease<K> {
    store: Store,
    key: K,
    epoch: Epoch,
    period: Duration,
    /// On this process's clock, and never later than the deadline in the row.
    valid_until: Mutex<Instant>,
}

impl<K: LeaseKey> Lease<K> {
    /// `None` if someone else has it, or the row needs no work.
    pub async fn take(store: &Store, key: K, period: Duration) -> Result<Option<Self>> {
        let valid_until = Mutex::new(Instant::now() + period);
        let epoch = key.take(store, period).await?;
        Ok(epoch.map(|epoch| Self { store: store.clone(), key, epoch, period, valid_until }))
    }

    pub fn key(&self) -> &K {
        &self.key
    }

    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    /// Runs `work` and renews the lease. Returns `None`, and drops `work` where it stands, once the holder must stop.
    pub fn hold<T>(&self, work: impl Future<Output = T>) -> impl Future<Output = Option<T>>
    where
        K: LeaseKey<OnRenewal = ()>,
    {
        self.hold_with(|| (), work)
    }

    /// Like [`Self::hold`], and each renewal also stores what `also` then returns.
    pub async fn hold_with<T>(
        &self,
        also: impl Fn() -> K::OnRenewal,
        work: impl Future<Output = T>,
    ) -> Option<T> {
        let (mut lost, mut work) = (pin!(self.renew_until_lost(also)), pin!(work));
        poll_fn(|context| {
            // The clock, not a timer: a process that was frozen can be polled before its timers have fired.
            if Instant::now() >= self.valid_until() || lost.as_mut().poll(context).is_ready() {
                count_fenced();
                return Poll::Ready(None);
            }
            work.as_mut().poll(context).map(Some)
        })
        .await
    }

    /// Lets the next holder begin at once. It does nothing to a lease that someone else has taken since.
    pub async fn release(self) -> Result<()>
    where
        K: LeaseKey<OnRelease = ()>,
    {
        self.release_with(()).await
    }

    /// Like [`Self::release`], and the same statement stores `also`.
    pub async fn release_with(self, also: K::OnRelease) -> Result<()> {
        self.key.release(&self.store, self.epoch, also).await.map(drop)
    }

    async fn renew_until_lost(&self, also: impl Fn() -> K::OnRenewal) {
        loop {
            sleep(self.period / RENEWALS_PER_PERIOD).await;
            let sent_at = Instant::now();
            let renewal = self.key.renew(&self.store, self.epoch, self.period, also());
            match timeout_at(self.valid_until(), renewal).await {
                Ok(Ok(Write::Done)) => *self.valid_until.lock() = sent_at + self.period,
                Ok(Err(_)) => {}
                Ok(Ok(Write::Superseded)) | Err(_) => return,
            }
        }
    }

    fn valid_until(&self) -> Instant {
        *self.valid_until.lock()
    }
}

/// [`Lease::hold`] counts the losses that it notices. Call this for one that a write found first.
pub fn count_fenced() {
    telemetry::counter("holdfast.fenced", "Writers that lost their lock and stopped").add(1, &[]);
}
