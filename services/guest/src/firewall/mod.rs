//! The jobs of a provider's helper containers. No sandbox has the capability that the second needs.

mod nftables;

use std::{
    collections::BTreeSet,
    fs, io,
    net::{Ipv4Addr, SocketAddr, ToSocketAddrs},
};

use holdfast_guest_wire::firewall::{Destination, Firewall, Rule, Survey};

use self::nftables::{Header, Match, Table};
use crate::routes;

const ARP: [u8; 2] = [0x08, 0x06];
const IPV4: [u8; 2] = [0x08, 0x00];
const TCP: u8 = 6;
const SYN: u8 = 0x02;
const ACK: u8 = 0x10;

pub fn survey(names: &str) -> io::Result<()> {
    let resolve = |name: String| {
        let found = (name.as_str(), 0).to_socket_addrs().into_iter().flatten();
        let found = found.filter_map(|it| if let SocketAddr::V4(it) = it { Some(*it.ip()) } else { None });
        (name, found.collect())
    };
    let name_server = |line: &str| line.strip_prefix("nameserver")?.trim().parse().ok();
    let survey = Survey {
        addresses: serde_json::from_str::<Vec<String>>(names)?.into_iter().map(resolve).collect(),
        name_servers: fs::read_to_string("/etc/resolv.conf")
            .unwrap_or_default()
            .lines()
            .filter_map(name_server)
            .collect(),
        subnets: routes::read()?
            .iter()
            .filter(|it| it.router.is_none())
            .map(|it| (it.network, it.length))
            .collect(),
    };
    println!("{}", serde_json::to_string(&survey)?);
    Ok(())
}

/// The rules are on the bridge, where they see a packet before any address is translated, and outside the
/// sandbox's own network, which a restore from memory makes anew.
pub fn install(rules: &str) -> io::Result<()> {
    let Firewall { mac_prefix, rules } = serde_json::from_str(rules)?;
    let [a, b, c] = mac_prefix;
    let mut table = Table::replacing(format!("holdfast-{a:02x}{b:02x}{c:02x}"));
    table.add(&[Match::new(Header::Link, 6, &mac_prefix).negated()], true);
    table.add(&[Match::new(Header::Link, 12, &ARP)], true);
    table.add(&[Match::new(Header::Link, 12, &IPV4).negated()], false);
    // Without raw sockets, all of TCP but the opening of a connection is an answer to the other end.
    let opens = Match::new(Header::Transport, 13, &[SYN]).masked(&[SYN | ACK]);
    table.add(&[Match::new(Header::Network, 9, &[TCP]), opens.negated()], true);

    let machine = own_addresses()?;
    for Rule { allow, to, port } in rules {
        let networks = match to {
            Destination::Network(address, length) => vec![(address, length)],
            Destination::Machine => machine.iter().map(|&address| (address, 32)).collect(),
        };
        for (address, length) in networks {
            let mask = !u32::MAX.checked_shr(length.into()).unwrap_or(0);
            let network = (address.to_bits() & mask).to_be_bytes();
            let mut matches = vec![Match::new(Header::Network, 16, &network).masked(&mask.to_be_bytes())];
            matches.extend(port.map(|port| Match::new(Header::Transport, 2, &port.to_be_bytes())));
            table.add(&matches, allow);
        }
    }
    table.add(&[], false);
    table
        .commit()
        .map_err(|error| io::Error::other(format!("nftables refused the rules for a bridge: {error}")))
}

/// The kernel lists each with its type on the line below.
fn own_addresses() -> io::Result<BTreeSet<Ipv4Addr>> {
    let routes = fs::read_to_string("/proc/net/fib_trie")?;
    let local =
        routes.lines().zip(routes.lines().skip(1)).filter(|(_, kind)| kind.trim() == "/32 host LOCAL");
    Ok(local.filter_map(|(address, _)| address.rsplit(' ').next()?.parse().ok()).collect())
}
