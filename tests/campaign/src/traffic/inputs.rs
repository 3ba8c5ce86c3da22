//! Tasks whose agent asks, and two answers that race, often once its sandbox has fallen asleep.

use std::time::Duration;

use anyhow::{bail, ensure};
use holdfast_client::protocol::{
    ErrorCode, SessionId, TaskId,
    task::{NewAnswer, NewTask},
};
use serde_json::{Value, json};

use super::{User, tasks::await_outcome};
use crate::{cluster::retry, history::Fact};

const TASKS_PER_SESSION: usize = 10;

pub async fn run(user: User) -> anyhow::Result<()> {
    while user.goes_on() {
        let session = user.new_session(json!({ "sandbox": "asking" })).await?;
        // Its first start fails while the disk is full.
        retry("the sandbox", || async { Ok(user.client.resume_sandbox(session).await?) }).await?;
        for number in (0..TASKS_PER_SESSION).take_while(|_| user.goes_on()) {
            ask_and_answer(&user, session, format!("ask {session}/{number}")).await?;
        }
        let report = submit(&user, session, "report").await?;
        await_outcome(&user, report).await?;
        let answer = user.client.task(report).await?.output.unwrap_or_default();
        let prompt = format!("report {session}");
        for prompt in answer.parse::<Value>()?["prompts"]
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(Value::as_str)
            .chain([&*prompt])
        {
            user.history.record(Fact::AgentRan { prompt: prompt.into() });
        }
        user.history.record(Fact::TaskAccepted { task: report.to_string(), prompt, answer });
        user.client.delete_session(session).await?;
    }
    Ok(())
}

async fn submit(user: &User, session: SessionId, prompt: &str) -> anyhow::Result<TaskId> {
    Ok(user
        .client
        .create_task(session, &NewTask { prompt: prompt.into(), ..NewTask::default() })
        .await?
        .state
        .id)
}

async fn ask_and_answer(user: &User, session: SessionId, prompt: String) -> anyhow::Result<()> {
    let task = submit(user, session, &prompt).await?;
    let input = loop {
        let state = user.client.task(task).await?.state;
        ensure!(!state.status.is_final(), "{task} ended before it asked: {state:?}");
        match state.waiting_for {
            Some(input) => break input.id,
            None => tokio::time::sleep(Duration::from_millis(300)).await,
        }
    };
    user.pause(0..5000).await;
    let (first, second) = tokio::try_join!(
        answer(user, 0, (task, &input), "allow"),
        answer(user, 1, (task, &input), "reject")
    )?;
    let taken = Vec::from_iter(first.into_iter().chain(second));
    // The agent says which answer it had.
    user.history.record(Fact::TaskAccepted { task: task.to_string(), prompt, answer: taken.concat() });
    user.history.record(Fact::InputAnswered { task: task.to_string(), taken });
    await_outcome(user, task).await
}

/// Returns the option if it was taken.
async fn answer(
    user: &User,
    gateway: usize,
    (task, input): (TaskId, &str),
    option: &str,
) -> anyhow::Result<Option<String>> {
    let answer = NewAnswer { option: Some(option.into()), text: None };
    match user.client_from(gateway)?.answer_input(task, input, &answer).await {
        Ok(_) => Ok(answer.option),
        Err(error) if error.code() == Some(ErrorCode::AlreadyAnswered) => Ok(None),
        Err(error) => bail!(error),
    }
}
