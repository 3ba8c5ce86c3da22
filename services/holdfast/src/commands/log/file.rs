//! The file that `holdfast log export` writes and `holdfast log import` reads.

use std::{collections::HashMap, io::Write};

use anyhow::{Context, bail, ensure};
use futures_util::future::try_join_all;
use holdfast_bus::{Appended, Log, Scope};
use holdfast_protocol::{Event, SessionId, to_json};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, BufReader};

use crate::commands::retry::{SERVER_TIMEOUT, retry};

const PAGE: usize = 1024;
const FORMAT: u32 = 1;

/// The last line shows that the file is whole.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Line {
    HoldfastLog { format: u32 },
    Event { session: SessionId, event: Event },
    End { events: u64 },
}

pub async fn export(log: &Log) -> anyhow::Result<u64> {
    retry(async || log.open_existing().await).await?;
    let extent = retry(async || log.extent().await).await?;
    let (mut out, mut after, mut events) =
        (std::io::BufWriter::new(std::io::stdout()), extent.dropped_through, 0);
    writeln!(out, "{}", to_json(&Line::HoldfastLog { format: FORMAT }))?;
    loop {
        let page = retry(async || log.read(Scope::All, after, extent.last, PAGE).await).await?;
        let Some(last) = page.last() else { break };
        after = last.position.sequence;
        for (session, event) in page.into_iter().filter_map(|stored| stored.content) {
            writeln!(out, "{}", to_json(&Line::Event { session, event }))?;
            events += 1;
        }
    }
    // This fails if the log was replaced meanwhile.
    let holes = log.extent().await.context("the log did not last through the export")?.holes;
    if let lost @ 1.. = holes.iter().map(|hole| hole.end() - hole.start() + 1).sum::<u64>() {
        eprintln!("holdfast: NATS has lost {lost} entries from the middle of the log; the export lacks them");
    }
    writeln!(out, "{}", to_json(&Line::End { events }))?;
    out.flush()?;
    Ok(events)
}

/// Events keep their ids, so an import that was cut short can be run again within `log.dedupe_window`.
pub async fn import(log: &Log) -> anyhow::Result<u64> {
    let mut lines = BufReader::new(tokio::io::stdin()).lines();
    let first = serde_json::from_str(&lines.next_line().await?.unwrap_or_default());
    ensure!(
        matches!(first, Ok(Line::HoldfastLog { format: FORMAT })),
        "this is not what `holdfast log export` writes"
    );
    retry(async || log.ensure().await).await?;
    retry(async || log.open_existing().await).await?;
    let dropped_before = retry(async || log.extent().await).await?.dropped_through;

    let (mut importer, mut read) = (Importer { log, page: HashMap::new(), reached: HashMap::new() }, 0);
    let mut is_whole = false;
    while let Some(line) = lines.next_line().await? {
        match serde_json::from_str(&line)
            .with_context(|| format!("the export is damaged after event {read}"))?
        {
            Line::Event { session, event } => importer.page.entry(session).or_default().push((read, event)),
            last => {
                is_whole = matches!(last, Line::End { events } if events == read);
                break;
            }
        }
        read += 1;
        if read % PAGE as u64 == 0 {
            importer.flush().await?;
        }
    }
    importer.flush().await?;
    if !is_whole {
        bail!("the export is not whole; its first {read} events were imported");
    }
    let dropped = retry(async || log.extent().await).await?.dropped_through.saturating_sub(dropped_before);
    ensure!(
        dropped == 0,
        "the export does not fit in log.max_size, and its oldest {dropped} events were dropped. \
         Raise that, delete the stream HOLDFAST_LOG, and import again"
    );
    Ok(read)
}

struct Importer<'a> {
    log: &'a Log,
    /// Each event with its number in the file.
    page: HashMap<SessionId, Vec<(u64, Event)>>,
    /// The sequence of each session's latest imported event.
    reached: HashMap<SessionId, u64>,
}

impl Importer<'_> {
    async fn flush(&mut self) -> anyhow::Result<()> {
        let Self { log, page, reached } = self;
        let in_order = async |(session, events): (SessionId, Vec<(u64, Event)>)| {
            let mut sequence = reached.get(&session).copied().unwrap_or_default();
            for (number, event) in &events {
                let stored = append(log, session, sequence, *number, event).await;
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
    let Appended { position, repeat } = log.append(session, event, SERVER_TIMEOUT).await?;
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
