//! Text that callers choose.

use std::{fmt, str::FromStr};

use crate::{ErrorCode, Refusal, string_on_the_wire};

/// The name of a user, a tenant or a client type. Compared byte for byte.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "postgres", derive(sqlx::Type), sqlx(transparent))]
pub struct Name(String);

impl Name {
    pub const MAX_BYTES: usize = 256;

    /// The tenant of a token that was made without one.
    pub fn default_tenant() -> Self {
        Self("default".into())
    }

    /// The user of the tokens that Holdfast makes for its operator.
    pub fn operator() -> Self {
        Self("operator".into())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Name {
    type Err = Refusal;

    fn from_str(text: &str) -> Result<Self, Refusal> {
        if text.is_empty() || text.len() > Self::MAX_BYTES || text.chars().any(char::is_control) {
            let rule = format!("a name is 1 to {} bytes with no control characters", Self::MAX_BYTES);
            return Err(Refusal::new(ErrorCode::InvalidRequest, rule));
        }
        Ok(Self(text.into()))
    }
}

impl From<crate::KeyId> for Name {
    fn from(key: crate::KeyId) -> Self {
        Self(key.to_string())
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

string_on_the_wire!(Name, { "type": "string", "minLength": 1, "maxLength": (Name::MAX_BYTES) });

/// What makes a repeated publish recognisable. Unique within a session.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "postgres", derive(sqlx::Type), sqlx(transparent))]
pub struct EventId(String);

impl EventId {
    pub const MAX_BYTES: usize = 128;

    pub fn generate() -> Self {
        Self(uuid::Uuid::now_v7().simple().to_string())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for EventId {
    type Err = Refusal;

    fn from_str(text: &str) -> Result<Self, Refusal> {
        // The id travels in a NATS header, and the three exceptions have a meaning in NATS subjects.
        let allowed = |byte: u8| byte.is_ascii_graphic() && !b".*>".contains(&byte);
        if text.is_empty() || text.len() > Self::MAX_BYTES || !text.bytes().all(allowed) {
            let rule =
                format!("an id is 1 to {} visible ASCII characters other than . * and >", Self::MAX_BYTES);
            return Err(Refusal::new(ErrorCode::InvalidId, rule));
        }
        Ok(Self(text.into()))
    }
}

impl fmt::Display for EventId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

string_on_the_wire!(EventId, {
    "type": "string", "pattern": r"^[!-)+-\-/-=?-~]+$", "maxLength": (EventId::MAX_BYTES)
});

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn event_ids_cannot_carry_subject_or_header_syntax() {
        for bad in ["", "a.b", "*", "a>", "a b", "a\r\nNats-Rollup: all", "é", &"x".repeat(129)] {
            assert_eq!(bad.parse::<EventId>().unwrap_err().code, ErrorCode::InvalidId, "{bad:?}");
        }
        assert_eq!("k1:a/b=+_-".parse::<EventId>().unwrap().as_str(), "k1:a/b=+_-");
    }

    #[test]
    fn names_are_any_printable_text() {
        assert!("Zoë O'Neil+x@example.com <b>*.>".parse::<Name>().is_ok());
        for bad in ["", "a\0", "a\n", &"x".repeat(257)] {
            assert!(bad.parse::<Name>().is_err(), "{bad:?}");
        }
    }
}
