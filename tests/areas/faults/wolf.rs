//! What Wolf and moonlight-web say, damaged on the way to the real clients.

use std::{collections::BTreeSet, sync::Arc};

use axum::Router;
use futures_util::{SinkExt, StreamExt};
use holdfast_client::protocol::wolf::Fault;
use holdfast_tests::{PATIENCE, within};
use holdfast_wolf::{Moonlight, StreamRequest, Wolf};
use parking_lot::Mutex;
use serde_json::json;
use tokio::net::{TcpListener, UnixListener};
use tokio_tungstenite::{accept_async, tungstenite::Message};

use super::fuzz::Fuzz;

/// The fault's code, or `ok`.
fn verdict<T>(outcome: Result<T, Fault>) -> &'static str {
    let Err(fault) = outcome else { return "ok" };
    assert!(!fault.message.contains("private"), "{fault}");
    // Postgres would refuse to store it, and the driver would never get past this step.
    assert!(!fault.message.contains('\0'), "{fault:?}");
    fault.code.as_str()
}

#[tokio::test]
async fn a_damaged_reply_of_wolfs_is_a_fault_that_can_be_stored_and_shown() {
    let (folder, reply) = (tempfile::tempdir().unwrap(), Arc::new(Mutex::new(String::new())));
    let (socket, served) = (folder.path().join("wolf.sock"), reply.clone());
    let routes = Router::new().fallback(async move || served.lock().clone());
    tokio::spawn(axum::serve(UnixListener::bind(&socket).unwrap(), routes).into_future());
    let (wolf, id) = (Wolf::new(&socket, PATIENCE).unwrap(), "l1".parse().unwrap());

    let lobbies = json!({ "success": true, "lobbies": [{
        "id": "l1", "name": "desk", "connected_sessions": ["17"], "multi_user": true, "pin_required": true,
        "started_by_profile_id": "ann", "runner": { "env": ["KEY=private"] },
    }]});
    let sessions = json!({ "success": true, "sessions": [{
        "client_id": "17", "client_unique_id": "ipad", "app_id": "1", "aes_key": "private",
        "video_width": 640, "video_height": 480, "video_refresh_rate": 30,
    }]});
    let apps = json!({ "success": true, "apps": [{ "id": "1", "title": "Wolf UI", "runner": "private" }] });
    let report = json!({ "success": true, "overall_status": "degraded", "process_uptime_seconds": 5 });
    let refusal = json!({ "success": false, "error": "Invalid PIN" });
    let events = "event: wolf::core::events::JoinLobbyEvent\ndata: {\"pin\":\"private\"}\n\n: comment\n\n";

    let (mut fuzz, mut verdicts) = (Fuzz::new(1500), BTreeSet::new());
    while fuzz.goes_on() {
        let call = fuzz.below(7);
        let sample = [&lobbies, &lobbies, &sessions, &apps, &report, &refusal].get(call).copied();
        *reply.lock() = match sample {
            Some(sample) => fuzz.json(sample),
            None => fuzz.text(&events.repeat(2)),
        };
        verdicts.insert(match call {
            0 => verdict(wolf.lobbies().await),
            1 => verdict(wolf.existing(&id).await),
            2 => verdict(wolf.sessions().await),
            3 => verdict(wolf.app("Wolf UI").await),
            4 => verdict(wolf.report().await),
            5 => verdict(wolf.stop_lobby(&id, None).await),
            _ => {
                let mut stream = wolf.events().await.unwrap();
                while let Some(name) = within("an event", stream.next()).await {
                    assert_eq!(name, "JoinLobbyEvent");
                }
                "ok"
            }
        });
    }
    let expected = ["app_not_found", "lobby_not_found", "ok", "wolf_garbled", "wolf_refused", "wrong_pin"];
    assert_eq!(Vec::from_iter(verdicts), expected);
}

#[tokio::test]
async fn a_damaged_message_of_moonlight_webs_is_a_fault_that_can_be_stored_and_shown() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let config =
        json!({ "url": format!("http://{}", listener.local_addr().unwrap()), "credentials": "private" });
    let web = Moonlight::new("web", &serde_json::from_value(config).unwrap(), PATIENCE).unwrap();
    let request = StreamRequest { name: "stream", host_id: 0, app: 1, quality: &Default::default() };
    let samples = [
        json!({ "StageComplete": { "stage": "Launch Streamer" } }),
        json!({ "StageFailed": { "stage": "Authentication", "error_code": 1 } }),
        json!({ "DebugLog": { "ty": "Fatal", "message": "the app was not found" } }),
        json!("HostNotPaired"),
    ];

    let (mut fuzz, mut verdicts) = (Fuzz::new(500), BTreeSet::new());
    while fuzz.goes_on() {
        let sample = fuzz.pick(&samples);
        let damaged = fuzz.json(sample);
        let serve = async {
            let stream = listener.accept().await.unwrap().0;
            stream.set_nodelay(true).unwrap();
            let mut socket = accept_async(stream).await.unwrap();
            socket.next().await;
            socket.feed(Message::text(damaged)).await.unwrap();
            socket.send(Message::text(r#""ConnectionComplete""#)).await.unwrap();
        };
        let ((), opened) = within("the start", async { tokio::join!(serve, web.open(&request)) }).await;
        verdicts.insert(verdict(opened));
    }
    let expected = ["app_not_found", "bad_credentials", "moonlight_garbled", "moonlight_refused", "ok"];
    assert!(expected.iter().all(|code| verdicts.contains(code)), "{verdicts:?}");
}
