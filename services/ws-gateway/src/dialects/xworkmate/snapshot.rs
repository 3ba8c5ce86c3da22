//! A task in the app's words.
//!
//! The app takes any status but `running` as final, and an answer with no `success` as a success. It
//! also waits for files if a handle so much as mentions that it expects some, so no handle does.

use std::time::Duration;

use base64::{Engine, prelude::BASE64_STANDARD};
use chrono::Utc;
use holdfast_protocol::task::{Task, TaskCode, TaskStatus};
use holdfast_store::{Labels, TaskRow};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::{Gateway, failure::Result};

pub fn merge(mut base: Value, more: Value) -> Value {
    if let (Some(base), Value::Object(more)) = (base.as_object_mut(), more) {
        base.extend(more);
    }
    base
}

/// A task that has no outcome yet.
pub fn handle(task: &Task, labels: &Labels) -> Value {
    let (state, budget) = (&task.state, Duration::from_millis(task.budget_ms));
    let (stage, message) = match state.position {
        Some(position) => ("queued", format!("waiting in position {position}")),
        None => ("running", state.message.clone().unwrap_or_else(|| "accepted".into())),
    };
    let elapsed_ms = (Utc::now() - task.created_at).num_milliseconds().max(0);
    let mut handle = json!({
        "success": true,
        "status": "running",
        "runtimeBudgetMinutes": budget.as_secs().div_ceil(60),
        "startedAt": task.started_at.unwrap_or(task.created_at),
        // The app gives up five minutes after this and the budget. Time in the queue must not count.
        "startedAtMs": (state.deadline_at - budget).timestamp_millis(),
        "deadlineAt": state.deadline_at,
        "pollIntervalMs": task.poll_after_ms,
        "queue": { "position": state.position },
        "progress": { "stage": stage, "message": message, "elapsedMs": elapsed_ms, "budgetMs": task.budget_ms, "terminal": false },
    });
    if state.degraded {
        handle = merge(
            handle,
            json!({ "transportDegraded": true, "transportDegradedCode": "OPENCLAW_GATEWAY_SOCKET_CLOSED" }),
        );
    }
    merge(ids(task, labels), handle)
}

fn ids(task: &Task, labels: &Labels) -> Value {
    let id = task.state.id;
    merge(
        json!(labels),
        json!({ "runId": id, "turnId": id, "mode": "gateway-chat", "resolvedGatewayProviderId": "openclaw" }),
    )
}

pub async fn of(gateway: &Gateway, row: TaskRow) -> Result<Value> {
    let labels = row.labels.clone();
    if !row.state.status().is_final() {
        return Ok(handle(&gateway.describe_task(row), &labels));
    }
    let task = gateway.describe_task_whole(row).await?;
    let (status, output) = (task.state.status, task.output.as_deref().unwrap_or_default());
    let ending = if status == TaskStatus::Completed {
        let missing =
            Vec::from_iter(task.artifacts.iter().filter(|it| it.missing.is_some()).map(|it| &it.path));
        json!({ "success": true, "output": output, "message": output, "artifacts": artifacts(gateway, &task).await?, "missingArtifacts": missing })
    } else {
        let code = match task.state.code {
            Some(TaskCode::QueueTimeout) => "OPENCLAW_GATEWAY_BUSY".into(),
            Some(TaskCode::DeadlineExceeded) => "TASK_SLA_EXPIRED".into(),
            Some(TaskCode::AgentLost) => "OPENCLAW_GATEWAY_LOST".into(),
            other => other.map(|code| code.as_str().to_uppercase()).unwrap_or_default(),
        };
        // No `output`, which the app would show in place of the error.
        let message = task.state.message.as_deref().unwrap_or("cancelled");
        json!({ "success": false, "code": code, "reason": task.state.code, "error": message, "message": message })
    };
    Ok(merge(
        merge(
            ids(&task, &labels),
            json!({ "status": status, "progress": { "stage": status, "terminal": true } }),
        ),
        ending,
    ))
}

async fn artifacts(gateway: &Gateway, task: &Task) -> Result<Vec<Value>> {
    let mut all = Vec::new();
    for artifact in &task.artifacts {
        if let Some(content) =
            gateway.backends.store.artifact_get_content(task.state.id, artifact.number).await?
        {
            all.push(inline(&artifact.path, "application/octet-stream", &content));
        }
    }
    // An app that lost its submit stream polls a completed task for an hour unless it has an artifact.
    if all.is_empty() {
        all.push(inline("answer.md", "text/markdown", task.output.as_deref().unwrap_or_default().as_bytes()));
    }
    Ok(all)
}

fn inline(path: &str, content_type: &str, content: &[u8]) -> Value {
    let sha256: String = Sha256::digest(content).iter().map(|byte| format!("{byte:02x}")).collect();
    json!({
        "relativePath": path, "label": path, "contentType": content_type, "sizeBytes": content.len(),
        "sha256": sha256, "encoding": "base64", "content": BASE64_STANDARD.encode(content),
    })
}

pub fn not_found() -> Value {
    json!({ "ok": false, "success": false, "status": "not_found", "code": "TASK_LOOKUP_FAILED", "message": "there is no such task" })
}

/// Any error makes the app drop its handle for good, so "cannot tell" has to read as `running`.
pub fn cannot_tell(gateway: &Gateway, params: &Value) -> Value {
    let echo = |key: &'static str| (key.to_owned(), params[key].clone());
    let unknown = json!({
        "success": true, "status": "running", "transportDegraded": true, "transportDegradedCode": "GATEWAY_UNAVAILABLE",
        "pollIntervalMs": gateway.settings().tasks.poll_interval.as_millis(),
        "progress": { "stage": "unknown", "message": "the task's state cannot be read just now", "terminal": false },
    });
    merge(
        Value::Object(["runId", "appThreadKey", "openclawSessionKey"].map(echo).into_iter().collect()),
        unknown,
    )
}
