//! The messages of both kinds of moonlight-web. A variant with fields is `{"Name":{…}}`, and one without is `"Name"`.

use holdfast_protocol::wolf::{Fault, FaultCode};
use holdfast_settings::MoonlightKind;
use serde_json::{Value, json};

use super::StreamRequest;

const H264: u32 = 1;
const QUEUE: u32 = 10;

#[derive(Debug, PartialEq)]
pub enum Said {
    Progress,
    Started,
}

/// All that we ever send.
pub fn opening(kind: MoonlightKind, credentials: &str, request: &StreamRequest) -> Vec<Value> {
    let StreamRequest { name, host_id, app, quality } = request;
    match kind {
        MoonlightKind::Helix => vec![json!({ "AuthenticateAndInit": {
            "credentials": credentials,
            // It forgets a keepalive that has ended, and reaps its process, only if the id ends so.
            "session_id": format!("{name}-kickoff"),
            "mode": "keepalive",
            // A certificate, and so a Wolf session, of its own: two keepalives can then overlap.
            "client_unique_id": name,
            "host_id": host_id,
            "app_id": app,
            "bitrate": quality.bitrate_kbps,
            "packet_size": 1024,
            "fps": quality.fps,
            "width": quality.width,
            "height": quality.height,
            "video_sample_queue_size": QUEUE,
            "play_audio_local": false,
            "audio_sample_queue_size": QUEUE,
            "video_supported_formats": H264,
            "video_colorspace": "Rec709",
            "video_color_range_full": false,
        }})],
        MoonlightKind::Upstream => vec![
            json!({ "Init": {
                "host_id": host_id,
                "app_id": app,
                "video_frame_queue_size": QUEUE,
                "audio_sample_queue_size": QUEUE,
            }}),
            json!({ "SetTransport": "WebSocket" }),
            json!({ "StartStream": { "settings": {
                "bitrate_kbps": quality.bitrate_kbps,
                "width": quality.width,
                "height": quality.height,
                "fps": quality.fps,
                "play_audio_local": false,
                "supported_codecs": H264,
                "hdr": false,
            }}}),
        ],
    }
}

pub fn interpret(kind: MoonlightKind, text: &str) -> Result<Said, Fault> {
    use FaultCode::*;
    let message: Value = holdfast_protocol::json::parse_lossy(text).unwrap_or_default();
    let named =
        message.as_object().and_then(|object| object.iter().next()).map(|(name, body)| (name.as_str(), body));
    let Some((name, body)) = named.or(message.as_str().map(|name| (name, &Value::Null))) else {
        return Err(Fault::new(MoonlightGarbled, "it sent something that is not one of its messages"));
    };
    let code = match name {
        "StageComplete" | "StageStarting"
            if kind == MoonlightKind::Helix && body["stage"] == "Launch Streamer" =>
        {
            return Ok(Said::Started);
        }
        "ConnectionComplete" => return Ok(Said::Started),
        "DebugLog" if body["ty"] == "Fatal" || body["ty"] == "FatalDescription" => {
            return Err(fatal_log(body["message"].as_str().unwrap_or_default()));
        }
        "StageFailed" if body["stage"] == "Authentication" => BadCredentials,
        "HostNotFound" | "HostNotPaired" => HostNotPaired,
        "AppNotFound" => AppNotFound,
        "InternalServerError"
        | "AlreadyStreaming"
        | "SessionNotFound"
        | "ClientKicked"
        | "StageFailed"
        | "ConnectionTerminated"
        | "PeerDisconnect" => MoonlightRefused,
        _ => return Ok(Said::Progress),
    };
    Err(Fault::new(code, format!("it said {name}")))
}

/// Upstream gives its errors only as prose. They end that stream, and most say nothing about the next.
fn fatal_log(message: &str) -> Fault {
    let says = |words: &[&str]| words.iter().all(|word| message.to_lowercase().contains(word));
    let code = if says(&["app", "not found"]) {
        FaultCode::AppNotFound
    } else if says(&["not paired"]) || says(&["host", "not found"]) {
        FaultCode::HostNotPaired
    } else {
        FaultCode::MoonlightRefused
    };
    Fault::new(code, format!("it said: {message}"))
}
