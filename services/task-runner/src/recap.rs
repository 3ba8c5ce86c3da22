//! Retells a conversation from the stored tasks, for an agent that has lost it.

use async_trait::async_trait;
use holdfast_acp::EarlierTurns;
use holdfast_agent::Error;
use holdfast_machines::task::text::cut_middle;
use holdfast_protocol::{SessionId, TaskId};
use holdfast_store::Store;

const MAX_TURNS: u32 = 16;
/// Of each prompt and each answer.
const MAX_TEXT_BYTES: usize = 2 << 10;

pub struct StoredTurns {
    pub store: Store,
    pub session: SessionId,
    pub lane: String,
    pub before: TaskId,
}

impl StoredTurns {
    async fn newest_first(&self) -> Result<Vec<String>, holdfast_store::Error> {
        let mut turns = Vec::new();
        for id in self.store.turn_list(self.session, Some(self.before), MAX_TURNS).await? {
            let task = self.store.task_get(id).await?;
            if task.is_some_and(|task| task.session == self.session && task.lane == self.lane) {
                let body = self.store.task_get_body(id).await?;
                let [prompt, output] =
                    [body.prompt, body.output].map(|text| cut_middle(&text, MAX_TEXT_BYTES));
                turns.push(format!("User: {prompt}\nYou: {output}\n"));
            }
        }
        Ok(turns)
    }
}

#[async_trait]
impl EarlierTurns for StoredTurns {
    async fn recap(&self) -> Result<Option<String>, Error> {
        let turns = self.newest_first().await.map_err(|error| Error::Unreachable(error.to_string()))?;
        let told = String::from_iter(turns.into_iter().rev());
        Ok((!told.is_empty()).then(|| format!("<earlier_conversation>\n{told}</earlier_conversation>")))
    }
}
