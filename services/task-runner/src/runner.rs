//! One task, from the taking of its lease until it needs no runner.

use std::{future::pending, pin::pin, sync::Arc, time::Duration};

use backon::{BackoffBuilder, ExponentialBuilder};
use futures_util::{FutureExt, future::maybe_done};
use holdfast_agent::{Delivery, Turn};
use holdfast_fencing::Lease;
use holdfast_machines::task::{Duty, Input, admission::is_sandbox_lane, fit::label, text::clean};
use holdfast_protocol::{TaskId, Timestamp, task::TaskCode};
use holdfast_service::Backends;
use holdfast_store::{Epoch, TaskBody, TaskKey, TaskRow};
use holdfast_telemetry as telemetry;
use opentelemetry::{KeyValue, metrics::Counter};
use tokio::time::{sleep, timeout};

use crate::{
    TICK,
    agents::{Agents, AttemptError, Reached},
    attempt::{self, UpdateBuffer},
    changes,
    secrets::Secrets,
    writer::{Batch, TaskWriter},
};

const LONGEST_RECONNECT_WAIT: Duration = Duration::from_secs(30);
const ABORT_TIMEOUT: Duration = Duration::from_secs(20);
/// Text gathers for this long between writes, and longer as the output grows, since each rewrites it.
const GATHER: Duration = Duration::from_millis(50);
const GATHER_PER_KIB: Duration = Duration::from_micros(500);

pub struct Runner {
    backends: Backends,
    agents: Agents,
    outcomes: Counter<u64>,
}

impl Runner {
    pub async fn new(backends: &Backends) -> Self {
        let outcomes =
            telemetry::counter("holdfast.tasks", "Tasks that have left their lane, by status and code");
        Self { backends: backends.clone(), agents: Agents::new(backends).await, outcomes }
    }

    pub async fn run(self: Arc<Self>, id: TaskId) -> anyhow::Result<()> {
        let (store, period) = (&self.backends.store, self.backends.settings.redis.lease);
        let Some(lease) = Lease::take(store, TaskKey(id), period).await? else { return Ok(()) };
        let work = lease.hold(Box::pin(self.run_in_trace(id, lease.epoch())));
        let outcome = self.backends.stopping.run_until_cancelled(work).await.flatten();
        lease.release().await?;
        outcome.unwrap_or(Ok(()))
    }

    /// After an error the task is taken again from what is stored, by this runner or another.
    async fn run_in_trace(&self, id: TaskId, epoch: Epoch) -> anyhow::Result<()> {
        let body = self.backends.store.task_get_body(id).await?;
        let span = tracing::info_span!(parent: None, "run task", task = %id);
        let span = holdfast_telemetry::trace::child_of(body.traceparent.as_deref(), span);
        tracing::Instrument::instrument(self.run_to_end(id, epoch, body), span).await
    }

    async fn run_to_end(&self, id: TaskId, epoch: Epoch, body: TaskBody) -> anyhow::Result<()> {
        let writer = TaskWriter {
            backends: &self.backends,
            id,
            epoch,
            output: body.output.clone(),
            reasoning: body.reasoning.clone(),
        };
        let mut current = writer.read().await?;
        let Some(taken_at) = current.as_ref().map(|row| row.now) else { return Ok(()) };
        let mut task = LeasedTask { runner: self, writer, body: body.into(), taken_at, failures: 0 };

        while let Some(row) = current {
            current = match row.state.duty(taken_at, row.now) {
                Duty::Wait(_) => {
                    let state = row.state.describe();
                    if row.state.is_released() {
                        let code = state.code.map_or("", TaskCode::as_str);
                        tracing::info!(session = %row.session, code, "the task is {}", state.status);
                        self.outcomes.add(
                            1,
                            &[KeyValue::new("status", state.status.as_str()), KeyValue::new("code", code)],
                        );
                    }
                    break;
                }
                Duty::Store(input) => task.writer.write(input.into()).await?,
                Duty::Follow => task.follow(&row).await?,
                Duty::Abort => task.abort(&row).await?,
            };
        }
        Ok(())
    }
}

/// A task whose lease this replica holds.
struct LeasedTask<'a> {
    runner: &'a Runner,
    writer: TaskWriter<'a>,
    body: Arc<TaskBody>,
    taken_at: Timestamp,
    /// Attempts that have failed since the agent was last heard.
    failures: u32,
}

/// The row as it now is, or `None` if the lease is lost.
type Next = anyhow::Result<Option<TaskRow>>;

