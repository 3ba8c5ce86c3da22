//! A task's answer, from its beginning and then as it comes.

use std::{collections::VecDeque, time::Duration};

use holdfast_protocol::{
    TaskId,
    frame::EventFrame,
    task::{
        Input, Notice, PlanEntry, Task, TaskNotice, TaskPlan, TaskState, TaskText, TaskTool, TaskUsage, Usage,
    },
};

use serde::Deserialize;

use crate::{Client, Error, Link, LinkOptions, Update};

/// The log is the quick way to hear. The stored task is the truth, and is read when the log has been quiet.
const POLL_WHEN_QUIET: Duration = Duration::from_secs(5);

#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum TaskUpdate {
    /// It is queued, has moved up, is running, is paused, has had its answer, or has lost or found its agent.
    State(TaskState),
    /// More of the answer.
    Text(String),
    /// The agent has started over. Forget the text so far.
    StartedOver,
    /// It waits for [`Client::answer_input`]. A follower is told of that whenever it began.
    Input(Input),
    /// This and the next four come only as they happen. [`Client::turns`] has them all.
    Tool(TaskTool),
    /// More of it.
    Reasoning(String),
    Plan(Vec<PlanEntry>),
    Usage(Usage),
    Notice(Notice),
    /// Always last. Its output is all the text since the last `StartedOver`.
    Ended(Box<Task>),
}

pub struct TaskFollower {
    client: Client,
    id: TaskId,
    link: Option<Link>,
    text: String,
    state: Option<TaskState>,
    ready: VecDeque<TaskUpdate>,
    ended: bool,
}

impl Client {
    /// Works at any time, from any process. It waits through an outage of any length.
    pub fn follow_task(&self, id: TaskId) -> TaskFollower {
        let (text, ready) = Default::default();
        TaskFollower { client: self.clone(), id, link: None, text, state: None, ready, ended: false }
    }
}

impl TaskFollower {
    /// `None` after [`TaskUpdate::Ended`].
    pub async fn next(&mut self) -> Result<Option<TaskUpdate>, Error> {
        while self.ready.is_empty() && !self.ended {
            let must_read = match &mut self.link {
                None => true,
                Some(link) => match tokio::time::timeout(POLL_WHEN_QUIET, link.next()).await {
                    Ok(Ok(Some(Update::Event(event)))) => !self.apply(&event),
                    Ok(Ok(Some(Update::Reconnecting { .. } | Update::Live(_) | Update::App(_)))) => false,
                    // Once connected, a read covers all that came before the link's start.
                    Ok(Ok(Some(_))) | Err(_) => true,
                    Ok(Ok(None) | Err(_)) => {
                        self.link = None;
                        true
                    }
                },
            };
            if must_read {
                self.read().await?;
            }
        }
        Ok(self.ready.pop_front())
    }

    /// False if the stored task has to be read.
    fn apply(&mut self, event: &EventFrame) -> bool {
        #[derive(Deserialize)]
        struct About {
            id: TaskId,
        }

        let (data, kind) = (&event.data, event.kind.as_str().strip_prefix("task."));
        let Some(kind) = kind.filter(|_| data.parse().is_ok_and(|About { id }| id == self.id)) else {
            return true;
        };
        let update = match kind {
            "text" => return data.parse().is_ok_and(|edit| self.extend(&edit)),
            "tool" => data.parse().map(TaskUpdate::Tool),
            "reasoning" => data.parse().map(|edit: TaskText| TaskUpdate::Reasoning(edit.text)),
            "plan" => data.parse().map(|it: TaskPlan| TaskUpdate::Plan(it.entries)),
            "usage" => data.parse().map(|it: TaskUsage| TaskUpdate::Usage(it.usage)),
            "notice" => data.parse().map(|it: TaskNotice| TaskUpdate::Notice(it.notice)),
            _ => return false,
        };
        self.ready.extend(update);
        true
    }

    /// The event may be older than our last read, and then overlaps what we have.
    fn extend(&mut self, TaskText { offset, text, .. }: &TaskText) -> bool {
        let Some(known) = self.text.get(*offset..) else { return false };
        match text.strip_prefix(known) {
            Some(new) => {
                self.add(new);
                true
            }
            None => known.starts_with(text.as_str()),
        }
    }

    fn add(&mut self, new: &str) {
        if !new.is_empty() {
            self.text.push_str(new);
            self.ready.push_back(TaskUpdate::Text(new.into()));
        }
    }

    async fn read(&mut self) -> Result<(), Error> {
        let task = match self.client.task(self.id).await {
            Err(error) if error.is_retryable() && self.state.is_some() => return Ok(()),
            read => read?,
        };
        let key = |state: &TaskState| {
            (state.status, state.position, state.degraded, state.paused, state.waiting_for.clone())
        };
        let is_new =
            |input: &Input| self.state.as_ref().is_none_or(|known| known.waiting_for.as_ref() != Some(input));
        let input = task.state.waiting_for.clone().filter(is_new);
        self.ended = task.state.status.is_final();
        if self.state.replace(task.state.clone()).as_ref().map(key) != Some(key(&task.state)) && !self.ended {
            self.ready.push_back(TaskUpdate::State(task.state.clone()));
        }
        let output = task.output.as_deref().unwrap_or_default();
        if !output.starts_with(&self.text) {
            self.text.clear();
            self.ready.push_back(TaskUpdate::StartedOver);
        }
        self.add(&output[self.text.len()..]);
        self.ready.extend(input.map(TaskUpdate::Input));

        if !self.ended {
            let watch = LinkOptions { passive: true, ..LinkOptions::default() };
            self.link.get_or_insert_with(|| self.client.link(task.session, watch));
            return Ok(());
        }
        self.ready.push_back(TaskUpdate::Ended(Box::new(task)));
        if let Some(link) = self.link.take() {
            link.close().await;
        }
        Ok(())
    }
}
