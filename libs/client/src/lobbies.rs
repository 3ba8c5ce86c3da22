//! The calls about lobbies.

use holdfast_protocol::{
    SessionId,
    lobby::{Joined, Keepalive, LobbyPage, LobbyQuery, LobbySummary, ReconcileReport, Viewer},
};
use reqwest::Method;

use crate::{Client, Error, api::parse};

impl Client {
    pub async fn keepalive(&self, session: SessionId) -> Result<Keepalive, Error> {
        self.get(&format!("/sessions/{session}/keepalive"), &()).await
    }

    pub async fn join_viewer(&self, session: SessionId, viewer: &Viewer) -> Result<Joined, Error> {
        parse(
            self.call(Method::POST, &format!("/sessions/{session}/lobby/viewers"), |call| call.json(viewer))
                .await?,
        )
    }

    pub async fn reconcile_keepalives(&self) -> Result<ReconcileReport, Error> {
        parse(self.call(Method::POST, "/sessions/reconcile-keepalive", |call| call).await?)
    }

    pub async fn lobbies(&self, query: &LobbyQuery) -> Result<LobbyPage, Error> {
        self.get("/lobbies", query).await
    }

    pub async fn lobby_summary(&self) -> Result<LobbySummary, Error> {
        self.get("/lobbies/summary", &()).await
    }
}
