//! Connections to the sandbox's own ports, which reach servers that listen on its loopback alone.

use std::{
    collections::HashSet,
    env, fs,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

use holdfast_guest_wire::RefusalKind;
use tokio::net::TcpStream;

use crate::{
    children,
    refusal::{Result, refuse},
};

/// As `/proc/net/tcp` writes it.
const LISTEN: &str = "0A";

/// `port` is a number, or the variable that has one.
pub async fn connect(port: &str, own: u16, shares_machine: bool) -> Result<TcpStream> {
    let number = port.parse().ok().or_else(|| env::var(port).ok()?.parse().ok());
    if let Some(number) = number.filter(|&number| number != own && (!shares_machine || is_ours(number))) {
        for host in [IpAddr::from(Ipv4Addr::LOCALHOST), Ipv6Addr::LOCALHOST.into()] {
            if let Ok(stream) = TcpStream::connect((host, number)).await {
                let _ = stream.set_nodelay(true);
                return Ok(stream);
            }
        }
    }
    refuse(RefusalKind::NotFound, "nothing in the sandbox listens on that port")
}

/// Whether the sandbox's processes, and no others of the machine, listen on the port.
fn is_ours(port: u16) -> bool {
    let tables = ["/proc/net/tcp", "/proc/net/tcp6"].map(|path| fs::read_to_string(path).unwrap_or_default());
    let listening = |line: &str| match Vec::from_iter(line.split_whitespace())[..] {
        [_, local, _, LISTEN, _, _, _, _, _, inode, ..] if local.ends_with(&format!(":{port:04X}")) => {
            Some(format!("socket:[{inode}]"))
        }
        _ => None,
    };
    let mut sockets: HashSet<_> =
        tables.iter().flat_map(|table| table.lines()).filter_map(listening).collect();
    if sockets.is_empty() {
        return false;
    }
    let open = children::descendants().into_iter().flat_map(|pid| fs::read_dir(format!("/proc/{pid}/fd")));
    for target in open.flatten().flatten().flat_map(|entry| fs::read_link(entry.path())) {
        sockets.remove(&*target.to_string_lossy());
    }
    sockets.is_empty()
}
