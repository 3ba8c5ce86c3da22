//! Appends the events of an export that the log does not have.

use std::{collections::HashMap, time::Duration};

use anyhow::{Context, bail, ensure};
use futures_util::future::try_join_all;
use holdfast_bus::{Appended, Error, Log, Logs, Scope};
use holdfast_protocol::{Cursor, Event, SessionId};
use holdfast_service::Backends;
use tokio::io::{AsyncBufReadExt, BufReader, Lines, Stdin};

use super::file::{FORMAT, Line};
use crate::commands::retry::{SERVER_TIMEOUT, retry};

const PAGE: u64 = 1024;
/// A log-keeper that runs has made room by then.
const ROOM_TIMEOUT: Duration = Duration::from_secs(5);

/// Events keep their ids, so an import that was cut short can be run again within `log.dedupe_window`.
pub async fn import(Backends { logs, store, .. }: &Backends) -> anyhow::Result<u64> {
    let mut lines = BufReader::new(tokio::io::stdin()).lines();
    let first = serde_json::from_str(&lines.next_line().await?.unwrap_or_default());
    ensure!(
        matches!(first, Ok(Line::HoldfastLog { format: FORMAT })),
        "this is not what `holdfast log export` writes"
    );
    if !retry(async || store.partitions_exist().await).await? {
        // The database is of release 0.1.0, or empty, so there is no archive to go on from.
        retry(async || logs.first().ensure().await).await?;
        retry(async || logs.first().open_existing().await).await?;
        return append_all(logs, lines).await;
    }
    retry(async || logs.count_partitions().await).await?;
    tokio::select! {
        never = logs.keep_open() => match never {},
        outcome = append_all(logs, lines) => outcome,
    }
}

async fn append_all(logs: &Logs, mut lines: Lines<BufReader<Stdin>>) -> anyhow::Result<u64> {
    let mut extents = Vec::new();
    for log in logs.known() {
        extents.push(retry(async || log.extent().await).await?);
    }
    let (mut importer, mut read) = (Importer { logs, page: HashMap::new(), reached: HashMap::new() }, 0);
    let mut is_whole = false;
    while let Some(line) = lines.next_line().await? {
        match serde_json::from_str(&line)
            .with_context(|| format!("the export is damaged after event {read}"))?
        {
            Line::Event { session, event, cursor } => {
                let extent = extents.get(usize::from(session.partition()));
                let extent = extent.with_context(|| {
                    format!("the database lacks the partition of {session}; restore that first")
                })?;
                let is_there = |cursor: Cursor| {
                    cursor
                        .position_in(session)
                        .is_ok_and(|at| extent.epochs.contains(at) && at.sequence <= extent.last)
                };
                if !cursor.is_some_and(is_there) {
                    importer.page.entry(session).or_default().push((read, event));
                }
            }
            last => {
                is_whole = matches!(last, Line::End { events } if events == read);
                break;
            }
        }
        read += 1;
        if read % PAGE == 0 {
            importer.flush().await?;
        }
    }
    importer.flush().await?;
    if !is_whole {
        bail!("the export is not whole; its first {read} events were imported");
    }
    Ok(read)
}

struct Importer<'a> {
    logs: &'a Logs,
    /// Each event with its number in the file.
    page: HashMap<SessionId, Vec<(u64, Event)>>,
    /// The sequence of each session's latest imported event.
    reached: HashMap<SessionId, u64>,
}

impl Importer<'_> {
    async fn flush(&mut self) -> anyhow::Result<()> {
        let Self { logs, page, reached } = self;
        let in_order = async |(session, events): (SessionId, Vec<(u64, Event)>)| {
            let mut sequence = reached.get(&session).copied().unwrap_or_default();
            for (number, event) in &events {
                let stored = append(logs.of(session), session, sequence, *number, event).await;
                sequence = stored.with_context(|| format!("cannot import event {}", number + 1))?;
            }
            anyhow::Ok((session, sequence))
        };
        let done = try_join_all(page.drain().map(in_order)).await?;
        reached.extend(done);
        Ok(())
    }
}

/// An export spans more than the dedupe window, so two of its events may share an id, and both must be stored.
async fn append(
    log: &Log,
    session: SessionId,
    after: u64,
    number: u64,
    event: &Event,
) -> anyhow::Result<u64> {
    let outcome = match log.append(session, event, ROOM_TIMEOUT).await {
        Err(error) if !matches!(error, Error::Full) => log.append(session, event, SERVER_TIMEOUT).await,
        outcome => outcome,
    };
    let Appended { position, repeat } = match outcome {
        Err(Error::Full) => bail!(
            "the export does not fit in log.max_size. Start log-keeper, which makes room, and import again"
        ),
        outcome => outcome?,
    };
    let sequence = position.sequence;
    if !repeat || (sequence > after && is_stored_at(log, session, sequence, event).await?) {
        return Ok(sequence);
    }
    Ok(log.append_copy(number, session, event, SERVER_TIMEOUT).await?.position.sequence)
}

async fn is_stored_at(log: &Log, session: SessionId, sequence: u64, event: &Event) -> anyhow::Result<bool> {
    let found = retry(async || log.read(Scope::Session(session), sequence - 1, sequence, 1).await).await?;
    Ok(found.into_iter().filter_map(|stored| stored.content).any(|(_, stored)| stored == *event))
}
