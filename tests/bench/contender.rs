//! Holdfast and Socket.IO behind one face, so that one generator loads both.

use futures_util::{SinkExt, StreamExt, stream};
use holdfast_client::protocol::api::NewSession;
use holdfast_tests::{Api, Socket, Stack};
use tokio::net::TcpStream;
use tokio_tungstenite::{WebSocketStream, tungstenite::Message};

use crate::{meter::Meter, socket_io::SocketIo};

pub const AT_ONCE: usize = 64;
/// One user stands in for thousands, so the limits on each user and link are lifted.
pub const UNTHROTTLED: &str =
    "gateway = { requests_per_second = 1000000, request_burst = 1000000, frames_per_second = 1000000 }";

/// An event's data is a string of this many bytes: the mark, a stamp in hex, and padding.
const EVENT_BYTES: usize = 200;
const MARK: char = '~';
const STAMP_DIGITS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Holdfast,
    SocketIo,
}

pub enum Contender {
    Holdfast(Stack, Api),
    SocketIo(SocketIo),
}

impl Contender {
    /// Holdfast always has two gateways. See [`create_sessions`].
    pub async fn start(kind: Kind, nodes: usize) -> Self {
        if kind == Kind::SocketIo {
            return Self::SocketIo(SocketIo::start(nodes).await);
        }
        Self::on(Stack::start(2, UNTHROTTLED).await).await
    }

    pub async fn on(stack: Stack) -> Self {
        let api = stack.user("ann@example.com").await;
        Self::Holdfast(stack, api)
    }

    pub fn meter(&self) -> Meter {
        match self {
            Self::Holdfast(stack, _) => Meter::of_stack(stack),
            Self::SocketIo(peer) => Meter::new(
                ["node-0", "node-1", "redis"]
                    .into_iter()
                    .zip(&peer.processes)
                    .map(|(name, process)| (name.to_owned(), process.child.id())),
            ),
        }
    }

    pub async fn sessions(&self, count: usize) -> Vec<String> {
        match self {
            Self::Holdfast(stack, api) => create_sessions(stack, api, count).await,
            Self::SocketIo(_) => (0..count).map(|number| format!("ses_{number:032x}")).collect(),
        }
    }

    pub async fn open(&self, node: usize, session: &str) -> Wire {
        let (kind, socket) = match self {
            Self::Holdfast(_, api) => (Kind::Holdfast, api.via(node).connect(session).await),
            Self::SocketIo(peer) => {
                let path = "/socket.io/?EIO=4&transport=websocket";
                let mut socket = Socket::bare(&peer.api.via(node), path).await.unwrap();
                socket.message().await;
                socket.raw.send(Message::text(format!(r#"40{{"session":"{session}"}}"#))).await.unwrap();
                let accepted = socket.message().await.unwrap().into_text().unwrap();
                assert!(accepted.contains("pid"), "state recovery is off: {accepted}");
                (Kind::SocketIo, socket)
            }
        };
        Wire { kind, raw: socket.raw, published: 0 }
    }

    pub async fn open_all(&self, node: usize, sessions: impl IntoIterator<Item = &String>) -> Vec<Wire> {
        stream::iter(sessions).map(|session| self.open(node, session)).buffered(AT_ONCE).collect().await
    }
}

/// Through the second gateway, so that the first has no freed memory to reuse.
pub async fn create_sessions(stack: &Stack, api: &Api, count: usize) -> Vec<String> {
    let (client, request) = (stack.client(api, 1), NewSession::default());
    let create = async |_| client.create_session(&request).await.unwrap().id.to_string();
    stream::iter(0..count).map(create).buffered(AT_ONCE).collect().await
}

/// A link to either contender. Both acknowledge a publish, and send the event to its writer too.
pub struct Wire {
    kind: Kind,
    raw: WebSocketStream<TcpStream>,
    published: u64,
}

impl Wire {
    pub async fn publish(&mut self, stamp: u64) {
        self.published += 1;
        let (id, padding) = (self.published, " ".repeat(EVENT_BYTES - 1 - STAMP_DIGITS));
        let data = format!("{MARK}{stamp:0STAMP_DIGITS$x}{padding}");
        let frame = match self.kind {
            Kind::Holdfast => format!(r#"{{"type":"publish","id":"{id}","data":"{data}"}}"#),
            Kind::SocketIo => format!(r#"42{id}["publish","{data}"]"#),
        };
        self.raw.feed(Message::text(frame)).await.unwrap();
    }

    pub async fn flush(&mut self) {
        self.raw.flush().await.unwrap();
    }

    /// The stamp of the next event. Meanwhile it answers pings and passes over acks.
    pub async fn next(&mut self) -> u64 {
        loop {
            let text = match self.raw.next().await {
                Some(Ok(Message::Text(text))) => text,
                Some(Ok(Message::Ping(_))) => continue,
                other => panic!("a link to {:?} ended: {other:?}", self.kind),
            };
            match text.find(MARK) {
                Some(at) => return u64::from_str_radix(&text[at + 1..][..STAMP_DIGITS], 16).unwrap(),
                None if text == "2" => self.raw.send(Message::text("3")).await.unwrap(),
                None => assert!(text.starts_with("43") || text.starts_with(r#"{"type":"ack""#), "{text}"),
            }
        }
    }
}
