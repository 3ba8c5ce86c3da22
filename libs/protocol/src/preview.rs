//! A sandbox's port on a host name of its own.

use std::{fmt, time::Duration};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Name, PreviewId, Timestamp};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(untagged, expecting = "expected the name of one of the template's ports, or a number up to 65535")]
pub enum Port {
    Number(u16),
    /// One of the template's.
    Name(String),
}

impl From<&str> for Port {
    fn from(text: &str) -> Self {
        text.parse().map_or_else(|_| Self::Name(text.into()), Self::Number)
    }
}

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(f),
            Self::Name(name) => name.fmt(f),
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewPreview {
    pub port: Port,
    /// Such as `"2h"`. By default `previews.ttl`, and never longer than the caller's token lasts.
    #[serde(default, with = "humantime_serde")]
    #[schemars(with = "Option<String>")]
    pub ttl: Option<Duration>,
}

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct Preview {
    pub id: PreviewId,
    pub port: Port,
    pub by: Name,
    pub expires_at: Timestamp,
    /// Given once, when the link is made. Whoever has it gets in.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub url: Option<String>,
}

/// The links that are still good, newest first.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct PreviewList {
    pub previews: Vec<Preview>,
}
