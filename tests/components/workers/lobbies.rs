//! What the tests of keepalive-manager and of wolf-health share.

use holdfast_doubles::wolf::Remote;
use holdfast_protocol::SessionId;
use holdfast_store::Write;
use holdfast_tests::eventually;
use holdfast_wolf::{Recipe, RecipeCipher};
use serde_json::{Value, json};

use super::Rig;
use crate::stage::{self, commit};

pub const MANAGER: &str = "keepalive-manager";

impl Rig {
    /// New sessions, each with a lobby that is yet to be made at `host`.
    pub async fn lobbies(&self, host: &str, count: usize) -> Vec<SessionId> {
        let (settings, mut sessions) = (&self.backends.settings, Vec::new());
        for _ in 0..count {
            let session = stage::session(&self.store).await;
            let recipe = Recipe::new(session, host, &settings.lobbies.templates[host], Recipe::draw_pin());
            let recipe = RecipeCipher::new(settings).unwrap().seal(session, &recipe).unwrap();
            let inserted =
                commit(&self.store, async |tx| stage::lobby_in(tx, session, host, recipe, None).await);
            assert_eq!(inserted.await, Write::Done);
            sessions.push(session);
        }
        sessions
    }

    pub async fn keepalive(&self, session: SessionId) -> Value {
        json!(self.store.lobby_get(session).await.unwrap().unwrap().describe())
    }

    /// Waits until the rows and Wolf agree that each session has one lobby with one keepalive in it.
    pub async fn all_kept(&self, wolf: &Remote, sessions: &[SessionId]) -> Vec<Value> {
        eventually("one keepalive in each lobby", async || {
            let (snapshot, mut ours) = (wolf.snapshot().await?, Vec::new());
            for &session in sessions {
                ours.push(self.keepalive(session).await);
            }
            assert_eq!(snapshot.violations, [""; 0]);
            let is_kept = |ours: &Value| {
                let listed = snapshot.lobbies.iter().find(|lobby| lobby["id"] == ours["lobby_id"]);
                listed.is_some_and(|lobby| lobby["connected_sessions"] == json!([ours["wolf_session"]]))
                    && ours["keepalive_status"] == "active"
                    && ours["error"].is_null()
            };
            let has_no_more = [snapshot.lobbies.len(), snapshot.sessions.len()] == [sessions.len(); 2];
            (has_no_more && ours.iter().all(is_kept)).then_some(ours)
        })
        .await
    }
}
