use std::fs::{self, File};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use holdfast_provider_container::Config;
use holdfast_sandbox::Spec;
use serde_json::json;
use tempfile::TempDir;

use super::{
    engines::{COUNTER_IMAGE, PATIENCE, Slot, check_machine, import_counter},
    run,
};

/// Podmans in one network namespace share its firewall, whose chains they race to create.
const FIREWALL_LOCK: &str = "/run/holdfast-test-netavark.lock";
/// Netavark 1.4 lets a bridge's MAC address change as containers come and go. Unless the kernel announces
/// that, the other containers cannot reach the host for ten seconds or more. It covers one network namespace.
const ANNOUNCE_ADDRESS_CHANGES: &str = "/proc/sys/net/ipv4/conf/all/arp_notify";

/// A Podman service with its own storage, bridge and ports. Dropping it removes all of them.
///
/// Several can run at once, in one process or many.
#[derive(Debug)]
pub struct Podman {
    service: Option<Child>,
    folder: TempDir,
    slot: Slot,
}

impl Podman {
    /// An image that runs the counter on port 8080. It has a writable `/tmp`, and puts a file named
    /// `seed` in the workspace.
    pub const COUNTER_IMAGE: &str = COUNTER_IMAGE;

    /// Starts the service and imports [`Self::COUNTER_IMAGE`]. It needs root, and a network namespace other
    /// than the machine's.
    pub fn start() -> Result<Self> {
        check_machine(&["podman", "runc", "criu"])?;
        fs::write(ANNOUNCE_ADDRESS_CHANGES, "1").context(ANNOUNCE_ADDRESS_CHANGES)?;
        let slot = Slot::claim()?;
        // Podman refuses a long path for its runtime state, so `TMPDIR` will not do.
        let folder = tempfile::Builder::new().prefix("holdfast-podman-").tempdir_in("/tmp")?;
        let mut podman = Self { service: None, folder, slot };
        podman.write_settings()?;
        import_counter(podman.command(), podman.folder.path())?;
        podman.serve(|_| {})?;
        Ok(podman)
    }

    pub fn socket(&self) -> PathBuf {
        self.path("podman.sock")
    }

    /// The name of the network that containers join by default. The test can dial their addresses on it.
    pub fn network(&self) -> String {
        self.slot.bridge()
    }

    /// Provider settings for this service, with loopback ports that no other engine has.
    pub fn config(&self) -> Config {
        Config { ports: self.slot.ports(), ..Config::new(self.socket()) }
    }

    /// A spec that runs the counter, with a port named `web`.
    pub fn counter() -> Spec {
        Spec {
            image: Some(Self::COUNTER_IMAGE.into()),
            ports: [("web".into(), 8080)].into(),
            ..Spec::default()
        }
    }

    /// Runs `podman` on this storage and returns its output.
    pub fn run(&self, arguments: &[&str]) -> Result<String> {
        run(self.command().args(arguments))
    }

    /// Kills the service with SIGKILL. Containers keep running.
    pub fn kill(&mut self) -> Result<()> {
        if let Some(mut service) = self.service.take() {
            service.kill()?;
            service.wait()?;
        }
        Ok(())
    }

    /// Starts the service anew, after `adjust` has had its say on the command.
    pub fn serve(&mut self, adjust: impl FnOnce(&mut Command)) -> Result<()> {
        self.kill()?;
        let (socket, log) = (self.socket(), self.path("service.log"));
        let mut command = self.command();
        command.args(["system", "service", "--time=0", &format!("unix://{}", socket.display())]);
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(File::create(&log)?);
        adjust(&mut command);
        let service = self.service.insert(command.spawn()?);

        let began = Instant::now();
        while UnixStream::connect(&socket).is_err() {
            if service.try_wait()?.is_some() || began.elapsed() > PATIENCE {
                bail!("Podman did not start: {}", fs::read_to_string(log)?);
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(())
    }

    fn command(&self) -> Command {
        let mut command = Command::new("podman");
        command.arg("--root").arg(self.path("root")).arg("--runroot").arg(self.path("run"));
        command.env("CONTAINERS_CONF", self.path("containers.conf")).env("TMPDIR", self.path("tmp"));
        command
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn write_settings(&self) -> Result<()> {
        let (folder, network, slot) = (self.folder.path().display(), self.network(), self.slot.number);
        let settings = format!(
            r#"
            [containers]
            # The default is more than some machines allow.
            default_ulimits = ["nofile=16384:16384", "nproc=4096:4096"]
            [engine]
            # crun refuses machines that mix cgroups v1 and v2.
            runtime = "runc"
            cgroup_manager = "cgroupfs"
            events_logger = "file"
            # The default locks are shared by every Podman on the machine.
            lock_type = "file"
            tmp_dir = "{folder}/tmp"
            [network]
            network_backend = "netavark"
            network_config_dir = "{folder}/networks"
            default_network = "{network}"
            "#
        );
        let bridge = json!({
            "name": network,
            "id": format!("{:064x}", slot + 1),
            "driver": "bridge",
            "network_interface": network,
            "subnets": [{"subnet": format!("10.89.{slot}.0/24"), "gateway": format!("10.89.{slot}.1")}],
            "ipam_options": {"driver": "host-local"},
        });
        fs::create_dir(self.path("tmp"))?;
        fs::create_dir(self.path("networks"))?;
        std::os::unix::fs::symlink(FIREWALL_LOCK, self.path("networks/netavark.lock"))?;
        fs::write(self.path(&format!("networks/{network}.json")), bridge.to_string())?;
        Ok(fs::write(self.path("containers.conf"), settings)?)
    }

    fn clean_up(&mut self) -> Result<()> {
        // First, so that no call still under way makes a container behind our back.
        self.kill()?;
        let removed = self.run(&["rm", "--all", "--force", "--time=0"]);
        // Each container's monitor runs Podman once more as it ends, which would write to the folder.
        let began = Instant::now();
        while self.is_in_use()? && began.elapsed() < PATIENCE {
            std::thread::sleep(Duration::from_millis(10));
        }
        let mounts = procfs::process::Process::myself()?.mountinfo()?;
        for mount in mounts.0.iter().rev().filter(|mount| mount.mount_point.starts_with(self.folder.path())) {
            run(Command::new("umount").arg("--lazy").arg(&mount.mount_point))?;
        }
        removed?;
        Ok(fs::remove_dir_all(self.folder.path())?)
    }

    fn is_in_use(&self) -> Result<bool> {
        let mut words =
            procfs::process::all_processes()?.filter_map(|process| process.ok()?.cmdline().ok()).flatten();
        Ok(words.any(|word| Path::new(&word).starts_with(self.folder.path())))
    }
}

impl Drop for Podman {
    fn drop(&mut self) {
        if let Err(error) = self.clean_up() {
            eprintln!("Podman in {} was not cleaned up: {error:#}", self.folder.path().display());
        }
    }
}
