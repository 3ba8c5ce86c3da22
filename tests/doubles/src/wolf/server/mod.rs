//! The Wolf double's sockets, from its start to its exit.

mod api;
mod orders;
mod world;

use std::{
    fs,
    io::Write,
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream, UnixListener},
    task::JoinSet,
};
use tokio_util::task::AbortOnDropHandle;

use self::world::World;
use super::{Order, Remote, listen};

type Shared = Arc<Mutex<World>>;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Options {
    /// Helix's fork: it names clients, pairs them by itself, and has a health report.
    pub helix: bool,
    /// Whoever joins a lobby that has been emptied crashes it, a keepalive as much as a viewer.
    pub crash_on_rejoin: bool,
    /// For this long after a start, the socket is open and creates time out.
    pub warm_up: Duration,
    pub https: Option<SocketAddr>,
    /// The `h264_gst_pipeline` of its apps.
    pub pipeline: String,
    /// As a program, it closes its sockets on SIGINT and then takes this long to end.
    pub stopping_takes: Duration,
}

/// Runs Wolf in `folder` until it crashes, and returns its exit code.
pub fn serve(folder: &Path, options: Options) -> impl Future<Output = i32> + use<> {
    let remote = Remote::new(folder);
    if fs::remove_file(remote.path("backtrace")).is_ok() {
        eprintln!("Wolf double: Stack trace (most recent call first)");
    }
    writeln!(fs::File::options().create(true).append(true).open(remote.path("starts")).unwrap(), "start")
        .unwrap();
    let bind = |path: PathBuf| {
        let _ = fs::remove_file(&path);
        UnixListener::bind(path).unwrap()
    };
    let https = options.https.map(listen);
    let (api, orders) = (bind(remote.socket()), bind(remote.path("remote.sock")));
    let world = World::new(options, remote.path("paired.json"));
    let (exit, world) = (world.exit.clone(), Arc::new(Mutex::new(world)));

    async move {
        let mut connections = JoinSet::new();
        let code = loop {
            tokio::select! {
                biased;
                code = exit.wait() => break *code,
                Some(_) = connections.join_next() => {}
                Ok((stream, _)) = api.accept() => drop(connections.spawn(api::answer(world.clone(), stream))),
                Ok((stream, _)) = orders.accept() => drop(connections.spawn(orders::obey(world.clone(), stream))),
                Some(stream) = accept(https.as_ref()) => drop(connections.spawn(shake_hands(world.clone(), stream))),
            }
        };
        fs::write(remote.path("backtrace"), "").unwrap();
        drop((api, orders, https));
        connections.shutdown().await;
        code
    }
}

async fn accept(listener: Option<&TcpListener>) -> Option<TcpStream> {
    Some(listener?.accept().await.ok()?.0)
}

async fn shake_hands(world: Shared, mut stream: TcpStream) {
    const HANDSHAKE_FAILURE: [u8; 7] = [21, 3, 3, 0, 2, 2, 40];
    let is_hello = stream.read_u8().await.is_ok_and(|first| first == 22);
    if is_hello && !world.lock().https_hangs {
        let _ = stream.write_all(&HANDSHAKE_FAILURE).await;
    }
    let _ = stream.read_to_end(&mut Vec::new()).await;
}

/// A Wolf in this process.
pub struct WolfDouble {
    pub remote: Remote,
    folder: PathBuf,
    options: Options,
    running: Option<AbortOnDropHandle<i32>>,
}

impl WolfDouble {
    pub fn start(folder: &Path, options: Options) -> Self {
        fs::create_dir_all(folder).unwrap();
        let running = Some(AbortOnDropHandle::new(tokio::spawn(serve(folder, options.clone()))));
        Self { remote: Remote::new(folder), folder: folder.into(), options, running }
    }

    /// Waits for it to end.
    pub async fn exit_code(&mut self) -> i32 {
        self.running.take().unwrap().await.unwrap()
    }

    pub async fn crash(&mut self) {
        if self.running.is_some() {
            self.remote.order(Order::Crash).await;
            self.exit_code().await;
        }
    }

    pub async fn restart(&mut self) {
        self.crash().await;
        *self = Self::start(&self.folder, self.options.clone());
    }
}
