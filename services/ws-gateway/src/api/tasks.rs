use std::sync::Arc;

use axum::{
    Json,
    body::Body,
    extract::{FromRequestParts, State},
    http::{StatusCode, header, request::Parts},
    response::IntoResponse,
};
use holdfast_protocol::{
    ErrorCode,
    task::{
        AllTasksQuery, Artifact, MAX_PROMPT_FILE_BYTES, NewAnswer, NewTask, Task, TaskPage, TaskQuery,
        TurnPage, TurnQuery,
    },
};
use holdfast_store::TaskRow;

use super::{
    App,
    extract::{JsonBody, NameInPath, Query, id_in_path, parse_body},
};
use crate::{
    Gateway,
    auth::Caller,
    failure::{Failure, Result, no_such},
    request::{bearer, read_body},
    sessions::{Access, Idempotency},
    shares::PageTurn,
};

/// The task in the path, which the caller may reach.
pub struct TaskAccess(TaskRow, Caller);

impl FromRequestParts<Arc<Gateway>> for TaskAccess {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, gateway: &Arc<Gateway>) -> Result<Self> {
        let caller = bearer(gateway, &parts.headers)?;
        Ok(Self(gateway.task(caller.clone(), id_in_path(parts, "task").await?).await?, caller))
    }
}

pub async fn create(
    State(gateway): App,
    access: Access,
    idempotency: Idempotency,
    body: Body,
) -> Result<(StatusCode, Json<Task>)> {
    let limit = gateway.settings().gateway.max_message_bytes() + MAX_PROMPT_FILE_BYTES.div_ceil(3) * 4;
    let request: NewTask = parse_body(&read_body(body, limit).await?)?;
    Ok((StatusCode::CREATED, Json(gateway.create_task(access, &idempotency, request).await?)))
}

pub async fn list(
    State(gateway): App,
    access: Access,
    Query(query): Query<TaskQuery>,
    _turn: PageTurn,
) -> Result<Json<TaskPage>> {
    gateway.list_tasks(&access, query).await.map(Json)
}

pub async fn list_all(
    State(gateway): App,
    caller: Caller,
    Query(query): Query<AllTasksQuery>,
    _turn: PageTurn,
) -> Result<Json<TaskPage>> {
    gateway.list_all_tasks(&caller, query).await.map(Json)
}

pub async fn get(State(gateway): App, TaskAccess(row, _): TaskAccess, _turn: PageTurn) -> Result<Json<Task>> {
    gateway.describe_task_whole(row).await.map(Json)
}

pub async fn cancel(State(gateway): App, TaskAccess(row, _): TaskAccess) -> Result<Json<Task>> {
    gateway.describe_task_whole(gateway.cancel_task(row.state.id).await?).await.map(Json)
}

pub async fn answer(
    State(gateway): App,
    TaskAccess(row, caller): TaskAccess,
    NameInPath(input): NameInPath,
    idempotency: Idempotency,
    JsonBody(answer): JsonBody<NewAnswer>,
) -> Result<Json<Task>> {
    let row = gateway.answer_input(&caller, &idempotency, (row.state.id, &input), answer).await?;
    gateway.describe_task_whole(row).await.map(Json)
}

pub async fn list_turns(
    State(gateway): App,
    access: Access,
    Query(query): Query<TurnQuery>,
    _turn: PageTurn,
) -> Result<Json<TurnPage>> {
    gateway.list_turns(&access, query).await.map(Json)
}

pub async fn list_artifacts(TaskAccess(row, _): TaskAccess) -> Json<Vec<Artifact>> {
    Json(row.artifacts)
}

pub async fn get_artifact(
    State(gateway): App,
    TaskAccess(row, _): TaskAccess,
    NameInPath(number): NameInPath,
    _turn: PageTurn,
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
