//! A stream on upstream moonlight-web 2.10, over its WebSocket transport.

use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio_tungstenite::tungstenite::Message;

use super::{Server, Socket};
use crate::wolf::{APP, Client, UPSTREAM_HOST_IDS};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
#[expect(dead_code, reason = "an init that lacks any of these is malformed")]
struct Init {
    host_id: u32,
    app_id: u32,
    video_frame_queue_size: u32,
    audio_sample_queue_size: u32,
}

#[derive(Deserialize)]
#[expect(dead_code, reason = "settings that lack any of these are malformed")]
struct Settings {
    bitrate_kbps: u32,
    width: u32,
    height: u32,
    fps: u32,
    play_audio_local: bool,
    supported_codecs: u32,
    hdr: bool,
}

fn fatal(why: &str) -> Value {
    json!({ "DebugLog": { "message": format!("Failed to start stream because {why}"), "ty": "FatalDescription" } })
}

pub async fn serve(server: &Server, mut socket: Socket, init: Value) -> Option<()> {
    let init = Init::deserialize(&init["Init"]).ok()?;
    socket.say(json!({ "DebugLog": { "message": "Launching streamer", "ty": null } })).await?;
    socket.hear().await.filter(|message| *message == json!({ "SetTransport": "WebSocket" }))?;
    let settings = Settings::deserialize(&socket.hear().await?["StartStream"]["settings"]).ok()?;
    if !UPSTREAM_HOST_IDS.contains(&init.host_id) {
        return socket.say_last(fatal("the host was not found")).await;
    }
    if init.app_id != APP {
        return socket.say_last(fatal("the app was not found")).await;
    }
    let client = Client {
        certificate: server.seed ^ u64::from(init.host_id),
        unique_id: "0123456789ABCDEF".into(),
        app: APP,
        video: [settings.width, settings.height, settings.fps],
        pair_with: None,
    };
    let Some(mut streaming) = server.wolf.stream(client).await else {
        return socket.say_last(fatal("the host is offline")).await;
    };
    socket
        .say(json!({ "ConnectionComplete": { "width": settings.width, "height": settings.height } }))
        .await?;
    loop {
        tokio::select! {
            () = streaming.ended() => return socket.say_last(json!({ "ConnectionTerminated": { "error_code": -1 } })).await,
            heard = socket.0.next() => drop(heard?.ok()?),
            () = tokio::time::sleep(Duration::from_millis(100)) => socket.0.send(Message::binary(vec![0; 1024])).await.ok()?,
        }
    }
}
