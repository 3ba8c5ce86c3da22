//! Input that never ends, at every door of a gateway whose memory is capped.

use std::{fs, time::Duration};

use futures_util::future::join_all;
use holdfast_tests::{Api, Socket, Stack};
use rustix::process::{Pid, Resource, Rlimit, prlimit};
use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use super::NO_PING_TIMEOUT;

/// Beyond what the idle gateway has. Any one of the floods would pass it, if it were kept.
const HEADROOM: u64 = 96 << 20;
const FLOOD_BYTES: usize = 128 << 20;
const PIECE: usize = 0xff00;
/// Below the gateway's own limits on slow input, so it is the size that is refused.
const QUICKLY: Duration = Duration::from_secs(25);

/// Sends `start`, and `piece` again and again. True if the gateway refuses it or hangs up.
async fn flood(
    stream: &mut TcpStream,
    start: &[u8],
    piece: &[u8],
    is_refusal: impl Fn(&[u8]) -> bool,
) -> bool {
    let (mut from_gateway, mut to_gateway) = stream.split();
    let send = async {
        let mut sent = to_gateway.write_all(start).await;
        for _ in 0..FLOOD_BYTES / piece.len() {
            sent = sent.and(to_gateway.write_all(piece).await);
        }
        // A gateway that hangs up on unread input resets the connection, which can destroy its answer.
        if sent.is_ok() { std::future::pending().await } else { true }
    };
    let receive = async {
        let mut answer = Vec::new();
        while !is_refusal(&answer) {
            match from_gateway.read_buf(&mut answer).await {
                Ok(1..) => {}
                _ => return !answer.starts_with(b"HTTP/1.1 2"),
            }
        }
        true
    };
    let either = async {
        tokio::select! { refused = receive => refused, refused = send => refused }
    };
    tokio::time::timeout(QUICKLY, either).await.unwrap_or(false)
}

async fn over_http(api: &Api, start: String, piece: String) {
    let mut stream = TcpStream::connect(api.url.trim_start_matches("http://")).await.unwrap();
    let refused =
        flood(&mut stream, start.as_bytes(), piece.as_bytes(), |answer| answer.starts_with(b"HTTP/1.1 4"));
    assert!(refused.await, "{}", start.lines().next().unwrap());
}

async fn over_websocket(api: &Api, path: &str, start: &[u8], piece: &[u8]) {
    let mut socket = Socket::handshake(api, path).await.unwrap();
    let has_code = |answer: &[u8], code: u16| answer.windows(2).any(|pair| pair == code.to_be_bytes());
    let refused =
        flood(socket.get_mut(), start, piece, |answer| has_code(answer, 1009) || has_code(answer, 1008));
    assert!(refused.await, "{path}");
}

#[tokio::test]
async fn endless_heads_bodies_and_frames_are_refused_under_a_memory_cap() {
    let stack = Stack::start(1, NO_PING_TIMEOUT).await;
    let (ann, gateway) = (stack.user("ann").await, stack.pids("ws-gateway")[0]);
    let session = ann.new_session().await;
    let mut bystander = ann.connect(&session).await;

    let bytes = |field: &str| {
        let status = fs::read_to_string(format!("/proc/{gateway}/status")).unwrap();
        let size = status.lines().find_map(|line| line.strip_prefix(field)?.trim().strip_suffix(" kB"));
        size.unwrap().parse::<u64>().unwrap() << 10
    };
    let (cap, peak_before) = (Some(bytes("VmData:") + HEADROOM), bytes("VmHWM:"));
    prlimit(Pid::from_raw(gateway.cast_signed()), Resource::Data, Rlimit { current: cap, maximum: cap })
        .unwrap();

    let (filler, mut requests) = ("[".repeat(PIECE), Vec::new());
    for path in [format!("/api/v1/sessions/{session}/events"), "/api/v1/sessions".into(), "/acp/rpc".into()] {
        let head = format!("POST {path} HTTP/1.1\r\nhost: a\r\nauthorization: Bearer {}\r\n", ann.token);
        requests.extend([
            (format!("POST {path}?"), "a".repeat(PIECE)),
            (format!("{head}x: "), filler.clone()),
            (head.clone(), "x: y\r\n".repeat(PIECE / 6)),
            (format!("{head}content-length: {}\r\n\r\n", 1u64 << 40), filler.clone()),
            (format!("{head}transfer-encoding: chunked\r\n\r\n"), format!("{PIECE:x}\r\n{filler}\r\n")),
        ]);
    }
    join_all(requests.into_iter().map(|(start, piece)| over_http(&ann, start, piece))).await;

    // Masked with zeros: one frame that claims a terabyte, and a message of fragments with no last one.
    let huge = [&[0x81, 0xff][..], &(1u64 << 40).to_be_bytes(), &[0; 4]].concat();
    let fragment = |opcode| [&[opcode, 0xfe, 0xff, 0, 0, 0, 0, 0], filler.as_bytes()].concat();
    for path in [&format!("/api/v1/sessions/{session}/ws"), "/glasses-ws", "/app-ws", "/acp"] {
        over_websocket(&ann, path, &huge, filler.as_bytes()).await;
        over_websocket(&ann, path, &fragment(1), &fragment(0)).await;
    }

    ann.publish(&session, json!("still here")).await;
    assert_eq!(bystander.data().await, "still here");
    assert_eq!(stack.pids("ws-gateway"), [gateway]);
    // The cap alone would allow more, since the allocator reserves addresses ahead.
    assert!(bytes("VmHWM:") < peak_before + HEADROOM);
}
