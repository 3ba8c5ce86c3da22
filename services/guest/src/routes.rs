//! The sandbox's IPv4 routes.

use std::{
    fs, io,
    net::{Ipv4Addr, UdpSocket},
};

const DISCARD_PORT: u16 = 9;

pub struct Route {
    pub network: Ipv4Addr,
    pub length: u8,
    /// `None` for a network that the sandbox is on.
    pub router: Option<Ipv4Addr>,
}

pub fn read() -> io::Result<Vec<Route>> {
    let parse = |line: &str| {
        let address = |hex| u32::from_str_radix(hex, 16).ok().map(|bits| Ipv4Addr::from(bits.to_ne_bytes()));
        let [_, network, router, _, _, _, _, mask, ..] = Vec::from_iter(line.split_whitespace())[..] else {
            return None;
        };
        let (length, router) =
            (address(mask)?.to_bits().count_ones() as u8, address(router).filter(|it| !it.is_unspecified()));
        Some(Route { network: address(network)?, length, router })
    };
    Ok(fs::read_to_string("/proc/net/route")?.lines().filter_map(parse).collect())
}

/// The sandbox's address may have been another's a moment ago, and its neighbours would go on using that one's MAC
/// address for up to a minute. To send anything it must first ask for its router by ARP, which tells them all.
pub fn announce() -> io::Result<()> {
    let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?;
    read()?
        .iter()
        .filter_map(|route| route.router)
        .try_for_each(|router| socket.send_to(&[], (router, DISCARD_PORT)).map(drop))
}
