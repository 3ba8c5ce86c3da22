use redis::aio::MultiplexedConnection;

use super::server::Server;
use crate::{Process, Signal, program};

/// One Redis server. It comes back empty, unless the test has told it to `SAVE`.
pub struct Redis(Server);

impl Redis {
    pub async fn start() -> Self {
        let mut redis = Self(Server::new("redis"));
        redis.start_again().await;
        redis
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.0.port)
    }

    /// With SIGKILL.
    pub async fn kill(&mut self) {
        self.0.end(Signal::KILL).await;
    }

    /// On the same port.
    pub async fn start_again(&mut self) {
        let mut command = Process::command(program("redis-server"));
        command.args(["--bind", "127.0.0.1", "--port", &self.0.port.to_string(), "--save", ""]);
        self.0.start(&mut command, "Ready to accept connections").await;
    }

    pub async fn empty(&self) {
        redis::cmd("FLUSHALL").exec_async(&mut self.connection().await).await.unwrap();
    }

    /// A plain connection, to look behind Holdfast's back.
    pub async fn connection(&self) -> MultiplexedConnection {
        let config = redis::AsyncConnectionConfig::new()
            .set_connection_timeout(Some(crate::PATIENCE))
            .set_response_timeout(Some(crate::PATIENCE));
        let client = redis::Client::open(self.url()).unwrap();
        client.get_multiplexed_async_connection_with_config(&config).await.unwrap()
    }
}
