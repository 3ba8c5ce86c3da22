//! A live frame from one client to another and back, beside nats-server's own WebSocket listener.

use std::{fs, time::Instant};

use futures_util::SinkExt;
use holdfast_tests::{Api, Process, Socket, Stack, free_port, program};
use tokio_tungstenite::tungstenite::Message;

use crate::{
    contender::UNTHROTTLED,
    figures::{compare, median, runs},
};

const TRIPS: usize = 10_000;
const FRAME_BYTES: usize = 200;

/// A client, and the frame that it sends to the other.
type End = (Socket, Message);

pub async fn run() {
    let stack = Stack::start(2, UNTHROTTLED).await;
    let ann = stack.user("ann").await;
    let ((_kept, port), (_also_kept, unused_port)) = (free_port(), free_port());
    let config =
        format!("listen: 127.0.0.1:{unused_port}\nwebsocket {{ listen: 127.0.0.1:{port}, no_tls: true }}");
    fs::write(stack.scratch("peer.conf"), config).unwrap();
    let mut command = Process::command(program("nats-server"));
    let peer =
        Process::start(command.arg("--config").arg(stack.scratch("peer.conf")), stack.scratch("peer.log"));
    peer.says("Server is ready").await;

    let payload = "x".repeat(FRAME_BYTES);
    let subscriber = async |hears: &str, tells: &str| {
        let api = Api::new(vec![format!("http://127.0.0.1:{port}")], "");
        let mut socket = Socket::bare(&api, "/").await.unwrap();
        let opening = format!("CONNECT {{\"verbose\":false}}\r\nSUB {hears} 1\r\nPING\r\n");
        socket.raw.send(Message::binary(opening)).await.unwrap();
        while !socket.message().await.unwrap().into_data().starts_with(b"PONG") {}
        (socket, Message::binary(format!("PUB {tells} {FRAME_BYTES}\r\n{payload}\r\n")))
    };
    let link = async |gateway: usize, session: &str| {
        (ann.via(gateway).connect(session).await, Message::binary(payload.clone()))
    };

    let [mut one, mut two, mut bare] = [const { Vec::new() }; 3];
    for _ in 0..runs() {
        for (other_gateway, figures) in [&mut one, &mut two].into_iter().enumerate() {
            let session = ann.new_session().await;
            figures.push(round_trip([link(0, &session).await, link(other_gateway, &session).await]).await);
        }
        bare.push(round_trip([subscriber("a", "b").await, subscriber("b", "a").await]).await);
    }
    let bare = median(bare);
    compare("µs for a round trip on one gateway", median(one), "nats-server", bare);
    compare("µs for a round trip over two gateways", median(two), "nats-server", bare);
}

/// The median.
async fn round_trip(mut ends: [End; 2]) -> f64 {
    let mut trips = Vec::new();
    for _ in 0..TRIPS {
        let began = Instant::now();
        for (from, to) in [(0, 1), (1, 0)] {
            let frame = ends[from].1.clone();
            ends[from].0.raw.send(frame).await.unwrap();
            // Anything shorter is nats-server's ping.
            while ends[to].0.message().await.unwrap().len() < FRAME_BYTES {}
        }
        trips.push(began.elapsed().as_secs_f64() * 1e6);
    }
    median(trips)
}
