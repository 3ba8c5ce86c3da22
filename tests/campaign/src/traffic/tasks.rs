//! Tasks, one after another, and the agent that answers them a word at a time.

use std::{collections::HashMap, sync::Arc, time::Duration};

use holdfast_client::protocol::{SessionId, TaskId, task::NewTask};
use holdfast_doubles::openclaw::Double;
use serde_json::json;
use tokio::time::sleep;

use super::User;
use crate::history::Fact;

const WORDS: usize = 8;
const TASKS_PER_SESSION: usize = 10;

/// The end of the prompt is in it, to tell one task's words from another's.
fn word(prompt: &str, number: usize) -> String {
    format!("[{number} of {}]", &prompt[prompt.len().saturating_sub(6)..])
}

pub async fn play_agent(agent: Arc<Double>) {
    let mut said = HashMap::new();
    loop {
        sleep(Duration::from_millis(300)).await;
        for prompt in agent.running() {
            match said.remove(&prompt).unwrap_or(0) {
                WORDS => agent.finish(&prompt),
                number => {
                    agent.say(&prompt, &word(&prompt, number));
                    said.insert(prompt, number + 1);
                }
            }
        }
    }
}

pub async fn run(user: User) -> anyhow::Result<()> {
    while user.goes_on() {
        let (session, mut tasks) = (user.new_session(json!({})).await?, Vec::new());
        while tasks.len() < TASKS_PER_SESSION && user.goes_on() {
            let task = submit(&user, session, format!("{session}/{}", tasks.len())).await?;
            await_outcome(&user, task).await?;
            tasks.push(task);
            user.pause(0..2000).await;
        }
        // Once more, since an outcome must not change.
        for task in tasks {
            await_outcome(&user, task).await?;
        }
        user.client.delete_session(session).await?;
    }
    Ok(())
}

pub async fn submit(user: &User, session: SessionId, prompt: String) -> anyhow::Result<TaskId> {
    let answer = (0..WORDS).map(|number| word(&prompt, number)).collect();
    let request = NewTask { prompt: prompt.clone(), ..NewTask::default() };
    let task = user.client.create_task(session, &request).await?.state.id;
    user.history.record(Fact::TaskAccepted { task: task.to_string(), prompt, answer });
    if user.pick(0..6) == 0 {
        user.pause(0..3000).await;
        user.history.record(Fact::TaskCancelAsked { task: task.to_string() });
        user.client.cancel_task(task).await?;
    }
    Ok(task)
}

pub async fn await_outcome(user: &User, id: TaskId) -> anyhow::Result<()> {
    loop {
        let task = user.client.task(id).await?;
        if task.ended_at.is_some() {
            let (status, output) = (task.state.status.to_string(), task.output.unwrap_or_default());
            user.history.record(Fact::TaskEnded { task: id.to_string(), status, output });
            return Ok(());
        }
        sleep(Duration::from_millis(500)).await;
    }
}
