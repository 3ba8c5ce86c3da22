//! The folder of a stack, which one `up` has at a time.

use std::{
    fs::{self, DirBuilder, File, TryLockError},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use anyhow::{Context, bail};
use serde::{Deserialize, Serialize};

use crate::stack;

pub struct Folder {
    pub path: PathBuf,
    pub secrets: Secrets,
    _lock: File,
}

/// Drawn at the first start, and kept so that tokens and data outlive a restart.
#[derive(Serialize, Deserialize)]
pub struct Secrets {
    pub signing_key: String,
    pub nats_password: String,
    pub redis_password: String,
    pub postgres_password: String,
}

impl Folder {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        Self::try_open(path).with_context(|| format!("cannot use {}", path.display()))
    }

    fn try_open(path: &Path) -> anyhow::Result<Self> {
        for part in ["run", "logs"] {
            make_private_dir(&path.join(part))?;
        }
        let path = path.canonicalize()?;
        let lock = File::create(path.join("run/up.lock"))?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => bail!("another `holdfast up` is running there"),
            locked => locked?,
        }
        // It would be a killed run's, and would say that the stack is ready.
        remove_if_there(&path.join(stack::FILE))?;
        Ok(Self { secrets: Secrets::load_or_draw(&path.join("secrets.json"))?, path, _lock: lock })
    }

    pub fn run(&self) -> PathBuf {
        self.path.join("run")
    }

    pub fn sandboxes(&self) -> PathBuf {
        self.path.join("sandboxes")
    }

    pub fn logs(&self) -> PathBuf {
        self.path.join("logs")
    }
}

impl Secrets {
    fn load_or_draw(path: &Path) -> anyhow::Result<Self> {
        if path.exists() {
            return serde_json::from_slice(&fs::read(path)?)
                .with_context(|| format!("{} is damaged", path.display()));
        }
        let draw = || format!("{:032x}{:032x}", rand::random::<u128>(), rand::random::<u128>());
        let drawn = Self {
            signing_key: draw(),
            nats_password: draw(),
            redis_password: draw(),
            postgres_password: draw(),
        };
        write_private(path, &serde_json::to_string_pretty(&drawn)?)?;
        Ok(drawn)
    }
}

pub fn make_private_dir(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

/// A reader sees the old content or the new, and only the owner sees either.
pub fn write_private(path: &Path, content: &str) -> io::Result<()> {
    let draft = path.with_extension("new");
    remove_if_there(&draft)?;
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
    writeln!(file, "{content}")?;
    file.sync_all()?;
    fs::rename(draft, path)
}

pub fn remove_if_there(path: &Path) -> io::Result<()> {
    let removed = if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) };
    removed.or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}
