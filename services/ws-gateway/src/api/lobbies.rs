use axum::{Json, extract::State};
use holdfast_protocol::lobby::{
    Joined, Keepalive, LobbyPage, LobbyQuery, LobbySummary, ReconcileReport, Viewer,
};

use super::{
    App,
    extract::{Admin, JsonBody, Query},
};
use crate::{failure::Result, sessions::Access};

pub async fn get_keepalive(State(gateway): App, access: Access) -> Result<Json<Keepalive>> {
    let session = access.on_record()?.id;
    let row = gateway.backends.store.lobby_get(session).await?;
    Ok(Json(row.map_or_else(|| Keepalive::without_lobby(session), |row| row.describe())))
}

pub async fn join_viewer(
    State(gateway): App,
    access: Access,
    JsonBody(viewer): JsonBody<Viewer>,
) -> Result<Json<Joined>> {
    gateway.join_viewer(&access, viewer).await.map(Json)
}

pub async fn reconcile(State(gateway): App, _: Admin) -> Result<Json<ReconcileReport>> {
    gateway.reconcile_keepalives().await.map(Json)
}

pub async fn list(State(gateway): App, _: Admin, Query(query): Query<LobbyQuery>) -> Result<Json<LobbyPage>> {
    gateway.list_lobbies(query).await.map(Json)
}

pub async fn summarise(State(gateway): App, _: Admin) -> Result<Json<LobbySummary>> {
    gateway.summarise_lobbies().await.map(Json)
}
