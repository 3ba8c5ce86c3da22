//! Port reservations: empty files named `PORT.DEPLOYMENT.SANDBOX.ATTEMPT`.
//!
//! A sandbox keeps its ports while it is starting or has exited, when no socket shows them to be taken.

use std::fs::{self, File};
use std::path::PathBuf;

use holdfast_sandbox::{
    DeploymentId, PortRange, Result,
    owner::{Attempt, Owner},
};

use super::{Doing, if_present, names_in};

#[derive(Debug)]
pub struct Ports {
    folder: PathBuf,
    deployment: DeploymentId,
    range: PortRange,
}

impl Ports {
    pub fn new(folder: PathBuf, deployment: DeploymentId, range: PortRange) -> Self {
        Self { folder, deployment, range }
    }

    pub fn reserve(&self, owner: &Owner, attempt: Attempt) -> Result<u16> {
        for port in self.range.unbound() {
            let prefix = format!("{port}.");
            let holders = || {
                names_in(&self.folder)
                    .map(|names| names.iter().filter(|name| name.starts_with(&prefix)).count())
            };
            if holders()? > 0 {
                continue;
            }
            // Write, then read: of two rivals for a port, at least one sees the other and withdraws.
            let reservation = self.folder.join(format!("{prefix}{}{attempt}", self.holder(owner)));
            File::create(&reservation).doing("reserving a port")?;
            if holders()? == 1 {
                return Ok(port);
            }
            if_present(fs::remove_file(&reservation)).doing("releasing a port")?;
        }
        Err(self.range.exhausted())
    }

    pub fn release(&self, owner: &Owner, doomed: impl Fn(Attempt) -> bool) -> Result<()> {
        // A snapshot has no ports, but may share its name with a sandbox.
        let Owner::Sandbox(_) = owner else { return Ok(()) };
        let holder = self.holder(owner);
        for name in names_in(&self.folder)? {
            let attempt = name.split_once('.').and_then(|(_port, rest)| rest.strip_prefix(&holder));
            if attempt.and_then(Attempt::parse).is_some_and(&doomed) {
                if_present(fs::remove_file(self.folder.join(name))).doing("releasing a port")?;
            }
        }
        Ok(())
    }

    fn holder(&self, owner: &Owner) -> String {
        format!("{}.{}.", self.deployment, owner.name())
    }
}
