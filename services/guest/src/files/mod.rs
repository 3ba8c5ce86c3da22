//! The calls under `/files`. The work on the disk blocks, so each has a thread.

mod archive;
mod watch;
mod workspace;

use std::{
    io::{self, BufWriter, Seek, SeekFrom, Write},
    ops::Range,
    time::Duration,
};

use axum::{
    Json, Router,
    body::Body,
    extract::{Query, State},
    http::{HeaderMap, StatusCode, header},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use futures_util::{StreamExt, stream};
use holdfast_guest_wire::{
    RefusalKind,
    files::{self, Entry},
};
use tokio::{io::AsyncReadExt, task::spawn_blocking, time::timeout};
use tokio_util::io::{ReaderStream, StreamReader, SyncIoBridge};

pub use self::workspace::Workspace;
use crate::refusal::{About, Result, refuse};

const CHUNK: usize = 256 << 10;
/// An upload that sends nothing for this long is given up.
const STALL_TIMEOUT: Duration = Duration::from_mins(1);

type App = State<Workspace>;
type Args = Query<files::Query>;

pub fn routes(workspace: Workspace) -> Router {
    let stat =
        async |State(it): App, Query(args): Args| blocking(move || it.stat(&args.path).map(Json)).await;
    let list = async |State(it): App, Query(args): Args| blocking(move || it.list(&args).map(Json)).await;
    let remove = async |State(it): App, Query(args): Args| blocking(move || it.remove(&args.path)).await;
    let make_folder = async |State(it): App, Query(args): Args| {
        blocking(move || it.make_folder(&args.path).map(Json)).await
    };
    let rename = async |State(it): App, Query(args): Args| {
        blocking(move || it.rename(&args.path, &args.to.unwrap_or_default()).map(Json)).await
    };
    let watch = async |State(it): App, Query(args): Args| {
        blocking(move || watch::Watch::start(it, &args.path)).await.map(watch::Watch::into_body)
    };
    Router::new()
        .route("/content", get(read).put(write).delete(remove))
        .route("/stat", get(stat))
        .route("/list", get(list))
        .route("/folder", post(make_folder))
        .route("/move", post(rename))
        .route("/tar", get(pack).put(unpack))
        .route("/watch", get(watch))
        .with_state(workspace)
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    spawn_blocking(work).await.unwrap_or_else(|error| refuse(RefusalKind::Failed, error.to_string()))
}

async fn read(State(workspace): App, Query(args): Args, headers: HeaderMap) -> Result<Response> {
    let path = args.path.clone();
    let (mut file, size) = blocking(move || workspace.open_file(&path)).await?;
    let asked = headers.get(header::RANGE).and_then(|range| parse_range(range.to_str().ok()?, size));
    let Range { start, end } = asked.clone().unwrap_or(0..size);
    if asked.is_some() && start >= end {
        let whole = [(header::CONTENT_RANGE, format!("bytes */{size}"))];
        return Ok((StatusCode::RANGE_NOT_SATISFIABLE, whole).into_response());
    }
    file.seek(SeekFrom::Start(start)).about(&args.path)?;
    let body = ReaderStream::with_capacity(tokio::fs::File::from_std(file).take(end - start), CHUNK);
    let status = if asked.is_some() { StatusCode::PARTIAL_CONTENT } else { StatusCode::OK };
    let part = asked.map(|_| [(header::CONTENT_RANGE, format!("bytes {start}-{}/{size}", end - 1))]);
    Ok((status, part, [(header::CONTENT_LENGTH, end - start)], Body::from_stream(body)).into_response())
}

/// `None` for what HTTP says to ignore, or allows to: a malformed header, or several ranges.
fn parse_range(header: &str, size: u64) -> Option<Range<u64>> {
    match header.strip_prefix("bytes=")?.split_once('-')? {
        ("", suffix) => Some(size.saturating_sub(suffix.parse().ok()?)..size),
        (first, "") => Some(first.parse().ok()?..size),
        (first, last) => {
            let (first, last): (u64, u64) = (first.parse().ok()?, last.parse().ok()?);
            (first <= last).then(|| first..last.saturating_add(1).min(size))
        }
    }
}

async fn write(State(workspace): App, Query(args): Args, body: Body) -> Result<Json<Entry>> {
    let mut content = reader(body);
    blocking(move || workspace.write(&args.path, args.mode, &mut content).map(Json)).await
}

async fn unpack(State(workspace): App, Query(args): Args, body: Body) -> Result<()> {
    let tar = reader(body);
    blocking(move || archive::unpack(&workspace, &args.path, tar)).await
}

async fn pack(State(workspace): App, Query(args): Args) -> Result<Body> {
    let folder = blocking(move || workspace.open_folder(&args.path)).await?;
    let (writer, tar) = tokio::io::duplex(CHUNK);
    let mut writer = SyncIoBridge::new(writer);
    let packing = spawn_blocking(move || {
        let mut buffered = BufWriter::with_capacity(CHUNK, &mut writer);
        let packed = archive::pack(&folder, &mut buffered).and_then(|()| buffered.flush());
        drop(buffered);
        writer.shutdown().and(packed)
    });
    // A failure cuts the connection, so that part of an archive is never taken for the whole.
    let outcome = stream::once(async { packing.await?.map(|()| Default::default()) });
    Ok(Body::from_stream(ReaderStream::with_capacity(tar, CHUNK).chain(outcome)))
}

fn reader(body: Body) -> impl io::BufRead + Send {
    let chunks = stream::try_unfold(body.into_data_stream(), async |mut body| {
        let chunk = timeout(STALL_TIMEOUT, body.next()).await?.transpose().map_err(io::Error::other)?;
        io::Result::Ok(chunk.map(|chunk| (chunk, body)))
    });
    SyncIoBridge::new(StreamReader::new(Box::pin(chunks)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_is_cut_to_the_file() {
        let cases = [
            ("bytes=2-4", Some(2..5)),
            ("bytes=2-", Some(2..10)),
            ("bytes=-3", Some(7..10)),
            ("bytes=-30", Some(0..10)),
            ("bytes=8-18446744073709551615", Some(8..10)),
            ("bytes=10-", Some(10..10)),
            ("bytes=4-2", None),
            ("bytes=0-1,3-4", None),
            ("lines=1-2", None),
        ];
        for (header, expected) in cases {
            assert_eq!(parse_range(header, 10), expected, "{header}");
        }
    }
}
