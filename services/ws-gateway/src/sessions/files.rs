//! The files of a sandbox's workspace. Their contents stream through, and are never held whole.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use axum::{
    body::{Body, HttpBody},
    http::{HeaderMap, HeaderValue, StatusCode, header},
};
use bytes::Bytes;
use futures_util::StreamExt;
use holdfast_guest_client::{
    self as guest, Changes, Guest,
    wire::{RefusalKind, files},
};
use holdfast_protocol::{
    ErrorCode, Timestamp,
    api::MAX_PAGE,
    file::{FileChange, FileEntry, FileKind, FileMode, FileMove, FilePage, FilePath, FolderQuery},
};
use holdfast_store::Topic;
use opentelemetry::KeyValue;
use tokio::{sync::mpsc, time::timeout};

use super::{
    guest::{Visit, Visitor},
    paging::{cut_page, page_size},
};
use crate::{
    Gateway, body,
    failure::{Failure, Result},
};

const WATCH_AGAIN_AFTER: Duration = Duration::from_millis(100);

pub struct Download {
    pub status: StatusCode,
    /// Its length and its range.
    pub headers: HeaderMap,
    pub body: Body,
}

impl Gateway {
    pub async fn stat_file(self: &Arc<Self>, visitor: &Visitor, path: &FilePath) -> Result<FileEntry> {
        self.with_guest(visitor, async |guest| guest.stat(path.as_str()).await).await.map(entry)
    }

    pub async fn list_files(self: &Arc<Self>, visitor: &Visitor, query: FolderQuery) -> Result<FilePage> {
        let limit = page_size(query.limit.or(Some(MAX_PAGE)))?;
        let query = files::Query {
            path: query.path.to_string(),
            after: query.after.map(|name| name.to_string()),
            limit: Some(limit as usize + 1),
            ..files::Query::default()
        };
        let mut entries = self.with_guest(visitor, async |guest| guest.list(&query).await).await?;
        let next = cut_page(&mut entries, limit).and_then(|last| last.name.parse().ok());
        Ok(FilePage { entries: entries.into_iter().map(entry).collect(), next })
    }

    pub async fn make_folder(self: &Arc<Self>, visitor: &Visitor, path: &FilePath) -> Result<FileEntry> {
        self.with_guest(visitor, async |guest| guest.make_folder(path.as_str()).await).await.map(entry)
    }

    pub async fn move_file(
        self: &Arc<Self>,
        visitor: &Visitor,
        FileMove { from, to }: &FileMove,
    ) -> Result<FileEntry> {
        self.with_guest(visitor, async |guest| guest.rename(from.as_str(), to.as_str()).await)
            .await
            .map(entry)
    }

    pub async fn delete_file(self: &Arc<Self>, visitor: &Visitor, path: &FilePath) -> Result<()> {
        self.with_guest(visitor, async |guest| guest.remove(path.as_str()).await).await
    }

    pub async fn read_file(
        self: &Arc<Self>,
        visitor: &Visitor,
        path: &FilePath,
        range: Option<&HeaderValue>,
    ) -> Result<Download> {
        self.download(visitor, async |guest| guest.read(path.as_str(), range).await).await
    }

    pub async fn read_tar(self: &Arc<Self>, visitor: &Visitor, path: &FilePath) -> Result<Download> {
        self.download(visitor, async |guest| guest.pack(path.as_str()).await).await
    }

    pub async fn write_file(
        self: &Arc<Self>,
        visitor: &Visitor,
        path: &FilePath,
        mode: Option<FileMode>,
        body: Body,
    ) -> Result<FileEntry> {
        self.upload(visitor, body, async |guest, body| {
            guest.write(path.as_str(), mode.map(|it| it.0), body).await
        })
        .await
        .map(entry)
    }

    pub async fn write_tar(self: &Arc<Self>, visitor: &Visitor, path: &FilePath, body: Body) -> Result<()> {
        self.upload(visitor, body, async |guest, body| guest.unpack(path.as_str(), body).await).await
    }

    /// A watch keeps nothing awake, and goes on after each wake.
    pub async fn watch_files(
        self: &Arc<Self>,
        visitor: Visitor,
        path: FilePath,
    ) -> Result<mpsc::Receiver<FileChange>> {
        let place = self.take_place(visitor.grant.owner())?;
        let statuses = self.backends.store.subscribe(Topic::SandboxStatus(visitor.session));
        let Visit { guest, run, .. } = self.visit(&visitor).await?;
        let mut watch = Some((self.in_time(guest.watch(path.as_str())).await?, run.since));
        let (gateway, (sender, changes)) = (self.clone(), mpsc::channel(64));
        self.connections.spawn(async move {
            let _place = place;
            let follow = async {
                loop {
                    if let Some((changes, since)) = watch.take() {
                        tokio::select! {
                            () = pass_on(changes, &sender) => {}
                            () = gateway.until_run_ends(&statuses, visitor.session, since) => {}
                        }
                    }
                    let Ok(row) = gateway.sandbox(visitor.session).await else { return };
                    match Guest::of(gateway.settings(), &row).zip(row.state.running()) {
                        Some((guest, run)) => match guest.watch(path.as_str()).await {
                            Ok(changes) => watch = Some((changes, run.since)),
                            Err(error) if error.is(RefusalKind::NotFound) => return,
                            Err(_) => {}
                        },
                        None if row.state.has_ended() => return,
                        None => statuses.changed_or_after(gateway.settings().sandboxes.probe_interval).await,
                    }
                    // So that a guest which ends each watch at once cannot make this loop spin.
                    tokio::time::sleep(WATCH_AGAIN_AFTER).await;
                }
            };
            tokio::select! {
                _ = gateway.keys.revocations.while_allowed(visitor.grant, follow) => {}
                () = sender.closed() => {}
                () = gateway.draining.cancelled() => {}
            }
        });
        Ok(changes)
    }

