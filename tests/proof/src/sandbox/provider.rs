//! A provider that keeps its contract, and cannot fence.

use std::collections::BTreeMap;

use holdfast_machines::sandbox::{Call, Endpoints, FailureKind, Outcome, Serial};

#[derive(Clone, Copy, Debug, PartialEq, Hash)]
pub enum Life {
    Running,
    Asleep,
    Exited,
}

#[derive(Clone, Copy, Debug, Hash)]
pub struct Instance {
    pub life: Life,
    /// How many pieces of the user's work it has.
    pub files: u8,
}

#[derive(Clone, Debug, Default, Hash)]
pub struct Provider {
    pub instances: BTreeMap<Serial, Instance>,
    pub snapshots: BTreeMap<Serial, u8>,
}

pub fn failure(kind: FailureKind) -> Outcome {
    Outcome::Failed(kind, String::new())
}

impl Provider {
    pub fn names(&self) -> impl Iterator<Item = Serial> {
        self.instances.keys().chain(self.snapshots.keys()).copied()
    }

    pub fn remove(&mut self, serial: Serial) {
        self.instances.remove(&serial);
        self.snapshots.remove(&serial);
    }

    pub fn perform(&mut self, call: Call) -> Outcome {
        use Call::*;
        let serial = match call {
            AskGate => return Outcome::Done,
            Terminate(serial) | DeleteSnapshot(serial) => {
                self.remove(serial);
                return Outcome::Done;
            }
            Create { instance, from } => {
                if let Some(files) = from.map_or(Some(0), |from| self.snapshots.get(&from).copied()) {
                    self.instances.entry(instance).or_insert(Instance { life: Life::Running, files });
                }
                instance
            }
            Snapshot { instance, .. } => instance,
            Inspect(it) | Resume(it) | Restart(it) | Checkpoint(it) | Freeze(it) | Halt(it) => it,
        };
        let Some(instance) = self.instances.get_mut(&serial) else { return failure(FailureKind::NotFound) };
        instance.life = match (call, instance.life) {
            (Create { .. } | Restart(_), Life::Asleep) | (Resume(_) | Checkpoint(_), Life::Exited) => {
                return failure(FailureKind::Permanent);
            }
            (Create { .. } | Restart(_) | Resume(_), _) => Life::Running,
            (Checkpoint(_) | Freeze(_) | Snapshot { .. }, Life::Running) => Life::Asleep,
            (Halt(_), _) => Life::Exited,
            (_, life) => life,
        };
        match (call, instance.life) {
            (Snapshot { snapshot, .. }, _) => {
                self.snapshots.entry(snapshot).or_insert(instance.files);
                Outcome::Done
            }
            (Checkpoint(_) | Freeze(_) | Halt(_), _) => Outcome::Done,
            (_, Life::Running) => Outcome::Running(Endpoints::new(), None),
            (_, Life::Asleep) => Outcome::Asleep,
            (_, Life::Exited) => Outcome::Exited(Default::default()),
        }
    }
}
