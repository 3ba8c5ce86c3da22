//! Seeing a turn through to its end, or stopping it.

use std::{collections::HashMap, time::Duration};

use holdfast_agent::{Delivery, Ending, Error, MAX_TEXT_BYTES, ToolState, Turn, Update, Verdict};
use holdfast_machines::task;
use holdfast_protocol::task::{PlanEntry, ToolCall, ToolDetail, Usage};
use serde_json::json;
use tokio::time::{Instant, timeout, timeout_at};

use crate::conversation::{self, prompt_id, send_prompt};
use crate::events::Events;
use crate::http::Server;
use crate::inputs;
use crate::progress::{Progress, TurnState};
use crate::transcript::Transcript;
use crate::wire::Event;

/// How long a stall must last to be believed. A live server's longest is its 250 ms wait for aborted tools.
const SETTLE: Duration = Duration::from_secs(2);
/// A prompt is acknowledged before it is stored, and the first after a start takes seconds to store.
const STORE_TIMEOUT: Duration = Duration::from_secs(30);
/// How long an abort waits for a prompt that may be on its way.
const IN_FLIGHT: Duration = Duration::from_secs(5);
const ABORT_TIMEOUT: Duration = Duration::from_secs(30);

type Report<'a> = &'a (dyn Fn(Update) + Send + Sync);

pub async fn to_its_end(server: &Server, turn: &Turn, report: Report<'_>) -> Result<Ending, Error> {
    let mut link = Link::open(server, turn, report).await?;
    let mut reported = Reported::default();
    let mut sent_at = None;
    let mut may_nudge = false;
    let verdict = loop {
        reported.catch_up(&link.progress.transcript, report)?;
        match (link.progress.turn_state(), sent_at) {
            (TurnState::Ended(verdict), _) => break verdict,
            (TurnState::Absent { .. }, _) if turn.delivery == Delivery::Accepted => {
                break Verdict::Interrupted;
            }
            (TurnState::Working, _) if std::mem::take(&mut link.may_be_asking) => {
                if let Some(mut ask) = inputs::answer_or_ask(server, turn).await? {
                    link.read_stored().await?;
                    let work = link.progress.transcript.work();
                    let waiting =
                        work.tools().filter(|(tool, _)| Some(&tool.models_id) == ask.call.as_ref()).last();
                    ask.call = waiting.map(|(tool, _)| tool.call.call.clone());
                    break Verdict::Asks(ask.into());
                }
            }
            // Sent now, the prompt would be folded into the other turn.
            (TurnState::Absent { busy: true }, None) | (TurnState::Working, _) => link.hear().await?,
            (TurnState::Absent { busy: false }, None) => {
                link.progress.take_error();
                send_prompt(server, turn).await?;
                (sent_at, may_nudge) = (Some(Instant::now()), true);
            }
            (TurnState::Absent { .. }, Some(sent_at)) => {
                if link.stays_put(SETTLE).await? {
                    if let Some(refusal) = link.progress.take_error() {
                        break refusal;
                    }
                    if sent_at.elapsed() > STORE_TIMEOUT {
                        return Err(Error::Unreachable("it has not stored the prompt".into()));
                    }
                }
            }
            (TurnState::Stalled, _) => {
                if link.stays_put(SETTLE).await? {
                    if !(may_nudge && link.progress.is_prompt_ignored()) {
                        break link.progress.verdict_on_stall();
                    }
                    // The prompt joined a run that had announced idle and was still winding up.
                    send_prompt(server, turn).await?;
                    may_nudge = false;
                }
            }
        }
    };
    reported.catch_up(&link.progress.transcript, report)?;
    Ok(Ending { verdict, text: reported.text })
}

pub async fn abort(server: &Server, turn: &Turn) -> Result<(), Error> {
    let stop = async {
        let mut link = Link::open(server, turn, &|_| {}).await?;
        loop {
            let patience = match link.progress.turn_state() {
                // The server can only stop a whole session, so this is asked only while the work is ours.
                TurnState::Working => {
                    server.post(&["session", &turn.conversation, "abort"], &json!({})).send().await?;
                    link.read_stored().await?;
                    if link.progress.turn_state() == TurnState::Working {
                        link.stays_put(SETTLE).await?;
                    }
                    continue;
                }
                TurnState::Absent { .. } if turn.delivery == Delivery::MaybeSent => IN_FLIGHT,
                TurnState::Stalled if link.progress.is_prompt_ignored() => SETTLE,
                TurnState::Absent { .. } | TurnState::Stalled | TurnState::Ended(_) => return Ok(()),
            };
            if link.stays_put(patience).await? {
                return Ok(());
            }
        }
    };
    timeout(ABORT_TIMEOUT, stop)
        .await
        .map_err(|_| Error::Unreachable("it has not stopped the turn".into()))?
}

