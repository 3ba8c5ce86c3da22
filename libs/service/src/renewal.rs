//! Work that may go on only while a stored lock is ours.

use std::{future::poll_fn, pin::pin, task::Poll, time::Duration};

use holdfast_store::Write;
use holdfast_telemetry as telemetry;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until};

/// [`while_locked`] counts the losses that it notices. Call this for one that a write found first.
pub fn count_fenced() {
    telemetry::counter("holdfast.fenced", "Writers that lost their lock and stopped").add(1, &[]);
}

/// Runs `work` and renews its lock, which was asked for at `asked_at` and lasts `period`. Returns `None`,
/// and drops `work` where it stands, once the lock is someone else's or may have run out.
pub async fn while_locked<T, F>(
    asked_at: Instant,
    period: Duration,
    renew: impl Fn() -> F,
    work: impl Future<Output = T>,
) -> Option<T>
where
    F: Future<Output = holdfast_store::Result<Write>>,
{
    let ours_until = Mutex::new(asked_at + period);
    let renewals = async {
        loop {
            sleep(period / 4).await;
            let (asked_at, deadline) = (Instant::now(), *ours_until.lock());
            tokio::select! {
                renewed = renew() => match renewed {
                    Ok(Write::Done) => *ours_until.lock() = asked_at + period,
                    Ok(Write::Superseded) => return,
                    Err(_) => {}
                },
                () = sleep_until(deadline) => return,
            }
        }
    };
    let (mut renewals, mut work) = (pin!(renewals), pin!(work));
    poll_fn(|context| {
        // The clock, not a timer: a process that was frozen can be polled before its timers have fired.
        if Instant::now() >= *ours_until.lock() || renewals.as_mut().poll(context).is_ready() {
            count_fenced();
            return Poll::Ready(None);
        }
        work.as_mut().poll(context).map(Some)
    })
    .await
}
