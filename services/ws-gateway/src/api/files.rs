use std::{convert::Infallible, sync::Arc};

use axum::{
    Json,
    body::Body,
    extract::{FromRequestParts, State},
    http::{HeaderMap, StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
};
use futures_util::stream;
use holdfast_protocol::{
    ErrorCode,
    command::PING_EVERY,
    file::{FileEntry, FileMove, FilePage, FilePath, FolderQuery, NewFolder, PathQuery, WriteQuery},
    setup::Permission,
    to_json,
};

use super::{
    App,
    extract::{JsonBody, NameInPath, Query},
};
use crate::{
    Gateway,
    failure::{Failure, Result},
    sessions::{Access, Download, Visitor},
};

/// A caller who may use the files of the session in the path.
pub struct Files(Visitor);

impl FromRequestParts<Arc<Gateway>> for Files {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, gateway: &Arc<Gateway>) -> Result<Self> {
        let access = Access::from_request_parts(parts, gateway).await?;
        gateway.admit_visitor(&access, Permission::Files).await.map(Self)
    }
}

pub async fn list(
    State(gateway): App,
    Files(visitor): Files,
    Query(query): Query<FolderQuery>,
) -> Result<Json<FilePage>> {
    gateway.list_files(&visitor, query).await.map(Json)
}

pub async fn read(
    State(gateway): App,
    Files(visitor): Files,
    NameInPath(path): NameInPath,
    headers: HeaderMap,
) -> Result<Response> {
    let path: FilePath = path.parse()?;
    match gateway.read_file(&visitor, &path, headers.get(header::RANGE)).await {
        Ok(file) => Ok(([(header::ACCEPT_RANGES, "bytes")], as_attachment(file, "application/octet-stream"))
            .into_response()),
        Err(failure) if failure.0.code == ErrorCode::FileConflict => {
            let listing = gateway.list_files(&visitor, FolderQuery { path, ..FolderQuery::default() }).await;
            Ok(Json(listing.map_err(|_| failure)?).into_response())
        }
        Err(failure) => Err(failure),
    }
}

pub async fn write(
    State(gateway): App,
    Files(visitor): Files,
    NameInPath(path): NameInPath,
    Query(WriteQuery { mode }): Query<WriteQuery>,
    body: Body,
) -> Result<Json<FileEntry>> {
    gateway.write_file(&visitor, &path.parse()?, mode, body).await.map(Json)
}

pub async fn delete(
    State(gateway): App,
    Files(visitor): Files,
    NameInPath(path): NameInPath,
) -> Result<StatusCode> {
    gateway.delete_file(&visitor, &path.parse()?).await.map(|()| StatusCode::NO_CONTENT)
}

pub async fn stat(
    State(gateway): App,
    Files(visitor): Files,
    Query(query): Query<PathQuery>,
) -> Result<Json<FileEntry>> {
    gateway.stat_file(&visitor, &query.path).await.map(Json)
}

pub async fn make_folder(
    State(gateway): App,
    Files(visitor): Files,
    JsonBody(request): JsonBody<NewFolder>,
) -> Result<Json<FileEntry>> {
    gateway.make_folder(&visitor, &request.path).await.map(Json)
}

pub async fn rename(
    State(gateway): App,
    Files(visitor): Files,
    JsonBody(request): JsonBody<FileMove>,
) -> Result<Json<FileEntry>> {
    gateway.move_file(&visitor, &request).await.map(Json)
}

pub async fn read_tar(
    State(gateway): App,
    Files(visitor): Files,
    Query(query): Query<PathQuery>,
) -> Result<Response> {
    Ok(as_attachment(gateway.read_tar(&visitor, &query.path).await?, "application/x-tar"))
}

pub async fn write_tar(
    State(gateway): App,
    Files(visitor): Files,
    Query(query): Query<PathQuery>,
    body: Body,
) -> Result<StatusCode> {
    gateway.write_tar(&visitor, &query.path, body).await.map(|()| StatusCode::NO_CONTENT)
}

pub async fn watch(
    State(gateway): App,
    Files(visitor): Files,
    Query(query): Query<PathQuery>,
) -> Result<Response> {
    let events = stream::unfold(gateway.watch_files(visitor, query.path).await?, async |mut changes| {
        let event = match tokio::time::timeout(PING_EVERY, changes.recv()).await {
            Ok(change) => format!("data: {}\n\n", to_json(&change?)),
            Err(_) => ":\n\n".into(),
        };
        Some((Ok::<_, Infallible>(event), changes))
    });
    let headers = [("content-type", "text/event-stream"), ("x-accel-buffering", "no")];
    Ok((headers, Body::from_stream(events)).into_response())
}

/// A sandbox's file must never be shown as a page of the gateway's origin.
fn as_attachment(Download { status, headers, body }: Download, media: &'static str) -> Response {
    let fixed = [
        (header::CONTENT_TYPE, media),
        (header::CONTENT_DISPOSITION, "attachment"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    (status, headers, fixed, body).into_response()
}
