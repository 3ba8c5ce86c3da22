//! Many tenants on one deployment. Tasks go to doubles of OpenClaw and of an ACP agent.

mod access;
mod cli;
mod erasure;
mod limits;
mod shares;
mod turns;
mod usage;
mod webhooks;

use holdfast_tests::{Answer, Api, Stack, text};
use serde_json::{Value, json};

async fn set(stack: &Stack, tenant: &str, change: Value) -> Value {
    stack.admin().put(&format!("/tenants/{tenant}"), change).await.ok()
}

async fn member(stack: &Stack, tenant: &str, user: &str) -> Api {
    stack.caller(json!({ "tenant": tenant, "user": user })).await
}

/// A tenant's backend, with a new service key.
async fn backend(stack: &Stack, tenant: &str) -> Api {
    let key = stack.admin().post(&format!("/tenants/{tenant}/keys"), json!({})).await.ok();
    stack.admin().with_token(&text(&key["token"]))
}

/// `limit` is such as "`limits.sessions` of 3".
#[track_caller]
fn assert_over(answer: &Answer, limit: &str) {
    assert_eq!(answer.refusal(), (429, "quota_exceeded"), "{answer:?}");
    assert!(text(&answer.body["error"]["message"]).contains(&format!("{limit}; ")), "{answer:?}");
}

/// One field of each item of a list.
fn column(list: &Value, field: &str) -> Value {
    list.as_array().unwrap().iter().map(|item| item[field].clone()).collect()
}
