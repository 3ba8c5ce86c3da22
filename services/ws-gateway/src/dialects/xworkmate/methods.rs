use std::{fmt::Write, time::Duration};

use chrono::Utc;
use holdfast_protocol::{ErrorCode, Name, task::NewTask};
use holdfast_store::{Labels, TaskRow};
use serde_json::{Value, json};

use super::{
    budget,
    rpc::{self, Call, RpcError},
    snapshot::{self, merge},
};
use crate::{Gateway, auth::Caller, failure};

/// Well inside the two minutes that the app waits.
const POLL_TIMEOUT: Duration = Duration::from_secs(20);
/// The app's names for a thread, in the order in which they stand in for each other.
const THREAD_KEYS: [&str; 3] = ["appThreadKey", "threadId", "sessionId"];

/// The notifications that come first, and the response.
pub async fn answer(
    gateway: &Gateway,
    caller: &Caller,
    Call { id, method, params }: Call,
) -> (Vec<Value>, Value) {
    let mut notifications = Vec::new();
    let result = async {
        if method == "xworkmate.tasks.get" {
            return Ok(poll(gateway, caller, &params).await);
        }
        gateway.admit(caller.clone())?;
        match method.as_str() {
            "acp.capabilities" => Ok(capabilities(gateway)),
            "session.start" | "session.message" => {
                let handle = submit(gateway, caller, &params).await?;
                notifications = announce(&method, &handle);
                Ok(handle)
            }
            "xworkmate.tasks.cancel" => cancel(gateway, caller, &params).await,
            "session.cancel" => {
                for row in of_thread(gateway, caller, &params)
                    .await?
                    .iter()
                    .filter(|row| !row.state.status().is_final())
                {
                    gateway.cancel_task(row.state.id).await?;
                }
                Ok(json!({ "accepted": true }))
            }
            // There is nothing in memory to forget, and the thread's conversation is kept.
            "session.close" => Ok(
                json!({ "accepted": true, "closed": !of_thread(gateway, caller, &params).await?.is_empty() }),
            ),
            _ => Err(RpcError::new(rpc::UNKNOWN_METHOD, "unknown method")),
        }
    };
    let response = result.await.map_or_else(|error| error.envelope(&id), |result| rpc::result(&id, &result));
    (notifications, response)
}

fn capabilities(gateway: &Gateway) -> Value {
    let provider = json!({ "providerId": "openclaw", "label": "OpenClaw", "targets": ["gateway"] });
    let providers = Vec::from_iter(gateway.settings().default_agent().map(|_| provider));
    json!({
        "singleAgent": false, "multiAgent": false, "availableExecutionTargets": ["gateway"],
        "providerCatalog": [], "gatewayProviders": providers,
    })
}

/// A parameter that is fit to be a name.
fn name(params: &Value, key: &str) -> Option<String> {
    params[key].as_str().filter(|text| text.parse::<Name>().is_ok()).map(str::to_owned)
}

/// Answers as soon as the task is stored. Waiting for a place would leave the app with no handle to recover by.
async fn submit(gateway: &Gateway, caller: &Caller, params: &Value) -> Result<Value, RpcError> {
    if params["inlineAttachments"].as_array().is_some_and(|files| !files.is_empty()) {
        return Err(RpcError::new(
            rpc::BAD_PARAMS,
            "OPENCLAW_ATTACHMENT_UNSUPPORTED: Holdfast does not pass on inline attachments",
        ));
    }
    let no_thread =
        || RpcError::new(rpc::BAD_PARAMS, "one of appThreadKey, threadId and sessionId must name the thread");
    let thread = THREAD_KEYS.iter().find_map(|key| name(params, key)).ok_or_else(no_thread)?;
    let mut prompt = params["taskPrompt"].as_str().unwrap_or_default().to_owned();
    let budget = budget::choose(params, &prompt);
    if !prompt.trim().is_empty() {
        for path in
            params["attachments"].as_array().into_iter().flatten().filter_map(|file| file["path"].as_str())
        {
            let _ = write!(prompt, "\nAttached: {path}");
        }
    }

    let mut labels: Labels = THREAD_KEYS
        .iter()
        .map(|key| ((*key).into(), name(params, key).unwrap_or_else(|| thread.clone())))
        .collect();
    // Only ever echoed. Passed on, it would let one user into another's conversation.
    labels.insert(
        "openclawSessionKey".into(),
        name(params, "openclawSessionKey").unwrap_or_else(|| format!("agent:main:{thread}")),
    );
    labels.insert("taskLoadClass".into(), budget::class(budget).into());
    let request = NewTask { prompt, budget: Some(budget), ..NewTask::default() };
    let mut submission = gateway.check_task(None, &request, labels.clone()).await?;

    let owner = (&caller.tenant, &caller.user);
    let (mut tx, fresh) = (gateway.backends.begin().await?, gateway.backends.logs.new_session());
    let session = tx.session_by_alias(owner, &format!("xworkmate:{thread}"), "xworkmate", fresh).await?;
    submission.makes_session = session == fresh;
    let row = gateway.submit_task(tx, session, &caller.user, submission).await?;
    Ok(snapshot::handle(&gateway.describe_task(row), &labels))
}

