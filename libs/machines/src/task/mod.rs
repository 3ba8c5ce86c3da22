//! The life of a task. It gets one outcome, and nothing changes that afterwards.
//!
//! An outcome and the release of the task's place are two steps. A task that is cancelled or out of time
//! has its outcome at once, and keeps its place until the agent has been told to stop.

pub mod admission;
pub mod fit;
mod progress;
mod suspension;
#[cfg(test)]
mod tests;
pub mod text;
mod turns;

use std::time::Duration;

use holdfast_protocol::{
    Change, TaskId, Timestamp,
    task::{self, Answer, SettledBy, TaskCode, TaskState, TaskStatus},
};
use serde::{Deserialize, Serialize};

use self::suspension::{Inputs, Suspension};
pub use self::{
    progress::{Progress, Report},
    suspension::{ANSWERS_KEPT, Ask, Claim, Rule, check_answer},
};
use crate::holds;

pub const DEFAULT_USER_WAIT: Duration = Duration::from_hours(24 * 7);
const MAX_INPUTS: u32 = 2000;
/// The longest that a task waits behind others of its own session.
const FOLLOW_UP_WAIT: Duration = Duration::from_hours(24 * 30);
/// A runner that has just taken a task over gets this long to ask the agent, before any deadline counts.
/// The agent may have finished in good time while no runner was up.
const TIME_TO_ASK: Duration = Duration::from_secs(30);
/// How long to try to stop the agent before the task's place is freed anyway.
const TIME_TO_ABORT: Duration = Duration::from_mins(1);

/// Fixed when the task is made, so every replica goes by the same limits.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Limits {
    pub queue_wait: Duration,
    pub budget: Duration,
    pub silence: Duration,
    /// For an answer, and for a resume.
    #[serde(default = "default_user_wait")]
    pub user_wait: Duration,
}

