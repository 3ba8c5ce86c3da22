//! Someone who has a desktop for a while, ends it, and asks for another.

use std::{ops::Range, time::Duration};

use holdfast_client::protocol::SessionId;
use holdfast_doubles::wolf::Remote;
use holdfast_tests::Answer;
use reqwest::Method;
use serde_json::json;

use super::User;
use crate::{cluster::wolf_host::TEMPLATE, history::Fact};

pub async fn run(user: User, wolf: Remote, stay_millis: Range<u64>) -> anyhow::Result<()> {
    while user.goes_on() {
        let session = user.new_session(json!({ "lobby": TEMPLATE })).await?;
        user.pause(stay_millis.clone()).await;
        while is_kept(&user, &wolf, session).await != Some(true) {
            tokio::time::sleep(Duration::from_millis(250)).await;
        }
        user.history.record(Fact::LobbyKept { session: session.to_string() });
        user.client.delete_session(session).await?;
    }
    Ok(())
}

async fn is_kept(user: &User, wolf: &Remote, session: SessionId) -> Option<bool> {
    let request = user.any_gateway().request(Method::GET, &format!("/sessions/{session}/keepalive"));
    let ours = Answer::try_to(request.timeout(Duration::from_secs(3))).await.ok()?.body;
    let mut lobbies = wolf.snapshot().await?.lobbies;
    lobbies.retain(|lobby| lobby["name"].to_string().contains(&session.to_string()));
    let [lobby] = &lobbies[..] else { return None };
    let agrees =
        lobby["id"] == ours["lobby_id"] && lobby["connected_sessions"] == json!([ours["wolf_session"]]);
    Some(agrees && ours["keepalive_status"] == "active")
}
