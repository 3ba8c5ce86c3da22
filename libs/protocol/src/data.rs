//! The payload of an event.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::value::RawValue;

use crate::{ErrorCode, Refusal};

/// Any JSON value, on one line. It is never parsed into a tree, so numbers and key order are kept.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct Data(Box<RawValue>);

impl Data {
    /// Well inside what common JSON parsers accept, so one event cannot break a session's readers.
    pub const MAX_DEPTH: usize = 64;

    /// Admits what a client sent.
    pub fn check(raw: &RawValue) -> Result<Self, Refusal> {
        if depth(raw.get()) > Self::MAX_DEPTH {
            let fault = format!("data may be nested at most {} levels deep", Self::MAX_DEPTH);
            return Err(Refusal::new(ErrorCode::TooDeep, fault));
        }
        if !raw.get().contains(['\n', '\r']) {
            return Ok(Self(raw.to_owned()));
        }
        // In valid JSON a bare line break is always whitespace. In SSE it would end the field.
        Ok(Self(RawValue::from_string(raw.get().replace(['\n', '\r'], " "))?))
    }

    pub fn from_value(value: &impl Serialize) -> Result<Self, Refusal> {
        Self::check(&serde_json::value::to_raw_value(value)?)
    }

    pub fn parse<'a, T: Deserialize<'a>>(&'a self) -> serde_json::Result<T> {
        serde_json::from_str(self.as_json())
    }

    /// Like [`Self::parse`], with U+FFFD for half a surrogate pair, which a `String` cannot hold.
    pub fn parse_lossy<T: DeserializeOwned>(&self) -> serde_json::Result<T> {
        crate::json::parse_lossy(self.as_json())
    }

    pub fn as_json(&self) -> &str {
        self.0.get()
    }
}

impl PartialEq for Data {
    fn eq(&self, other: &Self) -> bool {
        self.as_json() == other.as_json()
    }
}

/// The deepest nesting in `json`, which must be valid.
fn depth(json: &str) -> usize {
    let (mut current, mut deepest, mut in_string) = (0usize, 0, false);
    let mut bytes = json.bytes();
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' => in_string = !in_string,
            b'\\' => drop(bytes.next()),
            b'[' | b'{' if !in_string => {
                current += 1;
                deepest = deepest.max(current);
            }
            b']' | b'}' if !in_string => current = current.saturating_sub(1),
            _ => {}
        }
    }
    deepest
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(json: &str) -> Result<Data, Refusal> {
        Data::check(serde_json::from_str(json).unwrap())
    }

    #[test]
    fn nesting_is_limited_and_brackets_in_strings_do_not_count() {
        let nested = |levels| "[".repeat(levels) + &"]".repeat(levels);
        assert!(check(&nested(64)).is_ok());
        assert_eq!(check(&nested(65)).unwrap_err().code, ErrorCode::TooDeep);
        assert_eq!(check(&nested(100_000)).unwrap_err().code, ErrorCode::TooDeep);
        assert!(check(&format!(r#"["\"{}\\", []]"#, "[".repeat(100))).is_ok());
    }

    #[test]
    fn line_breaks_go_and_everything_else_stays() {
        let data = check("{\"z\":\r\n123456789012345678901234567890,\"a\":\"x\\ny\"}").unwrap();
        assert_eq!(data.as_json(), r#"{"z":  123456789012345678901234567890,"a":"x\ny"}"#);
    }
}
