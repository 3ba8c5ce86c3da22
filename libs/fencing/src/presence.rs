//! Leases in Redis: names that one process has for as long as it keeps renewing them.

use crate::{Error, Fencing, fresh_token, script};

const NAMES_PER_CALL: usize = 500;

/// Whoever takes leases. They run out by themselves when it stops renewing.
pub struct Claimant {
    fencing: Fencing,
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
    pub fn claimant(&self) -> Claimant {
        Claimant { fencing: self.clone(), token: fresh_token() }
    }

    pub async fn presence(&self, name: &str) -> Presence {
        match self.run(self.invoke(script!("lease_read.lua")).key(key(name))).await {
            Ok((true, _)) => Presence::Alive,
            Ok((false, true)) => Presence::Gone,
            Ok((false, false)) | Err(_) => Presence::Unsure,
        }
    }
}

impl Claimant {
    /// Takes or renews each lease for one period. False for those that someone else has.
    pub async fn take(&self, names: &[String]) -> Result<Vec<bool>, Error> {
        let mut taken = Vec::with_capacity(names.len());
        for batch in names.chunks(NAMES_PER_CALL) {
            let mut script = self.fencing.invoke(script!("lease_take.lua"));
            script.arg(&self.token).key(Vec::from_iter(batch.iter().map(|name| key(name))));
            taken.extend(self.fencing.run::<Vec<bool>>(&script).await?);
        }
        Ok(taken)
    }
}
