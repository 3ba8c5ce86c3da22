use axum::{Json, extract::State};
use holdfast_protocol::api::{HistoryPage, HistoryQuery, Published};

use super::{
    App,
    extract::{EventBody, Query},
};
use crate::{
    failure::Result,
    sessions::{Access, Idempotency},
    shares::PageTurn,
};

pub async fn publish(
    State(gateway): App,
    access: Access,
    idempotency: Idempotency,
    EventBody(request): EventBody,
) -> Result<Json<Published>> {
    gateway.publish(access, &idempotency, request).await.map(Json)
}

pub async fn history(
    State(gateway): App,
    access: Access,
    Query(query): Query<HistoryQuery>,
    _turn: PageTurn,
) -> Result<Json<HistoryPage>> {
    gateway.history(&access, query).await.map(Json)
}