/// A turn's progress, kept up to date over one connection.
struct Link<'a> {
    server: &'a Server,
    turn: &'a Turn,
    report: Report<'a>,
    events: Events,
    progress: Progress,
    /// Nobody has looked for permissions and questions since the last that was announced.
    may_be_asking: bool,
}

impl<'a> Link<'a> {
    async fn open(server: &'a Server, turn: &'a Turn, report: Report<'a>) -> Result<Self, Error> {
        let events = Events::open(server.get(&["event"])).await?;
        report(Update::Contact);
        let progress = Progress::new(Transcript::new(prompt_id(turn)));
        let mut link = Self { server, turn, report, events, progress, may_be_asking: true };
        link.read_stored().await?;
        Ok(link)
    }

    /// Status comes before messages, so that a turn that was idle is read with its ending.
    async fn read_stored(&mut self) -> Result<(), Error> {
        let (busy, has_prompt) = tokio::try_join!(
            conversation::busy(self.server, None),
            conversation::has_prompt(self.server, self.turn)
        )?;
        if has_prompt {
            conversation::read_turn(self.server, self.turn, &mut self.progress.transcript).await?;
        }
        self.progress.set_busy(busy.contains(&self.turn.conversation));
        Ok(())
    }

    /// Waits for an event, and takes all that came with it. Loses nothing if it is dropped.
    async fn hear(&mut self) -> Result<(), Error> {
        let mut next = Some(self.events.next().await?);
        while let Some(event) = next {
            if matches!(event, Event::Heartbeat) {
                (self.report)(Update::Contact);
            } else if matches!(event, Event::Asked) {
                self.may_be_asking = true;
            } else if event.session() == Some(&self.turn.conversation) {
                if let Event::Status { notice: Some(notice), .. } = &event {
                    (self.report)(Update::Report(task::Report::Notice(notice.clone())));
                }
                self.progress.apply(event)?;
            }
            next = self.events.buffered()?;
        }
        Ok(())
    }

    /// False as soon as the state of the turn changes. True if it lasts for `period` and a fresh read agrees.
    async fn stays_put(&mut self, period: Duration) -> Result<bool, Error> {
        let (before, deadline) = (self.progress.turn_state(), Instant::now() + period);
        while let Ok(heard) = timeout_at(deadline, self.hear()).await {
            heard?;
            if self.progress.turn_state() != before {
                return Ok(false);
            }
        }
        self.read_stored().await?;
        Ok(self.progress.turn_state() == before)
    }
}

/// What the caller has been told.
#[derive(Default)]
struct Reported {
    accepted: bool,
    text: String,
    reasoning: String,
    tools: HashMap<String, ToolState>,
    plan: Option<Vec<PlanEntry>>,
    usage: Option<Usage>,
}

impl Reported {
    fn catch_up(&mut self, transcript: &Transcript, report: Report<'_>) -> Result<(), Error> {
        if !self.accepted && transcript.has_prompt() {
            self.accepted = true;
            report(Update::Accepted);
        }
        let work = transcript.work();
        let (text, reasoning) = (work.text(), work.reasoning());
        if text.len().max(reasoning.len()) > MAX_TEXT_BYTES {
            return Err(Error::Unusable(format!("it is longer than {MAX_TEXT_BYTES} bytes")));
        }
        if reasoning != self.reasoning {
            self.reasoning.clone_from(&reasoning);
            report(Update::Reasoning(reasoning));
        }
        if text != self.text {
            self.text.clone_from(&text);
            report(Update::Text(text));
        }
        // One with no input yet is still being written by the model.
        let begun = work
            .tools()
            .map(|(tool, offset)| (&tool.call, offset))
            .filter(|(call, _)| call.detail.input.is_some() || call.state != ToolState::Running);
        for (call, text_offset) in begun {
            if self.tools.get(&call.call) != Some(&call.state) {
                self.tools.insert(call.call.clone(), call.state);
                report(
                    ToolCall { detail: ToolDetail { text_offset, ..call.detail.clone() }, ..call.clone() }
                        .into(),
                );
            }
        }
        if let Some(plan) = work.plan().filter(|plan| self.plan.as_ref() != Some(plan)) {
            report(Update::Report(task::Report::Plan(self.plan.insert(plan.clone()).clone())));
        }
        if let Some(usage) = work.usage().filter(|usage| self.usage.replace(*usage) != Some(*usage)) {
            report(Update::Report(task::Report::Usage(usage)));
        }
        Ok(())
    }
}
