use axum::{Json, extract::State, http::StatusCode};
use holdfast_protocol::preview::{NewPreview, Preview, PreviewList};

use super::{
    App,
    extract::{JsonBody, NameInPath},
};
use crate::{failure::Result, request::parse_id, sessions::Access};

pub async fn create(
    State(gateway): App,
    access: Access,
    JsonBody(request): JsonBody<NewPreview>,
) -> Result<Json<Preview>> {
    gateway.create_preview(&access, request).await.map(Json)
}

pub async fn list(State(gateway): App, access: Access) -> Result<Json<PreviewList>> {
    gateway.list_previews(&access).await.map(Json)
}

pub async fn revoke(State(gateway): App, access: Access, NameInPath(id): NameInPath) -> Result<StatusCode> {
    gateway.revoke_preview(&access, parse_id(&id, "preview")?).await.map(|()| StatusCode::NO_CONTENT)
}
