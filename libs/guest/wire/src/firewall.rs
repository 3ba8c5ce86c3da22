//! The guest's two jobs in a helper container, which a provider runs to limit its sandboxes' network.
//! Each takes one argument in JSON, and prints its result.

use std::{collections::BTreeMap, net::Ipv4Addr};

use serde::{Deserialize, Serialize};

/// What `guest survey NAMES` finds, on the sandboxes' network.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Survey {
    /// A name that does not resolve has none.
    pub addresses: BTreeMap<String, Vec<Ipv4Addr>>,
    pub name_servers: Vec<Ipv4Addr>,
    /// Those that it reaches without a router, each with the length of its prefix.
    pub subnets: Vec<(Ipv4Addr, u8)>,
}

/// What `guest firewall RULES` installs, on the engine's machine. It covers the packets of every container whose
/// MAC address has this prefix. ARP and answers on TCP connections pass, and whatever no rule matches does not.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Firewall {
    pub mac_prefix: [u8; 3],
    /// The first that matches decides.
    pub rules: Vec<Rule>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rule {
    pub allow: bool,
    pub to: Destination,
    /// Of TCP or UDP.
    pub port: Option<u16>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Destination {
    Network(Ipv4Addr, u8),
    /// Every address of the engine's machine.
    Machine,
}
