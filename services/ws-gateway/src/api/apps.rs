//! A session's apps.

use axum::{Json, extract::State, http::StatusCode};
use holdfast_protocol::{
    Data,
    app::{self, AppMessage},
};
use holdfast_store::AppKey;

use super::{
    App,
    extract::{JsonBody, NameInPath},
};
use crate::{failure::Result, sessions::Access};

pub async fn list(State(gateway): App, access: Access) -> Result<Json<Vec<app::App>>> {
    let rows = gateway.backends.store.app_list(access.visible()?.id).await?;
    Ok(Json(rows.iter().map(|row| row.state.describe()).collect()))
}

pub async fn start(
    State(gateway): App,
    access: Access,
    NameInPath(package): NameInPath,
) -> Result<Json<app::App>> {
    let session = access.open()?;
    let key = AppKey { session: session.id, package: package.parse()? };
    let app = gateway.start_app(session, &key.package).await?;
    Ok(Json(gateway.app_settled(&key, app).await?))
}

pub async fn stop(
    State(gateway): App,
    access: Access,
    NameInPath(package): NameInPath,
) -> Result<Json<app::App>> {
    let key = AppKey { session: access.visible()?.id, package: package.parse()? };
    let app = gateway.stop_app(&key).await?;
    Ok(Json(gateway.app_settled(&key, app).await?))
}

pub async fn message(
    State(gateway): App,
    access: Access,
    NameInPath(package): NameInPath,
    JsonBody(AppMessage { stream, data }): JsonBody<AppMessage>,
) -> Result<StatusCode> {
    let key = AppKey { session: access.open()?.id, package: package.parse()? };
    gateway.message_app(&key, AppMessage { stream, data: Data::from_value(&data)? }).await?;
    Ok(StatusCode::NO_CONTENT)
}
