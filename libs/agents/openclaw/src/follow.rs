//! Sees a turn through: looks at the history, acts on it, and listens to events until the next look.

use std::time::Duration;

use holdfast_agent::{Delivery, Ending, Error, ToolState, Turn, Verdict};
use holdfast_protocol::task::PromptFile;
use serde::Deserialize;
use serde_json::json;
use tokio::time::Instant;

use crate::{
    Report,
    event::News,
    history::{self, Depth, Record},
    link::{Link, garbled},
    progress::{Progress, within_limit},
    turn_state::{RESUME_GRACE, TurnState},
};

/// While waiting for a change that no event announces.
const SOON: Duration = Duration::from_millis(500);
/// While events tell the story. The gateway drops some when a client is slow.
const NOW_AND_THEN: Duration = Duration::from_secs(5);
/// How long a prompt that was acknowledged may leave no trace.
const ADMISSION_GRACE: Duration = Duration::from_secs(60);

struct Follower<'a> {
    link: Link<'a>,
    turn: &'a Turn,
    progress: Progress<'a>,
    sent_at: Option<Instant>,
    suspended_since: Option<Instant>,
}

#[derive(Deserialize)]
struct Acknowledgement {
    status: Option<String>,
    aborted: Option<bool>,
}

pub async fn follow<'a>(link: Link<'a>, turn: &'a Turn, report: Report<'a>) -> Result<Ending, Error> {
    let progress = Progress::new(&turn.key, report);
    let mut follower = Follower { link, turn, progress, sent_at: None, suspended_since: None };
    loop {
        let record = follower.look().await?;
        if let Some(ending) = follower.act_on(&record).await? {
            return Ok(Ending { text: within_limit(ending.text)?, ..ending });
        }
        let streaming = record.rows.is_some() && record.is_running(&turn.key);
        if let Some(ending) = follower.listen(if streaming { NOW_AND_THEN } else { SOON }).await? {
            return Ok(ending);
        }
    }
}

impl Follower<'_> {
    async fn look(&mut self) -> Result<Record, Error> {
        let is_new =
            self.turn.delivery == Delivery::NeverSent && self.sent_at.is_none() && !self.progress.accepted;
        let depth = if is_new { Depth::LatestPage } else { Depth::Everything };
        let mut record = history::read(&mut self.link, self.turn, depth).await?;
        // The rows are read before the run's state, so those of a run that just ended may lack its last.
        if matches!(record.turn_state(&self.turn.key), TurnState::Ended(_)) {
            record = history::read(&mut self.link, self.turn, Depth::Everything).await?;
        }
        self.progress.catch_up(&self.turn.key, &record)?;
        self.suspended_since =
            record.is_suspended().then(|| self.suspended_since.unwrap_or_else(Instant::now));
        Ok(record)
    }

    async fn act_on(&mut self, record: &Record) -> Result<Option<Ending>, Error> {
        let patience = if record.is_due_to_resume() { self.turn.budget } else { RESUME_GRACE };
        let may_resume = self.suspended_since.is_some_and(|since| since.elapsed() < patience);
        let was_accepted = self.progress.accepted || self.turn.delivery == Delivery::Accepted;
        let interrupted = || Some(Ending { verdict: Verdict::Interrupted, text: record.text() });
        Ok(match record.turn_state(&self.turn.key) {
            TurnState::Ended(ending) => Some(ending),
            TurnState::Working => None,
            TurnState::Suspended if may_resume => None,
            TurnState::Suspended => interrupted(),
            TurnState::Unknown if was_accepted => interrupted(),
            // A prompt sent now would be merged into the other turn, or get in the way of its resumption.
            TurnState::Unknown if record.session.has_active_run || may_resume => None,
            TurnState::Unknown => match self.sent_at {
                None => self.send().await?,
                Some(sent_at) if sent_at.elapsed() < ADMISSION_GRACE => None,
                Some(_) => interrupted(),
            },
        })
    }

    async fn send(&mut self) -> Result<Option<Ending>, Error> {
        let mut params = json!({
            "sessionKey": self.turn.conversation,
            "idempotencyKey": self.turn.key,
            "message": as_message(&self.turn.prompt),
            // The longest that a JavaScript timer can wait.
            "timeoutMs": i32::try_from(self.turn.budget.as_millis()).unwrap_or(i32::MAX).max(1),
            // Someone else may have started a run since the look at the history.
            "queueMode": "followup",
        });
        if !self.turn.files.is_empty() {
            let attachment = |file: &PromptFile| json!({ "fileName": file.name, "mimeType": file.media_type, "content": file.data });
            params["attachments"] = self.turn.files.iter().map(attachment).collect();
        }
        let acknowledgement = self.link.call("chat.send", params).await?;
        self.sent_at = Some(Instant::now());
        match acknowledgement {
            Acknowledgement { status: Some(_), .. } => Ok(None),
            Acknowledgement { aborted: Some(_), .. } => {
                let verdict = Verdict::Failed("OpenClaw took the prompt for its command to stop".into());
                Ok(Some(Ending { verdict, text: String::new() }))
            }
            _ => Err(garbled("the payload of chat.send")),
        }
    }

    async fn listen(&mut self, at_most: Duration) -> Result<Option<Ending>, Error> {
        let mut next_look = Instant::now() + at_most;
        while let Some(event) = self.link.event_before(next_look).await? {
            match event.news {
                _ if event.run != self.progress.run => {}
                News::Text(text) => self.progress.say_so_far(&text)?,
                News::Tool { id, name, state } => {
                    self.progress.tool_began(id, name);
                    // What was said before the call may be only in the history, and later text follows it.
                    if state == ToolState::Running {
                        break;
                    }
                    next_look = next_look.min(Instant::now() + SOON);
                }
                News::Ended { verdict, text } => return self.conclude(verdict, text).await.map(Some),
                News::Unclear => next_look = next_look.min(Instant::now() + SOON),
                News::Garbled => return Err(garbled("an event of the run")),
            }
        }
        Ok(None)
    }

    /// The event has the verdict, but the history has more of the text.
    async fn conclude(&mut self, verdict: Verdict, live: Option<String>) -> Result<Ending, Error> {
        let record = history::read(&mut self.link, self.turn, Depth::Everything).await?;
        self.progress.catch_up(&self.turn.key, &record)?;
        if verdict == Verdict::Completed && record.closing_verdict() == Some(Verdict::Completed) {
            return Ok(Ending { verdict, text: within_limit(record.text())? });
        }
        self.progress.say(live.as_deref().unwrap_or_default())?;
        Ok(Ending { verdict, text: std::mem::take(&mut self.progress.text) })
    }
}

/// The gateway refuses a message with a NUL, and drops other control characters before it looks for a command.
fn as_message(prompt: &str) -> String {
    let prompt = prompt.replace('\0', "\u{fffd}");
    let start = prompt.trim_start_matches(|letter: char| letter.is_whitespace() || letter.is_control());
    // A prompt is for the model. Left as it is, this one would run as a command, with our rights.
    if start.starts_with(['/', '!']) { format!("Prompt: {prompt}") } else { prompt }
}
