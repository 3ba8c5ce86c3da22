//! What a private Podman and a private Docker both need.

use std::fs::{self, File};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use holdfast_provider_container::Config;
use holdfast_sandbox::PortRange;

use super::{counter_program, run};

pub const COUNTER_IMAGE: &str = "localhost/holdfast-counter:latest";
pub const PATIENCE: Duration = Duration::from_secs(30);
const SLOTS: u16 = 40;
const PORTS_PER_SLOT: u16 = 250;

/// The right to a bridge's name, the subnet `10.89.NUMBER.0/24` and a range of loopback ports.
#[derive(Debug)]
pub struct Slot {
    pub number: u16,
    _lock: UnixListener,
}

impl Slot {
    /// An abstract socket is a lock that covers just this network namespace and ends with its holder.
    pub fn claim() -> Result<Self> {
        let claim = |number| {
            let address = SocketAddr::from_abstract_name(format!("holdfast-engine-{number}")).ok()?;
            Some(Self { number, _lock: UnixListener::bind_addr(&address).ok()? })
        };
        (0..SLOTS).find_map(claim).context("too many private engines are running")
    }

    pub fn bridge(&self) -> String {
        format!("holdfast{}", self.number)
    }

    pub fn ports(&self) -> PortRange {
        let first = Config::default().ports.first + self.number * PORTS_PER_SLOT;
        PortRange { first, last: first + PORTS_PER_SLOT - 1 }
    }
}

pub fn check_machine(programs: &[&str]) -> Result<()> {
    for program in programs {
        run(Command::new(program).arg("--version"))
            .with_context(|| format!("{program} is missing: run scripts/install-containers"))?;
    }
    ensure!(rustix::process::geteuid().is_root(), "a private engine needs root");
    let namespace = |process: &str| fs::read_link(Path::new("/proc").join(process).join("ns/net")).ok();
    ensure!(
        namespace("self") != namespace("1"),
        "the engine would add a bridge and firewall rules to this machine; \
         run the tests as: unshare --net sh -c 'ip link set lo up && cargo test'"
    );
    Ok(())
}

/// Makes [`COUNTER_IMAGE`] with the command line of either engine.
pub fn import_counter(mut engine: Command, scratch: &Path) -> Result<()> {
    let root = scratch.join("image");
    fs::create_dir_all(root.join("tmp"))?;
    fs::create_dir_all(root.join("workspace"))?;
    fs::write(root.join("workspace/seed"), "from the image")?;
    fs::copy(counter_program()?, root.join("counter"))?;

    let path = scratch.join("image.tar");
    let mut archive = tar::Builder::new(File::create(&path)?);
    archive.append_dir_all(".", root)?;
    archive.finish()?;
    let changes = [r#"--change=CMD ["/counter", "0.0.0.0"]"#, "--change=ENV FROM_IMAGE=yes"];
    run(engine.arg("import").args(changes).arg(path).arg(COUNTER_IMAGE)).map(drop)
}
