//! A runner's writes to its task, each fenced by the epoch of its lease.

use holdfast_agent::Artifact;
use holdfast_fencing::count_fenced;
use holdfast_machines::task::{Input, admission::Place, text};
use holdfast_protocol::{TaskId, messages::TaskNudge};
use holdfast_service::Backends;
use holdfast_store::{Epoch, TaskRow, Tx};

pub struct TaskWriter<'a> {
    pub backends: &'a Backends,
    pub id: TaskId,
    pub epoch: Epoch,
    /// As stored. Only the holder of the lease changes these.
    pub output: String,
    pub reasoning: String,
}

/// What to store in one transaction.
#[derive(Default)]
pub struct Batch {
    pub text: Option<String>,
    pub reasoning: Option<String>,
    pub artifacts: Vec<Artifact>,
    pub inputs: Vec<Input>,
}

impl From<Input> for Batch {
    fn from(input: Input) -> Self {
        Self { inputs: vec![input], ..Self::default() }
    }
}

impl TaskWriter<'_> {
    /// `None` if the lease is lost.
    pub async fn read(&self) -> anyhow::Result<Option<TaskRow>> {
        Ok(self.backends.store.task_get(self.id).await?.filter(|row| row.epoch == self.epoch))
    }

    /// Returns the row as it then is, or `None` if the lease is lost.
    pub async fn write(
        &mut self,
        Batch { text, reasoning, artifacts, inputs }: Batch,
    ) -> anyhow::Result<Option<TaskRow>> {
        let moves_lane = inputs
            .iter()
            .any(|input| matches!(input, Input::Release | Input::GiveUpPlace | Input::AskForPlace));
        let mut tx = self.backends.begin().await?;
        let lanes = if moves_lane { tx.admission_lock_for(self.id).await? } else { Vec::new() };
        let Some(mut row) = tx.task_get_for_update(self.id).await?.filter(|row| row.epoch == self.epoch)
        else {
            count_fenced();
            return Ok(None);
        };

        let (mut edited, mut thought) = (None, None);
        // A task that was cancelled meanwhile takes no more output.
        if !row.state.status().is_final() {
            for edit in reasoning.iter().flat_map(|text| text::edits(self.id, &self.reasoning, text)) {
                tx.task_edit_reasoning(&row, edit).await?;
                thought = reasoning.as_ref();
            }
            for edit in text.iter().flat_map(|text| text::edits(self.id, &self.output, text)) {
                tx.task_edit_output(&row, edit).await?;
                edited = text.as_ref();
            }
            for Artifact { path, content } in &artifacts {
                tx.artifact_insert(self.id, path, content.as_deref().map_err(String::as_str)).await?;
            }
        }
        for input in &inputs {
            if let Input::Sending { conversation } = input {
                tx.conversation_put(row.session, &row.lane, conversation).await?;
            }
        }
        tx.task_advance(&mut row, inputs).await?;
        let mut admitted = Vec::new();
        if moves_lane {
            admitted = self.make_room(&mut tx, &lanes).await?;
            // It may be among them.
            row = tx.task_get_for_update(self.id).await?.unwrap_or(row);
        }
        tx.commit().await?;

        if let Some(text) = edited {
            self.output.clone_from(text);
        }
        if let Some(text) = thought {
            self.reasoning.clone_from(text);
        }
        admitted.into_iter().for_each(|task| self.backends.nudge(TaskNudge { task }));
        Ok(Some(row))
    }

    /// Returns the tasks that are now active in the lanes that this one was in the way of.
    async fn make_room(&self, tx: &mut Tx, lanes: &[String]) -> anyhow::Result<Vec<TaskId>> {
        let mut admitted = Vec::new();
        for lane in lanes {
            let settled =
                tx.admission_settle(lane, self.backends.settings.lane_size(lane).max_active).await?;
            admitted.extend(
                settled.into_iter().filter(|it| it.place == Place::Active && it.moved).map(|it| it.task),
            );
        }
        Ok(admitted)
    }
}