/// How far one attempt came.
enum Progress {
    /// Store this before anything is sent.
    Conversation(String),
    /// The turn has ended, or waits on its user.
    End(Batch),
}

impl LeasedTask<'_> {
    async fn follow(&mut self, row: &TaskRow) -> Next {
        let updates = match self.runner.secrets(row).await {
            Ok(secrets) => UpdateBuffer::new(secrets),
            Err(AttemptError::Fatal(code, why)) => {
                return self.writer.write(self.runner.end(code, &why)).await;
            }
            Err(AttemptError::Unreachable(why)) => anyhow::bail!(why),
        };
        let (mut row, body, mut never_sent) = (row.clone(), self.body.clone(), false);
        loop {
            let runner = self.runner;
            let attempt = runner.attempt(&row, &body, never_sent, self.failures, &updates);
            let batch = match self.while_following(attempt, &updates).await? {
                Err(moved_on) => return Ok(moved_on),
                Ok(Ok(Progress::Conversation(conversation))) => {
                    let Some(stored) = self.writer.write(Input::Sending { conversation }.into()).await?
                    else {
                        return Ok(None);
                    };
                    if stored.state.duty(self.taken_at, stored.now) != Duty::Follow {
                        return Ok(Some(stored));
                    }
                    (row, never_sent, self.failures) = (stored, true, 0);
                    continue;
                }
                Ok(Ok(Progress::End(batch))) => batch,
                Ok(Err(AttemptError::Unreachable(why))) => Input::Unreachable(runner.clean(&why)).into(),
                Ok(Err(AttemptError::Fatal(code, why))) => runner.end(code, &why),
            };
            let mut unstored = updates.take().inspect(|_| self.failures = 0).unwrap_or_default();
            self.failures += u32::from(!matches!(batch.inputs[..], [Input::Ask(..)]));
            unstored.inputs.extend(batch.inputs);
            return self
                .writer
                .write(Batch { text: batch.text.or(unstored.text), artifacts: batch.artifacts, ..unstored })
                .await;
        }
    }

    /// Stores progress while `attempt` runs. `Err` if the task is to be followed no further.
    async fn while_following<T>(
        &mut self,
        attempt: impl Future<Output = T>,
        updates: &UpdateBuffer,
    ) -> anyhow::Result<Result<T, Option<TaskRow>>> {
        let mut attempt = pin!(maybe_done(attempt));
        loop {
            tokio::select! {
                () = &mut attempt => {}
                _ = timeout(TICK, updates.filled.notified()) => {}
            }
            if let Some(done) = attempt.as_mut().take_output() {
                return Ok(Ok(done));
            }
            // The attempt goes on meanwhile, and never cuts a write short: a dropped one might still be stored.
            let row = tokio::select! {
                row = self.store_progress(updates) => row?,
                never = attempt.as_mut().then(|()| pending()) => never,
            };
            if row.as_ref().is_none_or(|row| row.state.duty(self.taken_at, row.now) != Duty::Follow) {
                return Ok(Err(row));
            }
            let size = u32::try_from((self.writer.output.len() + self.writer.reasoning.len()) >> 10)
                .unwrap_or(u32::MAX);
            let _ = timeout(GATHER + GATHER_PER_KIB * size, &mut attempt).await;
        }
    }

    async fn store_progress(&mut self, updates: &UpdateBuffer) -> Next {
        let Some(batch) = updates.take() else { return self.writer.read().await };
        self.failures = 0;
        self.writer.write(batch).await
    }

    async fn abort(&mut self, row: &TaskRow) -> Next {
        let abort = async {
            let Some(turn) = turn_of(row, &self.body, false) else { return Ok(()) };
            Ok(self.runner.agents.reach(row, self.failures > 0).await?.agent.abort(&turn).await?)
        };
        match timeout(ABORT_TIMEOUT, abort).await {
            Ok(Ok(()) | Err(AttemptError::Fatal(..))) => self.writer.write(Input::Release.into()).await,
            Ok(Err(AttemptError::Unreachable(_))) | Err(_) => {
                self.failures += 1;
                sleep(self.runner.reconnect_wait(self.failures)).await;
                self.writer.read().await
            }
        }
    }
}

