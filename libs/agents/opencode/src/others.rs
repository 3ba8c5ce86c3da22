//! The turns that people have started through the proxy.

use holdfast_agent::Error;
use holdfast_protocol::{
    Timestamp,
    task::{ToolCall, ToolDetail, Turn},
};

use crate::conversation;
use crate::http::Server;
use crate::transcript::Transcript;
use crate::wire::{Message, Session};

const LATEST_SESSIONS: &str = "16";
const LATEST_MESSAGES: &str = "256";

pub struct OtherTurn {
    /// The agent's name for it.
    pub key: String,
    pub turn: Turn,
}

/// Those that have ended, in conversations that have changed since `seen`, which is moved on. It is on the server's clock.
pub async fn read(server: &Server, seen: &mut u64) -> Result<Vec<OtherTurn>, Error> {
    let sessions: Vec<Session> =
        server.get(&["session"]).query("roots", "true").query("limit", LATEST_SESSIONS).json().await?;
    let (busy, mut turns, since) = (conversation::busy(server, None).await?, Vec::new(), *seen);
    for session in sessions
        .iter()
        .filter(|it| it.time.updated.is_none_or(|updated| updated > since) && !busy.contains(&it.id))
    {
        let messages: Vec<Message> =
            server.get(&["session", &session.id, "message"]).query("limit", LATEST_MESSAGES).json().await?;
        let mut transcript = Transcript::new(String::new());
        messages.into_iter().try_for_each(|message| transcript.add_stored(message))?;
        for (prompt, text, work) in transcript.turns() {
            if conversation::is_of_a_task(&prompt.id) || !work.has_begun() {
                continue;
            }
            let tools = work.tools().map(|(tool, text_offset)| ToolCall {
                detail: ToolDetail { text_offset, ..tool.call.detail.clone() },
                ..tool.call.clone()
            });
            let turn = Turn {
                started_at: Timestamp::from_timestamp_millis(prompt.time.created.cast_signed())
                    .unwrap_or_default(),
                prompt: text,
                output: work.text(),
                reasoning: work.reasoning(),
                tools: tools.collect(),
                plan: work.plan().cloned().unwrap_or_default(),
                usage: work.usage(),
                ..Turn::default()
            };
            turns.push(OtherTurn { key: prompt.id.clone(), turn });
        }
    }
    if busy.is_empty() {
        *seen = sessions.iter().filter_map(|it| it.time.updated).fold(since, Ord::max);
    }
    Ok(turns)
}
