//! One sandbox with its user, a controller, a sweeper and a provider. The model check walks all of this
//! world, and the simulation wanders far into it.

mod action;
mod driver;
mod provider;

use std::{
    collections::VecDeque,
    hash::{Hash, Hasher},
};

use anyhow::{Result, ensure};
use holdfast_machines::sandbox::{FailureKind, Policy, Request, Sandbox, Serial};
use holdfast_protocol::{Timestamp, sandbox::SandboxStatus};

pub use self::action::{Action, Budget};
use self::{
    action::Who,
    driver::Driver,
    provider::{Life, Provider, failure},
};
use crate::explore::World;

pub struct Rules {
    pub policy: Policy,
    /// Whether this world's Postgres does. The real one's is tested in `tests/areas/faults`.
    pub checks_epoch: bool,
}

/// They are the same in every state.
impl Hash for Rules {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

#[derive(Clone, Copy, Debug, PartialEq, Hash)]
enum User {
    Away,
    /// Has taken a hold, and not yet read the state.
    Holding,
    /// A request or an expiry may take the sandbox from under its user. Idleness may not.
    Working {
        instance: Serial,
        may_be_cut: bool,
    },
}

#[derive(Clone, Hash)]
pub struct Site<'a> {
    rules: &'a Rules,
    pub budget: Budget,
    pub now: Timestamp,

    sandbox: Sandbox,
    requests: VecDeque<Request>,
    /// Epochs are only compared, so it is enough to know whose is the row's.
    has_epoch: Option<Who>,
    is_locked: bool,
    redis_is_empty: bool,

    provider: Provider,
    drivers: [Driver; 2],
    marked: Option<Serial>,
    user: User,
    used_at: Timestamp,

    /// Pieces of work that the user was told are done.
    acknowledged: u8,
    is_ending: bool,
    had_late_call: bool,
}

impl<'a> Site<'a> {
    pub fn new(rules: &'a Rules, budget: Budget) -> Self {
        Self {
            rules,
            budget,
            now: Timestamp::UNIX_EPOCH,
            sandbox: Sandbox::new(),
            requests: VecDeque::new(),
            has_epoch: None,
            is_locked: false,
            redis_is_empty: false,
            provider: Provider::default(),
            drivers: Default::default(),
            marked: None,
            user: User::Away,
            used_at: Timestamp::UNIX_EPOCH,
            acknowledged: 0,
            is_ending: false,
            had_late_call: false,
        }
    }

    pub fn status(&self) -> SandboxStatus {
        self.sandbox.status()
    }

    pub fn work_done(&self) -> u8 {
        self.acknowledged
    }

    fn ask(&mut self, request: Request) {
        if self.requests.back() != Some(&request) {
            self.requests.push_back(request);
        }
    }

    fn is_really_running(&self) -> bool {
        let instance = self.sandbox.instance().and_then(|serial| self.provider.instances.get(&serial));
        instance.is_some_and(|instance| instance.life == Life::Running)
    }

    fn faults(&self, actions: &mut Vec<Action>) {
        for who in [Who::Controller, Who::Sweeper] {
            let driver = &self.drivers[who as usize];
            actions.extend((!matches!(driver, Driver::Idle)).then_some(Action::Crash(who)));
            if let Driver::Calling(..) = driver {
                let ways = [
                    (FailureKind::Temporary, true),
                    (FailureKind::Temporary, false),
                    (FailureKind::Permanent, false),
                ];
                actions.extend(ways.map(|(kind, took_effect)| Action::CallFails { who, kind, took_effect }));
            }
        }
        actions.extend(self.is_locked.then_some(Action::LockRunsOut));
        actions.extend((self.user != User::Away && !self.redis_is_empty).then_some(Action::RedisEmptied));
        actions.extend(self.is_really_running().then_some(Action::ProcessesDie));
    }

