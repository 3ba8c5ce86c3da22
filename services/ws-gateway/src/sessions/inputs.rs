//! Answering what a task waits for.

use holdfast_machines::task::{Input, check_answer};
use holdfast_protocol::{
    ErrorCode, TaskId,
    messages::TaskNudge,
    task::{Answer, InputRecord, NewAnswer, SettledBy},
};
use holdfast_store::TaskRow;

use super::idempotency::Idempotency;
use crate::{
    Gateway,
    auth::Caller,
    failure::{Failure, Result, no_such},
};

impl Gateway {
    /// Returns the task as it then is. Its row's lock lets only one answer be the first.
    pub async fn answer_input(
        &self,
        caller: &Caller,
        idempotency: &Idempotency,
        (id, input): (TaskId, &str),
        answer: NewAnswer,
    ) -> Result<TaskRow> {
        let mut tx = self.backends.begin().await?;
        let is_repeat = idempotency.earlier(&mut tx, caller, &answer, &id).await?.is_some();
        let mut row = tx.task_get_for_update(id).await?.ok_or_else(|| no_such("task"))?;
        if is_repeat {
            return Ok(row);
        }
        let Some(open) = row.state.waiting_for().filter(|open| open.id == input) else {
            drop(tx);
            // Any other text would not be an id, and might not be fit for Postgres.
            let number = input.parse::<u32>().map_err(|_| no_such("input"))?.to_string();
            let settled = self.backends.store.input_list(id, Some(&number)).await?.pop();
            return Err(settled.and_then(already_answered).unwrap_or_else(|| no_such("input")));
        };
        let answer = check_answer(open, answer, &caller.user)?;
        tx.task_advance(&mut row, [Input::Answer(answer)]).await?;
        tx.commit().await?;
        self.metrics.answers.add(1, &[]);
        self.backends.nudge(TaskNudge { task: id });
        Ok(row)
    }
}

fn already_answered(InputRecord { input, answer }: InputRecord) -> Option<Failure> {
    let Answer { option, text, settled_by, by } = answer?;
    let chosen = input
        .options
        .iter()
        .find(|it| Some(&it.id) == option.as_ref())
        .map(|it| format!("{} ({})", it.id, it.label));
    let what = chosen.or(text.map(|text| format!("{text:?}"))).unwrap_or_else(|| "a refusal".into());
    let how = match (settled_by, by) {
        (SettledBy::Withdrawn, _) => "it was withdrawn, since its task or its agent has ended".into(),
        (SettledBy::Deadline, _) => "it was refused at its deadline".into(),
        (_, Some(user)) => format!("{user} has answered it with {what}"),
        (_, None) => format!("the template has answered it with {what}"),
    };
    Some(Failure::new(ErrorCode::AlreadyAnswered, how))
}
