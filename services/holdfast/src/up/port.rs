use std::{
    io,
    net::{Ipv4Addr, SocketAddr},
};

use anyhow::Context;
use socket2::{Domain, Socket, Type};

/// A port that stays ours while its server is being restarted.
pub struct Port {
    address: SocketAddr,
    /// Linux lets a server listen beside this bound socket, and hands the port to nobody else.
    _reservation: Option<Socket>,
}

impl Port {
    pub fn any() -> io::Result<Self> {
        Self::reserve(Ipv4Addr::LOCALHOST, 0)
    }

    /// `count` ports from `first` on, or any that are free if `first` is 0.
    pub fn series(host: Ipv4Addr, first: u16, count: u16) -> anyhow::Result<Vec<Self>> {
        let reserve = |offset| {
            let port =
                if first == 0 { 0 } else { first.checked_add(offset).context("--port is too high")? };
            Self::reserve(host, port)
                .with_context(|| format!("cannot use port {port} of {host}; choose another with --port"))
        };
        (0..count).map(reserve).collect()
    }

    fn reserve(host: Ipv4Addr, port: u16) -> io::Result<Self> {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
        // A named port may have the last run's closed connections on it. A free one must be shared with nothing.
        socket.set_reuse_address(port != 0)?;
        socket.bind(&SocketAddr::from((host, port)).into())?;
        socket.set_reuse_address(true)?;
        let address = socket.local_addr()?.as_socket().ok_or(io::ErrorKind::AddrNotAvailable)?;
        Ok(Self { address, _reservation: cfg!(target_os = "linux").then_some(socket) })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn url(&self) -> String {
        let host =
            if self.address.ip().is_unspecified() { Ipv4Addr::LOCALHOST.into() } else { self.address.ip() };
        format!("http://{host}:{}", self.address.port())
    }
}
