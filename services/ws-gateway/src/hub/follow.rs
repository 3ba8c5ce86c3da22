//! Feeds the hub from the log, through whatever happens to NATS.

use std::{convert::Infallible, time::Duration};

use chrono::Utc;
use holdfast_bus::{Error, Follower, Scope, Usage};
use holdfast_machines::resume::Extent;
use holdfast_telemetry::FailureLog;

use super::lag;
use crate::Gateway;

const RETRY_AFTER: Duration = Duration::from_millis(100);
const EVICT_EVERY: Duration = Duration::from_secs(1);

pub async fn follow_log(gateway: &Gateway) -> Infallible {
    let follow = async {
        let mut failures = FailureLog::new("following the log");
        loop {
            if let Some(mut follower) = failures.note(start_following(gateway).await) {
                gateway.hub.set_flowing(true);
                let cause = loop {
                    match follower.next().await {
                        Ok(stored) => gateway.hub.append(stored),
                        Err(cause) => break cause,
                    }
                };
                gateway.hub.set_flowing(false);
                gateway.metrics.consumer_restarts.add(1, &[]);
                tracing::warn!("replacing the log's consumer: {cause}");
            }
            tokio::time::sleep(RETRY_AFTER).await;
        }
    };
    let evict = async {
        loop {
            tokio::time::sleep(EVICT_EVERY).await;
            gateway.hub.0.lock().tail.evict(Utc::now());
        }
    };
    tokio::select! {
        never = follow => never,
        never = evict => never,
        never = lag::measure(gateway) => never,
    }
}

async fn start_following(gateway: &Gateway) -> Result<Follower, Error> {
    let Gateway { backends, hub, .. } = gateway;
    let usage = backends.log.usage().await?;
    align(gateway, &usage).await?;

    let Extent { epochs, last, .. } = &usage.extent;
    let mut follower = backends.log.follow(epochs, hub.position().sequence).await?;
    while !backends.is_serving() {
        if usage.extent.skip_missing(hub.position().sequence) >= *last {
            backends.set_serving();
        } else {
            hub.append(follower.next().await?);
        }
    }
    Ok(follower)
}

/// Brings the hub in line with whatever happened to the log while it had no consumer.
async fn align(gateway: &Gateway, usage: &Usage) -> Result<(), Error> {
    let extent = &usage.extent;
    let is_in_log = extent.epochs.contains(gateway.hub.position());
    let was_rewound = is_in_log && was_rewound_within_its_epoch(gateway, extent).await?;

    let mut hub = gateway.hub.0.lock();
    if let Some(interruption) = hub.tail.align(extent, usage.bytes, was_rewound) {
        hub.interrupt_links(interruption);
    }
    drop(hub);

    if (was_rewound || !is_in_log) && gateway.backends.is_serving() {
        gateway.start_new_term("NATS has lost data");
    }
    Ok(())
}

/// Epochs do not show a loss if a service that knows nothing of them writes first after the restart, or if
/// part of a cluster stayed up. The entry that the hub saw last still does.
async fn was_rewound_within_its_epoch(gateway: &Gateway, extent: &Extent) -> Result<bool, Error> {
    let (sequence, seen_stored_at) = {
        let state = gateway.hub.0.lock();
        (state.tail.position().sequence, state.tail.stored_at())
    };
    let Some(seen_stored_at) = seen_stored_at.filter(|_| sequence <= extent.last) else {
        return Ok(sequence > extent.last);
    };
    let now_there = gateway.backends.log.read(Scope::All, sequence.saturating_sub(1), sequence, 1).await?;
    Ok(now_there.first().is_some_and(|stored| stored.stored_at != seen_stored_at))
}
