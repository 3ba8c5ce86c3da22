//! Everything that crosses a process boundary, as types. `proto-schemas/` is generated from them.
//!
//! Values that come from outside ([`Name`], [`EventId`], [`Data`], [`Cursor`]) are checked when they
//! are parsed, so code that holds one need not check it again.

pub mod api;
pub mod app;
pub mod command;
mod cursor;
mod data;
mod error;
mod event;
pub mod file;
pub mod frame;
mod id;
pub mod json;
mod link;
pub mod lobby;
pub mod messages;
pub mod overview;
pub mod preview;
pub mod routes;
pub mod sandbox;
pub mod schemas;
mod session;
pub mod setup;
pub mod task;
pub mod tenant;
mod text;
pub mod usage;
pub mod webhook;
pub mod wolf;

pub use cursor::{Cursor, LogEpoch, Position};
pub use data::Data;
pub use error::{ErrorCode, Refusal};
pub use event::{Change, Event, Kinds};
pub use id::{
    CommandId, DeliveryId, ErasureId, GatewayId, KeyId, LinkId, MAX_PARTITIONS, PreviewId, SessionId, TaskId,
    WebhookId,
};
pub use link::{Disconnect, DisconnectReason, LinkOpening, LinkStats, Peer, Transport, close_code};
pub use session::{EndReason, SessionStatus};
pub use text::{EventId, Name};

pub type Timestamp = chrono::DateTime<chrono::Utc>;

/// Serialises one of this crate's types.
#[expect(clippy::expect_used, reason = "serde_json fails only on map keys that are not strings")]
pub fn to_json(value: &impl serde::Serialize) -> String {
    serde_json::to_string(value).expect("wire types have string keys")
}

/// Gives a type with `FromStr` and `Display` its JSON form: a string.
macro_rules! string_on_the_wire {
    ($type:ident, $schema:tt) => {
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let parsed = String::deserialize(deserializer)?.parse();
                parsed.map_err(|refusal: $crate::Refusal| serde::de::Error::custom(refusal.message))
            }
        }

        impl schemars::JsonSchema for $type {
            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($type).into()
            }

            fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
                schemars::json_schema!($schema)
            }
        }
    };
}
use string_on_the_wire;

/// Declares an enum whose variants have one spelling in JSON, SQL, logs and metrics.
macro_rules! named_enum {
    ($(#[$meta:meta])* $type:ident { $($(#[$doc:meta])* $variant:ident = $name:literal,)+ }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[derive(serde::Serialize, serde::Deserialize, schemars::JsonSchema)]
        #[cfg_attr(feature = "postgres", derive(sqlx::Type), sqlx(type_name = "text"))]
        pub enum $type {
            $(
                $(#[$doc])*
                #[serde(rename = $name)]
                #[cfg_attr(feature = "postgres", sqlx(rename = $name))]
                $variant,
            )+
        }

        impl $type {
            pub const ALL: &[Self] = &[$(Self::$variant,)+];

            pub const fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)+
                }
            }
        }

        impl std::fmt::Display for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(self.as_str())
            }
        }
    };
}
use named_enum;