    async fn with_guest<T>(
        self: &Arc<Self>,
        visitor: &Visitor,
        call: impl AsyncFnOnce(&Guest) -> guest::Result<T>,
    ) -> Result<T> {
        let visit = self.visit(visitor).await?;
        self.in_time(call(&visit.guest)).await
    }

    async fn in_time<T>(&self, call: impl Future<Output = guest::Result<T>>) -> Result<T> {
        let limit = self.settings().sandboxes.answer_timeout;
        let late =
            |_| Failure::new(ErrorCode::BadGateway, format!("the sandbox gave no answer within {limit:?}"));
        Ok(timeout(limit, call).await.map_err(late)??)
    }

    async fn upload<T>(
        self: &Arc<Self>,
        visitor: &Visitor,
        body: Body,
        call: impl AsyncFnOnce(&Guest, reqwest::Body) -> guest::Result<T>,
    ) -> Result<T> {
        let limit = self.settings().sandboxes.max_upload_size;
        let too_large =
            || Failure::new(ErrorCode::TooLarge, format!("an upload may be at most {limit} bytes"));
        if body.size_hint().lower() > limit {
            return Err(too_large());
        }
        let _place = self.take_place(visitor.grant.owner())?;
        let (_slot, visit, passed) =
            (self.connections.token(), self.visit(visitor).await?, Arc::new(AtomicU64::new(0)));
        // An error cuts the connection, and the guest then keeps nothing.
        let counter = passed.clone();
        let counted = body.into_data_stream().map(move |chunk| {
            let chunk = chunk.map_err(io::Error::other)?;
            let total = counter.fetch_add(chunk.len() as u64, Ordering::Relaxed) + chunk.len() as u64;
            if total > limit { Err(io::Error::from(io::ErrorKind::FileTooLarge)) } else { Ok(chunk) }
        });
        let outcome = call(&visit.guest, reqwest::Body::wrap_stream(counted)).await;
        let passed = passed.load(Ordering::Relaxed);
        self.metrics.file_bytes.add(passed, &[KeyValue::new("direction", "in")]);
        if passed > limit { Err(too_large()) } else { Ok(outcome?) }
    }

    async fn download(
        self: &Arc<Self>,
        visitor: &Visitor,
        call: impl AsyncFnOnce(&Guest) -> guest::Result<reqwest::Response>,
    ) -> Result<Download> {
        let place = self.take_place(visitor.grant.owner())?;
        let visit = self.visit(visitor).await?;
        let response = self.in_time(call(&visit.guest)).await?;
        let copied = |name| Some((header::HeaderName::clone(name), response.headers().get(name)?.clone()));
        let headers = [header::CONTENT_LENGTH, header::CONTENT_RANGE].iter().filter_map(copied).collect();
        let status = response.status();

        // In a task of its own, so that a revocation ends it even if the caller is not reading.
        let (gateway, grant, (chunks, received)) = (self.clone(), visitor.grant, mpsc::channel(1));
        self.connections.spawn(async move {
            let (_hold, _place, mut response) = (visit.hold, place, response);
            let copy = async {
                while let Ok(chunk) = gateway.in_time(async { Ok(response.chunk().await?) }).await {
                    let bytes = chunk.as_ref().map(Bytes::len);
                    gateway
                        .metrics
                        .file_bytes
                        .add(bytes.unwrap_or(0) as u64, &[KeyValue::new("direction", "out")]);
                    if chunks.send(chunk).await.is_err() || bytes.is_none() {
                        return;
                    }
                }
            };
            let _ = gateway.keys.revocations.while_allowed(grant, copy).await;
        });
        Ok(Download { status, headers, body: body::from_chunks(received) })
    }
}

async fn pass_on(mut changes: Changes, to: &mpsc::Sender<FileChange>) {
    while let Some(Ok(change)) = changes.next().await {
        let change = match change {
            files::Change::Ready | files::Change::Overflow => FileChange::Ready,
            files::Change::Created(path) => FileChange::Created { path },
            files::Change::Modified(path) => FileChange::Modified { path },
            files::Change::Deleted(path) => FileChange::Deleted { path },
        };
        let _ = to.send(change).await;
    }
}

fn entry(files::Entry { name, kind, size, mode, modified_ms, target }: files::Entry) -> FileEntry {
    let kind = match kind {
        files::Kind::File => FileKind::File,
        files::Kind::Folder => FileKind::Folder,
        files::Kind::Link => FileKind::Link,
        files::Kind::Other => FileKind::Other,
    };
    let modified_at = Timestamp::from_timestamp_millis(modified_ms).unwrap_or_default();
    FileEntry { name, kind, size, mode: FileMode(mode & 0o7777), modified_at, target }
}
