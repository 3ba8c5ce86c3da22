//! How providers make things atomically without locks, which a frozen caller would hold for ever.
//!
//! A sandbox or snapshot is built as a *draft* under a name unique to one [`Attempt`], and then
//! *published* by a rename that fails if the final name is taken. So whatever bears a final name is
//! whole, one of several rivals wins, and every leftover says which [`Owner`] it was meant for.

use std::fmt;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use crate::{Error, SandboxName, SnapshotName};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Sandbox,
    Snapshot,
}

impl Kind {
    pub const ALL: [Self; 2] = [Self::Sandbox, Self::Snapshot];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Sandbox => "sandbox",
            Self::Snapshot => "snapshot",
        }
    }
}

/// The sandbox or snapshot that a folder, container, volume or image belongs to.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Owner {
    Sandbox(SandboxName),
    Snapshot(SnapshotName),
}

impl Owner {
    pub fn parse(kind: Kind, name: &str) -> Option<Self> {
        match kind {
            Kind::Sandbox => name.parse().ok().map(Self::Sandbox),
            Kind::Snapshot => name.parse().ok().map(Self::Snapshot),
        }
    }

    pub fn kind(&self) -> Kind {
        match self {
            Self::Sandbox(_) => Kind::Sandbox,
            Self::Snapshot(_) => Kind::Snapshot,
        }
    }

    pub fn name(&self) -> &str {
        match self {
            Self::Sandbox(name) => name.as_str(),
            Self::Snapshot(name) => name.as_str(),
        }
    }

    /// The error of a call that needs its processes, or has just started them, and finds them gone.
    pub fn exited(&self) -> Error {
        Error::Failed(format!("{self} has exited"))
    }

    pub fn not_found(&self) -> Error {
        Error::NotFound(self.to_string())
    }
}

impl From<&SandboxName> for Owner {
    fn from(name: &SandboxName) -> Self {
        Self::Sandbox(name.clone())
    }
}

impl From<&SnapshotName> for Owner {
    fn from(name: &SnapshotName) -> Self {
        Self::Snapshot(name.clone())
    }
}

impl fmt::Display for Owner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.kind().as_str(), self.name())
    }
}

/// One try at making something. It carries its own start time, which dates any leftover.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attempt {
    unix_seconds: u32,
    nonce: u32,
}

impl Attempt {
    pub fn begin() -> Self {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self { unix_seconds: u32::try_from(now.as_secs()).unwrap_or(u32::MAX), nonce: rand::random() }
    }

    pub fn parse(text: &str) -> Option<Self> {
        let (seconds, nonce) = text.split_at_checked(8)?;
        let attempt = Self {
            unix_seconds: u32::from_str_radix(seconds, 16).ok()?,
            nonce: u32::from_str_radix(nonce, 16).ok()?,
        };
        (attempt.to_string() == text).then_some(attempt)
    }

    pub(crate) fn began_at(self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(self.unix_seconds.into())
    }
}

impl fmt::Display for Attempt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}{:08x}", self.unix_seconds, self.nonce)
    }
}
