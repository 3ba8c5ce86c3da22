//! The shipped Compose file, on a private Podman.

use std::{
    fs,
    io::Write,
    path::PathBuf,
    process::{Command, Stdio},
};

use holdfast_tests::{Api, Process, free_port, peers::Podman, program, until};
use serde_json::Value;

use super::{copy_of_deploy, images, run};

/// This test, as the containers see it. The network is the test's own namespace.
pub const HOST: &str = "10.90.1.1";

/// The networks are made beforehand, with addresses that no other test's Podman has.
const OVERRIDE: &str = "
networks:
  default: {external: true, name: holdfast}
  sandboxes: {external: true, name: holdfast-sandboxes}
";

pub struct Deployment<'a> {
    pub podman: &'a Podman,
    pub url: String,
    root: tempfile::TempDir,
    _port: socket2::Socket,
}

impl<'a> Deployment<'a> {
    /// `settings` has the word SHIPPED where the shipped ones go.
    pub fn prepare(podman: &'a Podman, collector_port: u16, settings: &str) -> Self {
        let (root, (_port, port)) = (copy_of_deploy(), free_port());
        tokio::task::block_in_place(|| images::make(podman, root.path()));
        let deployment = Self { podman, url: format!("http://127.0.0.1:{port}"), root, _port };
        run(Command::new(deployment.path("../secrets")).arg(deployment.path(".env")));
        run(Command::new("chmod").arg("660").arg(podman.socket()));
        let variables = format!(
            "COMPOSE_FILE=compose.yaml:sandboxes.yaml:test.yaml\nCOMPOSE_PROJECT_NAME=holdfast\nIMAGES=localhost/holdfast\n\
             EDGE=127.0.0.1:{port}\nENGINE_SOCKET={}\nENGINE_GROUP=0\nOTLP_ENDPOINT=http://{HOST}:{collector_port}\n{}",
            podman.socket().display(),
            String::from_iter(
                ["HAPROXY", "NATS", "REDIS", "POSTGRES"]
                    .map(|name| format!("{name}_IMAGE={}\n", images::SERVERS))
            ),
        );
        let append = |file: &str, text: &str| {
            fs::File::options()
                .append(true)
                .open(deployment.path(file))
                .unwrap()
                .write_all(text.as_bytes())
                .unwrap();
        };
        append(".env", &variables);
        let shipped = fs::read_to_string(deployment.path("holdfast.toml")).unwrap();
        let apps = format!(
            "gateway_url = '{}'\nallowed_networks = ['{HOST}']\ngrace = '3s'\nretry_after = ['1s', '3s', '10s']",
            deployment.url
        );
        let edited = shipped.replace(r#"gateway_url = "http://localhost:7700""#, &apps);
        fs::write(deployment.path("holdfast.toml"), settings.replacen("SHIPPED", &edited, 1)).unwrap();
        for (name, subnet) in [("holdfast", "10.90.1.0/24"), ("holdfast-sandboxes", "10.90.2.0/24")] {
            podman.run(&["network", "create", "--subnet", subnet, name]).unwrap();
        }
        fs::write(deployment.path("test.yaml"), OVERRIDE).unwrap();
        deployment
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root.path().join("deploy/compose").join(name)
    }

    pub fn secrets(&self) -> Vec<String> {
        let all = fs::read_to_string(self.path(".env")).unwrap();
        let pairs = all.lines().filter_map(|line| line.split_once('='));
        pairs
            .filter(|(name, _)| name.contains("PASSWORD") || name.ends_with("_KEY"))
            .map(|(_, value)| value.into())
            .collect()
    }

    fn command(&self, program: PathBuf, line: &str) -> String {
        let socket = format!("unix://{}", self.podman.socket().display());
        let mut command = Process::command(program);
        command.args(line.split(' ')).current_dir(self.path("")).stdin(Stdio::null());
        command.env("DOCKER_HOST", &socket).env("COMPOSE_HTTP_TIMEOUT", "300").env("HOME", self.root.path());
        command.env("COMPOSE", "docker-compose").env("ENGINE", format!("podman --url {socket}"));
        tokio::task::block_in_place(|| run(&mut command))
    }

    pub fn compose(&self, line: &str) -> String {
        self.command(program("docker-compose"), line)
    }

    pub fn manage(&self, line: &str) {
        self.command(self.path("manage"), line);
    }

    pub fn containers(&self) -> Vec<Value> {
        let listed =
            self.podman.run(&["ps", "--format=json", "--filter=label=com.docker.compose.project"]).unwrap();
        serde_json::from_str(&listed).unwrap()
    }

    pub fn ids_of(&self, service: &str) -> Vec<String> {
        let of_service =
            self.containers().into_iter().filter(|it| it["Labels"]["com.docker.compose.service"] == service);
        of_service.map(|container| holdfast_tests::text(&container["Id"])).collect()
    }

    /// Podman runs health checks by itself only under systemd.
    pub async fn healthy(&self) {
        for container in self.containers() {
            let id = container["Id"].as_str().unwrap();
            until(&format!("{} to be healthy", container["Names"]), async || {
                self.podman.run(&["healthcheck", "run", id]).is_ok()
            })
            .await;
        }
    }

    /// How many gateways the edge takes for ready.
    pub fn gateways_in_use(&self) -> usize {
        let ask = ["exec", &self.ids_of("edge")[0], "wget", "-qO-", "http://127.0.0.1:7790/;csv"];
        let status = self.podman.run(&ask).unwrap();
        status.lines().filter(|line| line.starts_with("gateways,gateway") && line.contains(",UP")).count()
    }

    pub fn admin(&self) -> Api {
        Api::new(
            vec![self.url.clone()],
            &self.compose("run --rm -T holdfast token operator --role admin --offline"),
        )
    }

    pub fn logs(&self, service: &str) -> String {
        self.compose(&format!("logs --no-color --no-log-prefix {service}"))
    }
}

impl Drop for Deployment<'_> {
    fn drop(&mut self) {
        let podman = |script: &str| {
            let socket = format!("unix://{}", self.podman.socket().display());
            Command::new("sh").args(["-c", script]).env("CONTAINER_HOST", socket).output().unwrap().stdout
        };
        if std::thread::panicking() {
            let logs = "for name in $(podman ps --all --format '{{.Names}}'); do echo --- $name; podman logs --tail 5 $name; done 2>&1";
            eprintln!("{}", String::from_utf8_lossy(&podman(logs)));
        }
        // Through the service, which knows not to ask systemd about health checks.
        podman("podman rm --all --force --time 0");
    }
}
