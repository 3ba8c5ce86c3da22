//! Carries out the steps of `holdfast_machines::sandbox`. The controller and the sweeper share this.
//!
//! A driver takes steps under the sandbox's [`Lease`], which is in Postgres. So neither sleep nor wake needs Redis for
//! anything but the holds.

mod calls;
mod configured;
pub mod leases;
mod ledger;
mod providers;
mod start;

use std::time::Duration;

use holdfast_fencing::{Lease, count_fenced};
use holdfast_guest_client::commands;
use holdfast_machines::{
    holds::HoldsReading,
    limits,
    sandbox::{Facts, Outcome, Policy, Request, Step, Transition, idle::Usage},
};
use holdfast_protocol::{
    SessionId, Timestamp,
    sandbox::{ChangeCause, SandboxStatus, SleepMethod},
};
use holdfast_service::{Backends, callback::Callbacks};
use holdfast_store::{Epoch, LeaseKey, SandboxKey, SandboxRow, Write};
use holdfast_telemetry::{self as telemetry, trace};
use opentelemetry::{
    KeyValue,
    metrics::{Counter, Histogram},
};
use tokio::time::Instant;

pub use self::{configured::ConfiguredProvider, providers::Providers};

/// Time for a call that was cut off to have its effect, before anyone looks for that.
const LATE_CALL: Duration = Duration::from_secs(1);

pub struct Driver {
    pub backends: Backends,
    pub providers: Providers,
    callbacks: Callbacks,
    call_seconds: Histogram<f64>,
    transition_seconds: Histogram<f64>,
    exits: Counter<u64>,
}

/// Whether the caller has found that no controller owns the sandbox.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ownership {
    Owned,
    Orphaned,
}

/// The next step, and all that it was decided on.
pub struct Plan {
    pub step: Step,
    row: SandboxRow,
    facts: Facts,
    policy: Policy,
}

impl Driver {
    pub async fn new(backends: &Backends) -> anyhow::Result<Self> {
        let meter = telemetry::meter();
        let call_seconds = meter.f64_histogram("holdfast.sandbox.call.duration").with_unit("s");
        let call_seconds =
            call_seconds.with_boundaries(vec![0.01, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 15.0, 60.0]);
        Ok(Self {
            providers: Providers::new(backends).await?,
            callbacks: Callbacks::new(&backends.settings)?,
            call_seconds: call_seconds.with_description("Calls to providers and to the resume gate").build(),
            transition_seconds: telemetry::seconds(
                "holdfast.sandbox.transition.duration",
                "Sleeps and wakes",
            ),
            exits: telemetry::counter("holdfast.sandbox.exits", "Deaths of sandboxes, by what was running"),
            backends: backends.clone(),
        })
    }

    /// Takes the sandbox as far as it can go now. Does nothing if another driver has it.
    pub async fn drive(&self, session: SessionId, ownership: Ownership) -> anyhow::Result<()> {
        let (store, period) = (&self.backends.store, self.backends.settings.redis.lease);
        // Again after the lease is freed, for a request whose nudge found it taken.
        while let Some(row) = store.sandbox_get(session).await?.filter(|row| !row.is_leased) {
            let traceparent = row.traceparent.clone();
            // Most looks find a sandbox in use, and need no lease.
            if let Plan { step: Step::Wait(until), row, .. } = self.plan(row, ownership).await {
                if row.due_at.is_none_or(|due| due <= row.now) && until != row.due_at {
                    // With no lease to free, this only sets the deadline, unless a driver has come since.
                    let _ = SandboxKey(session).release(store, row.epoch, until).await?;
                }
                break;
            }
            let Some(lease) = Lease::take(store, SandboxKey(session), period).await? else { break };
            let span =
                trace::child_of(traceparent.as_deref(), tracing::info_span!("drive sandbox", %session));
            let steps = Box::pin(tracing::Instrument::instrument(
                self.take_steps(session, lease.epoch(), ownership),
                span,
            ));
            match lease.hold(steps).await {
                Some(Ok(Some(until))) => lease.release_with(until).await?,
                Some(Err(error)) => {
                    // Or it would be untouchable until the lease ran out.
                    let _ = lease.release_with(Some(Timestamp::UNIX_EPOCH)).await;
                    return Err(error);
                }
                Some(Ok(None)) => {
                    count_fenced();
                    return self.check_after_lost_lease(session).await;
                }
                None => return self.check_after_lost_lease(session).await,
            }
        }
        Ok(())
    }

    /// Returns when to look next, or `None` if the lease turned out to be lost.
    async fn take_steps(
        &self,
        session: SessionId,
        epoch: Epoch,
        ownership: Ownership,
    ) -> anyhow::Result<Option<Option<Timestamp>>> {
        while let Some(row) = self.backends.store.sandbox_get(session).await?.filter(|row| row.epoch == epoch)
        {
            let Plan { step, row, mut facts, policy } = self.plan(row, ownership).await;
            let transition = match step {
                Step::Wait(until) => return Ok(Some(until)),
                Step::Store(transition) => *transition,
                Step::Call(call) => {
                    let began = Instant::now();
                    let outcome = self.call(&row, call).await;
                    let failed = if let Outcome::Failed(_, error) = &outcome { Some(error) } else { None };
                    if let Some(error) = failed {
                        tracing::warn!("{} failed: {error}", calls::name(call));
                    }
                    let labels =
                        [KeyValue::new("call", calls::name(call)), KeyValue::new("failed", failed.is_some())];
                    self.call_seconds.record(began.elapsed().as_secs_f64(), &labels);
                    facts.now += began.elapsed();
                    row.state.after(call, outcome, &facts, &policy)
                }
            };
            if self.store(&row, &transition).await? == Write::Superseded {
                break;
            }
        }
        Ok(None)
    }

