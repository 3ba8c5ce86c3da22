//! Where a running sandbox is reached.

use std::{collections::BTreeMap, fmt};

use serde::{Deserialize, Serialize};

/// By the name of the port.
pub type Endpoints = BTreeMap<String, Endpoint>;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Endpoint {
    /// The `host:port` of the sandbox itself, which speaks plain HTTP.
    Direct(String),
    /// The same, through a relay that accepts connections whether or not anything listens behind it.
    Relayed {
        relay: String,
    },
    Edge(Edge),
}

/// A cloud's TLS proxy in front of a port. It accepts connections whether or not anything listens behind it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Edge {
    /// `host:port`.
    pub address: String,
    pub pass: Option<EdgeToken>,
}

/// A header that an edge wants on every request.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct EdgeToken {
    pub header: String,
    pub token: String,
}

impl fmt::Debug for EdgeToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: <secret>", self.header)
    }
}
