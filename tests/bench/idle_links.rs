//! Gateway memory for each idle WebSocket link.

use std::time::Duration;

use futures_util::{StreamExt, stream};
use holdfast_client::protocol::api::NewSession;
use holdfast_tests::{Stack, resident_bytes};
use serde_json::json;

use crate::median;

const LINKS: usize = 15_000;
const RUNS: usize = 3;
const AT_ONCE: usize = 64;
/// Past the first ping, so that every link has used both of its buffers.
const IDLE: Duration = Duration::from_secs(17);

pub async fn run() {
    holdfast_service::raise_file_limit();
    for (sessions, label) in [(LINKS, "each on its own session"), (1, "all on one session")] {
        let mut figures = Vec::new();
        for _ in 0..RUNS {
            figures.push(measure(sessions).await);
        }
        println!(
            "{LINKS} idle links, {label}: {:.0} bytes each (runs: {figures:.0?})",
            median(figures.clone())
        );
    }
}

async fn measure(sessions: usize) -> f64 {
    let stack = Stack::start(2, "gateway.request_burst = 100000").await;
    let ann = stack.user("ann@example.com").await;
    // Through the other gateway, so that the measured one has no freed memory to reuse.
    let (maker, request) = (stack.client(&ann, 1), NewSession::default());
    let create = async |_| maker.create_session(&request).await.unwrap().id.to_string();
    let sessions: Vec<String> = stream::iter(0..sessions).map(create).buffered(AT_ONCE).collect().await;

    let gateway = stack.pids("ws-gateway")[0];
    let before = resident_bytes(gateway).unwrap() as f64;
    let open = async |session: &String| {
        let mut socket = ann.connect(session).await;
        socket.ask(json!({ "type": "ping" })).await;
        tokio::spawn(async move { while let Some(Ok(_)) = socket.raw.next().await {} }).abort_handle()
    };
    let links: Vec<_> =
        stream::iter(sessions.iter().cycle().take(LINKS)).map(open).buffer_unordered(AT_ONCE).collect().await;
    tokio::time::sleep(IDLE).await;
    let after = resident_bytes(gateway).unwrap() as f64;

    assert!(links.iter().all(|link| !link.is_finished()), "a link closed");
    links.iter().for_each(tokio::task::AbortHandle::abort);
    (after - before) / LINKS as f64
}
