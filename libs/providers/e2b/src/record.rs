//! What the ledger says of one sandbox.

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};
use holdfast_sandbox::{
    Observed,
    cloud::{Account, Entry},
    owner::Kind,
};
use serde::{Deserialize, Serialize};

use super::api::{Access, Detail};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub account: Account,
    pub access: Access,
    pub command: Vec<String>,
    pub ports: BTreeMap<String, u16>,
    /// Whether the command was running when last seen. A paused sandbox cannot be asked.
    pub has_command: bool,
    /// E2B's name for the snapshot that it was made from.
    pub base: Option<String>,
    /// On E2B's clock. Any state that was saved by then lacks some of its work.
    pub worked_after: Option<DateTime<Utc>>,
    /// It has been rebooted, so each start of its command must bring the variables.
    #[serde(default)]
    pub has_lost_variables: bool,
}

impl Entry for Record {
    const KIND: Kind = Kind::Sandbox;

    fn uses(&self) -> Vec<String> {
        Vec::from_iter(self.base.clone())
    }
}

impl Record {
    /// Its state, if E2B lists it as paused.
    ///
    /// When a pause fails, E2B ends the sandbox all the same, and lists whatever it last saved of it as paused.
    pub fn paused_state(&self, detail: &Detail) -> Option<Observed> {
        detail.is_paused().then(|| {
            if detail.end_at <= self.worked_after.unwrap_or(detail.started_at) {
                Observed::Reverted
            } else if self.has_command {
                Observed::Frozen
            } else {
                Observed::Exited
            }
        })
    }

    pub fn note_work_after(&mut self, moment: DateTime<Utc>) {
        self.worked_after = self.worked_after.max(Some(moment));
    }
}
