use std::{collections::BTreeMap, time::SystemTime};

use crate::{
    SandboxName, SnapshotName,
    owner::{Attempt, Owner},
};

/// What [`Provider::list`](crate::Provider::list) found, in order of name.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Inventory {
    pub sandboxes: Vec<Listed<SandboxName>>,
    pub snapshots: Vec<Listed<SnapshotName>>,
}

/// A sandbox or snapshot, or what a killed call left of one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listed<Name> {
    pub name: Name,
    /// When the latest try at making it began, to the second.
    pub created_at: SystemTime,
}

impl Inventory {
    /// Lists each owner once, dated by its latest attempt so that work under way never looks abandoned.
    pub fn from_attempts(found: impl IntoIterator<Item = (Owner, Attempt)>) -> Self {
        Self::from_dates(found.into_iter().map(|(owner, attempt)| (owner, attempt.began_at())))
    }

    /// Lists each owner once, with the latest of its dates.
    pub fn from_dates(found: impl IntoIterator<Item = (Owner, SystemTime)>) -> Self {
        let mut latest = BTreeMap::new();
        for (owner, date) in found {
            let time = latest.entry(owner).or_insert(SystemTime::UNIX_EPOCH);
            *time = date.max(*time);
        }
        let mut inventory = Self::default();
        for (owner, created_at) in latest {
            match owner {
                Owner::Sandbox(name) => inventory.sandboxes.push(Listed { name, created_at }),
                Owner::Snapshot(name) => inventory.snapshots.push(Listed { name, created_at }),
            }
        }
        inventory
    }
}
