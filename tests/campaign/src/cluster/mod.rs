//! Two replicas of each service, each with a wire of its own to each store.

mod disk;
mod node;
mod servers;
mod wire;
pub mod wolf_host;

use std::{
    env,
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::Command,
    time::Duration,
};

use anyhow::{Context, ensure};
use holdfast_tests::{Api, Process, Signal};
use sqlx::AssertSqlSafe;
use tokio::time::{Instant, sleep};

use self::{disk::Disk, servers::Servers, wire::Wire, wolf_host::WolfHost};
pub use self::{node::Node, wire::Flow};

pub const LEASE: Duration = Duration::from_secs(4);
/// Longer than a client takes to send an event again, since a node that restarts forgets the ids of archived ones.
const RECENT: Duration = Duration::from_secs(20);
pub const PARTITIONS: u8 = 3;
pub const IDLE_AFTER: Duration = Duration::from_secs(2);
/// The limit on settling, and on each wait of the campaign's own. It must hold on a machine that is overloaded.
pub const PATIENCE: Duration = Duration::from_mins(3);
/// Those of the tenant `limited`.
pub const LIMITS: [(&str, i64); 3] = [("sessions", 4), ("awake_sandboxes", 1), ("tasks", 1)];
pub const GATEWAYS: [&str; 2] = ["http://127.0.0.1:7700", "http://127.0.0.1:7701"];