const fn default_user_wait() -> Duration {
    DEFAULT_USER_WAIT
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Task {
    pub id: TaskId,
    pub limits: Limits,
    pub created_at: Timestamp,
    position: Option<u32>,
    /// When its wait for a place began, or at the latest will, if that is not when it was made.
    #[serde(default)]
    queued_at: Option<Timestamp>,
    pub run: Option<Run>,
    outcome: Option<Outcome>,
    /// It has no place in a lane any more, and needs no runner.
    released: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Run {
    pub started_at: Timestamp,
    /// The agent's name for it. Once this is stored, the prompt may have been sent.
    pub conversation: Option<String>,
    pub accepted_at: Option<Timestamp>,
    heard_at: Timestamp,
    /// Why the agent cannot be reached, while that is so.
    #[serde(rename = "trouble")]
    unreachable: Option<String>,
    #[serde(flatten)]
    pub progress: Progress,
    #[serde(default)]
    inputs: Inputs,
    #[serde(default)]
    suspension: Option<Suspension>,
    /// In all, not counting the suspension that it is in.
    #[serde(default)]
    suspended_for: Duration,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Outcome {
    at: Timestamp,
    code: Option<TaskCode>,
    message: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Input {
    Wait {
        position: u32,
        /// It waits for an earlier task of its own session, which is not its lane's fault.
        is_follow_up: bool,
    },
    Admit,
    /// The prompt is about to be sent.
    Sending {
        conversation: String,
    },
    Heard,
    Unreachable(String),
    Accepted,
    Report(Report),
    Ask(Ask, Rule),
    /// Settles the input that it waits for.
    Answer(Answer),
    /// Its sandbox is being paused on request.
    Pause,
    /// Its sandbox is no longer paused.
    Resume,
    GiveUpPlace,
    AskForPlace,
    Complete,
    /// Fails or cancels it, according to the code. The message is already cleaned.
    End(TaskCode, Option<String>),
    Release,
}

/// What the runner that has the task should do.
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub enum Duty {
    /// Put it down until then.
    Wait(Option<Timestamp>),
    Store(Input),
    Follow,
    /// Stop the agent, and then release.
    Abort,
}

impl Task {
    pub fn new(id: TaskId, limits: Limits, now: Timestamp) -> Self {
        Self {
            id,
            limits,
            created_at: now,
            position: None,
            queued_at: None,
            run: None,
            outcome: None,
            released: false,
        }
    }

    pub fn status(&self) -> TaskStatus {
        match (&self.outcome, &self.run) {
            (None, None) => TaskStatus::Queued,
            (None, Some(_)) => TaskStatus::Running,
            (Some(Outcome { code: None, .. }), _) => TaskStatus::Completed,
            (
                Some(Outcome {
                    code: Some(TaskCode::Requested | TaskCode::Aborted | TaskCode::SessionEnded),
                    ..
                }),
                _,
            ) => TaskStatus::Cancelled,
            (Some(_), _) => TaskStatus::Failed,
        }
    }

    pub fn ended_at(&self) -> Option<Timestamp> {
        self.outcome.as_ref().map(|outcome| outcome.at)
    }

    pub fn is_released(&self) -> bool {
        self.released
    }

    /// When a runner should next pick it up.
    pub fn due_at(&self, now: Timestamp) -> Option<Timestamp> {
        if let Duty::Wait(until) = self.duty(now, now) { until } else { Some(now) }
    }

    /// The budget runs from when the agent has the prompt. Getting it there may take as long as a silence.
    pub fn deadline(&self) -> Timestamp {
        let Limits { budget, silence, user_wait, .. } = self.limits;
        let Some(run) = &self.run else { return self.queue_deadline() + silence + budget };
        let longest_wait =
            |it: &Suspension| (it.changed_at - it.since).to_std().unwrap_or_default() + user_wait;
        let still_to_wait = run.suspension.as_ref().map_or(Duration::ZERO, longest_wait);
        run.accepted_at.unwrap_or(run.started_at + silence) + budget + run.suspended_for + still_to_wait
    }

    fn queue_deadline(&self) -> Timestamp {
        self.queued_at.unwrap_or(self.created_at) + self.limits.queue_wait
    }

    fn suspension(&self) -> Option<&Suspension> {
        self.run.as_ref()?.suspension.as_ref()
    }

    /// Its clocks stand still.
    pub fn is_suspended(&self) -> bool {
        self.outcome.is_none() && self.suspension().is_some()
    }

    /// One that ended while it had no place does not get one back.
    pub fn claim(&self) -> Claim {
        match (self.suspension().map(|it| it.claim), &self.run) {
            (_, None) => Claim::Asked,
            (Some(Claim::Asked), _) if self.outcome.is_some() => Claim::GivenUp,
            (claim, _) => claim.unwrap_or(Claim::Held),
        }
    }

    /// The name and the end of the hold that it should have on its sandbox.
    pub fn hold(&self) -> Option<(String, Timestamp)> {
        let name = match (self.suspension(), &self.run) {
            _ if self.released => return None,
            (Some(_), _) if self.outcome.is_none() => holds::suspended_task(self.id),
            (_, Some(Run { conversation: Some(_), .. })) => holds::running_task(self.id),
            _ => holds::waiting_task(self.id),
        };
        Some((name, self.holds_until()))
    }

    pub fn waiting_for(&self) -> Option<&task::Input> {
        self.suspension()?.input.as_ref().map(|(_, input)| input)
    }

    /// The end of its hold on a sandbox, should no runner ever release that.
    fn holds_until(&self) -> Timestamp {
        self.deadline() + TIME_TO_ABORT
    }

    pub fn describe(&self) -> TaskState {
        let status = self.status();
        let unreachable = self
            .run
            .as_ref()
            .and_then(|run| run.unreachable.clone())
            .filter(|_| status == TaskStatus::Running);
        TaskState {
            id: self.id,
            status,
            position: self.position.filter(|_| !status.is_final() && self.claim() == Claim::Asked),
            code: self.outcome.as_ref().and_then(|outcome| outcome.code),
            degraded: unreachable.is_some(),
            message: self.outcome.as_ref().map_or(unreachable, |outcome| outcome.message.clone()),
            deadline_at: self.deadline(),
            waiting_for: self.waiting_for().cloned(),
            paused: !status.is_final() && self.suspension().is_some_and(|it| it.paused_at.is_some()),
        }
    }

    /// `taken_at` is when this runner took the task.
    pub fn duty(&self, taken_at: Timestamp, now: Timestamp) -> Duty {
        let Limits { queue_wait, budget, silence, .. } = self.limits;
        let end = |code, message: String| Duty::Store(Input::End(code, Some(message)));
        match (&self.outcome, &self.run) {
            _ if self.released => Duty::Wait(None),
            (Some(outcome), Some(Run { conversation: Some(_), .. }))
                if now < outcome.at.max(taken_at) + TIME_TO_ABORT =>
            {
                Duty::Abort
            }
            (Some(_), _) => Duty::Store(Input::Release),
            (None, None) if now < self.queue_deadline() => Duty::Wait(Some(self.queue_deadline())),
            (None, None) => end(TaskCode::QueueTimeout, format!("no place came free within {queue_wait:?}")),
            (None, Some(Run { suspension: Some(suspension), .. })) => self.duty_while(suspension, now),
            (None, Some(_)) if now < taken_at + TIME_TO_ASK.min(silence).min(budget) => Duty::Follow,
            (None, Some(run)) if now >= run.heard_at + silence => {
                let why = run.unreachable.as_ref().map(|why| format!(": {why}")).unwrap_or_default();
                end(TaskCode::AgentLost, format!("nothing was heard from the agent for {silence:?}{why}"))
            }
            // With the agent out of reach, nobody knows whether it finished in time.
            (None, Some(Run { unreachable: Some(_), .. })) if now >= self.deadline() => {
                end(TaskCode::AgentLost, "the agent was out of reach when the budget ran out".into())
            }
            (None, Some(_)) if now >= self.deadline() => {
                end(TaskCode::DeadlineExceeded, format!("it took over {budget:?}"))
            }
            (None, Some(_)) => Duty::Follow,
        }
    }

    fn duty_while(&self, suspension: &Suspension, now: Timestamp) -> Duty {
        let user_wait = self.limits.user_wait;
        let expires_at = self.waiting_for().map(|input| input.expires_at);
        let ends_at = suspension.paused_at.map(|paused_at| paused_at + user_wait);
        let is_past = |moment: Option<Timestamp>| moment.is_some_and(|moment| moment <= now);
        match (suspension.waits_for_user(), suspension.claim) {
            (true, Claim::Held | Claim::Asked) => Duty::Store(Input::GiveUpPlace),
            _ if is_past(expires_at) => Duty::Store(Input::Answer(Answer::none(SettledBy::Deadline))),
            _ if is_past(ends_at) => Duty::Store(Input::End(
                TaskCode::DeadlineExceeded,
                Some(format!("it was paused for {user_wait:?}")),
            )),
            (true, _) => Duty::Wait(expires_at.into_iter().chain(ends_at).min()),
            (false, Claim::Asked) if now < self.deadline() => Duty::Wait(Some(self.deadline())),
            (false, Claim::Asked) => {
                Duty::Store(Input::End(TaskCode::QueueTimeout, Some("it did not get its place back".into())))
            }
            (false, _) => Duty::Store(Input::AskForPlace),
        }
    }

    pub fn handle(&mut self, input: Input, now: Timestamp) -> Vec<Change> {
        let (before, mut changes) = (self.describe(), Vec::new());
        match (input, &mut self.run, &self.outcome) {
            (Input::Release, _, outcome) => self.released = outcome.is_some(),
            (_, _, Some(_)) => {}
            (Input::End(code, message), ..) => changes.extend(self.end(Some(code), message, now)),
            (Input::Wait { position, is_follow_up }, ..) => {
                self.position = Some(position);
                self.queued_at = match self.queued_at {
                    _ if is_follow_up => Some(self.created_at + FOLLOW_UP_WAIT),
                    known => known.map(|latest| latest.min(now)),
                };
            }
            (Input::Admit, None, _) => self.run = Some(Run::new(now)),
            (_, None, _) => {}
            (Input::Complete, ..) => changes.extend(self.end(None, None, now)),
            (Input::Ask(..), Some(run), _) if run.inputs.count >= MAX_INPUTS => {
                let why = format!("the agent asked more than {MAX_INPUTS} times");
                changes.extend(self.end(Some(TaskCode::AgentGarbage), Some(why), now));
            }
            (input, Some(run), _) => changes = run.handle(self.id, input, self.limits, now),
        }
        self.position = self.position.filter(|_| self.claim() == Claim::Asked);
        let after = self.describe();
        let shown = |state: &TaskState| (state.status, state.position, state.degraded, state.paused);
        changes.extend((shown(&before) != shown(&after)).then(|| after.into()));
        changes
    }

    fn end(&mut self, code: Option<TaskCode>, message: Option<String>, now: Timestamp) -> Option<Change> {
        self.outcome = Some(Outcome { at: now, code, message });
        let run = self.run.as_mut()?;
        run.suspension.as_mut()?.settle(self.id, &mut run.inputs, Answer::none(SettledBy::Withdrawn))
    }
}

impl Run {
    fn new(now: Timestamp) -> Self {
        Self {
            started_at: now,
            conversation: None,
            accepted_at: None,
            heard_at: now,
            unreachable: None,
            progress: Progress::default(),
            inputs: Inputs::default(),
            suspension: None,
            suspended_for: Duration::ZERO,
        }
    }

    pub fn answers(&self) -> impl Iterator<Item = &(String, Answer)> {
        self.inputs.answers.iter()
    }

    fn handle(&mut self, id: TaskId, input: Input, limits: Limits, now: Timestamp) -> Vec<Change> {
        let (before, mut changes) = (self.suspension.clone(), Vec::new());
        match (input, &mut self.suspension) {
            (Input::Sending { conversation }, _) => {
                self.conversation = self.conversation.take().or(Some(conversation))
            }
            (Input::Heard, _) => (self.heard_at, self.unreachable) = (now, None),
            (Input::Unreachable(why), None) => self.unreachable = Some(why),
            (Input::Accepted, _) => self.accepted_at = self.accepted_at.or(Some(now)),
            (Input::Report(report), _) => changes.extend(self.progress.take(id, report)),
            (Input::Ask(ask, rule), suspension) => {
                let suspension = suspension.get_or_insert_with(|| Suspension::new(now));
                if suspension.input.is_none() {
                    let answer = rule.answer(&ask);
                    changes.push(suspension.ask(id, &mut self.inputs, ask, now + limits.user_wait));
                    changes.extend(answer.and_then(|answer| suspension.settle(id, &mut self.inputs, answer)));
                }
            }
            (Input::Answer(answer), Some(suspension)) if suspension.input.is_some() => {
                // Whoever answers wants it to go on.
                suspension.paused_at.take_if(|_| answer.settled_by == SettledBy::User);
                changes.extend(suspension.settle(id, &mut self.inputs, answer));
            }
            // One that has not sent its prompt wakes the sandbox instead.
            (Input::Pause, suspension) if self.conversation.is_some() => {
                suspension.get_or_insert_with(|| Suspension::new(now)).paused_at.get_or_insert(now);
                self.unreachable = None;
            }
            (Input::Resume, Some(suspension)) => suspension.paused_at = None,
            (Input::GiveUpPlace, Some(suspension)) if suspension.waits_for_user() => {
                suspension.claim = Claim::GivenUp
            }
            (Input::AskForPlace, Some(suspension)) if !suspension.waits_for_user() => {
                suspension.claim = Claim::Asked
            }
            (Input::Admit, Some(suspension)) if suspension.claim == Claim::Asked => {
                suspension.claim = Claim::Held
            }
            _ => {}
        }
        if let Some(suspension) = self.suspension.as_mut().filter(|it| before.as_ref() != Some(it)) {
            suspension.changed_at = now;
        }
        if let Some(over) = self.suspension.take_if(|it| !it.waits_for_user() && it.claim == Claim::Held) {
            self.suspended_for += (now - over.since).to_std().unwrap_or_default();
            self.heard_at = now;
        }
        changes
    }
}
