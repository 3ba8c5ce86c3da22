//! Stops a turn, under whichever run id it has by now.

use std::time::Duration;

use holdfast_agent::{Error, Turn};
use serde::de::IgnoredAny;
use serde_json::json;
use tokio::time::Instant;

use crate::{
    history::{self, Depth},
    link::Link,
    turn_state::{RESUME_GRACE, TurnState},
};

const PAUSE: Duration = Duration::from_millis(500);

pub async fn abort(mut link: Link<'_>, turn: &Turn) -> Result<(), Error> {
    let began = Instant::now();
    let mut run = turn.key.clone();
    loop {
        // Without a run id this would stop all of the conversation's runs.
        link.call::<IgnoredAny>("chat.abort", json!({ "sessionKey": turn.conversation, "runId": run }))
            .await?;

        let record = history::read(&mut link, turn, Depth::Everything).await?;
        let is_late = began.elapsed() > RESUME_GRACE;
        match record.turn_state(&turn.key) {
            TurnState::Unknown | TurnState::Ended(_) => return Ok(()),
            TurnState::Suspended if is_late && record.is_due_to_resume() => {
                return Err(Error::Unreachable(
                    "the turn is waiting to be resumed, and cannot be stopped yet".into(),
                ));
            }
            TurnState::Suspended if is_late => return Ok(()),
            TurnState::Working if is_late => {
                return Err(Error::Unreachable("the run has not stopped yet".into()));
            }
            // A suspended turn can be stopped only once it has been resumed.
            TurnState::Working | TurnState::Suspended => {
                run = record.runs(&turn.key).pop().unwrap_or(&turn.key).into()
            }
        }
        let next_try = Instant::now() + PAUSE;
        while link.event_before(next_try).await?.is_some() {}
    }
}