/// Each with the section that has its `listen`.
const SERVICES: [(&str, &str); 9] = [
    ("ws-gateway", "GATEWAY"),
    ("heartbeat", "HEARTBEAT"),
    ("log-keeper", "LOG"),
    ("app-lifecycle", "APPS"),
    ("snapshot-controller", "SANDBOXES"),
    ("orphan-sweeper", "SWEEPER"),
    ("task-runner", "TASKS"),
    ("keepalive-manager", "LOBBIES"),
    ("wolf-health", "WOLF"),
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Store {
    Nats,
    Redis,
    Postgres,
}

impl Store {
    pub const ALL: [Self; 3] = [Self::Nats, Self::Redis, Self::Postgres];
}

pub struct Replica {
    pub node: Node,
    port: u16,
    wires: [Wire; 3],
}

pub struct Cluster {
    pub dir: PathBuf,
    pub servers: Servers,
    pub replicas: Vec<Replica>,
    pub disk: Disk,
    pub wolf_host: WolfHost,
}

impl Cluster {
    /// `agent` is the table `agents.claw`.
    pub async fn start(dir: &Path, agent: &str) -> anyhow::Result<Self> {
        // Under root, Postgres runs as another user.
        fs::set_permissions(dir, Permissions::from_mode(0o755))?;
        fs::create_dir(dir.join("logs"))?;
        let disk = Disk::mount(dir.join("sandboxes"))?;
        let wolf_host = WolfHost::start(&dir.join("wolf"));
        fs::write(
            dir.join("holdfast.toml"),
            format!("{}\n{}", wolf_host.settings, settings(&disk.path, agent)?),
        )?;
        let mut cluster = Self {
            dir: dir.into(),
            servers: Servers::start(dir).await?,
            replicas: Vec::new(),
            disk,
            wolf_host,
        };
        for (service, section) in SERVICES {
            for index in 0..2 {
                let replica = cluster.start_replica(service, section, index).await?;
                cluster.replicas.push(replica);
            }
        }
        cluster.ready().await?;
        sqlx::raw_sql(include_str!("audit.sql")).execute(&cluster.servers.database).await?;
        Ok(cluster)
    }

    async fn start_replica(&self, service: &str, section: &str, index: usize) -> anyhow::Result<Replica> {
        let (name, port) = (format!("{service}-{index}"), 7700 + self.replicas.len() as u16);
        let role = AssertSqlSafe(format!("CREATE ROLE \"{name}\" LOGIN SUPERUSER"));
        sqlx::raw_sql(role).execute(&self.servers.database).await?;
        let nats = Wire::to(&servers::NATS).await?;
        let (redis, postgres) = (Wire::to(&[servers::REDIS]).await?, Wire::to(&[servers::POSTGRES]).await?);

        let nats_urls = Vec::from_iter(nats.ports.iter().map(|port| format!("nats://127.0.0.1:{port}")));
        let mut command = self.holdfast()?;
        command
            .args(["serve", service])
            .env(format!("HOLDFAST_{section}__LISTEN"), format!("127.0.0.1:{port}"))
            .env("HOLDFAST_NATS__URL", nats_urls.join(","))
            .env("HOLDFAST_REDIS__URL", format!("redis://127.0.0.1:{}", redis.ports[0]))
            .env(
                "HOLDFAST_POSTGRES__URL",
                format!("postgres://{name}@127.0.0.1:{}/postgres", postgres.ports[0]),
            );
        Ok(Replica { node: Node::start(&name, command, &self.dir)?, port, wires: [nats, redis, postgres] })
    }

    fn holdfast(&self) -> anyhow::Result<Command> {
        let mut command = Process::command(env::current_exe()?.with_file_name("holdfast"));
        command.current_dir(&self.dir).env("HOLDFAST_CONFIG", "holdfast.toml");
        Ok(command)
    }

    pub fn admin_token(&self) -> anyhow::Result<String> {
        let made = self.holdfast()?.args(["token", "campaign", "--role", "admin", "--offline"]).output()?;
        ensure!(made.status.success(), "{}", String::from_utf8_lossy(&made.stderr));
        Ok(String::from_utf8(made.stdout)?.trim().into())
    }

    pub async fn ready(&self) -> anyhow::Result<()> {
        for Replica { node, port, .. } in &self.replicas {
            node.lock().await.check_alive()?;
            let is_ready = || async {
                let answer =
                    Api::probe(&format!("http://127.0.0.1:{port}/readyz")).await.context("no answer")?;
                ensure!(answer.status == 200 && answer.body["redis"] == true, "{}", answer.body);
                Ok(())
            };
            retry(&node.name, is_ready).await?;
        }
        self.servers.nats_leader().await.map(drop)
    }

    /// Quiets the folder, so that it can be removed.
    pub async fn stop(self) -> anyhow::Result<()> {
        let Servers { nats, redis, postgres, .. } = &self.servers;
        // One that is dead already is in the history.
        for node in self.replicas.iter().map(|replica| &replica.node).chain(nats).chain([redis]) {
            let _ = node.lock().await.end(Signal::KILL).await;
        }
        let _ = postgres.lock().await.end(Signal::QUIT).await;
        self.disk.unmount()
    }

    pub fn replica(&self, service: &str, index: usize) -> &Replica {
        let name = format!("{service}-{index}");
        self.replicas.iter().find(|replica| replica.node.name == name).expect("a service of that name")
    }
}

impl Replica {
    pub fn wire(&self, store: Store) -> &Wire {
        &self.wires[store as usize]
    }
}

/// Times are short, so that a fault of a few seconds outlasts them. No client is ever given up on.
fn settings(disk: &Path, agent: &str) -> anyhow::Result<String> {
    let runs = format!("command = [{:?}, '--workload'], ports.web = 8080", env::current_exe()?);
    let agent_command = holdfast_tests::agents::ACP_DOUBLE;
    let retries = ["1s"; 200];
    Ok(format!(
        "auth.signing_key = 'a key for the campaign and for no other use'
         nats.replicas = 3
         redis.lease = '{LEASE:?}'
         gateway.check_interval = '5s'
         # The checker reads each session's history after its deletion.
         log = {{ partitions = {PARTITIONS}, recent = '{RECENT:?}', keep_deleted = '1h' }}
         sweeper.interval = '5s'
         tasks = {{ reconnect_after = '200ms', max_active = 2 }}
         agents.claw = {agent}
         [apps]
         gateway_url = '{}'
         allowed_networks = ['127.0.0.1/32']
         grace = '1s'
         retry_after = {retries:?}
         max_resurrections = 1000
         crash_loop_window = '1m'
         [sandboxes]
         process.root = {disk:?}
         idle_after = '{IDLE_AFTER:?}'
         retry_after = '1s'
         probe_interval = '2s'
         templates.frozen = {{ {runs}, allow = ['commands', 'files'], methods = ['pause'] }}
         templates.filed = {{ {runs}, allow = ['commands', 'files'], methods = ['filesystem'] }}
         templates.asking = {{ agent = 'acp', agent_command = {agent_command}, methods = ['pause'], max_active = 1, diff = false }}
         templates.both = {{ {runs}, allow = ['commands', 'files'], free_after = '1s' }}",
        GATEWAYS[0]
    ))
}

/// Tries until it works, for up to [`PATIENCE`].
pub async fn retry<T, F>(what: &str, attempt: impl Fn() -> F) -> anyhow::Result<T>
where
    F: Future<Output = anyhow::Result<T>>,
{
    let deadline = Instant::now() + PATIENCE;
    loop {
        match attempt().await {
            Err(_) if Instant::now() < deadline => sleep(Duration::from_millis(200)).await,
            outcome => return outcome.with_context(|| format!("waiting for {what}")),
        }
    }
}
