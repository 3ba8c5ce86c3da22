use std::env;
use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use holdfast_provider_container::Config;
use serde_json::json;
use tempfile::TempDir;

use super::{
    cached,
    engines::{PATIENCE, Slot, check_machine, import_counter},
    run,
};

/// With a `/run` of its own it cannot find the machine's containerd. As process 1 it takes all its
/// containers and mounts with it when it ends.
const DAEMON: &str = r#"mount -t tmpfs tmpfs /run && exec dockerd --config-file "$0""#;
const NAMESPACES: [&str; 5] = ["--mount", "--pid", "--fork", "--mount-proc", "--kill-child"];

/// Docker has two, which remove images differently.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ImageStore {
    Classic,
    Containerd,
}

/// A Docker daemon with its own storage, bridge and ports. Dropping it removes all of them.
#[derive(Debug)]
pub struct Docker {
    daemon: Option<Child>,
    programs: PathBuf,
    folder: TempDir,
    slot: Slot,
}

impl Docker {
    /// Starts the daemon and imports [`super::Podman::COUNTER_IMAGE`]. It needs root, and a network namespace
    /// other than the machine's.
    pub fn start() -> Result<Self> {
        Self::start_with(ImageStore::Classic)
    }

    pub fn start_with(store: ImageStore) -> Result<Self> {
        check_machine(&["runc"])?;
        let programs = cached("docker/usr");
        ensure!(programs.exists(), "Docker is missing: run scripts/install-docker");
        let folder = tempfile::Builder::new().prefix("holdfast-docker-").tempdir_in("/tmp")?;
        let mut docker = Self { daemon: None, programs, folder, slot: Slot::claim()? };
        docker.make_bridge()?;
        docker.serve(store)?;
        import_counter(docker.command(), docker.folder.path())?;
        Ok(docker)
    }

    /// Provider settings for this daemon, with loopback ports that no other engine has.
    pub fn config(&self) -> Config {
        Config { ports: self.slot.ports(), ..Config::new(self.path("docker.sock")) }
    }

    /// Runs `docker` on this daemon and returns its output.
    pub fn run(&self, arguments: &[&str]) -> Result<String> {
        run(self.command().args(arguments))
    }

    fn command(&self) -> Command {
        let mut command = Command::new(self.programs.join("bin/docker"));
        command.env_clear().env("DOCKER_CONFIG", self.path("client")).env("DOCKER_HOST", self.address());
        command
    }

    fn address(&self) -> String {
        format!("unix://{}", self.path("docker.sock").display())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Not the slot's own name and subnet, which a Podman that had the slot may have left rules for.
    fn bridge(&self) -> String {
        format!("{}d", self.slot.bridge())
    }

    fn make_bridge(&self) -> Result<()> {
        let (bridge, slot) = (self.bridge(), self.slot.number);
        // With no address set, a bridge's would change as containers come and go.
        let steps = [
            format!("link add {bridge} address 02:00:0a:5b:{slot:02x}:01 up type bridge"),
            format!("address add 10.91.{slot}.1/24 dev {bridge}"),
        ];
        steps.iter().try_for_each(|step| run(Command::new("ip").args(step.split(' '))).map(drop))
    }

    fn serve(&mut self, store: ImageStore) -> Result<()> {
        let (file, log) = (self.path("daemon.json"), self.path("daemon.log"));
        // The firewall is shared with other engines. Ports on loopback do without it.
        let settings = json!({
            "hosts": [self.address()],
            "data-root": self.path("root"),
            "bridge": self.bridge(),
            "features": {"containerd-snapshotter": store == ImageStore::Containerd},
            "iptables": false,
            "ip6tables": false,
        });
        fs::write(&file, settings.to_string())?;
        let path = format!("{0}/sbin:{0}/bin:{1}", self.programs.display(), env::var("PATH")?);
        let mut command = Command::new("unshare");
        command.args(NAMESPACES).args(["sh", "-c", DAEMON]).arg(file).env("PATH", path);
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(File::create(&log)?);
        self.daemon = Some(command.spawn()?);

        let began = Instant::now();
        while self.run(&["version"]).is_err() {
            if began.elapsed() > PATIENCE {
                bail!("Docker did not start: {}", fs::read_to_string(log)?);
            }
            std::thread::sleep(Duration::from_millis(50));
        }
        Ok(())
    }

    fn clean_up(&mut self) -> Result<()> {
        if let Some(mut daemon) = self.daemon.take() {
            // A kill alone would leave their cgroups, and a frozen container would not end at all.
            for id in self.run(&["ps", "--quiet"]).unwrap_or_default().lines() {
                let _ = self.run(&["rm", "--force", id]);
            }
            daemon.kill()?;
            daemon.wait()?;
        }
        run(Command::new("ip").args(["link", "delete", &self.bridge()])).map(drop)
    }
}

impl Drop for Docker {
    fn drop(&mut self) {
        if let Err(error) = self.clean_up() {
            eprintln!("Docker in {} was not cleaned up: {error:#}", self.folder.path().display());
        }
    }
}
