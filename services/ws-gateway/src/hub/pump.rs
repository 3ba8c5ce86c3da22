//! Feeds the hub from the log, through whatever happens to NATS.

use std::{convert::Infallible, time::Duration};

use chrono::Utc;
use holdfast_bus::{Error, Scope, Usage};
use holdfast_machines::resume::Gap;
use holdfast_protocol::{Position, frame::ResetReason};
use holdfast_service::reconcile::Trouble;

use crate::Gateway;

const RETRY_AFTER: Duration = Duration::from_millis(100);
const EVICT_EVERY: Duration = Duration::from_secs(1);

pub async fn pump(gateway: &Gateway) -> Infallible {
    let follow = async {
        let mut trouble = Trouble::new("following the log");
        loop {
            trouble.note(follow_until_lost(gateway).await);
            gateway.hub.note_flow(false);
            tokio::time::sleep(RETRY_AFTER).await;
        }
    };
    let evict = async {
        loop {
            tokio::time::sleep(EVICT_EVERY).await;
            gateway.hub.0.lock().cache.evict(Utc::now());
        }
    };
    tokio::select! {
        never = follow => never,
        never = evict => never,
    }
}

async fn follow_until_lost(gateway: &Gateway) -> Result<Infallible, Error> {
    let Gateway { backends, hub, .. } = gateway;
    let usage = backends.log.usage().await?;
    if hub.position().epoch != usage.extent.epoch {
        restart(gateway, warm_start(usage, gateway.settings().gateway.cache_size), None);
    } else if was_rewound(gateway, usage).await? {
        let end = usage.extent.end();
        restart(gateway, end, Some(Gap { reason: ResetReason::LogRewound, continue_from: end }));
    }

    let mut follower = backends.log.follow(hub.position()).await?;
    while !backends.is_serving() {
        if hub.position().sequence >= usage.extent.last {
            backends.set_serving();
        } else {
            hub.ingest(follower.next().await?);
        }
    }
    hub.note_flow(true);
    loop {
        hub.ingest(follower.next().await?);
    }
}

fn restart(gateway: &Gateway, position: Position, gap: Option<Gap>) {
    gateway.hub.0.lock().restart(position, gap);
    if gateway.backends.is_serving() {
        gateway.start_new_term("NATS has lost data");
    }
}

/// Far enough back to fill the cache, since a gateway that has just started is about to be resumed on.
fn warm_start(Usage { extent, bytes, .. }: Usage, cache_size: u64) -> Position {
    let kept = extent.last.saturating_sub(extent.dropped_through);
    let wanted = cache_size / bytes.checked_div(kept).unwrap_or_default().max(1);
    Position { epoch: extent.epoch, sequence: extent.last - wanted.min(kept) }
}

/// A log that lost its newest entries gives their numbers out again, so its length alone proves nothing.
async fn was_rewound(gateway: &Gateway, usage: Usage) -> Result<bool, Error> {
    let (position, seen_stored_at) = {
        let state = gateway.hub.0.lock();
        (state.position, state.stored_at)
    };
    let Some(seen_stored_at) = seen_stored_at.filter(|_| position.sequence <= usage.extent.last) else {
        return Ok(position.sequence > usage.extent.last);
    };
    let before = Position { sequence: position.sequence.saturating_sub(1), ..position };
    let now_there = gateway.backends.log.read(Scope::All, before, position.sequence, 1).await?;
    Ok(now_there.first().is_some_and(|stored| stored.stored_at != seen_stored_at))
}
