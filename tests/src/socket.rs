use futures_util::{SinkExt, StreamExt};
use serde_json::{Value, json};
use tokio::net::TcpStream;
use tokio_tungstenite::{
    WebSocketStream, client_async_with_config,
    tungstenite::{
        Error, Message,
        client::IntoClientRequest,
        protocol::{CloseFrame, WebSocketConfig},
    },
};

use crate::{Answer, Api, text, within};

/// One WebSocket connection that does nothing by itself. It answers pings only while it is being read.
#[derive(Debug)]
pub struct Socket {
    pub raw: WebSocketStream<TcpStream>,
    pub link: String,
    /// That of the last hello, event or reset that was read.
    pub cursor: String,
}

impl Api {
    pub async fn connect(&self, session: &str) -> Socket {
        self.connect_with(session, "").await.unwrap()
    }

    pub async fn resume(&self, session: &str, cursor: &str) -> Socket {
        self.connect_with(session, &format!("cursor={cursor}")).await.unwrap()
    }

    /// For a brief token or ticket. Its end is signed into it, so a test cannot hold that back.
    pub async fn connect_unless_expired(&self, session: &str, query: &str) -> Option<Socket> {
        let refused = |answer: Box<Answer>| assert_eq!(answer.refusal(), (401, "token_expired"));
        self.connect_with(session, query).await.map_err(refused).ok()
    }

    pub async fn connect_with(&self, session: &str, query: &str) -> Result<Socket, Box<Answer>> {
        Socket::open(self, &format!("/api/v1/sessions/{session}/ws?{query}")).await
    }
}

impl Socket {
    async fn open(api: &Api, path: &str) -> Result<Self, Box<Answer>> {
        let mut socket = Self::bare(api, path).await?;
        let hello = socket.frame().await;
        assert_eq!(hello["type"], "hello");
        socket.link = text(&hello["link"]);
        Ok(socket)
    }

    /// For a dialect, which has no hello.
    pub async fn bare(api: &Api, path: &str) -> Result<Self, Box<Answer>> {
        Ok(Self { raw: Self::handshake(api, path).await?, link: String::new(), cursor: String::new() })
    }

    pub async fn handshake(api: &Api, path: &str) -> Result<WebSocketStream<TcpStream>, Box<Answer>> {
        let address = api.url.trim_start_matches("http://");
        let mut request = format!("ws://{address}{path}").into_client_request().unwrap();
        if !api.token.is_empty() {
            request.headers_mut().insert("authorization", format!("Bearer {}", api.token).parse().unwrap());
        }
        let stream = TcpStream::connect(address).await.unwrap();
        stream.set_nodelay(true).unwrap();
        let config = WebSocketConfig::default().read_buffer_size(4096);
        match within("a handshake", client_async_with_config(request, stream, Some(config))).await {
            Ok((raw, _)) => Ok(raw),
            Err(Error::Http(refused)) => {
                let body = refused.body().as_deref().unwrap_or_default();
                Err(Box::new(Answer::new(refused.status().as_u16(), refused.headers().clone(), body)))
            }
            Err(error) => panic!("the handshake failed: {error}"),
        }
    }

    /// The next text, binary or close frame; `None` if the connection ends first.
    pub async fn message(&mut self) -> Option<Message> {
        within("a frame", async {
            loop {
                match self.raw.next().await?.ok()? {
                    Message::Ping(_) | Message::Pong(_) => {}
                    message => return Some(message),
                }
            }
        })
        .await
    }

    /// The next JSON frame, or else the close code (1006 for none).
    pub async fn frame_or_close(&mut self) -> Result<Value, u16> {
        match self.message().await {
            Some(Message::Text(json)) => {
                let frame: Value = serde_json::from_str(&json).unwrap();
                if matches!(frame["type"].as_str(), Some("hello" | "event" | "reset")) {
                    self.cursor = text(&frame["cursor"]);
                }
                Ok(frame)
            }
            Some(Message::Close(frame)) => {
                let _ = self.raw.flush().await;
                Err(frame.map_or(1005, |frame| frame.code.into()))
            }
            None => Err(1006),
            Some(other) => panic!("unexpected {other:?}"),
        }
    }

    pub async fn frame(&mut self) -> Value {
        self.frame_or_close().await.unwrap_or_else(|code| panic!("the link closed with {code}"))
    }

    /// The data of the next frame, which must be a published event.
    pub async fn data(&mut self) -> Value {
        let frame = self.frame().await;
        assert_eq!((&frame["type"], &frame["kind"]), (&json!("event"), &json!("message")), "{frame}");
        frame["data"].clone()
    }

    /// Reads to the end, and returns the close code.
    pub async fn closed(&mut self) -> u16 {
        loop {
            if let Err(code) = self.frame_or_close().await {
                return code;
            }
        }
    }

    pub async fn send(&mut self, frame: Value) {
        self.raw.send(Message::text(frame.to_string())).await.unwrap();
    }

    /// Sends a frame and returns its `ack` or `error`, passing over events.
    pub async fn ask(&mut self, frame: impl ToString) -> Value {
        self.raw.send(Message::text(frame.to_string())).await.unwrap();
        self.answer().await
    }

    pub async fn answer(&mut self) -> Value {
        loop {
            let frame = self.frame().await;
            if frame["type"] != "event" {
                return frame;
            }
        }
    }

    /// Whatever the link had to replay, found by asking for a pong.
    pub async fn replayed(&mut self) -> Vec<Value> {
        self.send(json!({ "type": "ping" })).await;
        let mut frames = Vec::new();
        loop {
            match self.frame().await {
                frame if frame["type"] == "pong" => return frames,
                frame => frames.push(frame),
            }
        }
    }

    pub async fn close(mut self, code: u16) {
        self.raw.close(Some(CloseFrame { code: code.into(), reason: "bye".into() })).await.unwrap();
        self.closed().await;
    }
}
