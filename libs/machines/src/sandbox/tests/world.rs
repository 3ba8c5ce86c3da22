//! A sandbox's driver and provider, in made-up time.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use holdfast_protocol::{
    Refusal, SessionId, Timestamp,
    sandbox::{SandboxExit, SandboxState, SleepMethod},
};

use crate::{
    holds::HoldsReading,
    sandbox::{idle::Usage, *},
    testing::{at, secs},
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Life {
    Running,
    Frozen,
    Checkpointed,
    Exited,
}

/// What the user has done: how much of it is in memory, and how much in files.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Instance {
    pub life: Life,
    pub memory: u32,
    pub files: u32,
}

pub struct World {
    pub sandbox: Sandbox,
    pub policy: Policy,
    pub now: Timestamp,
    pub instances: BTreeMap<Serial, Instance>,
    pub snapshots: BTreeMap<Serial, u32>,
    pub requests: VecDeque<Request>,
    pub origin: Option<Origin>,
    pub exits: Vec<(Timestamp, SandboxExit)>,
    pub answers: Vec<Result<(), Refusal>>,
    pub holds: BTreeSet<String>,
    pub stored: Vec<(String, Timestamp)>,
    pub active_at: Timestamp,
    pub redis_is_up: bool,
    pub orphaned: bool,
    pub calls: Vec<Call>,
    /// The provider's own limits on a run and on a memory snapshot, in seconds.
    pub max_run: Option<u64>,
    pub memory_kept: Option<u64>,
    /// Says which calls fail, and how.
    pub inject_failure: fn(Call) -> Option<FailureKind>,
}

impl World {
    pub fn new(methods: &[SleepMethod]) -> Self {
        let policy = Policy {
            methods: methods.to_vec(),
            idle: idle::Policy {
                grace: secs(300),
                orphan_grace: secs(10),
                sleep_while_attached: false,
                sleep_keeps_memory: true,
            },
            free_after: Some(secs(1800)),
            lifetime: None,
            expiry_lead: secs(300),
            pause_renews: false,
            snapshot_freezes: true,
            drain: secs(30),
            max_failures: 3,
            max_restarts: 5,
            retry_after: secs(30),
            gated: false,
            gates_first_start: false,
        };
        Self {
            sandbox: Sandbox::new(),
            policy,
            now: at(0),
            instances: BTreeMap::new(),
            snapshots: BTreeMap::new(),
            requests: VecDeque::new(),
            origin: None,
            exits: Vec::new(),
            answers: Vec::new(),
            holds: BTreeSet::new(),
            stored: Vec::new(),
            active_at: at(0),
            redis_is_up: true,
            orphaned: false,
            calls: Vec::new(),
            max_run: None,
            memory_kept: None,
            inject_failure: |_| None,
        }
    }

    /// Running, with one piece of work done.
    pub fn started(mut self) -> Self {
        self.run_for(0);
        self.work();
        self
    }

    pub fn facts(&self) -> Facts {
        let quiet_for = (self.now - self.active_at).to_std().unwrap();
        let holds_reading = if self.redis_is_up {
            HoldsReading::Seen { holds: self.holds.clone(), quiet_for }
        } else {
            HoldsReading::Unsure
        };
        let usage = Usage { holds_reading, stored: self.stored.clone() };
        let request = self.requests.front().copied();
        Facts {
            now: self.now,
            request,
            origin: request.and(self.origin.clone()),
            usage,
            orphaned: self.orphaned,
        }
    }

    pub fn state(&self) -> SandboxState {
        self.sandbox.describe(SessionId::from_u128(1))
    }

    pub fn next_step(&self) -> Step {
        self.sandbox.next_step(&self.facts(), &self.policy)
    }

    pub fn store(&mut self, Transition { sandbox, answer, exit }: Transition) {
        self.exits.extend(exit.map(|exit| (self.now, exit)));
        self.sandbox = serde_json::from_str(&serde_json::to_string(&sandbox).unwrap()).unwrap();
        if let Some(answer) = answer {
            self.requests.pop_front().expect("an answer to no request");
            self.answers.push(answer);
        }
    }

    pub fn conclude(&mut self, call: Call, outcome: Outcome) {
        self.store(self.sandbox.after(call, outcome, &self.facts(), &self.policy));
    }

    /// Takes one step. `Err` has the end of the wait if there is none to take.
    pub fn step(&mut self) -> Result<(), Option<Timestamp>> {
        match self.next_step() {
            Step::Wait(until) => return Err(until),
            Step::Store(transition) => self.store(*transition),
            Step::Call(call) => {
                let outcome = (self.inject_failure)(call).map_or_else(|| self.perform(call), failure);
                self.conclude(call, outcome);
            }
        }
        Ok(())
    }

