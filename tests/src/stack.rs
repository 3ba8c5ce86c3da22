use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use holdfast::stack::Stack as Info;
use holdfast_client::Client;
use serde_json::json;

use crate::{
    Api, Process, Signal, binary, eventually, is_alive,
    process::{children_of, print_end},
    servers::{Folder, Postgres},
    signal, text, until,
};

/// A `holdfast up` of its own, in a temporary folder.
pub struct Stack {
    /// First, so that it is stopped before its folder goes.
    pub up: Process,
    pub info: Info,
    launch: Box<dyn Fn(u16) -> Command + Send + Sync>,
    root: Root,
}

struct Root(Folder);

impl Drop for Root {
    fn drop(&mut self) {
        let _ = Process::command(binary("holdfast"))
            .args(["down", "--dir", "stack"])
            .current_dir(self.0.path())
            .output();
        if std::thread::panicking() {
            let logs = fs::read_dir(self.0.path().join("stack/logs")).into_iter().flatten().flatten();
            logs.for_each(|log| print_end(&log.path()));
        }
    }
}

impl Stack {
    /// On a copy of the template database, which saves `initdb` and the migrations.
    pub async fn start(gateways: u16, settings: &str) -> Self {
        let root = Root(Folder::new("stack"));
        Postgres::copy_template(&root.0.path().join("stack/postgres")).await;
        Self::start_in(root, (0, gateways), settings, |_| Process::command(binary("holdfast"))).await
    }