impl Runner {
    async fn attempt(
        &self,
        row: &TaskRow,
        body: &TaskBody,
        never_sent: bool,
        failures: u32,
        updates: &UpdateBuffer,
    ) -> Result<Progress, AttemptError> {
        if failures > 0 {
            sleep(self.reconnect_wait(failures)).await;
        }
        let Reached { agent, differ } = self.agents.reach(row, failures > 0).await?;
        let (id, session) = (row.state.id, format!("{:032x}", row.session.as_u128()));
        let Some(mut turn) = turn_of(row, body, never_sent) else {
            let known = self.backends.store.conversation_get(row.session, &row.lane).await?;
            let name = agent.conversation(&session, known.as_deref()).await?;
            if let Some(guest) = &differ {
                changes::note_start(guest, id).await;
            }
            return Ok(Progress::Conversation(label(&name)));
        };
        if turn.delivery == Delivery::MaybeSent {
            // The sandbox may have moved since, and this is what tells its agent.
            agent.conversation(&session, Some(&turn.conversation)).await?;
        }
        if turn.delivery != Delivery::Accepted && !body.file_names.is_empty() {
            turn.files = self.backends.store.task_get_files(id).await?;
        }
        let template = self.backends.settings.template_of_lane(&row.lane);
        turn.mode = turn.mode.or_else(|| template?.agent_mode.clone());

        let ending = agent.follow(&turn, &|update| updates.report(update)).await?;
        // The answer goes out now, and does not wait for the artifacts.
        updates.report(holdfast_agent::Update::Text(ending.text.clone()));
        let outcome = match attempt::outcome(ending.verdict.clone()) {
            Input::Ask(ask, otherwise) => {
                let rule = template.map_or(otherwise, |template| template.rule_for(ask.tool.as_deref()));
                return Ok(Progress::End(Input::Ask(updates.fit().ask(ask), rule).into()));
            }
            Input::End(code, why) => Input::End(code, why.map(|why| self.clean(&updates.fit().hide(&why)))),
            outcome => outcome,
        };
        let mut artifacts = attempt::collect_artifacts(&*agent, &turn, &ending, &body.expected).await;
        if let Some(guest) = differ.filter(|_| outcome == Input::Complete) {
            artifacts.extend(changes::diff(&guest, id, &row.now.timestamp_micros().to_string()).await);
        }
        let (text, inputs) = (Some(updates.whole_answer(&ending.text)), vec![outcome, Input::Release]);
        Ok(Progress::End(Batch { text, reasoning: None, artifacts, inputs }))
    }

    async fn secrets(&self, row: &TaskRow) -> Result<Secrets, AttemptError> {
        if !is_sandbox_lane(&row.lane) {
            return Ok(Secrets::default());
        }
        match self.backends.store.sandbox_get(row.session).await? {
            Some(sandbox) => Secrets::of(&self.backends, &sandbox).await,
            None => Ok(Secrets::default()),
        }
    }

    fn end(&self, code: TaskCode, why: &str) -> Batch {
        let mut batch = Batch::from(Input::End(code, Some(self.clean(why))));
        // After garbage the agent may still be at work. After the others it cannot be told to stop.
        batch.inputs.extend((code != TaskCode::AgentGarbage).then_some(Input::Release));
        batch
    }

    fn clean(&self, message: &str) -> String {
        clean(message, self.agents.secrets())
    }

    fn reconnect_wait(&self, failures: u32) -> Duration {
        let first = self.backends.settings.tasks.reconnect_after;
        let longest = LONGEST_RECONNECT_WAIT.max(first);
        let waits =
            ExponentialBuilder::new().with_min_delay(first).with_max_delay(longest).without_max_times();
        waits.build().nth(failures.saturating_sub(1) as usize).unwrap_or(longest)
    }
}

/// `None` until the task has a conversation. `never_sent` is known only to the runner that has just stored that.
fn turn_of(row: &TaskRow, body: &TaskBody, never_sent: bool) -> Option<Turn> {
    let run = row.state.run.as_ref()?;
    let delivery = match (run.accepted_at, never_sent) {
        (Some(_), _) => Delivery::Accepted,
        (None, true) => Delivery::NeverSent,
        (None, false) => Delivery::MaybeSent,
    };
    let key = format!("{:032x}", row.state.id.as_u128());
    Some(Turn {
        key,
        conversation: run.conversation.clone()?,
        prompt: body.prompt.clone(),
        files: Vec::new(),
        model: body.model.clone(),
        mode: body.mode.clone(),
        budget: row.state.limits.budget,
        delivery,
        answers: run.answers().cloned().collect(),
    })
}
