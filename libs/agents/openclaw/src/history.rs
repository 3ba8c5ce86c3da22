//! Reads what the gateway knows of one turn.

use holdfast_agent::{Error, Turn};
use serde::Deserialize;
use serde_json::json;

use crate::{
    link::{Link, garbled},
    message::Message,
};

const PAGE_ROWS: usize = 50;
const MAX_PAGES: usize = 400;
/// The most that `chat.history` and `chat.message.get` let a client ask for.
const MAX_ROW_CHARS: usize = 500_000;
const MAX_MESSAGE_CHARS: usize = 2_000_000;

#[derive(Default)]
pub struct Record {
    /// What follows the turn's prompt, oldest first. `None` if the prompt is not in the history.
    pub rows: Option<Vec<Message>>,
    /// Another turn has begun since.
    pub superseded: bool,
    /// What became of a prompt that was acknowledged but is not in the history.
    pub custody: Option<String>,
    pub session: Session,
    pub in_flight: Option<InFlight>,
    /// Asked for only when the history leaves the ending open.
    pub outcome: Outcome,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Session {
    pub status: Option<String>,
    pub has_active_run: bool,
    pub aborted_last_run: bool,
    pub active_run_ids: Option<Vec<String>>,
    pub last_run_id: Option<String>,
    pub last_run_error: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct InFlight {
    pub run_id: String,
    #[serde(default)]
    pub text: String,
}

/// What the gateway holds in memory about a run.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Outcome {
    pub status: String,
    pub ended_at: Option<f64>,
    pub error: Option<String>,
    pub stop_reason: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Page {
    messages: Vec<Message>,
    #[serde(default)]
    has_more: bool,
    next_offset: Option<u64>,
    #[serde(default)]
    session_info: Session,
    in_flight_run: Option<InFlight>,
    #[serde(default)]
    pending_inputs: PendingInputs,
}

#[derive(Default, Deserialize)]
struct PendingInputs {
    items: Vec<PendingInput>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct PendingInput {
    run_id: Option<String>,
    state: String,
}

#[derive(Deserialize)]
struct Whole {
    message: Option<Message>,
}

/// How far back to look for the turn's prompt.
#[derive(Clone, Copy, PartialEq)]
pub enum Depth {
    LatestPage,
    Everything,
}

pub async fn read(link: &mut Link<'_>, turn: &Turn, depth: Depth) -> Result<Record, Error> {
    let mut record = search(link, turn, depth).await?;
    if let Some(rows) = &mut record.rows {
        restore_cut_rows(link, turn, rows).await?;
    }
    if record.closing_verdict().is_none() && !record.is_running(&turn.key) {
        let run = record.runs(&turn.key).pop();
        record.outcome = link.call("agent.wait", json!({ "runId": run, "timeoutMs": 0 })).await?;
    }
    Ok(record)
}

async fn search(link: &mut Link<'_>, turn: &Turn, depth: Depth) -> Result<Record, Error> {
    let mut params =
        json!({ "sessionKey": turn.conversation, "limit": PAGE_ROWS, "maxChars": MAX_ROW_CHARS });
    let mut record = Record::default();
    let (mut newest_first, mut oldest_seq) = (Vec::new(), None);
    for number in 0..MAX_PAGES {
        let mut page: Page = link.call("chat.history", params.clone()).await?;
        if number == 0 {
            let mut pending = page.pending_inputs.items.into_iter();
            record.custody = pending.find(|it| it.run_id.as_ref() == Some(&turn.key)).map(|it| it.state);
            (record.session, record.in_flight) = (page.session_info, page.in_flight_run);
        }
        // Offsets count from the end, so a row that is added meanwhile makes pages overlap.
        page.messages.retain(|row| row.stored.seq.zip(oldest_seq).is_none_or(|(seq, oldest)| seq < oldest));
        oldest_seq = page.messages.iter().find_map(|row| row.stored.seq).or(oldest_seq);

        for mut row in page.messages.into_iter().rev() {
            if row.started() == Some(&turn.key) {
                newest_first.reverse();
                record.rows = Some(newest_first);
                return Ok(record);
            }
            if row.begins_turn() {
                record.superseded = true;
                // Someone else's prompt may have been merged into this turn's run, which then went on.
                newest_first.retain(|later: &Message| later.stored.run_id.as_ref() == Some(&turn.key));
                continue;
            }
            if !row.is_assistants() {
                row.shrink();
            }
            newest_first.push(row);
        }
        if !page.has_more || depth == Depth::LatestPage {
            return Ok(record);
        }
        params["offset"] = page.next_offset.ok_or_else(|| garbled("a page of the history"))?.into();
    }
    Err(Error::Unusable("the conversation is too long to find the turn in".into()))
}

/// The history has a placeholder for any row of over 128 KiB.
async fn restore_cut_rows(link: &mut Link<'_>, turn: &Turn, rows: &mut Vec<Message>) -> Result<(), Error> {
    while let Some(cut) = rows.iter().position(|row| row.is_assistants() && row.stored.truncated) {
        let id = rows.remove(cut).stored.id;
        let params =
            json!({ "sessionKey": turn.conversation, "messageId": id, "maxChars": MAX_MESSAGE_CHARS });
        let Whole { message } = link.call("chat.message.get", params).await?;
        let whole = message
            .filter(|message| !message.stored.truncated)
            .ok_or_else(|| Error::Unusable("the answer is longer than the gateway will hand over".into()))?;
        // The record's text may be there already, as a row apart from its oversized tool call.
        let text = whole.text();
        if text.is_empty() || !rows.iter().any(|row| row.stored.id == id && row.text() == text) {
            rows.insert(cut, whole);
        }
    }
    Ok(())
}
