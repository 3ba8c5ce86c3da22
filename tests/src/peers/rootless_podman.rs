//! A Podman service that runs as the user `nobody`.

use std::{
    fs,
    os::unix::{fs::chown, net::UnixStream},
    process::{Child, Command},
};

use anyhow::Result;
use holdfast_provider_container::Config;
use tempfile::TempDir;

use super::{
    engines::{check_machine, import_counter},
    run,
};

const NOBODY: u32 = 65534;
const SETTINGS: &str = "
    containers.default_ulimits = []
    engine = { runtime = 'runc', cgroup_manager = 'cgroupfs', events_logger = 'file', lock_type = 'file' }
";

pub struct RootlessPodman {
    service: Option<Child>,
    folder: TempDir,
}

impl RootlessPodman {
    /// With the counter's image. It needs root to become that user.
    pub async fn start() -> Result<Self> {
        check_machine(&["podman", "runc", "slirp4netns"])?;
        let folder = tempfile::Builder::new().prefix("holdfast-rootless-").tempdir_in("/tmp")?;
        chown(&folder, Some(NOBODY), Some(NOBODY))?;
        fs::write(folder.path().join("containers.conf"), SETTINGS)?;
        run(Command::new("mknod").args(["--mode=666", "tun", "c", "10", "200"]).current_dir(&folder))?;
        let mut podman = Self { service: None, folder };
        import_counter(podman.command(), podman.folder.path())?;

        let socket = podman.config().socket;
        let serve = ["system", "service", "--time=0", &format!("unix://{}", socket.display())];
        podman.service = Some(podman.command().args(serve).spawn()?);
        crate::until("Podman to listen", async || UnixStream::connect(&socket).is_ok()).await;
        Ok(podman)
    }

    pub fn config(&self) -> Config {
        Config::new(self.folder.path().join("podman.sock"))
    }

    /// Its network needs a `/dev/net/tun` that it may open, so it gets one in a mount namespace of its own.
    fn command(&self) -> Command {
        let script = format!(
            r#"mount --bind tun /dev/net/tun && exec setpriv --reuid={NOBODY} --regid={NOBODY} --clear-groups podman "$@""#
        );
        let (mut command, folder) = (Command::new("unshare"), self.folder.path());
        command.args(["--mount", "sh", "-c", &script, "sh"]).current_dir(folder).env_clear();
        command.env("PATH", std::env::var_os("PATH").unwrap_or_default());
        command.envs(["HOME", "XDG_RUNTIME_DIR"].map(|name| (name, folder)));
        command.env("CONTAINERS_CONF", folder.join("containers.conf"));
        command
    }
}

impl Drop for RootlessPodman {
    fn drop(&mut self) {
        let _ = run(self.command().args(["rm", "--all", "--force", "--time=0"]));
        if let Some(service) = &mut self.service {
            let _ = (service.kill(), service.wait());
        }
        // This ends the process that holds its user namespace open.
        let _ = run(self.command().args(["system", "migrate"]));
    }
}
