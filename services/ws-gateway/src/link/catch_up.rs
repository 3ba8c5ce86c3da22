//! Carries out the steps of a link's [`Feed`]: at first, and again whenever the hub is interrupted.

use std::{convert::Infallible, time::Duration};

use holdfast_machines::{
    disconnect::Cause,
    rate::cost_of,
    resume::{self, Feed, Gap, Step, Verdict},
};
use holdfast_protocol::{
    Cursor,
    frame::{Reset, ServerFrame},
};

use crate::{
    Gateway,
    failure::{Failure, Result},
    hub::{Entry, Link},
};

const RETRY_AFTER: Duration = Duration::from_millis(250);

pub async fn keep_live(gateway: &Gateway, link: &Link) -> Infallible {
    loop {
        Box::pin(catch_up(gateway, link)).await;
        link.interrupted().await;
    }
}

/// While a backing server is away the link stays open, and this waits.
async fn catch_up(gateway: &Gateway, link: &Link) {
    let mut has_failed = false;
    loop {
        let step = gateway.hub.next_step(link);
        if matches!(step, Step::Live) {
            return link.end_replay();
        }
        let Err(Failure(refusal)) = carry_out(gateway, link, step).await else { continue };
        if !std::mem::replace(&mut has_failed, true) {
            let opening = &link.opening;
            tracing::warn!(session = %opening.session, link = %opening.id, "a replay has to wait: {refusal}");
            gateway.metrics.catch_up_failures.add(1, &[]);
        }
        tokio::time::sleep(RETRY_AFTER).await;
    }
}

async fn carry_out(gateway: &Gateway, link: &Link, step: Step<Entry>) -> Result<()> {
    match step {
        Step::Send(entries) => link.replay(entries).await,
        Step::ReadLog { after, through } => match gateway.hub.read(link.reader, after, through).await? {
            Ok(page) => {
                let bytes = page.events.iter().map(|entry| entry.frame.len()).sum();
                let wait = gateway.throttle.owe(link.owner(), 1 + cost_of(bytes));
                if !link.try_reserve(bytes) {
                    // Nothing is kept while it waits, so it is read again once there is room for it.
                    drop(page);
                    link.reserve(bytes).await;
                    return Ok(());
                }
                link.replay(page.events).await;
                link.with_feed(|feed| feed.handle_read(Ok(page.reached)));
                if !wait.is_zero() {
                    tokio::time::sleep(wait).await;
                }
            }
            Err(gap) => link.with_feed(|feed| feed.handle_read(Err(gap))),
        },
        Step::Verify(cursor) => {
            let extent = gateway.backends.logs.of(link.opening.session).extent().await?;
            let gap = if let Verdict::Gap(gap) = resume::judge(cursor, &extent) { Some(gap) } else { None };
            link.with_feed(|feed| feed.handle_verdict(gap));
        }
        Step::Reset(gap) => {
            reset(gateway, link, gap).await?;
            link.with_feed(Feed::handle_reset_sent);
        }
        Step::Wait => tokio::time::sleep(RETRY_AFTER).await,
        Step::Live => {}
    }
    Ok(())
}

async fn reset(gateway: &Gateway, link: &Link, Gap { reason, continue_from }: Gap) -> Result<()> {
    let session = link.opening.session;
    // The event that ends the session may be among those that were lost.
    let is_over = gateway.backends.store.session_get(session).await?.is_none_or(|row| row.state.is_over());
    link.push(ServerFrame::Reset(Reset { reason, cursor: Cursor::new(session, continue_from) }));
    gateway.metrics.reset(reason);
    if is_over {
        link.close(Cause::SessionEnded);
    }
    Ok(())
}
