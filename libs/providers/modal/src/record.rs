//! What the ledger says of one sandbox. Each stage is stored before the request that it leads to.

use std::{collections::BTreeMap, time::SystemTime};

use holdfast_sandbox::{
    Endpoints, Observed,
    cloud::{Account, Entry},
    owner::Kind,
};
use serde::{Deserialize, Serialize};

use super::version::Version;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub account: Account,
    #[serde(flatten)]
    versioned: Versioned,
    pub stage: Stage,
    /// The image of ours that it was launched from.
    pub base: Option<String>,
    /// The newest image of its files.
    pub files: Option<String>,
    /// Whether it has done no work since `files` was taken.
    pub files_are_current: bool,
    /// The memory snapshots since it was last launched from an image. They expire with the first.
    pub memories: Vec<String>,
    pub memory_until: Option<SystemTime>,
    /// Given up, and not yet known to be gone.
    #[serde(rename = "litter")]
    pub leftovers: Vec<Leftover>,
}

/// The key makes Holdfast 0.1.0 refuse a V2 record. It would ask V1's calls, and take the sandbox for gone.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Versioned {
    #[serde(rename = "definition")]
    V1(Definition),
    #[serde(rename = "definition_v2")]
    V2(Definition),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Definition {
    /// The operator's image, which is never deleted.
    pub image: String,
    pub command: Vec<String>,
    pub ports: BTreeMap<String, u16>,
    /// The id under which Modal has its variables.
    pub secret: String,
    pub milli_cpu: u32,
    pub memory_mb: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    /// Nothing of it runs, and it has no memory snapshot.
    Down,
    /// Being made, or restored from `memory`. No two running sandboxes can share a `name`.
    Launching {
        name: String,
        memory: Option<String>,
        since: SystemTime,
    },
    Running(Run),
    /// Its files are being saved, ahead of a memory snapshot or a halt.
    Saving {
        run: Run,
        key: String,
    },
    /// A memory snapshot may have been asked for.
    Sealing {
        run: Run,
        key: String,
    },
    /// The memory snapshot has an id, and may not be whole yet.
    Sealed {
        run: Run,
        memory: String,
    },
    Checkpointed {
        memory: String,
    },
    Removing,
}

/// One sandbox, as Modal counts them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Run {
    pub id: String,
    pub task: String,
    pub endpoints: Endpoints,
    pub ends_at: SystemTime,
}

/// In the order of removal: what runs goes before what it stands on.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Leftover {
    Sandbox(String),
    /// A sandbox whose id never reached us.
    Named(String),
    Image(String),
    Memory(String),
    Secret(String),
}

impl Entry for Record {
    const KIND: Kind = Kind::Sandbox;

    fn uses(&self) -> Vec<String> {
        self.base.iter().chain(&self.files).cloned().collect()
    }
}

impl Stage {
    pub fn run(&self) -> Option<&Run> {
        match self {
            Self::Running(run)
            | Self::Saving { run, .. }
            | Self::Sealing { run, .. }
            | Self::Sealed { run, .. } => Some(run),
            _ => None,
        }
    }
}

impl Record {
    pub fn new(account: Account, definition: Definition, base: Option<String>) -> Self {
        Self {
            account,
            versioned: Versioned::V2(definition),
            stage: Stage::Down,
            base,
            files: None,
            files_are_current: false,
            memories: Vec::new(),
            memory_until: None,
            leftovers: Vec::new(),
        }
    }

    pub fn definition(&self) -> &Definition {
        let (Versioned::V1(definition) | Versioned::V2(definition)) = &self.versioned;
        definition
    }

    /// Of all its runs, since a memory snapshot restores only as what it was taken of.
    pub fn version(&self) -> Version {
        match self.versioned {
            Versioned::V1(_) => Version::V1,
            Versioned::V2(_) => Version::V2,
        }
    }

    pub fn memory_has_expired(&self) -> bool {
        self.memory_until.is_some_and(|until| until <= SystemTime::now())
    }

    /// Its state, given that nothing of it runs.
    pub fn remains(&self) -> Observed {
        let has_memory = matches!(
            self.stage,
            Stage::Sealing { .. }
                | Stage::Sealed { .. }
                | Stage::Checkpointed { .. }
                | Stage::Launching { memory: Some(_), .. }
        );
        match self.files {
            _ if has_memory && !self.memory_has_expired() => Observed::Checkpointed,
            Some(_) if self.files_are_current => Observed::Exited,
            Some(_) => Observed::Reverted,
            None => Observed::Missing,
        }
    }

    /// Goes to `next`, and gives up whatever may run in the present stage.
    pub fn end_run(&mut self, next: Stage) {
        match std::mem::replace(&mut self.stage, next) {
            Stage::Launching { name, .. } => self.leftovers.push(Leftover::Named(name)),
            stage => self.leftovers.extend(stage.run().map(|run| Leftover::Sandbox(run.id.clone()))),
        }
    }

    pub fn set_files(&mut self, image: Option<String>) {
        let older = std::mem::replace(&mut self.files, image);
        self.leftovers.extend(older.map(Leftover::Image));
    }

    /// Makes `image` what the next launch starts from, with no memory.
    pub fn rebase(&mut self, image: Option<String>) {
        let older = std::mem::replace(&mut self.base, image);
        self.leftovers.extend(older.map(Leftover::Image));
        self.leftovers.extend(self.memories.drain(..).map(Leftover::Memory));
        self.memory_until = None;
    }

    pub fn give_up_all(&mut self) {
        if self.stage != Stage::Removing {
            self.end_run(Stage::Removing);
            self.set_files(None);
            self.rebase(None);
            self.leftovers.push(Leftover::Secret(self.definition().secret.clone()));
        }
    }
}
