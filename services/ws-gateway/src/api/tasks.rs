use std::sync::Arc;

use axum::{
    Json,
    extract::{FromRequestParts, State},
    http::{StatusCode, header, request::Parts},
    response::IntoResponse,
};
use holdfast_protocol::{
    ErrorCode,
    task::{Artifact, NewTask, Task, TaskPage, TaskQuery},
};
use holdfast_store::{Labels, TaskRow};

use super::{
    App,
    extract::{Access, JsonBody, NameInPath, Query, bearer, cut_page, id_in_path, no_such, page_size},
    idempotency::Idempotency,
};
use crate::{
    Gateway,
    failure::{Failure, Result},
};

/// The task in the path, which the caller may reach.
pub struct TaskAccess(TaskRow);

impl FromRequestParts<Arc<Gateway>> for TaskAccess {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, gateway: &Arc<Gateway>) -> Result<Self> {
        let caller = bearer(gateway, &parts.headers)?;
        gateway.task(caller, id_in_path(parts, "task").await?).await.map(Self)
    }
}

pub async fn create(
    State(gateway): App,
    access: Access,
    idempotency: Idempotency,
    JsonBody(request): JsonBody<NewTask>,
) -> Result<(StatusCode, Json<Task>)> {
    let session = access.visible()?;
    let submission = gateway.check_task(Some(session), &request, Labels::new()).await?;
    let mut tx = gateway.backends.begin().await?;
    let task = if let Some(earlier) =
        idempotency.earlier(&mut tx, &access.caller, &request, &submission.id).await?
    {
        drop(tx);
        gateway.describe_task_whole(gateway.task(access.caller, earlier).await?).await?
    } else {
        let row = gateway.submit_task(tx, session.id, &access.caller.user, submission).await?;
        Task { output: Some(String::new()), ..gateway.describe_task(row) }
    };
    Ok((StatusCode::CREATED, Json(task)))
}

pub async fn list(
    State(gateway): App,
    access: Access,
    Query(query): Query<TaskQuery>,
) -> Result<Json<TaskPage>> {
    let (session, limit) = (access.on_record()?.id, page_size(query.limit)?);
    let mut rows = gateway.backends.store.task_list(session, query.pending, query.after, limit + 1).await?;
    let next = cut_page(&mut rows, limit).map(|row| row.state.id);
    Ok(Json(TaskPage { tasks: rows.into_iter().map(|row| gateway.describe_task(row)).collect(), next }))
}

pub async fn get(State(gateway): App, TaskAccess(row): TaskAccess) -> Result<Json<Task>> {
    gateway.describe_task_whole(row).await.map(Json)
}

pub async fn cancel(State(gateway): App, TaskAccess(row): TaskAccess) -> Result<Json<Task>> {
    gateway.describe_task_whole(gateway.cancel_task(row.state.id).await?).await.map(Json)
}

pub async fn list_artifacts(TaskAccess(row): TaskAccess) -> Json<Vec<Artifact>> {
    Json(row.artifacts)
}

pub async fn get_artifact(
    State(gateway): App,
    TaskAccess(row): TaskAccess,
    NameInPath(number): NameInPath,
) -> Result<impl IntoResponse> {
    let artifact = row
        .artifacts
        .iter()
        .find(|artifact| number.parse() == Ok(artifact.number))
        .ok_or_else(|| no_such("artifact"))?;
    let content = gateway.backends.store.artifact_get_content(row.state.id, artifact.number).await?;
    let missing = || {
        Failure::new(
            ErrorCode::NotFound,
            format!("it is missing: {}", artifact.missing.as_deref().unwrap_or_default()),
        )
    };
    // An agent wrote it, so a browser must never show it as one of our pages.
    let headers = [
        (header::CONTENT_TYPE, "application/octet-stream"),
        (header::CONTENT_DISPOSITION, "attachment"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    Ok((headers, content.ok_or_else(missing)?))
}
