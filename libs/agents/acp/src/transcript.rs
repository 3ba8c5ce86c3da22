//! A turn, as the agent's messages tell it. No I/O and no clock, so the same journal always gives the same turn.

use std::collections::BTreeSet;

use agent_client_protocol_schema::v1::{
    self as acp, PlanEntryStatus, PromptResponse, RequestPermissionRequest, SessionNotification,
    SessionUpdate, StopReason, ToolCallUpdate,
};
use holdfast_agent::{Ask, Error, MAX_TEXT_BYTES, Report, ToolState, Update, Verdict};
use holdfast_protocol::{
    json::PieceDecoder,
    task::{Notice, PlanEntry, PlanStatus, Usage},
};
use serde::Deserialize;
use serde_json::{Value, value::RawValue};

use crate::{connection::Message, note::Note, tools};

const MAX_TOOL_CALLS: usize = 10_000;
const MAX_NOTICES: usize = 100;

#[derive(Default)]
pub struct Transcript {
    prompt: String,
    note: Note,
    pub text: Text,
    reasoning: Text,
    /// Each with the length of the text before it.
    calls: Vec<(acp::ToolCall, usize)>,
    /// These three are not yet reported.
    changed_calls: BTreeSet<usize>,
    plan: Option<Vec<PlanEntry>>,
    notices: Vec<Notice>,
    /// Each with the id of its request. Some may have been answered.
    pub permissions: Vec<(Value, Ask)>,
    pub usage: Option<Usage>,
    /// Of the whole session.
    pub cost: Option<f64>,
    pub verdict: Option<Verdict>,
}

#[derive(Default)]
pub struct Text {
    pub whole: String,
    reported: usize,
    pieces: PieceDecoder,
    /// A tool call has come since the last piece.
    is_broken: bool,
}

impl Transcript {
    pub fn new(prompt: String, note: Note) -> Self {
        Self { prompt, note, ..Self::default() }
    }

    /// Returns the id of a request that Holdfast has no answer for.
    pub fn take(&mut self, message: Message) -> Result<Option<Value>, Error> {
        match (&message.id, message.method.as_deref()) {
            _ if self.verdict.is_some() => {}
            (None, Some("session/update")) => {
                if let Some(SessionNotification { session_id, update, .. }) = message.params()
                    && *session_id.0 == self.note.session
                {
                    self.update(update, &message)?;
                }
            }
            (Some(id), Some(method)) => {
                match message.params().filter(|_| method == "session/request_permission") {
                    Some(RequestPermissionRequest { tool_call, options, .. })
                        if self.permissions.len() < MAX_TOOL_CALLS =>
                    {
                        let ask = tools::ask(self.update_call(tool_call)?, options);
                        self.permissions.push((id.clone(), ask));
                    }
                    _ => return Ok(Some(id.clone())),
                }
            }
            (Some(id), None) if *id == self.prompt => self.end(message.outcome()?),
            _ => {}
        }
        Ok(None)
    }

    /// What is new since the last time.
    pub fn take_updates(&mut self) -> Vec<Update> {
        let calls =
            std::mem::take(&mut self.changed_calls).into_iter().filter_map(|index| self.calls.get(index));
        let mut updates = Vec::from_iter(self.reasoning.take_news().map(Update::Reasoning));
        updates.extend(self.text.take_news().map(Update::Text));
        updates.extend(calls.map(|(call, text_offset)| tools::describe(call, *text_offset).into()));
        updates.extend(
            self.plan
                .take()
                .map(Report::Plan)
                .into_iter()
                .chain(self.notices.drain(..).map(Report::Notice))
                .map(Update::Report),
        );
        updates
    }

    pub fn written(&self) -> Vec<String> {
        let calls = self.calls.iter().map(|(call, _)| tools::describe(call, 0));
        calls
            .filter(|call| call.state == ToolState::Completed)
            .flat_map(|call| call.detail.files)
            .map(|file| file.path)
            .collect()
    }

    fn update(&mut self, update: SessionUpdate, message: &Message) -> Result<(), Error> {
        match update {
            SessionUpdate::AgentMessageChunk(chunk) => {
                // Qwen Code tells of each model call so, and has no total.
                if let Some(usage) =
                    chunk.meta.as_ref().and_then(|meta| acp::Usage::deserialize(meta.get("usage")?).ok())
                {
                    self.usage =
                        Some(self.usage.unwrap_or_default().plus(convert_usage(&usage, &self.note.agent)));
                }
                self.text.add(message)?;
            }
            SessionUpdate::AgentThoughtChunk(_) => self.reasoning.add(message)?,
            SessionUpdate::ToolCall(call) => drop(self.update_call(call.into())?),
            SessionUpdate::ToolCallUpdate(update) => drop(self.update_call(update)?),
            SessionUpdate::Plan(plan) => {
                self.plan = Some(plan.entries.into_iter().map(convert_entry).collect())
            }
            SessionUpdate::UsageUpdate(update) => {
                self.cost =
                    update.cost.filter(|cost| cost.currency == "USD").map(|cost| cost.amount).or(self.cost)
            }
            SessionUpdate::Notice(acp::Notice { title, description, .. })
                if self.notices.len() < MAX_NOTICES =>
            {
                let message =
                    description.map_or(title.clone(), |description| format!("{title}: {description}"));
                self.notices.push(Notice { message, retry_at: None });
            }
            _ => {}
        }
        Ok(())
    }

