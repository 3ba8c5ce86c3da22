//! Memory for each idle link that can resume.

use std::time::Duration;

use tokio::task::JoinSet;

use crate::{
    contender::{Contender, Kind},
    figures::{by_turns, compare},
};

const LINKS: usize = 15_000;
/// Past the first ping of either contender, so that every link has used both of its buffers.
const IDLE: Duration = Duration::from_secs(27);

pub async fn run() {
    let [ours, theirs] = by_turns([Kind::Holdfast, Kind::SocketIo], measure).await;
    compare("bytes of the gateway for an idle link", ours[0], "Socket.IO", theirs[0]);
    compare("bytes of the whole stack", ours[1], "Socket.IO", theirs[1]);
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
