use axum::{Json, extract::State, http::StatusCode};
use holdfast_protocol::api::{NewSession, Session, SessionPage, SessionQuery};

use super::{
    App,
    extract::{JsonBody, Query},
};
use crate::{
    auth::Caller,
    failure::Result,
    sessions::{Access, Idempotency},
};

pub async fn create(
    State(gateway): App,
    caller: Caller,
    idempotency: Idempotency,
    JsonBody(request): JsonBody<NewSession>,
) -> Result<(StatusCode, Json<Session>)> {
    Ok((StatusCode::CREATED, Json(gateway.create_session(caller, &idempotency, request).await?)))
}

pub async fn get(State(gateway): App, access: Access) -> Result<Json<Session>> {
    gateway.describe_session(access.visible()?.clone()).await.map(Json)
}

pub async fn list(
    State(gateway): App,
    caller: Caller,
    Query(query): Query<SessionQuery>,
) -> Result<Json<SessionPage>> {
    gateway.list_sessions(&caller, query).await.map(Json)
}

pub async fn delete(State(gateway): App, access: Access) -> Result<StatusCode> {
    gateway.delete_session(&access).await.map(|()| StatusCode::NO_CONTENT)
}
