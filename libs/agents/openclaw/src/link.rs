//! One connection to the gateway, which makes one call at a time and hears of one conversation.

use std::{collections::VecDeque, fmt::Display, time::Duration};

use futures_util::{SinkExt, StreamExt};
use holdfast_agent::{Error, Update};
use holdfast_protocol::json::parse_lossy;
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json};
use tokio::{
    net::TcpStream,
    time::{Instant, timeout, timeout_at},
};
use tokio_tungstenite::{
    MaybeTlsStream, WebSocketStream, connect_async_with_config,
    tungstenite::{self, Message, protocol::WebSocketConfig},
};

use crate::{Config, Report, device::Device, event::Event};

/// The gateway's own `policy.maxPayload`.
const MAX_FRAME_BYTES: usize = 25 << 20;
const MAX_QUEUED_EVENTS: usize = 256;
const MAX_REASON_CHARS: usize = 500;
/// A gateway that has just started can stall for many seconds while it loads code.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);
const CALL_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Link<'a> {
    socket: WebSocketStream<MaybeTlsStream<TcpStream>>,
    conversation: &'a str,
    token: Option<&'a str>,
    report: Report<'a>,
    methods: Vec<String>,
    calls: u64,
    /// Those that came during a call.
    events: VecDeque<Event>,
    last_heard: Instant,
    max_silence: Duration,
}

#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "lowercase")]
enum Frame {
    Res {
        id: String,
        ok: bool,
        #[serde(default)]
        payload: Value,
        error: Option<Refusal>,
    },
    Event {
        event: String,
        #[serde(default)]
        payload: Value,
    },
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Refusal {
    code: String,
    pub message: String,
    details: Value,
    retryable: bool,
}

#[derive(Deserialize)]
struct Hello {
    features: Features,
    policy: Policy,
}

#[derive(Deserialize)]
struct Features {
    methods: Vec<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Policy {
    tick_interval_ms: u64,
}

impl<'a> Link<'a> {
    pub async fn open(
        config: &'a Config,
        device: &Device,
        conversation: &'a str,
        report: Report<'a>,
    ) -> Result<Self, Error> {
        let limits = WebSocketConfig::default()
            .max_message_size(Some(MAX_FRAME_BYTES))
            .max_frame_size(Some(MAX_FRAME_BYTES));
        let opening = async {
            let (socket, _) =
                connect_async_with_config(&config.url, Some(limits), true).await.map_err(socket_error)?;
            let mut link = Self {
                socket,
                conversation,
                token: config.token.as_deref(),
                report,
                methods: Vec::new(),
                calls: 0,
                events: VecDeque::new(),
                last_heard: Instant::now(),
                max_silence: CONNECT_TIMEOUT,
            };
            link.handshake(device).await?;
            Ok(link)
        };
        timeout(CONNECT_TIMEOUT, opening).await.map_err(|_| lost("the handshake timed out"))?
    }

    async fn handshake(&mut self, device: &Device) -> Result<(), Error> {
        let challenge = match self.read().await? {
            Frame::Event { event, payload } if event == "connect.challenge" => parse(&event, payload)?,
            _ => return Err(Error::Unusable("the gateway did not begin with a challenge".into())),
        };
        match self.try_call("connect", device.answer(&challenge, self.token)).await? {
            Ok(Hello { features, policy }) => {
                self.methods = features.methods;
                self.max_silence = 2 * Duration::from_millis(policy.tick_interval_ms.clamp(100, 300_000));
                Ok(())
            }
            Err(refusal) if refusal.code == "UNAVAILABLE" => Err(lost(refusal)),
            Err(refusal) if refusal.code == "NOT_PAIRED" => {
                Err(Error::Unauthorized(format!("{refusal}; approve device {} at the gateway", device.id())))
            }
            Err(refusal) => Err(Error::Unauthorized(refusal.to_string())),
        }
    }

    pub fn offers(&self, method: &str) -> bool {
        self.methods.iter().any(|offered| offered == method)
    }

    pub async fn call<T: DeserializeOwned>(&mut self, method: &str, params: Value) -> Result<T, Error> {
        self.try_call(method, params).await?.map_err(|refusal| {
            let reason = format!("{method}: {refusal}");
            match refusal.code.as_str() {
                "FORBIDDEN" | "NOT_PAIRED" => Error::Unauthorized(reason),
                _ if refusal.is_temporary() => Error::Unreachable(reason),
                _ => Error::Unusable(reason),
            }
        })
    }

