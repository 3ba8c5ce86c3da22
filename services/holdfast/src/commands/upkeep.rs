//! The commands that go to the servers themselves: migrating the schema, and copying the log out and in.

use std::{collections::HashMap, io::Write, time::Duration};

use anyhow::{Context, bail, ensure};
use clap::Subcommand;
use futures_util::future::try_join_all;
use holdfast_bus::{Log, Scope};
use holdfast_protocol::{Event, SessionId, to_json};
use holdfast_service::Backends;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, BufReader};

use super::Source;

const PAGE: usize = 1024;
const PATIENCE: Duration = Duration::from_secs(30);
const FORMAT: u32 = 1;

#[derive(clap::Args)]
pub struct LogArgs {
    #[command(subcommand)]
    verb: Verb,
}

#[derive(Subcommand)]
enum Verb {
    /// Write every kept event to standard output
    Export(Source),
    /// Append an export from standard input. Do it before any service starts
    Import(Source),
}

/// A line of an export. The last one shows that the file is whole.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Line {
    HoldfastLog { format: u32 },
    Event { session: SessionId, event: Event },
    End { events: u64 },
}

/// Servers that were started a moment ago get time to come up.
async fn patiently<T, E: Into<anyhow::Error>>(attempt: impl AsyncFn() -> Result<T, E>) -> anyhow::Result<T> {
    let deadline = tokio::time::Instant::now() + PATIENCE;
    loop {
        match attempt().await {
            Err(_) if tokio::time::Instant::now() < deadline => {
                tokio::time::sleep(Duration::from_millis(200)).await
            }
            outcome => return outcome.map_err(Into::into),
        }
    }
}

pub async fn migrate(source: Source) -> anyhow::Result<()> {
    let settings = source.settings()?;
    let url = holdfast_service::settings::required("postgres.url", &settings.postgres.url)?;
    let store = holdfast_store::Store::new(url, "holdfast migrate", 1)?;
    patiently(async || store.migrate().await).await
}

pub async fn log(LogArgs { verb }: LogArgs) -> anyhow::Result<()> {
    let (Verb::Export(source) | Verb::Import(source)) = &verb;
    let backends = Backends::new("holdfast", source.settings()?).await?;
    let work = async {
        match verb {
            Verb::Export(_) => export(&backends.log).await,
            Verb::Import(_) => import(&backends.log).await,
        }
    };
    eprintln!("Events: {}", backends.stopping.run_until_cancelled(work).await.context("interrupted")??);
    Ok(())
}

async fn export(log: &Log) -> anyhow::Result<u64> {
    let extent = patiently(async || log.extent().await).await?;
    let (mut out, mut after, mut events) = (std::io::BufWriter::new(std::io::stdout()), extent.start(), 0);
    writeln!(out, "{}", to_json(&Line::HoldfastLog { format: FORMAT }))?;
    loop {
        let page = patiently(async || log.read(Scope::All, after, extent.last, PAGE).await).await?;
        let Some(last) = page.last() else { break };
        after = last.position;
        for (session, event) in page.into_iter().filter_map(|stored| stored.content) {
            writeln!(out, "{}", to_json(&Line::Event { session, event }))?;
            events += 1;
        }
    }
    ensure!(log.extent().await?.epoch == extent.epoch, "the log was replaced during the export");
    writeln!(out, "{}", to_json(&Line::End { events }))?;
    out.flush()?;
    Ok(events)
}

/// Events keep their ids, so an import that was cut short can be run again within `log.dedupe_window`.
async fn import(log: &Log) -> anyhow::Result<u64> {
    let mut lines = BufReader::new(tokio::io::stdin()).lines();
    let first = serde_json::from_str(&lines.next_line().await?.unwrap_or_default());
    ensure!(
        matches!(first, Ok(Line::HoldfastLog { format: FORMAT })),
        "this is not what `holdfast log export` writes"
    );
    let (mut page, mut read) = (HashMap::<SessionId, Vec<Event>>::new(), 0);
    while let Some(line) = lines.next_line().await? {
        match serde_json::from_str(&line)
            .with_context(|| format!("the export is damaged after event {read}"))?
        {
            Line::Event { session, event } => page.entry(session).or_default().push(event),
            Line::End { events } if events == read => return append(log, &mut page).await.map(|()| read),
            Line::End { .. } | Line::HoldfastLog { .. } => break,
        }
        read += 1;
        if read % PAGE as u64 == 0 {
            append(log, &mut page).await?;
        }
    }
    append(log, &mut page).await?;
    bail!("the export is not whole; its first {read} events were imported")
}

async fn append(log: &Log, page: &mut HashMap<SessionId, Vec<Event>>) -> anyhow::Result<()> {
    let in_order = async |(session, events): (SessionId, Vec<Event>)| {
        for event in &events {
            log.append(session, event, PATIENCE).await?;
        }
        anyhow::Ok(())
    };
    try_join_all(page.drain().map(in_order)).await.map(drop)
}
