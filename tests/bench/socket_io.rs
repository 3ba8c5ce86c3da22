//! The peer: one Socket.IO node, or two that share a Redis stream.

use holdfast_tests::{Api, Process, cached, free_port, program};
use tempfile::TempDir;

pub struct SocketIo {
    /// The nodes come first.
    pub processes: Vec<Process>,
    pub api: Api,
    _folder: TempDir,
}

impl SocketIo {
    pub async fn start(nodes: usize) -> Self {
        let (folder, modules) = (TempDir::new().unwrap(), cached("socket.io-4.8.4/node_modules"));
        assert!(modules.exists(), "Socket.IO is not installed; `./dev bench` installs it");
        let (_reserved, redis_port) = free_port();
        let mut redis = None;
        if nodes > 1 {
            let mut command = Process::command(program("redis-server"));
            command.args(["--bind", "127.0.0.1", "--port", &redis_port.to_string(), "--save", ""]);
            let started = Process::start(command.current_dir(&folder), folder.path().join("redis.log"));
            redis.insert(started).says("Ready to accept").await;
        }

        let (mut processes, mut urls) = (Vec::new(), Vec::new());
        for index in 0..nodes {
            let ((_reserved, port), mut command) = (free_port(), Process::command(program("node")));
            command.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/bench/socket-io.mjs"));
            command.env("MODULES", &modules).env("PORT", port.to_string()).env("NODE_ENV", "production");
            command.envs(redis.is_some().then(|| ("REDIS_URL", format!("redis://127.0.0.1:{redis_port}"))));
            let node = Process::start(&mut command, folder.path().join(format!("node-{index}.log")));
            node.says("listening").await;
            processes.push(node);
            urls.push(format!("http://127.0.0.1:{port}"));
        }
        processes.extend(redis);
        Self { processes, api: Api::new(urls, ""), _folder: folder }
    }
}