/// The update carries the whole handle, so an app whose stream is cut just after it can still poll.
fn announce(method: &str, handle: &Value) -> Vec<Value> {
    let accepted = json!({ "sessionId": handle["sessionId"], "threadId": handle["threadId"], "method": method, "path": "/acp/rpc", "acceptedAt": Utc::now() });
    let progress = &handle["progress"];
    let update = json!({ "type": "status", "event": progress["stage"], "message": progress["message"], "pending": true, "error": false });
    vec![
        rpc::notification("xworkmate.bridge.accepted", &accepted),
        rpc::notification("session.update", &merge(handle.clone(), update)),
    ]
}

async fn poll(gateway: &Gateway, caller: &Caller, params: &Value) -> Value {
    let read = async {
        gateway.admit(caller.clone())?;
        match find(gateway, caller, params).await? {
            Some(row) => snapshot::of(gateway, row).await,
            None => Ok(snapshot::not_found()),
        }
    };
    tokio::time::timeout(POLL_TIMEOUT, read)
        .await
        .ok()
        .and_then(Result::ok)
        .unwrap_or_else(|| snapshot::cannot_tell(gateway, params))
}

async fn cancel(gateway: &Gateway, caller: &Caller, params: &Value) -> Result<Value, RpcError> {
    let refuse = |run: Value, code: &str| {
        Ok(json!({ "accepted": false, "cancelled": false, "runId": run, "code": code }))
    };
    let Some(row) = find(gateway, caller, params).await? else {
        return refuse(params["runId"].clone(), "TASK_LOOKUP_FAILED");
    };
    let run = json!(row.state.id);
    if name(params, "appThreadKey")
        .is_some_and(|thread| row.labels.get("appThreadKey").is_some_and(|ours| *ours != thread))
    {
        return refuse(run, "RUN_SCOPE_MISMATCH");
    }
    if row.state.status().is_final() {
        return refuse(run, "TASK_ALREADY_TERMINAL");
    }
    gateway.cancel_task(row.state.id).await?;
    Ok(json!({ "accepted": true, "runId": run }))
}

/// By its id if one is given, and else the thread's latest.
async fn find(gateway: &Gateway, caller: &Caller, params: &Value) -> failure::Result<Option<TaskRow>> {
    let Some(id) = ["runId", "turnId", "taskId"].iter().find_map(|key| name(params, key)) else {
        return Ok(of_thread(gateway, caller, params).await?.into_iter().next());
    };
    let Ok(id) = id.parse() else { return Ok(None) };
    match gateway.task(caller.clone(), id).await {
        Err(failure) if failure.0.code == ErrorCode::NotFound => Ok(None),
        found => found.map(Some),
    }
}

async fn of_thread(gateway: &Gateway, caller: &Caller, params: &Value) -> failure::Result<Vec<TaskRow>> {
    let Some((key, value)) = THREAD_KEYS.iter().find_map(|key| Some((key, name(params, key)?))) else {
        return Ok(Vec::new());
    };
    Ok(gateway.backends.store.task_list_labelled((&caller.tenant, &caller.user), key, &value).await?)
}
