//! The JSON text frames of a link. SSE carries the same server frames, one to a `data:` line.
//!
//! Frames are parsed in two steps, `type` first, because serde's tagged enums cannot pass
//! [`Data`] through untouched.

use std::{borrow::Cow, fmt};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::{
    Cursor, Data, ErrorCode, Event, EventId, LinkId, Name, Refusal, Timestamp, app::AppFrame, named_enum,
};

#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum ServerFrame {
    /// Always first.
    Hello(Hello),
    Event(EventFrame),
    /// Events were missed and cannot be replayed.
    Reset(Reset),
    /// A publish is stored.
    Ack(Ack),
    Error(ErrorFrame),
    /// Live traffic from an app. It is never stored.
    App(AppFrame),
    /// Answers a `ping`, and comes after all that the link had to replay.
    Pong,
    /// Answers a `renew`: the link now lasts as long as the new token.
    Renewed(Renewed),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Hello {
    /// Where this link starts.
    pub cursor: Cursor,
    pub link: LinkId,
    /// The gateway sends something at least this often.
    pub ping_interval_ms: u64,
    pub max_message_bytes: usize,
    /// The link is closed after this long, when its token expires, unless it is renewed. Absent if the
    /// gateway does not take `renew`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expires_in_ms: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Renewed {
    /// How long the new token lasts.
    pub expires_in_ms: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct EventFrame {
    /// Resume from here to get what follows this event.
    pub cursor: Cursor,
    /// `message` for what was published; otherwise the name of a state change.
    pub kind: String,
    pub id: EventId,
    /// The user who published it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub from: Option<Name>,
    pub at: Timestamp,
    pub data: Data,
}

impl EventFrame {
    pub fn new(cursor: Cursor, Event { kind, id, from, at, data }: Event) -> Self {
        Self { cursor, kind, id, from, at, data }
    }
}

named_enum! {
    ResetReason {
        /// Missed events are past retention. The link continues with the next that is kept.
        Expired = "expired",
        /// The log was wiped and made again. The link continues from the oldest event of the new one.
        LogReplaced = "log_replaced",
        /// The log lost events, as to a power cut or a damaged file. The link continues with what follows the loss.
        LogRewound = "log_rewound",
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Reset {
    pub reason: ResetReason,
    /// Where the link continues.
    pub cursor: Cursor,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Ack {
    pub id: EventId,
    pub cursor: Cursor,
    /// An event with this id was stored before, at `cursor`, and this one's `data` was dropped.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub repeat: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ErrorFrame {
    #[serde(flatten)]
    pub refusal: Refusal,
    /// The `id` of the refused frame, if it had one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<String>,
}

impl ServerFrame {
    /// `None` for a frame that is newer than this program, which a client should skip.
    pub fn parse(text: &str) -> serde_json::Result<Option<Self>> {
        #[derive(Deserialize)]
        struct Tag<'a> {
            #[serde(borrow)]
            r#type: Cow<'a, str>,
        }
        Ok(Some(match &*serde_json::from_str::<Tag>(text)?.r#type {
            "hello" => Self::Hello(serde_json::from_str(text)?),
            "event" => Self::Event(serde_json::from_str(text)?),
            "reset" => Self::Reset(serde_json::from_str(text)?),
            "ack" => Self::Ack(serde_json::from_str(text)?),
            "error" => Self::Error(serde_json::from_str(text)?),
            "app" => Self::App(serde_json::from_str(text)?),
            "pong" => Self::Pong,
            "renewed" => Self::Renewed(serde_json::from_str(text)?),
            _ => return Ok(None),
        }))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum ClientFrame {
    Publish(Publish),
    /// For clients that cannot send or see WebSocket pings.
    Ping,
    /// Gives the link a newer token, so that it stays open past the expiry of the one that it has.
    Renew(Renew),
}

#[derive(Clone, PartialEq, Serialize, JsonSchema)]
pub struct Renew {
    /// Of the same user, tenant and role as the link's present token.
    pub token: String,
}

impl fmt::Debug for Renew {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Renew").finish_non_exhaustive()
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
pub struct Publish {
    pub id: EventId,
    /// The id of the publish sent just before. If this link refused that one for a temporary reason, it
    /// refuses this one too, so a writer that does not wait for each ack still keeps its order.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub after: Option<EventId>,
    pub data: Data,
}

impl ClientFrame {
    pub fn parse(text: &str) -> Result<Self, ErrorFrame> {
        let fields: Fields = parse_object(text).map_err(|refusal| ErrorFrame { refusal, id: None })?;
        fields.to_frame().map_err(|refusal| {
            let id = fields.id.filter(|id| id.len() <= EventId::MAX_BYTES);
            ErrorFrame { refusal, id }
        })
    }
}

/// The fields of any client frame, unchecked, so that a refusal can name the frame's id.
#[derive(Deserialize)]
struct Fields<'a> {
    r#type: Option<String>,
    id: Option<String>,
    after: Option<String>,
    token: Option<String>,
    #[serde(borrow, default, deserialize_with = "null_is_a_value")]
    data: Option<&'a RawValue>,
}

impl Fields<'_> {
    fn to_frame(&self) -> Result<ClientFrame, Refusal> {
        let kind = self.r#type.as_deref().unwrap_or_default();
        let missing = |field| Refusal::new(ErrorCode::InvalidRequest, format!("a {kind} needs `{field}`"));
        match kind {
            "publish" => Ok(ClientFrame::Publish(Publish {
                id: self.id.as_deref().ok_or_else(|| missing("id"))?.parse()?,
                after: self.after.as_deref().map(str::parse).transpose()?,
                data: Data::check(self.data.ok_or_else(|| missing("data"))?)?,
            })),
            "ping" => Ok(ClientFrame::Ping),
            "renew" => {
                Ok(ClientFrame::Renew(Renew { token: self.token.clone().ok_or_else(|| missing("token"))? }))
            }
            _ => {
                Err(Refusal::new(ErrorCode::UnknownFrame, "a frame's `type` is `publish`, `ping` or `renew`"))
            }
        }
    }
}

fn null_is_a_value<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Option<&'de RawValue>, D::Error> {
    Deserialize::deserialize(from).map(Some)
}

/// The length of a resume key. On an SSE link that a ticket opened, each `id:` is `CURSOR.KEY`.
pub const RESUME_KEY_LENGTH: usize = 32;

/// The cursor in an SSE `id:`, and its resume key if it has one.
pub fn split_sse_id(id: &str) -> (&str, Option<&str>) {
    match id.split_once('.') {
        Some((cursor, key)) if key.len() == RESUME_KEY_LENGTH => (cursor, Some(key)),
        _ => (id, None),
    }
}

/// Parses a frame or a request body. Left alone, serde would also fill a struct from an array.
pub fn parse_object<'a, T: Deserialize<'a>>(text: &'a str) -> Result<T, Refusal> {
    if !text.trim_start().starts_with('{') {
        serde_json::from_str::<&RawValue>(text)?;
        return Err(Refusal::new(ErrorCode::InvalidRequest, "expected a JSON object"));
    }
    Ok(serde_json::from_str(text)?)
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;
    use crate::to_json;

    #[test]
    fn refusals_name_the_fault_and_the_frame() {
        let cases = [
            ("{", ErrorCode::InvalidJson, None),
            ("hello", ErrorCode::InvalidJson, None),
            (r#"["ping",null,null]"#, ErrorCode::InvalidRequest, None),
            (r#"{"type":"dance","id":"k"}"#, ErrorCode::UnknownFrame, Some("k")),
            (r#"{"type":"publish","id":"k"}"#, ErrorCode::InvalidRequest, Some("k")),
            (r#"{"type":"renew","id":"k"}"#, ErrorCode::InvalidRequest, Some("k")),
            (r#"{"type":"publish","data":1}"#, ErrorCode::InvalidRequest, None),
            (r#"{"type":"publish","id":"a.b","data":1}"#, ErrorCode::InvalidId, Some("a.b")),
        ];
        for (text, code, id) in cases {
            let error = ClientFrame::parse(text).unwrap_err();
            assert_eq!((error.refusal.code, error.id.as_deref()), (code, id), "{text}");
        }
    }

    #[test]
    fn debug_output_hides_the_token_of_a_renew() {
        let frame = ClientFrame::parse(r#"{"type":"renew","token":"hunter2"}"#).unwrap();
        assert_eq!(format!("{frame:?}"), "Renew(Renew { .. })");
    }

    #[test]
    fn a_client_skips_newer_frames_and_reads_newer_codes() {
        assert_eq!(ServerFrame::parse(r#"{"type":"novel"}"#).unwrap(), None);
        let error = ServerFrame::parse(r#"{"type":"error","code":"novel","message":""}"#).unwrap();
        assert!(matches!(error, Some(ServerFrame::Error(error)) if error.refusal.code == ErrorCode::Other));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn a_publish_survives_the_wire_and_no_prefix_of_it_parses(
            id in "[a-z0-9]{1,20}", text: Option<String>, cut: prop::sample::Index,
        ) {
            let data = Data::from_value(&text).unwrap();
            let frame = ClientFrame::Publish(Publish { id: id.parse().unwrap(), after: None, data });
            let json = to_json(&frame);
            let prefix = &json[..json.floor_char_boundary(cut.index(json.len()))];

            prop_assert_eq!(ClientFrame::parse(&json), Ok(frame));
            prop_assert_eq!(ClientFrame::parse(prefix).unwrap_err().refusal.code, ErrorCode::InvalidJson);
        }
    }
}
