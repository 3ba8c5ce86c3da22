//! Writes each partition's archive, and then what JetStream has of it.

use std::{
    io::{self, BufWriter, Stdout, Write},
    time::Duration,
};

use anyhow::Context;
use holdfast_bus::{Error, Log, Scope};
use holdfast_machines::{epochs::Epochs, resume::Piece};
use holdfast_protocol::{Cursor, Event, SessionId, to_json};
use holdfast_service::Backends;
use holdfast_store::Store;

use super::file::{FORMAT, Line};
use crate::commands::retry::retry;

const PAGE: usize = 1024;

struct Exporter<'a> {
    /// `None` for the database of release 0.1.0.
    archive: Option<&'a Store>,
    archived_within: Option<Duration>,
    out: BufWriter<Stdout>,
    events: u64,
}

pub async fn export(
    Backends { logs, store, .. }: &Backends,
    archived_within: Option<Duration>,
) -> anyhow::Result<u64> {
    let archive = retry(async || store.partitions_exist().await).await?.then_some(store);
    if archive.is_some() {
        retry(async || logs.count_partitions().await).await?;
    }
    retry(async || logs.first().open_existing().await).await?;
    let mut exporter = Exporter { archive, archived_within, out: BufWriter::new(io::stdout()), events: 0 };
    writeln!(exporter.out, "{}", to_json(&Line::HoldfastLog { format: FORMAT }))?;
    for log in logs.known() {
        let open = async || match log.open_existing().await {
            Err(Error::NoLog) => Ok(false),
            opened => opened.map(|()| true),
        };
        // One that was just added may have no stream yet.
        if retry(open).await? {
            exporter.partition(log).await?;
        }
    }
    writeln!(exporter.out, "{}", to_json(&Line::End { events: exporter.events }))?;
    exporter.out.flush()?;
    Ok(exporter.events)
}

impl Exporter<'_> {
    async fn partition(&mut self, log: &Log) -> anyhow::Result<()> {
        let (extent, mut after) = (retry(async || log.extent().await).await?, 0);
        let epochs = match self.archive {
            Some(store) => retry(async || store.epochs_get(extent.epochs.log()).await).await?,
            None => None,
        };
        let epochs = epochs.unwrap_or(extent.epochs);
        while after < extent.last {
            let page = retry(async || log.read(Scope::All, after, extent.last, PAGE).await).await?;
            // After the read, since log-keeper goes on. This fails if the log was replaced meanwhile.
            let dropped = log
                .extent()
                .await
                .context("the log did not last through the export")?
                .dropped_through
                .min(extent.last);
            if dropped > after {
                self.archived(log.partition(), &epochs, (after, dropped)).await?;
                after = dropped;
                continue;
            }
            after = page.last().map_or(extent.last, |last| last.position.sequence);
            for (sequence, (session, event)) in
                page.into_iter().filter_map(|it| Some((it.position.sequence, it.content?)))
            {
                self.event(&epochs, session, sequence, event)?;
            }
        }
        if let lost @ 1.. = extent.holes.iter().map(|hole| hole.end() - hole.start() + 1).sum::<u64>() {
            eprintln!(
                "holdfast: NATS has lost {lost} entries from the middle of the log; the export lacks them"
            );
        }
        Ok(())
    }

    async fn archived(
        &mut self,
        partition: u8,
        epochs: &Epochs,
        (after, through): (u64, u64),
    ) -> anyhow::Result<()> {
        let (Some(store), within) = (self.archive, self.archived_within) else { return Ok(()) };
        let mut reached = (SessionId::from_u128(0), 0);
        loop {
            let runs = retry(async || store.archive_list(partition, (after, through), within, reached).await)
                .await?;
            let Some((session, last, _)) = runs.last() else { return Ok(()) };
            reached = (*session, *last);
            for (session, _, piece) in runs {
                let Piece::Events(events) = piece else {
                    eprintln!("holdfast: a run in the archive of {session} is damaged; the export lacks it");
                    continue;
                };
                for (sequence, event) in
                    events.into_iter().filter(|(sequence, _)| (after + 1..=through).contains(sequence))
                {
                    self.event(epochs, session, sequence, event)?;
                }
            }
        }
    }

    fn event(&mut self, epochs: &Epochs, session: SessionId, sequence: u64, event: Event) -> io::Result<()> {
        self.events += 1;
        let cursor = Some(Cursor::new(session, epochs.at(sequence)));
        writeln!(self.out, "{}", to_json(&Line::Event { session, event, cursor }))
    }
}
