use axum::{Json, extract::State};
use holdfast_protocol::overview::Overview;

use super::{App, extract::Admin};
use crate::failure::Result;

pub async fn get(State(gateway): App, _: Admin) -> Result<Json<Overview>> {
    Ok(Json(gateway.backends.store.overview(gateway.settings().redis.lease).await?))
}
