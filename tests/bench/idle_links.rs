//! Memory for each idle link that can resume.

use std::time::Duration;

use futures_util::{SinkExt, StreamExt, stream};
use holdfast_tests::{Stack, servers::Nats};
use reqwest::Method;
use tokio::task::JoinSet;
use tokio_tungstenite::tungstenite::Message;

use crate::{
    contender::{AT_ONCE, Contender, Kind, UNTHROTTLED},
    figures::{by_turns, compare},
    meter::Meter,
};

const LINKS: usize = 15_000;
const USED_LINKS: usize = 5000;
const LARGE_BYTES: usize = 400 << 10;
const SUBSCRIPTIONS: usize = 100_000;
/// Past the first ping of either contender, so that every link has used both of its buffers.
const IDLE: Duration = Duration::from_secs(27);

pub async fn run() {
    let [ours, theirs] = by_turns([Kind::Holdfast, Kind::SocketIo], measure).await;
    compare("bytes of the gateway for an idle link", ours[0], "Socket.IO", theirs[0]);
    compare("bytes of the whole stack", ours[1], "Socket.IO", theirs[1]);

    let [[sse], [used]] = by_turns([false, true], other_link).await;
    compare("bytes of the gateway for an idle SSE link", sse, "a WebSocket", ours[0]);
    compare(&format!("for one that once carried {LARGE_BYTES} bytes"), used, "one that did not", ours[0]);
    subscriptions().await;
}

/// Over SSE, or over a WebSocket that has sent a large event and has had it back.
async fn other_link(was_used: bool) -> [f64; 1] {
    let contender =
        Contender::on(Stack::start(2, &format!("{UNTHROTTLED}\nlog.retention = '1s'")).await).await;
    let Contender::Holdfast(_, api) = &contender else { unreachable!() };
    let count = if was_used { USED_LINKS } else { LINKS };
    let (sessions, meter, mut links) = (contender.sessions(count).await, contender.meter(), JoinSet::new());
    let before = meter.bytes();
    if was_used {
        let large = format!(r#"{{"type":"publish","id":"1","data":"{}"}}"#, "x".repeat(LARGE_BYTES));
        for session in &sessions {
            let mut socket = api.connect(session).await;
            socket.raw.send(Message::text(large.clone())).await.unwrap();
            while socket.message().await.unwrap().len() < LARGE_BYTES {}
            links.spawn(async move { while socket.raw.next().await.is_some() {} });
        }
    } else {
        let open = |session| {
            api.request(Method::GET, &format!("/sessions/{session}/events")).timeout(10 * IDLE).send()
        };
        for response in stream::iter(&sessions).map(open).buffered(AT_ONCE).collect::<Vec<_>>().await {
            let mut response = response.unwrap().error_for_status().unwrap();
            links.spawn(async move { while let Ok(Some(_)) = response.chunk().await {} });
        }
    }
    tokio::time::sleep(IDLE).await;
    let each = meter.bytes().each(&before, count);
    assert!(links.try_join_next().is_none(), "a link closed");
    links.shutdown().await;
    [each.0["ws-gateway-0"]]
}

/// Why a gateway does not subscribe through the client library.
async fn subscriptions() {
    let nats = Nats::start().await;
    let (client, mut all) = (nats.client().await, Vec::new());
    let meter = Meter::new([("nats".into(), nats.process().child.id())]);
    let (before, began) = (meter.bytes(), meter.microseconds());
    for number in 0..SUBSCRIPTIONS {
        all.push(client.subscribe(format!("holdfast.event.ses_{number:032x}")).await.unwrap());
    }
    client.request("nobody", "".into()).await.unwrap_err();
    let (bytes, time) =
        (meter.bytes().each(&before, SUBSCRIPTIONS), meter.microseconds().each(&began, SUBSCRIPTIONS));
    println!("a subscription takes NATS {:.0} bytes and {:.1} µs", bytes.total(), time.total());
    println!("the client library's queue for it has 32 places of {} bytes", size_of::<async_nats::Message>());
}

async fn measure(kind: Kind) -> [f64; 2] {
    let contender = Contender::start(kind, 1).await;
    let (sessions, meter, mut links) = (contender.sessions(LINKS).await, contender.meter(), JoinSet::new());
    let before = meter.bytes();
    for mut wire in contender.open_all(0, &sessions).await {
        links.spawn(async move { wire.next().await });
    }
    tokio::time::sleep(IDLE).await;
    let each = meter.bytes().each(&before, LINKS);
    assert!(links.try_join_next().is_none(), "a link closed");
    links.shutdown().await;
    println!("  {kind:?}: {each}");
    [each.0[if kind == Kind::Holdfast { "ws-gateway-0" } else { "node-0" }], each.total()]
}