    /// With a gateway that containers reach. Tests of those have a network of their own, which is all that it is open to.
    pub async fn start_for_containers(settings: &str) -> Self {
        let root = Root(Folder::new("stack"));
        Postgres::copy_template(&root.0.path().join("stack/postgres")).await;
        let (_reserved, port) = crate::free_port();
        let holdfast = move |_: &Path| {
            let mut command = Process::command("sh");
            command.args(["-c", r#"exec "$0" "$@" --host 0.0.0.0"#]).arg(binary("holdfast"));
            command.env("HOLDFAST_SANDBOXES__GATEWAY_URL", format!("http://host.containers.internal:{port}"));
            command
        };
        Self::start_in(root, (port, 1), settings, holdfast).await
    }

    /// From an empty folder, as a user's first `up`. `holdfast` is given the temporary folder, and makes the
    /// command that the arguments are added to.
    pub async fn start_with(
        gateways: u16,
        settings: &str,
        holdfast: impl Fn(&Path) -> Command + Send + Sync + 'static,
    ) -> Self {
        Self::start_in(Root(Folder::new("stack")), (0, gateways), settings, holdfast).await
    }

    async fn start_in(
        root: Root,
        (first_port, gateways): (u16, u16),
        settings: &str,
        holdfast: impl Fn(&Path) -> Command + Send + Sync + 'static,
    ) -> Self {
        let path = root.0.path().to_owned();
        fs::write(path.join("holdfast.toml"), settings).unwrap();
        // A test's socket answers pings only while it is read, so on a slow machine it would be taken for dead.
        let is_about_pings = ["dead_after", "ping_interval"].iter().any(|key| settings.contains(key));
        let launch = Box::new(move |port: u16| {
            let mut command = holdfast(&path);
            command.envs((!is_about_pings).then_some(("HOLDFAST_HEARTBEAT__DEAD_AFTER", "1h")));
            command.current_dir(&path).args(["up", "--dir", "stack", "--config", "holdfast.toml"]);
            command.args(["--port", &port.to_string(), "--gateways", &gateways.to_string()]);
            command
        });
        let (up, info) = ready(launch(first_port), root.0.path()).await;
        Self { up, info, launch, root }
    }

    /// Runs `up` again on the same folder, after the last has ended. Only the first gateway keeps its port.
    pub async fn start_again(&mut self) {
        self.up.exit().await;
        let port = if self.info.gateways.len() == 1 {
            self.info.url.rsplit(':').next().unwrap().parse().unwrap()
        } else {
            0
        };
        (self.up, self.info) = ready((self.launch)(port), self.root.0.path()).await;
    }

    pub fn dir(&self) -> PathBuf {
        self.root.0.path().join("stack")
    }

    pub fn scratch(&self, name: &str) -> PathBuf {
        self.root.0.path().join(name)
    }

    pub fn log(&self, label: &str) -> String {
        fs::read_to_string(self.dir().join(format!("logs/{label}.log"))).unwrap()
    }

    /// The command line, aimed at this stack.
    pub fn cli(&self, args: &[&str]) -> Command {
        let mut command = Process::command(binary("holdfast"));
        command.env("HOLDFAST_DIR", self.dir()).args(args);
        command
    }

    /// Runs bash, with `holdfast` aimed at this stack. Returns all that it printed.
    pub async fn script(&self, text: &str) -> String {
        let path = format!("{}:{}", binary("").display(), std::env::var("PATH").unwrap());
        let mut bash = Process::command("bash");
        bash.args(["-c", text]).current_dir(self.scratch(""));
        bash.env("HOLDFAST_DIR", self.dir()).env("PATH", path).env("TERM", "xterm");
        let mut bash = Process::start(&mut bash, self.scratch("script.log"));
        assert!(bash.exit().await.success(), "{}", bash.output());
        bash.output()
    }

    pub fn admin(&self) -> Api {
        Api::new(self.info.gateways.clone(), &self.info.admin_token)
    }

    pub async fn user(&self, name: &str) -> Api {
        self.caller(json!({ "user": name })).await
    }

    pub async fn caller(&self, request: serde_json::Value) -> Api {
        Api::new(
            self.info.gateways.clone(),
            &text(&self.admin().post("/tokens", request).await.ok()["token"]),
        )
    }

    /// The resuming client, which tries the gateways from `first` on.
    pub fn client(&self, api: &Api, first: usize) -> Client {
        let mut gateways = self.info.gateways.clone();
        gateways.rotate_left(first);
        Client::new(gateways, &api.token).unwrap()
    }

    /// One more replica of a worker, which `up` knows nothing of. `section` has its `listen`.
    pub async fn replica(&self, service: &str, section: &str) -> Process {
        let mut command = Process::command(binary(service));
        command.current_dir(self.root.0.path()).args(["--config", "holdfast.toml"]);
        command.envs(
            self.info
                .servers
                .iter()
                .map(|(name, url)| (format!("HOLDFAST_{}__URL", name.to_uppercase()), url)),
        );
        command.env("HOLDFAST_SANDBOXES__PROCESS__ROOT", self.dir().join("sandboxes"));
        command.env(format!("HOLDFAST_{}__LISTEN", section.to_uppercase()), "127.0.0.1:0");
        let replica = Process::start(&mut command, self.scratch(&format!("{service}.log")));
        replica.says("INFO ready").await;
        replica
    }

    pub fn pids(&self, name: &str) -> Vec<u32> {
        Info::read(&self.dir()).unwrap().processes[name].clone()
    }

    pub fn all_pids(&self) -> Vec<u32> {
        Info::read(&self.dir()).unwrap().processes.into_values().flatten().collect()
    }

    /// Kills a process with SIGKILL, and waits until `up` has started another and all are ready again.
    pub async fn crash(&self, name: &str, index: usize) {
        let victim = self.pids(name)[index];
        signal(victim, Signal::KILL);
        self.recovered(name, victim).await;
    }

    /// Kills a process, and keeps it dead while `meanwhile` runs.
    pub async fn without<T>(&self, name: &str, meanwhile: impl Future<Output = T>) -> T {
        let victim = self.pids(name)[0];
        self.up.signal(Signal::STOP);
        // Postgres's backends go on answering until they notice. It is frozen first, so that it forks no more.
        signal(victim, Signal::STOP);
        let mut ending = if name == "postgres" { children_of(victim) } else { Vec::new() };
        ending.push(victim);
        signal(victim, Signal::KILL);
        until("a killed process to end", async || !ending.iter().copied().any(is_alive)).await;
        let outcome = meanwhile.await;
        self.up.signal(Signal::CONT);
        self.recovered(name, victim).await;
        outcome
    }

    pub async fn recovered(&self, name: &str, victim: u32) {
        let replaced =
            |pids: Vec<u32>| pids.len() == self.info.processes[name].len() && !pids.contains(&victim);
        until(&format!("{name} to be restarted"), async || replaced(self.pids(name))).await;
        for url in self.info.gateways.iter().chain(self.info.workers.values()) {
            let all_well = async || {
                let answer = Api::probe(&format!("{url}/readyz")).await;
                answer.is_some_and(|answer| answer.status == 200 && answer.body["redis"] == true)
            };
            until(&format!("{url} to be ready"), all_well).await;
        }
    }

    pub async fn postgres(&self) -> sqlx::PgPool {
        sqlx::PgPool::connect(&self.info.servers["postgres"]).await.unwrap()
    }

    /// Runs an `UPDATE` of the row whose id is `$1`, as soon as its conditions hold. This is how a test lets time
    /// pass: it moves a stored deadline, and has no timer to race.
    pub async fn update_row(&self, id: &str, statement: &str) {
        let (postgres, uuid) = (self.postgres().await, id.split_once('_').unwrap().1);
        until(&format!("a row for {statement}"), async || {
            let update = sqlx::query(sqlx::AssertSqlSafe(statement)).bind(uuid);
            update.execute(&postgres).await.unwrap().rows_affected() == 1
        })
        .await;
    }

    pub async fn redis(&self) -> redis::aio::MultiplexedConnection {
        redis::Client::open(&*self.info.servers["redis"])
            .unwrap()
            .get_multiplexed_async_connection()
            .await
            .unwrap()
    }

    pub async fn empty_redis(&self) {
        redis::cmd("FLUSHALL").exec_async(&mut self.redis().await).await.unwrap();
    }

    pub async fn nats(&self) -> async_nats::Client {
        let url: reqwest::Url = self.info.servers["nats"].parse().unwrap();
        let options = async_nats::ConnectOptions::with_user_and_password(
            url.username().into(),
            url.password().unwrap().into(),
        );
        options.connect(url.as_str()).await.unwrap()
    }
}

async fn ready(mut command: Command, root: &Path) -> (Process, Info) {
    let mut up = Process::start(&mut command, root.join("up.log"));
    let info = eventually("the stack to be up", async || {
        assert!(up.child.try_wait().unwrap().is_none(), "`holdfast up` ended");
        up.output().contains("Holdfast is up").then(|| Info::read(&root.join("stack")).unwrap())
    })
    .await;
    (up, info)
}
