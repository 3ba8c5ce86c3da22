//! Tool callbacks. A snapshot or a crash cuts the sandbox's connection, so it repeats a call under the
//! same id until it has an answer, on any gateway.

use std::{sync::Arc, time::Duration};

use holdfast_fencing::Lease;
use holdfast_machines::{holds, sandbox::Request};
use holdfast_protocol::{
    Change, Data, ErrorCode, EventId,
    json::parse_lossy,
    sandbox::{ChangeCause, Completion, ForwardedToolCall, SandboxStatus, ToolCall, ToolResult},
};
use holdfast_store::{SandboxRow, ToolCallKey, Topic, Write};
use tracing::Instrument;

use super::sandbox::sandbox_owner;
use crate::{
    Gateway,
    failure::{Failure, Result},
};

const COMPLETE: &str = "automation.complete";
const SAVE_SNAPSHOT: &str = "save_snapshot";
/// Nothing notifies when the lease of a dead gateway runs out.
const BACKSTOP: Duration = Duration::from_millis(250);

impl Gateway {
    pub async fn call_tool(
        self: Arc<Self>,
        sandbox: SandboxRow,
        tool: String,
        call: ToolCall,
    ) -> Result<ToolResult> {
        if ![COMPLETE, SAVE_SNAPSHOT].contains(&tool.as_str())
            && !self.settings().sandboxes.tools.contains_key(&tool)
        {
            return Err(Failure::new(ErrorCode::NotFound, "the settings have no tool of that name"));
        }
        let place = self.take_place(sandbox_owner(&sandbox))?;
        let key = ToolCallKey { session: sandbox.session, tool, id: call.tool_call_id.parse::<EventId>()? };
        let limit = self.settings().sandboxes.answer_timeout;
        // In a task of its own, so that the call goes on when its connection is cut.
        let tasks = self.connections.clone();
        let task = tasks.spawn(
            async move {
                let call = holdfast_shares::on_behalf_of(
                    Some(place.owner()),
                    run_once(&self, &sandbox, &key, &call),
                );
                tokio::time::timeout(limit, call).await
            }
            .in_current_span(),
        );
        let late =
            |_| Failure::new(ErrorCode::BadGateway, format!("the tool gave no answer within {limit:?}"));
        task.await.map_err(Failure::internal)?.map_err(late)?
    }
}

/// Makes the call, or waits for whoever is making it.
async fn run_once(
    gateway: &Gateway,
    sandbox: &SandboxRow,
    key: &ToolCallKey,
    call: &ToolCall,
) -> Result<ToolResult> {
    let (store, period) = (&gateway.backends.store, gateway.settings().redis.lease);
    let (_hold, row) =
        gateway.hold_sandbox(key.session, &format!("{}{}", holds::TOOL_PREFIX, key.tool)).await?;
    // It was running when it called, so if it is falling asleep now, it has been cut off in mid-call.
    if row.state.status() == SandboxStatus::Pausing && row.request.is_none() {
        gateway.wake_unless_running(&row, ChangeCause::Tool.into()).await?;
    }
    let ended = store.subscribe(Topic::ToolCallEnded(key.session));
    loop {
        if let Some(result) = store.tool_call_get_result(key).await? {
            return Ok(result);
        }
        let Some(lease) = Lease::take(store, key.clone(), period).await? else {
            ended.changed_or_after(BACKSTOP).await;
            continue;
        };
        if let Some(Err(failure)) = lease.hold(run_and_store(gateway, sandbox, key, call)).await {
            let _ = lease.release().await;
            return Err(failure);
        }
    }
}

async fn run_and_store(
    gateway: &Gateway,
    sandbox: &SandboxRow,
    key: &ToolCallKey,
    call: &ToolCall,
) -> Result<()> {
    let plain = |success, result: &str| ToolResult { success, result: result.into(), data: None };
    let (result, completion) = match key.tool.as_str() {
        COMPLETE => {
            match serde_json::from_str::<Completion>(call.args.as_ref().map_or("{}", Data::as_json)) {
                Ok(completion) => (plain(true, "The outcome is stored."), Some(completion)),
                Err(error) => (plain(false, &format!("Bad args: {}", Failure(error.into()).0.message)), None),
            }
        }
        SAVE_SNAPSHOT => {
            gateway.ask_sandbox(key.session, Request::Snapshot, ChangeCause::Tool.into()).await?;
            (plain(true, "The snapshot is saved."), None)
        }
        _ => (forward(gateway, sandbox, key, call).await?, None),
    };

    let mut tx = gateway.backends.begin().await?;
    if tx.tool_call_finish(key, &result).await? == Write::Done
        && let Some(completion) = completion
        && tx.sandbox_set_completion(key.session, &completion).await? == Write::Done
    {
        // One transaction, so the sandbox is never ended without its outcome. It then waits for our hold.
        tx.emit(key.session, Change::AutomationCompleted(completion));
        tx.request_insert(key.session, Request::Complete, ChangeCause::Tool).await?;
    }
    Ok(tx.commit().await?)
}

async fn forward(
    gateway: &Gateway,
    sandbox: &SandboxRow,
    key: &ToolCallKey,
    call: &ToolCall,
) -> Result<ToolResult> {
    let settings = &gateway.settings().sandboxes;
    let SandboxRow { session, tenant, user, .. } = sandbox.clone();
    let forwarded = ForwardedToolCall { session, tenant, user, tool: key.tool.clone(), call: call.clone() };
    let answer = async {
        let url = settings.tools.get(&key.tool).ok_or_else(|| anyhow::anyhow!("it has no URL"))?;
        let (status, body) = gateway.callbacks.post(url, &forwarded, settings.answer_timeout).await?;
        anyhow::ensure!(status.is_success(), "it answered {status}");
        Ok(parse_lossy(&body)?)
    };
    answer.await.map_err(|error: anyhow::Error| {
        tracing::warn!(%session, tool = key.tool, "a tool failed: {error:#}");
        Failure::new(ErrorCode::BadGateway, "the tool gave no usable answer; the call can be repeated")
    })
}