    /// For a caller that can go on after a refusal.
    pub async fn try_call<T: DeserializeOwned>(
        &mut self,
        method: &str,
        params: Value,
    ) -> Result<Result<T, Refusal>, Error> {
        self.calls += 1;
        let call = self.calls.to_string();
        let request = json!({ "type": "req", "id": call, "method": method, "params": params });
        let exchange = async {
            self.socket.send(Message::text(request.to_string())).await.map_err(socket_error)?;
            loop {
                match self.read().await? {
                    Frame::Res { id, .. } if id != call => {}
                    Frame::Res { ok: true, payload, .. } => {
                        (self.report)(Update::Contact);
                        return parse(method, payload).map(Ok);
                    }
                    Frame::Res { error, .. } => return Ok(Err(self.cleaned(error.unwrap_or_default()))),
                    Frame::Event { event, payload } => self.receive(&event, payload)?,
                }
            }
        };
        timeout(CALL_TIMEOUT, exchange).await.map_err(|_| lost(format!("{method} was not answered")))?
    }

    /// The conversation's next event, or `None` once `deadline` has passed and none is queued.
    pub async fn event_before(&mut self, deadline: Instant) -> Result<Option<Event>, Error> {
        while self.events.is_empty() && Instant::now() < deadline {
            if let Ok(frame) = timeout_at(deadline, self.read()).await
                && let Frame::Event { event, payload } = frame?
            {
                self.receive(&event, payload)?;
            }
        }
        Ok(self.events.pop_front())
    }

    fn receive(&mut self, name: &str, payload: Value) -> Result<(), Error> {
        match name {
            "tick" => (self.report)(Update::Contact),
            // The runs that it now stops are resumed after the restart, so their endings are not true.
            "shutdown" => return Err(lost("the gateway is shutting down")),
            _ if payload["sessionKey"] == self.conversation => {
                let Some(event) = Event::parse(name, payload) else { return Ok(()) };
                self.events.pop_back_if(|last| event.supersedes(last));
                // The history makes up for what is dropped.
                if self.events.len() == MAX_QUEUED_EVENTS {
                    self.events.pop_front();
                }
                self.events.push_back(event);
            }
            _ => {}
        }
        Ok(())
    }

    /// Cancel safe.
    async fn read(&mut self) -> Result<Frame, Error> {
        loop {
            let message = timeout_at(self.last_heard + self.max_silence, self.socket.next())
                .await
                .map_err(|_| lost(format!("the gateway was silent for {:?}", self.max_silence)))?;
            self.last_heard = Instant::now();
            match message.transpose().map_err(socket_error)? {
                Some(Message::Text(text)) => {
                    return parse_lossy(text.as_str()).map_err(|_| garbled("a frame"));
                }
                Some(Message::Binary(_)) => return Err(garbled("a frame")),
                Some(Message::Close(_)) | None => return Err(lost("the gateway closed the connection")),
                Some(_) => {}
            }
        }
    }

    fn cleaned(&self, mut refusal: Refusal) -> Refusal {
        if let Some(token) = self.token.filter(|token| !token.is_empty()) {
            refusal.message = refusal.message.replace(token, "[token]");
        }
        refusal.message = refusal.message.chars().take(MAX_REASON_CHARS).collect();
        refusal
    }
}

impl Refusal {
    pub fn is_temporary(&self) -> bool {
        self.retryable || self.code == "UNAVAILABLE"
    }
}

impl Display for Refusal {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{} ({:.64})", self.message, self.details["code"].as_str().unwrap_or(&self.code))
    }
}

/// Leaves out the parser's message, which quotes what it was given.
fn parse<T: DeserializeOwned>(what: &str, payload: Value) -> Result<T, Error> {
    serde_json::from_value(payload).map_err(|_| garbled(format!("the payload of {what}")))
}

pub fn garbled(what: impl Display) -> Error {
    Error::Unusable(format!("{what} does not follow the gateway protocol"))
}

fn lost(reason: impl Display) -> Error {
    Error::Unreachable(reason.to_string())
}

fn socket_error(error: tungstenite::Error) -> Error {
    use tungstenite::Error::{Capacity, Http, HttpFormat, Url, Utf8};
    match error {
        Http(response) => match response.status().as_u16() {
            status @ (401 | 403) => Error::Unauthorized(format!("HTTP status {status}")),
            // A proxy answers in all sorts of ways while the gateway behind it is down.
            status => lost(format!("HTTP status {status}")),
        },
        Url(_) | HttpFormat(_) => Error::Unusable("the gateway's address is not a ws or wss URL".into()),
        Capacity(_) | Utf8(_) => Error::Unusable(error.to_string()),
        _ => lost(error),
    }
}
