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
use holdfast_store::TaskRow;

use super::{
    App,
    extract::{JsonBody, NameInPath, Query, id_in_path},
};
use crate::{
    Gateway,
    failure::{Failure, Result, no_such},
    request::bearer,
    sessions::{Access, Idempotency},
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
    Ok((StatusCode::CREATED, Json(gateway.create_task(access, &idempotency, request).await?)))
}

pub async fn list(
    State(gateway): App,
    access: Access,
    Query(query): Query<TaskQuery>,
) -> Result<Json<TaskPage>> {
    gateway.list_tasks(&access, query).await.map(Json)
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
