//! The users of a tenant with limits, who together always want more than it may have.

use holdfast_client::protocol::{ErrorCode, Name, SessionId};
use serde_json::{Value, json};

use super::{User, tasks};
use crate::{cluster::LIMITS, history::Fact};

pub const TENANT: &str = "limited";
const ROUNDS_PER_SESSION: usize = 6;

pub async fn set_limits(admin: &User) -> anyhow::Result<()> {
    let change = serde_json::from_value(json!({ "limits": Value::from_iter(LIMITS) }))?;
    admin.client.put_tenant(&TENANT.parse::<Name>()?, &change).await?;
    Ok(())
}

pub async fn run(user: User, has_sandbox: bool) -> anyhow::Result<()> {
    let request = if has_sandbox { json!({ "sandbox": "frozen" }) } else { json!({}) };
    while user.goes_on() {
        user.pause(0..1500).await;
        let Some(session) = unless_refused(&user, user.new_session(request.clone()).await)? else { continue };
        for round in (0..ROUNDS_PER_SESSION).take_while(|_| user.goes_on()) {
            if has_sandbox {
                wake(&user, session).await;
            } else if let Some(task) =
                unless_refused(&user, tasks::submit(&user, session, format!("{session}/{round}")).await)?
            {
                tasks::await_outcome(&user, task).await?;
            }
            user.pause(0..if has_sandbox { 6000 } else { 1000 }).await;
        }
        user.client.delete_session(session).await?;
    }
    Ok(())
}

/// It may also fail otherwise, as on a full disk.
async fn wake(user: &User, session: SessionId) {
    let _ = unless_refused(user, user.client.resume_sandbox(session).await.map_err(Into::into));
}

fn unless_refused<T>(user: &User, outcome: anyhow::Result<T>) -> anyhow::Result<Option<T>> {
    match outcome {
        Err(error)
            if error.downcast_ref().and_then(holdfast_client::Error::code)
                == Some(ErrorCode::QuotaExceeded) =>
        {
            user.history.record(Fact::RefusedAtLimit { message: error.to_string() });
            Ok(None)
        }
        other => other.map(Some),
    }
}
