//! Lobbies, against doubles of Wolf and moonlight-web. The doubles run on each test's own runtime, which
//! therefore has threads to spare while the test waits for a process.

mod api;
mod bad_input;
mod doctor;
mod health;
mod recovery;
mod rejoin;
mod restarts;
mod upstream;

use holdfast_doubles::wolf::{APP, Client, Remote, Streaming};
use holdfast_tests::{Answer, Api, until};
use serde_json::json;

/// A person's Moonlight client, at Wolf's menu.
async fn viewer(wolf: &Remote, id: u64) -> Streaming {
    let client = Client {
        certificate: id,
        unique_id: format!("ipad-{id}"),
        app: APP,
        video: [1920, 1080, 60],
        pair_with: None,
    };
    wolf.stream(client).await.unwrap()
}

async fn join(api: &Api, session: &str, viewer: u64) -> Answer {
    api.post(&format!("/sessions/{session}/lobby/viewers"), json!({ "wolf_session": viewer.to_string() }))
        .await
}

/// Waits until the session's log has these kinds in this order, whatever lies between.
async fn logs(api: &Api, session: &str, kinds: &[&str]) {
    until(&format!("the events {kinds:?}"), async || {
        let mut logged = api.kinds(session).await.into_iter();
        kinds.iter().all(|kind| logged.any(|it| it == *kind))
    })
    .await;
}
