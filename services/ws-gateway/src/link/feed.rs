//! Brings a link from its cursor to the present, and does so again whenever the hub lets go of it.

use std::{convert::Infallible, sync::Arc, time::Duration};

use holdfast_machines::{disconnect::Cause, resume::Gap};
use holdfast_protocol::{
    Cursor, Position,
    frame::{Reset, ServerFrame},
};

use super::{
    Link,
    stragglers::{Share, Turn},
};
use crate::{
    Gateway,
    failure::{Failure, Result},
    hub::{Entry, Join},
    replay::{Page, Read},
};

const PAGE: usize = 512;
const RETRY_AFTER: Duration = Duration::from_millis(250);

pub async fn run(gateway: &Gateway, link: &Link, (position, in_log): (Position, bool)) -> Infallible {
    Box::pin(CatchUp { gateway, link, position, in_log, gap: None }.run()).await;
    loop {
        let position = link.dropped().await;
        Box::pin(CatchUp { gateway, link, position, in_log: false, gap: None }.run()).await;
    }
}

struct CatchUp<'a> {
    gateway: &'a Gateway,
    link: &'a Link,
    /// The link has been given all that it should have, up to here.
    position: Position,
    in_log: bool,
    /// Found, and not yet told to the client.
    gap: Option<Gap>,
}

impl CatchUp<'_> {
    /// While a backing server is away the link stays open, and this waits.
    async fn run(mut self) {
        let mut has_failed = false;
        loop {
            match self.step().await {
                Ok(Progress::Following) => return,
                Ok(Progress::Advanced) => continue,
                Ok(Progress::Stuck) => {}
                Err(Failure(refusal)) => {
                    if !std::mem::replace(&mut has_failed, true) {
                        let opening = &self.link.opening;
                        tracing::warn!(session = %opening.session, link = %opening.id, "a replay has to wait: {refusal}");
                        self.gateway.metrics.catch_up_failures.add(1, &[]);
                    }
                }
            }
            tokio::time::sleep(RETRY_AFTER).await;
        }
    }

    async fn step(&mut self) -> Result<Progress> {
        let Self { gateway, link, position, .. } = *self;
        if let Some(gap) = self.gap {
            self.reset(gap).await?;
            return Ok(Progress::Advanced);
        }
        match gateway.hub.join(link, position, self.in_log) {
            Join::Following => return Ok(Progress::Following),
            Join::Gap(gap) => self.gap = Some(gap),
            Join::Backlog(entries) => self.send(entries).await,
            Join::Behind { through } => return self.read_log(through).await,
            join @ (Join::Ahead | Join::OtherLog) => {
                self.gap = link.reader.gap_after(&gateway.backends, position).await?;
                self.in_log = true;
                if self.gap.is_none() && matches!(join, Join::OtherLog) {
                    // The log or its epoch is new, and the hub is about to notice.
                    return Ok(Progress::Stuck);
                }
            }
        }
        Ok(Progress::Advanced)
    }

    async fn read_log(&mut self, through: Position) -> Result<Progress> {
        let Self { gateway: Gateway { backends, stragglers, .. }, link, position, .. } = *self;
        let session = link.opening.session;
        match stragglers.wait(session, position, through).await? {
            Turn::Shared(Share { mut entries, reached, .. }) => {
                let found = Vec::from_iter(entries.iter().map(|entry| entry.position.sequence));
                match link.reader.judge_read(backends, position, &found, reached).await? {
                    Read::Whole => {
                        self.send(entries).await;
                        self.position = reached;
                    }
                    Read::UpToAHole(count) => self.send(entries.drain(..count)).await,
                    Read::Gap(gap) => self.gap = Some(gap),
                }
            }
            Turn::Alone(permit) => {
                let page = link.reader.read(backends, position, through, PAGE).await?;
                // A slow client must not keep the turn.
                drop(permit);
                match page {
                    Page::Events(events) => {
                        let entry = |(at, event)| Arc::new(Entry::new(session, at, event));
                        self.send(events.into_iter().map(entry)).await;
                    }
                    Page::End => self.position = through,
                    Page::Gap(gap) => self.gap = Some(gap),
                }
            }
        }
        Ok(Progress::Advanced)
    }

    async fn send(&mut self, entries: impl IntoIterator<Item = Arc<Entry>>) {
        for entry in entries {
            self.link.replay(&entry).await;
            self.position = entry.position;
        }
    }

    async fn reset(&mut self, Gap { reason, continue_from }: Gap) -> Result<()> {
        let session = self.link.opening.session;
        // The event that ends the session may be among those that were lost.
        let over =
            self.gateway.backends.store.session_get(session).await?.is_none_or(|row| row.state.is_over());
        self.link.push(ServerFrame::Reset(Reset { reason, cursor: Cursor::new(session, continue_from) }));
        self.gateway.metrics.reset(reason);
        if over {
            self.link.close(Cause::SessionEnded);
        }
        (self.position, self.in_log, self.gap) = (continue_from, true, None);
        Ok(())
    }
}

enum Progress {
    Following,
    Advanced,
    Stuck,
}
