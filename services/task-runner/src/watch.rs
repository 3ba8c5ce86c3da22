//! Keeps a sandbox awake while its agent is busy, whoever started the turn.
//!
//! What the agent says becomes stored holds. So if its stream is lost, or this process dies, the last
//! word stands: an idle agent may sleep, and a busy one may not until it has been silent for too long.

use std::{collections::HashMap, convert::Infallible, time::Duration};

use holdfast_machines::{holds, sandbox::Run, task::fit::label};
use holdfast_opencode::{Activity, OpenCode};
use holdfast_protocol::SessionId;
use holdfast_service::Backends;
use holdfast_settings::SandboxAgent;
use holdfast_store::{SandboxRow, Topic};
use holdfast_telemetry::FailureLog;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use crate::{agents::opencode, proxy_turns};

/// Each listing also renews the leases in Redis.
const LIST_EVERY: Duration = Duration::from_millis(500);
/// However many sandboxes wake and fall asleep, they are listed no more often than this.
const LIST_SPACING: Duration = Duration::from_millis(100);
const MAX_TOOL_HOLDS: usize = 16;

pub async fn run(backends: &Backends) -> Infallible {
    let with_agent = backends
        .settings
        .sandboxes
        .templates
        .iter()
        .filter(|(_, template)| template.agent == Some(SandboxAgent::Opencode));
    let templates: Vec<&str> = with_agent.map(|(name, _)| name.as_str()).collect();
    if templates.is_empty() {
        return std::future::pending().await;
    }
    let (claimant, mut failures) = (backends.fencing.claimant(), FailureLog::new("watching agents"));
    // By the sandbox's run too, since no connection outlives a sleep, and its address may change.
    let mut watches: HashMap<(SessionId, Run), AbortOnDropHandle<()>> = HashMap::new();
    let changes = backends.store.subscribe(Topic::RunningSandboxes);
    let period = LIST_EVERY.min(backends.fencing.renew_every());
    loop {
        let ours = async {
            let running = backends.store.sandbox_list_running(&templates).await?;
            let leases: Vec<_> = running.iter().map(|row| format!("agent:{}", row.session)).collect();
            let taken = claimant.take(&leases).await?;
            anyhow::Ok(Vec::from_iter(
                running.into_iter().zip(taken).filter_map(|(row, ours)| ours.then_some(row)),
            ))
        };
        let ours = tokio::time::timeout(backends.settings.redis.lease, ours)
            .await
            .unwrap_or_else(|late| Err(late.into()));
        if let Some(ours) = failures.note(ours) {
            let keep_or_start = |row: SandboxRow| {
                let (key, agent) =
                    ((row.session, row.state.running()?.clone()), opencode(&backends.settings, &row)?);
                let start = || {
                    AbortOnDropHandle::new(tokio::spawn(watch_agent(backends.clone(), row.session, agent)))
                };
                let watch = watches.remove(&key).unwrap_or_else(start);
                Some((key, watch))
            };
            watches = ours.into_iter().filter_map(keep_or_start).collect();
        }
        tokio::join!(changes.changed_or_after(period), tokio::time::sleep(LIST_SPACING.min(period)));
    }
}

async fn watch_agent(backends: Backends, session: SessionId, agent: OpenCode) {
    let (latest, mut reports) = watch::channel(None::<Activity>);
    let listen = async {
        loop {
            let error = agent.watch(&|activity| drop(latest.send_replace(Some(activity)))).await;
            if matches!(error, holdfast_agent::Error::Unauthorized(_)) {
                return tracing::warn!(%session, "not watching the agent: {error}");
            }
            tokio::time::sleep(backends.settings.tasks.reconnect_after).await;
        }
    };
    let store = async {
        let mut seen = 0;
        while reports.changed().await.is_ok() {
            let busy = reports.borrow_and_update().clone().filter(|activity| activity.busy);
            // Before the hold goes, so that they are stored by the time that the sandbox sleeps.
            if busy.is_none()
                && let Err(error) = proxy_turns::record(&backends, session, &agent, &mut seen).await
            {
                tracing::debug!(%session, "cannot record the agent's other turns: {error}");
            }
            let tools = busy
                .iter()
                .flat_map(|activity| &activity.tools)
                .take(MAX_TOOL_HOLDS)
                .map(|tool| format!("{}:{}", holds::AGENT, label(tool)));
            let names: Vec<String> = busy.iter().map(|_| holds::AGENT.to_owned()).chain(tools).collect();
            // If this fails, the agent's next heartbeat repeats it.
            let _ = backends
                .store
                .hold_set_family(session, holds::AGENT, &names, backends.settings.tasks.silence)
                .await;
        }
    };
    tokio::select! {
        () = listen => {}
        () = store => {}
    }
}