    fn act(&mut self, action: Action) -> Result<()> {
        match action {
            Action::TakeHold => (self.user, self.budget.uses) = (User::Holding, self.budget.uses - 1),
            Action::ReadState => match self.sandbox.running().and(self.sandbox.instance()) {
                Some(instance) => self.user = User::Working { instance, may_be_cut: false },
                None => {
                    (self.user, self.used_at) = (User::Away, self.now);
                    self.ask(Request::Wake);
                }
            },
            Action::WorkAndLeave => {
                // A stated limit: a late call can wake one that is being saved under an open connection, and
                // what is then done through that connection is in no snapshot.
                if let User::Working { instance, may_be_cut } = self.user
                    && !(may_be_cut && self.had_late_call)
                    && let Some(reached) =
                        self.provider.instances.get_mut(&instance).filter(|it| it.life == Life::Running)
                {
                    ensure!(reached.files == self.acknowledged, "work was lost");
                    reached.files += 1;
                    self.acknowledged += 1;
                }
                (self.user, self.used_at) = (User::Away, self.now);
            }
            Action::Ask(request) => {
                self.is_ending = request == Request::End;
                self.budget.requests = self.budget.requests.saturating_sub(1);
                self.ask(request);
            }
            Action::Lock(who) => self.lock(who),
            Action::Advance(who) => self.advance(who)?,
            Action::Probe => self.ask(Request::Check),
            Action::MarkLeak(serial) => self.marked = Some(serial),
            Action::RemoveLeak => {
                self.marked.take().into_iter().for_each(|serial| self.provider.remove(serial))
            }
            Action::RedisSettles | Action::RedisEmptied => {
                self.redis_is_empty = action == Action::RedisEmptied
            }
            Action::LockRunsOut => self.is_locked = false,
            Action::Crash(who) => {
                self.drivers[who as usize] = Driver::Idle;
                if self.has_epoch == Some(who) {
                    (self.has_epoch, self.is_locked) = (None, false);
                }
            }
            Action::CallFails { who, kind, took_effect } => {
                let Driver::Calling(seen, call) = self.drivers[who as usize].clone() else { unreachable!() };
                if took_effect {
                    self.call(who, call)?;
                }
                self.drivers[who as usize] = self.conclude(who, &seen, call, failure(kind));
            }
            Action::ProcessesDie => {
                let instance =
                    self.sandbox.instance().and_then(|serial| self.provider.instances.get_mut(&serial));
                instance.expect("it runs").life = Life::Exited;
            }
        }
        Ok(())
    }

    fn check(&self) -> Result<()> {
        let Provider { instances, snapshots } = &self.provider;
        // A late call can make again, or wake, one that was given up. Nobody is sent there, and it is swept.
        let counts = |serial: Serial| !self.had_late_call || self.sandbox.instance() == Some(serial);
        let running = instances.iter().filter(|(serial, it)| it.life == Life::Running && counts(**serial));
        ensure!(running.count() <= 1, "two are running");
        ensure!(
            self.had_late_call || self.provider.names().all(|it| self.sandbox.accounts_for(it)),
            "a leak"
        );

        if !self.is_ending && (self.acknowledged > 0 || self.status() == SandboxStatus::Paused) {
            let copies = instances.iter().map(|(serial, it)| (serial, &it.files)).chain(snapshots);
            let mut whole = copies.filter(|(_, files)| **files == self.acknowledged);
            ensure!(
                whole.any(|(serial, _)| self.sandbox.accounts_for(*serial)),
                "nothing to restore it from"
            );
        }
        Ok(())
    }
}

impl World for Site<'_> {
    type Action = Action;

    fn actions(&self) -> Vec<Action> {
        let mut actions = Vec::with_capacity(16);
        match self.user {
            User::Holding => actions.push(Action::ReadState),
            User::Working { .. } => actions.push(Action::WorkAndLeave),
            User::Away if self.budget.uses > 0 => actions.push(Action::TakeHold),
            User::Away if self.budget.requests == 0 && !self.is_ending && self.requests.is_empty() => {
                actions.push(Action::Ask(Request::End));
            }
            User::Away => {}
        }
        if self.budget.requests > 0 {
            actions.extend([Request::Pause, Request::Snapshot, Request::Restart].map(Action::Ask));
        }
        for who in [Who::Controller, Who::Sweeper] {
            // The sweeper drives only what a controller has left behind.
            let may_begin = !self.is_locked && (who == Who::Controller || self.has_epoch.is_some());
            match self.drivers[who as usize] {
                Driver::Idle => {
                    actions.extend((may_begin && self.has_work(who)).then_some(Action::Lock(who)))
                }
                _ => actions.push(Action::Advance(who)),
            }
        }
        if self.status() == SandboxStatus::Running && self.requests.is_empty() && !self.is_really_running() {
            actions.push(Action::Probe);
        }
        match self.marked {
            Some(_) => actions.push(Action::RemoveLeak),
            None => actions.extend(
                self.provider.names().filter(|it| !self.sandbox.accounts_for(*it)).map(Action::MarkLeak),
            ),
        }
        actions.extend(self.redis_is_empty.then_some(Action::RedisSettles));
        if self.budget.faults > 0 {
            self.faults(&mut actions);
        }
        actions
    }

    fn apply(&mut self, action: Action) -> Result<()> {
        self.budget.faults -= u8::from(action.is_fault());
        self.act(action)?;
        let is_asked = self.requests.iter().any(|it| matches!(it, Request::Pause | Request::Snapshot));
        if let User::Working { may_be_cut, .. } = &mut self.user {
            *may_be_cut |= is_asked || self.sandbox.status() == SandboxStatus::Migrating;
        }
        self.check()
    }

    fn is_settled(&self) -> bool {
        let is_quiet = self.requests.is_empty() && self.drivers.iter().all(|it| matches!(it, Driver::Idle));
        is_quiet && self.sandbox.has_ended() && self.provider.names().next().is_none()
    }
}
