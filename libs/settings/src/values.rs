//! How durations, sizes, networks and secrets are written.

use std::{fmt, time::Duration};

use ipnet::IpNet;
use serde::{Deserialize, Deserializer, de::Error};
use toml::Value;

/// Long enough for anything, and short enough that adding it to a time cannot overflow.
const MAX_PERIOD: Duration = Duration::from_hours(24 * 366 * 10);

pub(super) fn period<'de, D: Deserializer<'de>>(from: D) -> Result<Duration, D::Error> {
    let value = Value::deserialize(from)?;
    match value.as_str().map(humantime::parse_duration) {
        Some(Ok(period)) if (Duration::from_millis(1)..=MAX_PERIOD).contains(&period) => Ok(period),
        Some(Ok(_)) => Err(Error::custom(format!("{value} is not between 1ms and 10 years"))),
        _ => Err(Error::custom(format!(r#"{value} is not a duration, such as "30s", "5m" or "24h""#))),
    }
}

pub(super) fn size<'de, D: Deserializer<'de>>(from: D) -> Result<u64, D::Error> {
    let value = Value::deserialize(from)?;
    let bytes = match &value {
        Value::Integer(bytes) => u64::try_from(*bytes).ok(),
        Value::String(text) => text.parse::<bytesize::ByteSize>().ok().map(|size| size.0),
        _ => None,
    };
    bytes.ok_or_else(|| Error::custom(format!(r#"{value} is not a size, such as "512KiB" or "1GiB""#)))
}

pub(super) fn optional_period<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Duration>, D::Error> {
    period(from).map(Some)
}

pub(super) fn optional_size<'de, D: Deserializer<'de>>(from: D) -> Result<Option<u64>, D::Error> {
    size(from).map(Some)
}

pub(super) fn periods<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<Duration>, D::Error> {
    #[derive(Deserialize)]
    struct Period(#[serde(deserialize_with = "period")] Duration);
    Ok(Vec::deserialize(from)?.into_iter().map(|Period(each)| each).collect())
}

pub(super) fn networks<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<IpNet>, D::Error> {
    let parse = |text: &String| {
        let network = text.parse().or_else(|_| text.parse::<std::net::IpAddr>().map(IpNet::from));
        network.map_err(|_| Error::custom(format!(r#"{text:?} is not a network, such as "10.1.0.0/16""#)))
    };
    Vec::deserialize(from)?.iter().map(parse).collect()
}

/// Text that stays out of logs and error messages.
#[derive(Clone)]
pub struct Secret(String);

impl Secret {
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        match Value::deserialize(from)? {
            Value::String(text) => Ok(Self(text)),
            _ => Err(Error::custom("must be text, in quotes")),
        }
    }
}
