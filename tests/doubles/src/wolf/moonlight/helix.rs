//! A stream on Helix's moonlight-web.

use serde::Deserialize;
use serde_json::{Value, json};

use super::{Build, Server, Socket};
use crate::wolf::{APP, CREDENTIALS, Client, Order, PAIRING_PIN};

#[derive(Deserialize)]
#[expect(dead_code, reason = "an init that lacks any of these is malformed")]
struct Init {
    credentials: String,
    session_id: String,
    mode: String,
    client_unique_id: Option<String>,
    host_id: u32,
    app_id: u32,
    bitrate: u32,
    packet_size: u32,
    fps: u32,
    width: u32,
    height: u32,
    video_sample_queue_size: u32,
    play_audio_local: bool,
    audio_sample_queue_size: u32,
    video_supported_formats: u32,
    video_colorspace: Colorspace,
    video_color_range_full: bool,
}

#[derive(Deserialize)]
enum Colorspace {
    Rec601,
    Rec709,
    Rec2020,
}

pub async fn serve(server: &Server, mut socket: Socket, init: Value) -> Option<()> {
    let init = Init::deserialize(&init["AuthenticateAndInit"]).ok()?;
    let is_kickoff = server.build == Build::HelixKickoff;
    if init.credentials != CREDENTIALS {
        let refusal = json!({ "StageFailed": { "stage": "Authentication", "error_code": -1 } });
        return socket.say_last(is_kickoff.then_some(refusal)?).await;
    }
    let is_known = server.memory.lock().registered.contains(&init.session_id);
    match init.mode.as_str() {
        "keepalive" if is_known => return socket.0.close(None).await.ok(),
        "create" if is_known => return socket.say_last(json!("AlreadyStreaming")).await,
        "join" if !is_known => return socket.say_last(json!("SessionNotFound")).await,
        _ if init.host_id != 0 => return socket.say_last(json!("HostNotFound")).await,
        _ if init.app_id != APP => return socket.say_last(json!("AppNotFound")).await,
        "keepalive" => {}
        // The other modes stream only once a WebRTC peer connects.
        _ => {
            socket.until_not_text().await;
            return None;
        }
    }
    server.memory.lock().registered.insert(init.session_id.clone());
    socket.say(json!({ "UpdateApp": { "app": { "app_id": APP, "title": "Wolf UI", "is_hdr_supported": false } } })).await?;
    let stage = if is_kickoff { "StageStarting" } else { "StageComplete" };
    socket.say(json!({ stage: { "stage": "Launch Streamer" } })).await?;

    let unique_id = init.client_unique_id.unwrap_or_default();
    // Above i64, as half of all real ids are.
    let fresh = rand::random::<u64>() | 1 << 63;
    let certificate = *server.memory.lock().certificates.entry(unique_id.clone()).or_insert(fresh);
    let (video, pair_with) = ([init.width, init.height, init.fps], Some(PAIRING_PIN.into()));
    let streamer = server.wolf.stream(Client { certificate, unique_id, app: APP, video, pair_with });
    if server.build == Build::HelixClosing {
        socket.0.close(None).await.ok()?;
        streamer.await?.ended().await;
        return None;
    }
    // Whatever becomes of the stream, the socket stays open and silent.
    let stream_for_ever = async {
        let _streaming = streamer.await;
        std::future::pending::<()>().await;
    };
    tokio::select! {
        () = stream_for_ever => {}
        () = socket.until_not_text() => {}
    }
    if init.session_id.ends_with("-kickoff") {
        server.memory.lock().registered.remove(&init.session_id);
    }
    // The other build leaves the session paused.
    server.wolf.send(&is_kickoff.then_some(Order::Cancel(certificate))?).await.map(drop)
}
