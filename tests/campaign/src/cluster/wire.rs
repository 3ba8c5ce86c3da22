//! The network between one process and one store.

use std::net::Ipv4Addr;

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{ReadHalf, WriteHalf},
    },
    sync::{Mutex, watch},
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Flow {
    Open,
    /// Connections are closed, and new ones too.
    Cut,
    /// A silent partition: nothing moves, and afterwards all of it arrives, late.
    Stalled,
    /// Requests arrive, and the answers are lost with their connections. The caller cannot know what was done.
    Deaf,
}

pub struct Wire {
    /// The port that stands for each of the store's.
    pub ports: Vec<u16>,
    pub fault_lock: Mutex<()>,
    flow: watch::Sender<Flow>,
}

impl Wire {
    pub async fn to(targets: &[u16]) -> std::io::Result<Self> {
        let (flow, mut ports) = (watch::Sender::new(Flow::Open), Vec::new());
        for &target in targets {
            let (listener, flow) = (TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?, flow.clone());
            ports.push(listener.local_addr()?.port());
            tokio::spawn(async move {
                while let Ok((caller, _)) = listener.accept().await {
                    tokio::spawn(carry(caller, target, flow.subscribe()));
                }
            });
        }
        Ok(Self { ports, fault_lock: Mutex::default(), flow })
    }

    pub fn set(&self, flow: Flow) {
        self.flow.send_replace(flow);
    }
}

async fn carry(mut caller: TcpStream, target: u16, mut flow: watch::Receiver<Flow>) -> Option<()> {
    let mut store = TcpStream::connect((Ipv4Addr::LOCALHOST, target)).await.ok()?;
    caller.set_nodelay(true).and(store.set_nodelay(true)).ok()?;
    let ((from_caller, to_caller), (from_store, to_store)) = (caller.split(), store.split());
    let (requests, answers) =
        (pump(from_caller, to_store, flow.clone(), false), pump(from_store, to_caller, flow.clone(), true));
    tokio::select! {
        biased;
        _ = flow.wait_for(|flow| *flow == Flow::Cut) => None,
        ended = requests => ended,
        ended = answers => ended,
    }
}

async fn pump(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    mut flow: watch::Receiver<Flow>,
    are_answers: bool,
) -> Option<()> {
    let mut buffer = vec![0; 16 << 10];
    loop {
        let length = from.read(&mut buffer).await.unwrap_or(0);
        let now = *flow.wait_for(|flow| *flow != Flow::Stalled).await.ok()?;
        if are_answers && now == Flow::Deaf {
            flow.wait_for(|flow| *flow != Flow::Deaf).await.ok()?;
            return None;
        }
        if length == 0 {
            return None;
        }
        to.write_all(&buffer[..length]).await.ok()?;
    }
}