    /// Some agents ask leave for a call that they have not yet told of.
    fn update_call(
        &mut self,
        ToolCallUpdate { tool_call_id, fields, meta, .. }: ToolCallUpdate,
    ) -> Result<&acp::ToolCall, Error> {
        let index =
            self.calls.iter().rposition(|(call, _)| call.tool_call_id == tool_call_id).unwrap_or_else(|| {
                self.calls.push((acp::ToolCall::new(tool_call_id, ""), self.text.whole.len()));
                (self.text.is_broken, self.reasoning.is_broken) = (true, true);
                self.calls.len() - 1
            });
        let too_many = || Error::Unusable(format!("it made more than {MAX_TOOL_CALLS} tool calls"));
        let (call, _) = self.calls.get_mut(index).filter(|_| index < MAX_TOOL_CALLS).ok_or_else(too_many)?;
        tools::update(call, fields);
        if let Some(meta) = &meta {
            tools::add_terminal_news(call, meta);
        }
        self.changed_calls.insert(index);
        Ok(call)
    }

    fn end(&mut self, outcome: Result<PromptResponse, String>) {
        let failed = |why: &str| Verdict::Failed(why.into());
        self.usage = self.usage.or(outcome
            .as_ref()
            .ok()
            .and_then(|response| response.usage.as_ref())
            .map(|usage| convert_usage(usage, &self.note.agent)));
        self.verdict = Some(match outcome.map(|response| response.stop_reason) {
            Ok(StopReason::Cancelled) => Verdict::Aborted,
            Ok(StopReason::MaxTokens) => failed("the model reached its limit on output"),
            Ok(StopReason::MaxTurnRequests) => failed("the agent reached its limit on calls to its model"),
            Ok(StopReason::Refusal) => failed("the model refused to go on"),
            Ok(_) => Verdict::Completed,
            Err(why) => Verdict::Failed(why),
        });
    }
}

impl Text {
    /// From the message as it came, since a piece may begin or end with half a surrogate pair.
    fn add(&mut self, message: &Message) -> Result<(), Error> {
        #[derive(Deserialize)]
        struct Nested<'a> {
            #[serde(borrow, alias = "update", alias = "content", alias = "text")]
            inner: &'a RawValue,
        }
        fn inner(outer: &RawValue) -> Option<&RawValue> {
            serde_json::from_str::<Nested>(outer.get()).ok().map(|it| it.inner)
        }

        let raw = message.params.as_deref().and_then(inner).and_then(inner).and_then(inner);
        let Some(piece) = raw.and_then(|raw| self.pieces.decode(raw).ok()).filter(|piece| !piece.is_empty())
        else {
            return Ok(());
        };
        if std::mem::take(&mut self.is_broken) && !self.whole.is_empty() {
            self.whole.push_str("\n\n");
        }
        self.whole.push_str(&piece);
        if self.whole.len() > MAX_TEXT_BYTES {
            return Err(Error::Unusable(format!("it is longer than {MAX_TEXT_BYTES} bytes")));
        }
        Ok(())
    }

    fn take_news(&mut self) -> Option<String> {
        (std::mem::replace(&mut self.reported, self.whole.len()) < self.whole.len())
            .then(|| self.whole.clone())
    }
}

/// Some agents count cached and thought tokens within the other two, and their total shows it.
fn convert_usage(usage: &acp::Usage, agent: &str) -> Usage {
    let [reasoning_tokens, cache_read_tokens, cache_write_tokens] =
        [usage.thought_tokens, usage.cached_read_tokens, usage.cached_write_tokens]
            .map(Option::unwrap_or_default);
    let (input_tokens, output_tokens) = (usage.input_tokens, usage.output_tokens);
    let mut counts = Usage {
        input_tokens,
        output_tokens,
        reasoning_tokens,
        cache_read_tokens,
        cache_write_tokens,
        cost: None,
    };
    if counts.total_tokens().saturating_sub(usage.total_tokens) >= cache_read_tokens {
        counts.input_tokens = input_tokens.saturating_sub(cache_read_tokens);
    }
    // Gemini CLI has its thoughts in neither its output nor its total.
    if agent != "gemini-cli" && counts.total_tokens().saturating_sub(usage.total_tokens) >= reasoning_tokens {
        counts.output_tokens = output_tokens.saturating_sub(reasoning_tokens);
    }
    counts
}

fn convert_entry(entry: acp::PlanEntry) -> PlanEntry {
    let status = match entry.status {
        PlanEntryStatus::InProgress => PlanStatus::InProgress,
        PlanEntryStatus::Completed => PlanStatus::Completed,
        _ => PlanStatus::Pending,
    };
    PlanEntry { text: entry.content, status }
}
