//! A small disk for sandboxes and their snapshots.

use std::{
    fs::{self, File},
    io::{self, ErrorKind},
    path::PathBuf,
    process::Command,
};

use anyhow::{bail, ensure};
use tokio::sync::Mutex;

pub struct Disk {
    pub path: PathBuf,
    pub fault_lock: Mutex<()>,
}

impl Disk {
    pub fn mount(path: PathBuf) -> anyhow::Result<Self> {
        fs::create_dir(&path)?;
        let mount =
            Command::new("mount").args(["-t", "tmpfs", "-o", "size=16m", "tmpfs"]).arg(&path).status();
        ensure!(mount?.success(), "cannot mount a tmpfs");
        Ok(Self { path, fault_lock: Mutex::default() })
    }

    pub fn fill(&self) -> anyhow::Result<()> {
        let mut ballast = File::options().create(true).append(true).open(self.path.join("ballast"))?;
        match io::copy(&mut io::Read::take(io::repeat(0), 32 << 20), &mut ballast) {
            Err(error) if error.kind() == ErrorKind::StorageFull => Ok(()),
            other => bail!("the disk did not fill: {other:?}"),
        }
    }

    pub fn free(&self) -> io::Result<()> {
        fs::remove_file(self.path.join("ballast"))
    }

    pub fn unmount(&self) -> anyhow::Result<()> {
        ensure!(Command::new("umount").arg("--lazy").arg(&self.path).status()?.success(), "cannot unmount");
        Ok(())
    }
}
