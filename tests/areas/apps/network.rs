//! A stretch of network that a test controls.

use std::sync::{
    Arc, OnceLock,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use tokio::{
    net::{TcpListener, TcpStream},
    sync::watch,
};

#[derive(Clone, Copy, PartialEq)]
pub enum Flow {
    Open,
    /// New connections wait, with what they have sent.
    Held,
    Refused,
}

pub struct Valve {
    pub url: String,
    pub port: u16,
    shared: Arc<Shared>,
}

struct Shared {
    target: OnceLock<String>,
    flow: watch::Sender<Flow>,
    cuts: watch::Sender<()>,
    arrived: AtomicUsize,
    open: AtomicUsize,
}

impl Valve {
    pub async fn new() -> Self {
        Self::on("127.0.0.1").await
    }

    pub async fn on(address: &str) -> Self {
        let listener = TcpListener::bind((address, 0)).await.unwrap();
        let port = listener.local_addr().unwrap().port();
        let (flow, cuts) = (watch::Sender::new(Flow::Open), watch::Sender::new(()));
        let shared =
            Arc::new(Shared { target: OnceLock::new(), flow, cuts, arrived: 0.into(), open: 0.into() });
        let valve = Self { url: format!("http://127.0.0.1:{port}"), port, shared: shared.clone() };
        tokio::spawn(async move {
            while let Ok((near, _)) = listener.accept().await {
                tokio::spawn(shared.clone().carry(near));
            }
        });
        valve
    }

    pub fn lead_to(&self, address: &str) {
        self.shared.target.set(address.trim_start_matches("http://").into()).unwrap();
    }

    pub fn set(&self, flow: Flow) {
        self.shared.flow.send_replace(flow);
    }

    /// Drops the connections that are open.
    pub fn cut(&self) {
        self.shared.cuts.send_replace(());
    }

    pub fn arrived(&self) -> usize {
        self.shared.arrived.load(SeqCst)
    }

    pub fn open(&self) -> usize {
        self.shared.open.load(SeqCst)
    }

    pub async fn has_had(&self, count: usize) {
        holdfast_tests::until("a connection", async || self.arrived() >= count).await;
    }
}

impl Shared {
    async fn carry(self: Arc<Self>, mut near: TcpStream) -> Option<()> {
        self.arrived.fetch_add(1, SeqCst);
        let flow = *self.flow.subscribe().wait_for(|flow| *flow != Flow::Held).await.ok()?;
        let mut far = TcpStream::connect(self.target.get().filter(|_| flow == Flow::Open)?).await.ok()?;
        let mut cuts = self.cuts.subscribe();
        self.open.fetch_add(1, SeqCst);
        tokio::select! {
            _ = tokio::io::copy_bidirectional(&mut near, &mut far) => {}
            _ = cuts.changed() => {}
        }
        self.open.fetch_sub(1, SeqCst);
        Some(())
    }
}
