//! Looks for a session's last event, in case it was lost on its way here. No later one would show that.

use std::{convert::Infallible, time::Duration};

use futures_util::future::join_all;
use holdfast_bus::{Log, Wanted};
use holdfast_machines::resume::Reader;
use holdfast_protocol::{Position, SessionId};
use tokio::time::sleep;

use super::Hub;

const OVERDUE_EVERY: Duration = Duration::from_millis(250);
const AT_ONCE: usize = 8;

/// At once where an event is overdue, and for every session each `interval`.
pub async fn run(hub: &Hub, log: &Log, interval: Duration) -> Infallible {
    let overdue = async {
        loop {
            sleep(OVERDUE_EVERY).await;
            let sessions = hub.partition(log.partition()).take_overdue();
            check_all(hub, log, &sessions).await;
        }
    };
    let all = async {
        loop {
            sleep(interval).await;
            let sessions = hub.partition(log.partition()).sessions();
            check_all(hub, log, &sessions).await;
        }
    };
    tokio::select! {
        never = overdue => never,
        never = all => never,
    }
}

async fn check_all(hub: &Hub, log: &Log, sessions: &[SessionId]) {
    if sessions.is_empty() {
        return;
    }
    let Ok(usage) = log.usage().await else {
        return sessions.iter().for_each(|session| hub.partition(log.partition()).doubt(*session));
    };
    let end = usage.extent.end();
    hub.partition(log.partition()).note_end(&usage);
    for some in sessions.chunks(AT_ONCE) {
        join_all(Vec::from_iter(some.iter().map(|session| check(hub, log, *session, end)))).await;
    }
}

async fn check(hub: &Hub, log: &Log, session: SessionId, end: Position) {
    let Some(from) = hub.partition(log.partition()).tail_of(session) else { return };
    if from.sequence >= end.sequence {
        return hub.partition(log.partition()).confirm(session);
    }
    let read = log.replay(Wanted::all_of(Reader { session, with_links: true }, 1), from, end).await;
    let mut partition = hub.partition(log.partition());
    match read {
        Ok(read) => {
            partition.finish_check(session, (from, end), !read.is_ok_and(|page| page.events.is_empty()))
        }
        Err(_) => partition.doubt(session),
    }
}
