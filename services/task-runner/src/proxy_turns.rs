//! Puts the turns that people have started through the proxy into their session's conversation.

use anyhow::{Context, anyhow};
use holdfast_machines::task::text::cut_middle;
use holdfast_opencode::{OpenCode, OtherTurn};
use holdfast_protocol::{
    SessionId, TaskId, Timestamp,
    task::{MAX_PROMPT_BYTES, Turn},
};
use holdfast_service::Backends;
use sha2::{Digest, Sha256};

use crate::secrets::Secrets;

const MAX_TEXT_BYTES: usize = 1 << 20;
const MAX_TOOL_CALLS: usize = 128;

/// `seen` is as for [`OpenCode::other_turns`], and moves on only once they are stored.
pub async fn record(
    backends: &Backends,
    session: SessionId,
    agent: &OpenCode,
    seen: &mut u64,
) -> anyhow::Result<()> {
    let mut read_to = *seen;
    let turns = agent.other_turns(&mut read_to).await?;
    if !turns.is_empty() {
        let sandbox = backends.store.sandbox_get(session).await?.context("the sandbox is gone")?;
        let secrets = Secrets::of(backends, &sandbox)
            .await
            .map_err(|_| anyhow!("the session's secrets cannot be read"))?;
        let (fit, mut tx) = (secrets.fit(), backends.begin().await?);
        for OtherTurn { key, turn } in turns {
            let fitted = Turn {
                prompt: cut_middle(&fit.hide(&turn.prompt), MAX_PROMPT_BYTES),
                output: cut_middle(&fit.hide(&turn.output), MAX_TEXT_BYTES),
                reasoning: cut_middle(&fit.hide(&turn.reasoning), MAX_TEXT_BYTES),
                tools: turn.tools.into_iter().take(MAX_TOOL_CALLS).map(|call| fit.tool(call)).collect(),
                plan: fit.plan(turn.plan),
                ..turn
            };
            tx.proxy_turn_insert(session, id_of(fitted.started_at, &key), &fitted).await?;
        }
        tx.commit().await?;
    }
    *seen = read_to;
    Ok(())
}

/// It sorts among tasks' ids by time, and is the same whenever the turn is read.
fn id_of(started_at: Timestamp, key: &str) -> TaskId {
    let unique = Sha256::digest(key).iter().take(10).fold(0, |all, &byte| all << 8 | u128::from(byte));
    TaskId::from_u128(u128::from(started_at.timestamp_millis().unsigned_abs()) << 80 | unique)
}
