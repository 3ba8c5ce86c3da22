//! Doubles of Wolf and moonlight-web, written from their sources. The real ones need a GPU.
//!
//! In place of the Moonlight protocol, the Wolf double has a second socket, on which [`Remote`] starts
//! streams as a Moonlight client would and stages faults.

mod http;
mod moonlight;
mod openapi;
mod remote;
mod server;

use std::net::SocketAddr;

use tokio::net::{TcpListener, TcpSocket};

pub use self::{
    moonlight::{Build, MoonlightDouble},
    openapi::violations,
    remote::{Client, Misbehaviour, Order, Remote, Snapshot, Streaming},
    server::{Options, WolfDouble, serve},
};

pub const APP: u32 = 134_906_179;
/// Upstream moonlight-web draws them at random.
pub const UPSTREAM_HOST_IDS: [u32; 3] = [3_481_220_907, 772_514_066, 2_090_118_345];
pub const CREDENTIALS: &str = "moonlight-credentials";
pub const PAIRING_PIN: &str = "7391";

/// A loopback port that stays ours while its server is down.
pub struct Port(TcpSocket);

impl Port {
    pub fn reserve() -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        socket.set_reuseaddr(true).unwrap();
        Self(socket)
    }

    pub fn address(&self) -> SocketAddr {
        self.0.local_addr().unwrap()
    }
}

fn listen(address: SocketAddr) -> TcpListener {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_reuseaddr(true).unwrap();
    socket.bind(address).unwrap();
    socket.listen(1024).unwrap()
}
