//! Where a template lets its sandboxes connect to.

use std::{fmt, net::Ipv4Addr, str::FromStr};

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};
use url::Url;

pub const PUBLIC: &str = "public";
pub const NONE: &str = "none";

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Egress {
    pub public: bool,
    pub listed: Vec<Target>,
    /// Always reachable.
    pub gateway: Option<Target>,
    /// NATS, Postgres and Redis, which never are.
    pub servers: Vec<Target>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Target {
    pub host: Host,
    pub port: Option<u16>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Host {
    Network(Ipv4Net),
    Name(String),
}

impl Target {
    /// `None` for a socket's path, and for IPv6, which a limited sandbox cannot use.
    pub fn of_url(url: &str, default_port: u16) -> Option<Self> {
        let url =
            if url.contains("://") { Url::parse(url) } else { Url::parse(&format!("tcp://{url}")) }.ok()?;
        format!("{}:{}", url.host_str()?, url.port_or_known_default().unwrap_or(default_port)).parse().ok()
    }
}

impl FromStr for Target {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let wrong =
            || format!("{text:?} is not a host name, an IPv4 address or a range, each perhaps with `:PORT`");
        let (host, port) = match text.split_once(':') {
            Some((host, port)) => (host, Some(port.parse().map_err(|_| wrong())?)),
            None => (text, None),
        };
        let is_label = |label: &str| {
            !label.is_empty()
                && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
        };
        let host = match host.parse().or_else(|_| host.parse::<Ipv4Addr>().map(Ipv4Net::from)) {
            Ok(network) => Host::Network(network),
            Err(_) if host.split('.').all(is_label) && host.contains(char::is_alphabetic) => {
                Host::Name(host.into())
            }
            Err(_) => return Err(wrong()),
        };
        Ok(Self { host, port })
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.host {
            Host::Network(network) if network.prefix_len() == 32 => network.addr().fmt(f),
            Host::Network(network) => network.fmt(f),
            Host::Name(name) => name.fmt(f),
        }?;
        self.port.map_or(Ok(()), |port| write!(f, ":{port}"))
    }
}

impl TryFrom<String> for Target {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Target> for String {
    fn from(target: Target) -> Self {
        target.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_is_a_name_an_address_or_a_range() {
        for good in ["git.example:443", "10.1.0.0/16", "192.0.2.1:80", "edge"] {
            assert_eq!(good.parse::<Target>().unwrap().to_string(), good);
        }
        for bad in ["", "*.example", "https://git.example", "10.1.0.0/33", "10.1.2", "::1", "a:65536", "a b"]
        {
            assert!(bad.parse::<Target>().is_err(), "{bad}");
        }
    }

    #[test]
    fn a_url_gives_its_host_and_port_and_not_its_password() {
        let target = |url| Target::of_url(url, 4222).map(String::from);
        assert_eq!(target("nats://ann:hunter2@bus.example").unwrap(), "bus.example:4222");
        assert_eq!(target("https://edge.example").unwrap(), "edge.example:443");
        assert_eq!(target("10.0.0.1:5222").unwrap(), "10.0.0.1:5222");
        assert_eq!(target("postgres:///holdfast?host=/run"), None);
    }
}
