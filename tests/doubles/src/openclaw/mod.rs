//! As much of the gateway protocol as the adapter uses, with runs that a test steers.

mod server;
mod world;

use std::{
    net::{Ipv4Addr, SocketAddr},
    sync::Arc,
};

use parking_lot::Mutex;
use tokio::{net::TcpListener, task::AbortHandle};

use self::world::{Step, World};

/// The token of this double, and of the real gateway in tests.
pub const TOKEN: &str = "gateway-token-for-tests";

/// A run goes on until it is told to end. What is told to a prompt that is not running waits for it.
///
/// It is less forgiving than the real gateway, so that mistakes show in [`Double::prompts`] and
/// [`Double::running`]: it runs a finished key again, and runs a prompt at once in a busy conversation.
pub struct Double {
    address: SocketAddr,
    world: Arc<Mutex<World>>,
    server: AbortHandle,
}

impl Double {
    pub async fn start() -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.expect("a free port");
        let address = listener.local_addr().expect("the listener's address");
        let world = Arc::new(Mutex::new(World::new()));
        let server = tokio::spawn(server::serve(listener, world.clone())).abort_handle();
        Self { address, world, server }
    }

    pub fn url(&self) -> String {
        format!("ws://{}", self.address)
    }

    pub fn token(&self) -> String {
        TOKEN.into()
    }

    /// Adds to the answer.
    pub fn say(&self, prompt: &str, text: &str) {
        self.world.lock().steer(prompt, Step::Say(text.into()));
    }

    pub fn finish(&self, prompt: &str) {
        self.world.lock().steer(prompt, Step::Finish);
    }

    pub fn fail(&self, prompt: &str, message: &str) {
        self.world.lock().steer(prompt, Step::Fail(message.into()));
    }

    /// The run goes on, but its events are nonsense.
    pub fn send_garbage(&self, prompt: &str) {
        self.world.lock().steer(prompt, Step::Garble);
    }

    /// Puts a file in the workspace, for a turn that expects it.
    pub fn offer_file(&self, path: &str, bytes: impl AsRef<[u8]>) {
        self.world.lock().files.insert(path.into(), bytes.as_ref().into());
    }

    /// Each execution, in order.
    pub fn prompts(&self) -> Vec<String> {
        self.world.lock().runs.iter().map(|run| run.prompt.clone()).collect()
    }

    pub fn running(&self) -> Vec<String> {
        self.world.lock().runs.iter().filter(|run| run.is_going()).map(|run| run.prompt.clone()).collect()
    }

    /// Counts those that were refused too.
    pub fn connections(&self) -> usize {
        self.world.lock().connections
    }

    /// While it is not reachable it drops every connection, old or new. Runs go on.
    pub fn set_reachable(&self, reachable: bool) {
        self.world.lock().set_reachable(reachable);
    }

    /// While it is silent, connections stay open and nothing is sent on them. Its tick interval is 2 s.
    pub fn set_silent(&self, silent: bool) {
        self.world.lock().silent = silent;
    }
}

impl Drop for Double {
    fn drop(&mut self) {
        self.server.abort();
    }
}