    async fn store(&self, row: &SandboxRow, transition: &Transition) -> anyhow::Result<Write> {
        let mut tx = self.backends.begin().await?;
        let written = tx.sandbox_advance(row, transition).await?;
        if written == Write::Done
            && transition.wakes(&row.state)
            && let Err(refusal) = tx.limit_check(row.session, limits::TO_WAKE).await?
        {
            drop(tx);
            return Box::pin(self.store(row, &Transition::refusing(&row.state, refusal))).await;
        }
        let state = transition.sandbox.describe(row.session);
        let took = (tx.now() - row.status_since).to_std().unwrap_or_default();
        let finished = match (written, row.state.status(), state.status) {
            (Write::Done, SandboxStatus::Pausing, SandboxStatus::Paused) => Some("sleep"),
            (Write::Done, SandboxStatus::Waking, SandboxStatus::Running) => {
                tx.sample_note_wake(took).await?;
                Some("wake")
            }
            _ => None,
        };
        tx.commit().await?;
        if let Some(name) = finished {
            self.transition_seconds.record(took.as_secs_f64(), &[KeyValue::new("transition", name)]);
        }
        if let (Write::Done, Some(exit)) = (written, &transition.exit) {
            self.exits.add(1, &[KeyValue::new("step", exit.step.as_str())]);
            tracing::warn!("{}", exit.cut_to(0));
        }
        if written == Write::Done && state.status != row.state.status() {
            let (reason, method) =
                (state.pause_reason.map(|it| it.as_str()), state.method.map(|it| it.as_str()));
            tracing::info!(reason, method, "the sandbox is {}", state.status);
        }
        Ok(written)
    }

    /// Providers do not fence, so our last call may have come after a successor's. None of those can
    /// destroy anything, and a check puts right what they can do, such as freeze a sandbox that is in use.
    async fn check_after_lost_lease(&self, session: SessionId) -> anyhow::Result<()> {
        tracing::warn!(%session, "lost the lock on a sandbox, and left it to its next holder");
        tokio::time::sleep(LATE_CALL).await;
        self.backends.ask_sandbox(session, Request::Check, ChangeCause::Check).await?;
        Ok(())
    }

    /// The holds are read after the row, as the second idle check needs.
    pub async fn plan(&self, row: SandboxRow, ownership: Ownership) -> Plan {
        let usage = if row.state.needs_usage() {
            commands::usage(&self.backends, &row).await
        } else {
            Usage { holds_reading: HoldsReading::Unsure, stored: row.holds.clone() }
        };
        let facts = Facts {
            now: row.now,
            request: row.request.map(|(_, request)| request),
            origin: row.origin.clone(),
            usage,
            orphaned: ownership == Ownership::Orphaned,
        };
        let policy = self.policy(&row);
        Plan { step: row.state.next_step(&facts, &policy), row, facts, policy }
    }

    fn policy(&self, row: &SandboxRow) -> Policy {
        let settings = &self.backends.settings;
        let (all, template) = (&settings.sandboxes, settings.sandboxes.templates.get(row.template.as_str()));
        let capabilities = self.providers.get(row).ok().map(|configured| configured.provider.capabilities());
        let allowed = |method: &SleepMethod| {
            template.is_none_or(|template| template.methods.contains(method))
                && capabilities.as_ref().is_none_or(|offered| offered.offers(*method))
        };
        let pause_frees_memory = capabilities.as_ref().is_some_and(|offered| offered.pause_frees_memory);
        Policy {
            methods: [SleepMethod::Memory, SleepMethod::Pause, SleepMethod::Filesystem]
                .into_iter()
                .filter(allowed)
                .collect(),
            idle: settings.idle_policy(&row.template, row.client_type.as_ref()),
            free_after: (!pause_frees_memory)
                .then(|| template.and_then(|it| it.free_after).unwrap_or(all.free_after)),
            lifetime: template.and_then(|it| it.lifetime).or(all.lifetime),
            expiry_lead: all.expiry_lead,
            pause_renews: capabilities.as_ref().is_some_and(|offered| offered.pause_renews),
            snapshot_freezes: capabilities.as_ref().is_some_and(|offered| offered.freezes_for_snapshots),
            drain: all.drain,
            max_failures: all.max_failures.get(),
            max_restarts: all.max_restarts,
            retry_after: all.retry_after,
            gated: all.resume_gate.is_some(),
            gates_first_start: all.gate_first_start,
        }
        .for_holds(&row.holds, row.now)
    }
}
