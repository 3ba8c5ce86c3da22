//! A name that one process has for as long as it keeps renewing it.

use crate::{Error, Fencing, fresh_token, script};

pub struct Lease {
    fencing: Fencing,
    key: String,
    token: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    Alive,
    Gone,
    /// Redis is down, or came back too recently for the owner to have renewed.
    Unsure,
}

fn key(name: &str) -> String {
    format!("holdfast:lease:{name}")
}

impl Fencing {
    /// A claim to `name`, not yet taken.
    pub fn lease(&self, name: &str) -> Lease {
        Lease { fencing: self.clone(), key: key(name), token: fresh_token() }
    }

    pub async fn presence(&self, name: &str) -> Presence {
        match self.run(self.invoke(script!("lease_read.lua")).key(key(name))).await {
            Ok((true, _)) => Presence::Alive,
            Ok((false, true)) => Presence::Gone,
            Ok((false, false)) | Err(_) => Presence::Unsure,
        }
    }
}

impl Lease {
    /// Takes or renews it for one period. False if someone else has it.
    pub async fn take(&self) -> Result<bool, Error> {
        self.fencing.run(self.fencing.invoke(script!("lease_take.lua")).key(&self.key).arg(&self.token)).await
    }

    /// If this fails, the lease runs out by itself.
    pub async fn release(&self) {
        let mut release = self.fencing.invoke(script!("lease_release.lua"));
        let _: Result<(), _> = self.fencing.run(release.key(&self.key).arg(&self.token)).await;
    }
}
