use std::collections::BTreeMap;

use axum::{Json, extract::State, http::StatusCode};
use holdfast_protocol::{
    api::{NewSession, SandboxFilter, Session, SessionPage, SessionQuery},
    setup::{METADATA_PREFIX, NewMetadata, NewSecret, TemplateList},
};

use super::{
    App,
    extract::{JsonBody, NameInPath, Query},
};
use crate::{
    auth::Caller,
    failure::{Result, invalid},
    sessions::{Access, Idempotency},
    shares::PageTurn,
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
    Query(parameters): Query<Vec<(String, String)>>,
    Query(filter): Query<SandboxFilter>,
    _turn: PageTurn,
) -> Result<Json<SessionPage>> {
    let mut metadata = BTreeMap::new();
    for (name, value) in parameters {
        if name
            .strip_prefix(METADATA_PREFIX)
            .is_some_and(|key| metadata.insert(key.to_owned(), value).is_some())
        {
            return Err(invalid(format!("`{name:.64}` is given twice")));
        }
    }
    gateway.list_sessions(&caller, query, filter, metadata).await.map(Json)
}

pub async fn delete(State(gateway): App, access: Access) -> Result<StatusCode> {
    gateway.delete_session(&access).await.map(|()| StatusCode::NO_CONTENT)
}

pub async fn put_metadata(
    State(gateway): App,
    access: Access,
    JsonBody(request): JsonBody<NewMetadata>,
) -> Result<Json<Session>> {
    gateway.put_metadata(&access, request.metadata).await.map(Json)
}

pub async fn put_secret(
    State(gateway): App,
    access: Access,
    NameInPath(name): NameInPath,
    JsonBody(NewSecret { value }): JsonBody<NewSecret>,
) -> Result<StatusCode> {
    gateway.put_secret(&access, name, Some(value)).await.map(|()| StatusCode::NO_CONTENT)
}

pub async fn delete_secret(
    State(gateway): App,
    access: Access,
    NameInPath(name): NameInPath,
) -> Result<StatusCode> {
    gateway.put_secret(&access, name, None).await.map(|()| StatusCode::NO_CONTENT)
}

pub async fn list_templates(State(gateway): App, caller: Caller) -> Result<Json<TemplateList>> {
    gateway.list_templates(&caller).await.map(Json)
}
