//! The processor time that each process spends on a link and on an event, for `docs/capacity.md`.

use std::{collections::BTreeMap, fs, time::Duration};

use futures_util::{StreamExt, future::join_all, stream};
use holdfast_client::protocol::api::NewSession;
use holdfast_tests::{Socket, Stack, until};
use serde_json::json;

const LINKS: usize = 5000;
const WRITERS: usize = 200;
const EVENTS_EACH: usize = 250;
const IDLE: Duration = Duration::from_secs(15);
const PARTS: [(&str, usize); 6] =
    [("ws-gateway", 0), ("ws-gateway", 1), ("heartbeat", 0), ("postgres", 0), ("nats", 0), ("redis", 0)];

/// In microseconds, with its children's, since Postgres has a process for each connection.
fn processor_time(pid: u32) -> f64 {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    let fields = stat.rsplit(") ").next().unwrap().split(' ').skip(11).take(4);
    let children = fs::read_dir("/proc").unwrap().flatten().filter_map(|entry| {
        let stat = fs::read_to_string(entry.path().join("stat")).ok()?;
        let parent: u32 = stat.rsplit(") ").next()?.split(' ').nth(1)?.parse().ok()?;
        entry.file_name().to_str()?.parse().ok().filter(|_| parent == pid)
    });
    fields.map(|ticks| ticks.parse::<f64>().unwrap() * 1e4).sum::<f64>()
        + children.map(processor_time).sum::<f64>()
}

async fn measure<T>(stack: &Stack, what: &str, count: usize, work: impl Future<Output = T>) -> T {
    let read = || PARTS.map(|(name, index)| processor_time(stack.pids(name)[index]));
    let before = read();
    let outcome = work.await;
    let each = PARTS
        .iter()
        .zip(read())
        .zip(before)
        .map(|((part, after), before)| (part, (after - before) / count as f64));
    println!("{what}, in µs: {:.0?}", BTreeMap::from_iter(each));
    outcome
}

pub async fn run() {
    holdfast_service::raise_file_limit();
    let stack = Stack::start(2, "gateway.request_burst = 100000").await;
    let (ann, postgres) = (stack.user("ann@example.com").await, stack.postgres().await);
    let (client, request) = (stack.client(&ann, 1), NewSession::default());
    let create = async |_| client.create_session(&request).await.unwrap().id.to_string();
    let sessions: Vec<String> = stream::iter(0..LINKS).map(create).buffered(64).collect().await;
    let recorded = async |open: usize| {
        let query =
            "SELECT count(*) = $1 AND NOT EXISTS (SELECT FROM outbox) FROM links WHERE status = 'open'";
        until("the records", async || {
            sqlx::query_scalar(query).bind(open as i64).fetch_one(&postgres).await.unwrap()
        })
        .await;
    };

    let open = async |session: &String| {
        let mut socket = ann.connect(session).await;
        tokio::spawn(async move { while let Some(Ok(_)) = socket.raw.next().await {} }).abort_handle()
    };
    let opening = async {
        let links: Vec<_> = stream::iter(&sessions).map(open).buffer_unordered(64).collect().await;
        recorded(LINKS).await;
        links
    };
    let links = measure(&stack, "opening a link on the first gateway", LINKS, opening).await;
    measure(&stack, "an idle link, for one ping interval", LINKS, tokio::time::sleep(IDLE)).await;
    links.iter().for_each(tokio::task::AbortHandle::abort);
    measure(&stack, "closing a link", LINKS, recorded(0)).await;

    let writers = join_all(sessions[..WRITERS].iter().map(|session| ann.connect(session))).await;
    let write = async |mut socket: Socket| {
        for id in 0..EVENTS_EACH {
            assert_eq!(
                socket.ask(json!({ "type": "publish", "id": id.to_string(), "data": "x".repeat(200) })).await
                    ["type"],
                "ack"
            );
        }
    };
    let writing = join_all(writers.into_iter().map(write));
    measure(
        &stack,
        "an event of 200 bytes, sent and received on the first gateway",
        WRITERS * EVENTS_EACH,
        writing,
    )
    .await;
}
