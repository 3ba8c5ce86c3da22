//! Keeps the hub in line with each partition, through whatever happens to NATS.
//!
//! A stream that republishes sends this gateway its sessions' events. Any other has to be read whole.

use std::{convert::Infallible, time::Duration};

use holdfast_bus::{Error, Follower, Line, Log, Scope, Usage};
use holdfast_machines::resume::Extent;
use holdfast_protocol::{Position, Timestamp};
use holdfast_telemetry::FailureLog;
use tokio::time::{Instant, sleep, timeout};

use super::{Hub, checks, partition::Source};
use crate::Gateway;

const RETRY_AFTER: Duration = Duration::from_millis(100);
const LOOK_EVERY: Duration = Duration::from_millis(250);
const MEASURE_EVERY: Duration = Duration::from_secs(1);
/// For the connection that events come by. Without it the stream is read whole.
const AWAIT_LINE: Duration = Duration::from_secs(2);

pub async fn follow_log(gateway: &Gateway) -> Infallible {
    let Gateway { backends, hub, metrics, .. } = gateway;
    let report_lag = async {
        loop {
            let behind_since = backends
                .logs
                .known()
                .iter()
                .filter_map(|log| hub.partition(log.partition()).behind_since)
                .min();
            let lag = behind_since.map(|since| since.elapsed()).filter(|lag| *lag >= LOOK_EVERY);
            metrics.delivery_lag.record(lag.unwrap_or_default().as_secs_f64(), &[]);
            metrics.buffered_bytes.record(gateway.shares.buffers.used(), &[]);
            sleep(MEASURE_EVERY).await;
        }
    };
    tokio::select! {
        never = backends.logs.for_each(|log| follow_partition(gateway, log)) => never,
        never = backends.logs.for_each(|log| checks::run(hub, log, backends.settings.gateway.check_interval)) => never,
        never = report_lag => never,
    }
}

async fn follow_partition(gateway: &Gateway, log: &Log) -> Infallible {
    let (hub, mut failures) = (&*gateway.hub, FailureLog::new("following the log"));
    loop {
        if let Some((usage, line, follower)) = failures.note(start(gateway, log).await) {
            if log.partition() == 0 && !gateway.backends.is_serving() {
                gateway.backends.set_serving();
            }
            let is_followed = follower.is_some();
            let cause = tokio::select! {
                cause = read_whole(hub, log, usage.extent.last, follower) => cause,
                cause = until_changed(hub, log, &usage, is_followed) => cause.into(),
                () = hub.live.until_line_is_not(line) => "the connection for its events has changed".into(),
                never = measure_lag(hub, log, is_followed) => match never {},
            };
            hub.partition(log.partition()).stop();
            gateway.metrics.consumer_restarts.add(1, &[]);
            tracing::warn!(partition = log.partition(), "following the log afresh: {cause}");
        }
        sleep(RETRY_AFTER).await;
    }
}

/// Brings the hub in line with whatever happened to the partition while no events came.
async fn start(gateway: &Gateway, log: &Log) -> Result<(Usage, Option<Line>, Option<Follower>), Error> {
    let hub = &gateway.hub;
    log.usage().await?;
    let _ = timeout(AWAIT_LINE, hub.live.until_line_is_not(None)).await;
    // In this order, so that all after that end is sent here.
    let (line, usage) = (hub.live.line(), log.usage().await?);
    let Extent { epochs, last, .. } = &usage.extent;
    let (source, follower) = if usage.is_republished && line.is_some_and(|line| line.may_hear_events) {
        (Source::Republished, None)
    } else {
        (Source::Followed(*last), Some(log.follow(epochs, *last).await?))
    };

    let seen = hub.partition(log.partition()).newest();
    let is_in_log = seen.is_none_or(|(position, _)| epochs.contains(position));
    let was_rewound = match seen {
        Some(seen) if is_in_log => was_rewound_within_its_epoch(log, seen, *last).await?,
        _ => false,
    };
    let was_replaced = hub.partition(log.partition()).align(&usage, was_rewound, source);
    if was_rewound || !is_in_log || was_replaced {
        gateway.start_new_term("NATS has lost data");
    }
    Ok((usage, line, follower))
}

/// Epochs do not show a loss if a service that knows nothing of them writes first after the restart, or if
/// part of a cluster stayed up. The entry that the hub saw last still does.
async fn was_rewound_within_its_epoch(
    log: &Log,
    (seen, stored_at): (Position, Timestamp),
    last: u64,
) -> Result<bool, Error> {
    if seen.sequence > last {
        return Ok(true);
    }
    let now_there = log.read(Scope::All, seen.sequence.saturating_sub(1), seen.sequence, 1).await?;
    Ok(now_there.first().is_some_and(|stored| stored.stored_at != stored_at))
}

/// Returns why it stopped.
async fn read_whole(hub: &Hub, log: &Log, mut reached: u64, follower: Option<Follower>) -> String {
    let Some(mut follower) = follower else { return std::future::pending().await };
    loop {
        match follower.next().await {
            Ok(stored) if stored.position.sequence == reached + 1 => {
                hub.partition(log.partition()).take_followed(stored)
            }
            Ok(_) => return "entries were gone before they were read".into(),
            Err(error) => return error.to_string(),
        }
        reached += 1;
    }
}

/// For whatever may have cost events on their way, or changes the way that they come by.
async fn until_changed(hub: &Hub, log: &Log, began: &Usage, is_followed: bool) -> &'static str {
    loop {
        sleep(LOOK_EVERY).await;
        let Some(now) = log.recent_usage() else { return "the connection to the log was lost" };
        if now.extent.epochs != began.extent.epochs {
            return "the log has begun a new epoch";
        } else if now.extent.holes.iter().any(|hole| !began.extent.holes.contains(hole)) {
            return "NATS has lost entries";
        } else if (&now.leader, now.is_republished) != (&began.leader, began.is_republished) {
            return "the stream has another leader, or other settings";
        } else if !is_followed {
            hub.partition(log.partition()).note_end(&now);
        }
    }
}

/// Times how long all that is stored now takes to come. It compares no two machines' clocks.
async fn measure_lag(hub: &Hub, log: &Log, is_followed: bool) -> Infallible {
    loop {
        hub.partition(log.partition()).behind_since.get_or_insert_with(Instant::now);
        let end = log.recent_usage().map(|usage| usage.extent.last);
        while is_followed && hub.partition(log.partition()).known_end().map(|it| it.sequence) < end {
            sleep(RETRY_AFTER).await;
        }
        if is_followed || hub.live.flush().await.is_ok() {
            hub.partition(log.partition()).behind_since = None;
        }
        sleep(MEASURE_EVERY).await;
    }
}