    /// Like a real driver, it looks only at the moments that the machine names.
    pub fn run_for(&mut self, seconds: u64) {
        let end = self.now + secs(seconds);
        for _ in 0..10_000 {
            match self.step() {
                Ok(()) => {}
                Err(Some(until)) if until <= end => {
                    assert!(until > self.now, "a wait that is already over");
                    self.now = until;
                }
                Err(_) => return self.now = end,
            }
        }
        panic!("it never comes to rest: {:?}", self.sandbox);
    }

    pub fn ask(&mut self, request: Request) -> Result<(), Refusal> {
        self.requests.push_back(request);
        self.run_for(0);
        while !self.requests.is_empty() {
            self.run_for(1);
        }
        self.answers.last().unwrap().clone()
    }

    pub fn hold(&mut self, name: &str, held: bool) {
        self.active_at = self.now;
        let _ = if held { self.holds.insert(name.into()) } else { self.holds.remove(name) };
    }

    pub fn current(&mut self) -> Option<&mut Instance> {
        self.instances.get_mut(&self.sandbox.instance()?)
    }

    /// Uses it, and returns how much work it has in memory and in files.
    pub fn work(&mut self) -> (u32, u32) {
        assert!(self.sandbox.running().is_some(), "{:?}", self.sandbox);
        let instance = self.current().unwrap();
        assert_eq!(instance.life, Life::Running);
        (instance.memory, instance.files) = (instance.memory + 1, instance.files + 1);
        (instance.memory, instance.files)
    }

    /// What a provider that keeps its promises does.
    pub fn perform(&mut self, call: Call) -> Outcome {
        self.calls.push(call);
        let serial = match call {
            Call::AskGate => return Outcome::Done,
            Call::Terminate(serial) | Call::DeleteSnapshot(serial) => {
                let _ = (self.instances.remove(&serial), self.snapshots.remove(&serial));
                return Outcome::Done;
            }
            Call::Create { instance, from } if !self.instances.contains_key(&instance) => {
                let Some(files) = from.map_or(Some(0), |from| self.snapshots.get(&from).copied()) else {
                    return failure(FailureKind::NotFound);
                };
                self.instances.insert(instance, Instance { life: Life::Running, memory: 0, files });
                instance
            }
            Call::Create { instance, .. } | Call::Snapshot { instance, .. } => instance,
            Call::Inspect(it)
            | Call::Resume(it)
            | Call::Restart(it)
            | Call::Checkpoint(it)
            | Call::Freeze(it)
            | Call::Halt(it) => it,
        };
        let Some(instance) = self.instances.get_mut(&serial) else { return failure(FailureKind::NotFound) };
        match (call, instance.life) {
            (Call::Create { .. } | Call::Restart(_), Life::Exited) => {
                (instance.life, instance.memory) = (Life::Running, 0)
            }
            (Call::Create { .. } | Call::Restart(_), Life::Frozen | Life::Checkpointed)
            | (Call::Resume(_) | Call::Checkpoint(_), Life::Exited) => {
                return failure(FailureKind::Permanent);
            }
            (Call::Resume(_), _) => instance.life = Life::Running,
            (Call::Checkpoint(_), _) => instance.life = Life::Checkpointed,
            (Call::Snapshot { .. }, _) if !self.policy.snapshot_freezes => {}
            (Call::Freeze(_) | Call::Snapshot { .. }, Life::Running) => instance.life = Life::Frozen,
            (Call::Halt(_), Life::Running | Life::Frozen) => instance.life = Life::Exited,
            _ => {}
        }
        match (call, instance.life) {
            (Call::Snapshot { snapshot, .. }, _) => {
                self.snapshots.entry(snapshot).or_insert(instance.files);
                Outcome::Done
            }
            (Call::Checkpoint(_), _) => {
                self.memory_kept.map_or(Outcome::Done, |kept| Outcome::KeptUntil(self.now + secs(kept)))
            }
            (Call::Freeze(_) | Call::Halt(_), _) => Outcome::Done,
            (_, Life::Running) => Outcome::Running(
                Endpoints::from([("web".into(), Endpoint::Direct(format!("{serial:?}")))]),
                self.max_run.map(|limit| self.now + secs(limit)),
            ),
            (_, Life::Exited) => Outcome::Exited(SandboxExit {
                exit_code: Some(3),
                output: "fatal\n".into(),
                ..SandboxExit::default()
            }),
            (_, Life::Frozen | Life::Checkpointed) => Outcome::Asleep,
        }
    }
}

pub fn failure(kind: FailureKind) -> Outcome {
    Outcome::Failed(kind, format!("{kind:?}"))
}
