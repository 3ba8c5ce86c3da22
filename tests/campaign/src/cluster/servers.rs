//! Three NATS nodes, Redis and Postgres. They have no passwords, since the network is the campaign's own.

use std::{
    fs,
    os::unix::{fs::chown, process::CommandExt},
    path::Path,
    process::Command,
    time::Duration,
};

use anyhow::{Context, ensure};
use futures_util::future::try_join_all;
use holdfast_client::protocol::messages::log_stream;
use holdfast_tests::{Api, Process, program};
use serde_json::Value;
use sqlx::{PgPool, Postgres, Transaction, postgres::PgPoolOptions};
use tokio::sync::Mutex;

use super::{Node, retry};

pub const NATS: [u16; 3] = [4220, 4221, 4222];
pub const REDIS: u16 = 6379;
pub const POSTGRES: u16 = 5432;
const ROUTES: [u16; 3] = [6220, 6221, 6222];
const MONITORS: [u16; 3] = [8220, 8221, 8222];
const NOBODY: u32 = 65534;

pub struct Servers {
    pub nats: Vec<Node>,
    pub nats_fault_lock: Mutex<()>,
    pub redis: Node,
    pub postgres: Node,
    pub database: PgPool,
}

impl Servers {
    pub async fn start(dir: &Path) -> anyhow::Result<Self> {
        let nats = (0..3).map(|index| nats_node(dir, index)).collect::<Result<_, _>>()?;
        let mut redis = Process::command(program("redis-server"));
        redis.args(["--bind", "127.0.0.1", "--port", &REDIS.to_string(), "--save", ""]).current_dir(dir);
        let database = PgPoolOptions::new()
            .acquire_timeout(Duration::from_secs(5))
            .connect_lazy(&format!("postgres://campaign@127.0.0.1:{POSTGRES}/postgres"))?;
        let (redis, postgres) = (Node::start("redis", redis, dir)?, postgres(dir)?);
        let servers = Self { nats, nats_fault_lock: Mutex::default(), redis, postgres, database };
        servers.await_postgres().await?;
        Ok(servers)
    }

    pub async fn await_postgres(&self) -> anyhow::Result<()> {
        retry("Postgres", || async { Ok(sqlx::query("SELECT").execute(&self.database).await.map(drop)?) })
            .await
    }

    /// The leader of the first partition, once all followers of all have caught up.
    pub async fn nats_leader(&self) -> anyhow::Result<&Node> {
        let of_all = || try_join_all((0..super::PARTITIONS).map(|partition| self.log_stream(partition)));
        Ok(retry("a whole NATS cluster", of_all).await?.remove(0).0)
    }

    pub async fn log_stream(&self, partition: u8) -> anyhow::Result<(&Node, Value)> {
        for (node, port) in self.nats.iter().zip(MONITORS) {
            let report = Api::probe(&format!("http://127.0.0.1:{port}/jsz?accounts=true&streams=true")).await;
            let report = report.context("a node does not answer")?.body;
            let mut streams = report["account_details"][0]["stream_detail"].as_array().into_iter().flatten();
            let Some(log) = streams.find(|stream| stream["name"] == log_stream(partition)) else { continue };
            let followers = log["cluster"]["replicas"].as_array().into_iter().flatten();
            if log["cluster"]["leader"] == node.name
                && followers.filter(|it| it["current"] == true).count() == 2
            {
                return Ok((node, log.clone()));
            }
        }
        anyhow::bail!("the log has no leader with two current followers")
    }

    /// A log-keeper in the middle of a batch, which goes on when the transaction is dropped. `None` if none came in time.
    pub async fn catch_an_archiver(&self) -> Option<(usize, Transaction<'static, Postgres>)> {
        let catch = async {
            let mut hold_up = self.database.begin().await.ok()?;
            sqlx::query("LOCK log_trims IN SHARE MODE").execute(&mut *hold_up).await.ok()?;
            let waiting = "SELECT usename::text FROM pg_stat_activity JOIN pg_locks USING (pid) WHERE NOT granted AND relation = 'log_trims'::regclass";
            loop {
                match sqlx::query_scalar::<_, String>(waiting).fetch_optional(&self.database).await.ok()? {
                    Some(role) => return Some((role.strip_prefix("log-keeper-")?.parse().ok()?, hold_up)),
                    None => tokio::time::sleep(Duration::from_millis(200)).await,
                }
            }
        };
        tokio::time::timeout(2 * super::RECENT, catch).await.ok()?
    }

    pub async fn empty_redis(&self) -> anyhow::Result<()> {
        let empty = || async {
            let client = redis::Client::open(("127.0.0.1", REDIS))?;
            Ok(redis::cmd("FLUSHALL")
                .exec_async(&mut client.get_multiplexed_async_connection().await?)
                .await?)
        };
        retry("Redis", empty).await
    }

    pub async fn expire_locks(&self) -> anyhow::Result<()> {
        let statements = "
            UPDATE sandboxes SET locked_until = now() WHERE session_id IN
                (SELECT session_id FROM sandboxes WHERE locked_until > now() FOR UPDATE SKIP LOCKED);
            UPDATE tasks SET locked_until = now() WHERE id IN
                (SELECT id FROM tasks WHERE locked_until > now() FOR UPDATE SKIP LOCKED)";
        retry("Postgres", || async { Ok(sqlx::raw_sql(statements).execute(&self.database).await.map(drop)?) })
            .await
    }
}

fn nats_node(dir: &Path, index: usize) -> anyhow::Result<Node> {
    let program = holdfast_tests::cached("nats/nats-server");
    ensure!(program.exists(), "there is no current nats-server; scripts/install-nats installs one");

    let name = format!("nats-{index}");
    let routes = ROUTES.map(|port| format!("nats://127.0.0.1:{port}"));
    // A node that advertised its peers would lead the services round their wires.
    let config = format!(
        "server_name: {name}\nlisten: 127.0.0.1:{}\nhttp: 127.0.0.1:{}\njetstream {{ store_dir: {name:?} }}\n\
         cluster {{ name: campaign, listen: 127.0.0.1:{}, routes: {routes:?}, no_advertise: true }}",
        NATS[index], MONITORS[index], ROUTES[index]
    );
    fs::write(dir.join(format!("{name}.conf")), config)?;
    let mut command = Process::command(program);
    command.args(["--config", &format!("{name}.conf")]).current_dir(dir);
    Node::start(&name, command, dir)
}

fn postgres(dir: &Path) -> anyhow::Result<Node> {
    let (home, is_root) = (dir.join("postgres"), rustix::process::geteuid().is_root());
    fs::create_dir(&home)?;
    if is_root {
        chown(&home, Some(NOBODY), Some(NOBODY))?;
    }
    let command = |name: &str| -> Command {
        let mut command = Process::command(program(name));
        command.arg("-D").arg(&home).current_dir("/");
        if is_root {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    };
    let options = ["--no-sync", "--username=campaign", "--auth=trust", "--encoding=UTF8", "--locale=C"];
    let made = command("initdb").args(options).output()?;
    ensure!(made.status.success(), "initdb: {}", String::from_utf8_lossy(&made.stderr));

    // Processes die here and the kernel does not, so a flush to disk would only cost time.
    let mut server = command("postgres");
    server.args([
        "-h",
        "127.0.0.1",
        "-p",
        &POSTGRES.to_string(),
        "--unix_socket_directories=",
        "--fsync=off",
    ]);
    server.arg("--max_connections=300");
    Node::start("postgres", server, dir)
}
