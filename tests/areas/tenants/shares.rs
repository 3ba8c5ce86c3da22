//! What one caller takes of a gateway leaves room for the others.

use holdfast_tests::{Api, Socket, Stack, eventually, resident_bytes, until};
use serde_json::json;
use tokio::{io::AsyncWriteExt, net::TcpStream};

use super::{member, set};

const SMALL_BUFFERS: &str =
    "gateway = { max_buffer_size = '64MiB', requests_per_second = 100000, request_burst = 100000 }";
/// Beside `max_buffer_size`: the pages that are being built, the connections, and what the allocator keeps.
const MOST_GROWTH: u64 = (64 + 192) << 20;

async fn take_all_links(api: &Api) -> Vec<Socket> {
    let (session, mut links) = (api.new_session().await, Vec::new());
    loop {
        match api.connect_with(&session, "").await {
            Ok(link) => links.push(link),
            Err(refused) => {
                assert_eq!(refused.refusal(), (503, "too_many_links"));
                return links;
            }
        }
    }
}

#[tokio::test]
async fn a_user_who_takes_all_links_leaves_some_to_neighbours_other_tenants_and_the_admin() {
    let stack = Stack::start(1, "gateway.max_links = 60").await;
    let mut taken = Vec::new();
    for api in
        [stack.user("ann").await, stack.user("bob").await, member(&stack, "acme", "bea").await, stack.admin()]
    {
        taken.push(take_all_links(&api).await);
    }
    assert_eq!(Vec::from_iter(taken.iter().map(Vec::len)), [49, 5, 5, 16]);
}

/// A connection that sends this and reads nothing.
async fn send_only(api: &Api, line: &str, rest: &str) -> TcpStream {
    let mut stream = TcpStream::connect(api.url.trim_start_matches("http://")).await.unwrap();
    let request = format!("{line} HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {}\r\n{rest}", api.token);
    // The gateway may refuse it, and hang up before the end.
    let _ = stream.write_all(request.as_bytes()).await;
    stream
}

fn peak_bytes(pid: u32) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let kibibytes = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB"));
    kibibytes.unwrap().parse::<u64>().unwrap() << 10
}

#[tokio::test]
async fn unread_history_and_unfinished_requests_stay_within_the_gateways_memory() {
    let stack = Stack::start(1, SMALL_BUFFERS).await;
    let (ann, bob, gateway) = (stack.user("ann").await, stack.user("bob").await, stack.pids("ws-gateway")[0]);
    let (session, bobs, large) = (ann.new_session().await, bob.new_session().await, "x".repeat(400_000));
    for _ in 0..60 {
        ann.publish(&session, json!(large)).await;
    }
    bob.publish(&bobs, json!(large)).await;
    let before = resident_bytes(gateway).unwrap();

    let path = format!("/api/v1/sessions/{session}");
    let upgrade = "Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n";
    let unfinished = format!("Content-Type: application/json\r\nContent-Length: 500000\r\n\r\n{large}");
    let (mut readers, mut others) = (Vec::new(), Vec::new());
    for _ in 0..300 {
        readers.push(send_only(&ann, &format!("GET {path}/history?cursor=oldest"), "\r\n").await);
    }
    for reader in &readers {
        holdfast_tests::within("the start of an answer", reader.readable()).await.unwrap();
    }
    for _ in 0..100 {
        others.push(send_only(&ann, &format!("GET {path}/ws?cursor=oldest"), upgrade).await);
        others.push(send_only(&ann, &format!("GET {path}/events?cursor=oldest"), "\r\n").await);
        others.push(send_only(&ann, &format!("POST {path}/events"), &unfinished).await);
    }

    bob.publish(&bobs, json!(large)).await;
    assert_eq!(bob.kinds(&bobs).await.iter().filter(|kind| *kind == "message").count(), 2);
    let mut link = bob.resume(&bobs, "oldest").await;
    assert_eq!(link.replayed().await.iter().filter(|frame| frame["data"] == large).count(), 2);
    let growth = peak_bytes(gateway) - before;
    assert!(growth < MOST_GROWTH, "the gateway grew by {} MiB", growth >> 20);

    drop((readers, others));
    until("Ann to be served again", async || {
        ann.get(&format!("/sessions/{session}/history")).await.status == 200
    })
    .await;
}

#[tokio::test]
async fn bytes_count_against_a_callers_rate_and_a_tenant_can_have_a_rate_of_its_own() {
    let stack = Stack::start(1, "gateway = { requests_per_second = 1, request_burst = 60 }").await;
    let ann = stack.user("ann").await;
    let path = format!("/sessions/{}/events", ann.new_session().await);
    let mut statuses = Vec::new();
    for _ in 0..3 {
        statuses.push(ann.post(&path, json!({ "data": "x".repeat(450_000) })).await.status);
    }
    assert_eq!(statuses, [200, 200, 429]);

    set(&stack, "acme", json!({ "limits": { "requests_per_second": 1 } })).await;
    let (bea, ben) = (member(&stack, "acme", "bea").await, member(&stack, "acme", "ben").await);
    let refused = eventually("a refusal", async || {
        bea.get("/identity").await;
        Some(ben.get("/identity").await).filter(|answer| answer.status != 200)
    })
    .await;
    assert_eq!(refused.refusal(), (429, "rate_limited"));
    assert!(refused.body.to_string().contains("`limits.requests_per_second` of 1"), "{refused:?}");
    stack.user("bob").await.new_session().await;
}
