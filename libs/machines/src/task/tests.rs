use proptest::{prelude::*, sample::select};

use super::*;
use crate::testing::{at, secs, seeded};

fn queued() -> Task {
    Task::new(
        TaskId::from_u128(1),
        Limits { queue_wait: secs(600), budget: secs(1800), silence: secs(600) },
        at(0),
    )
}

fn accepted() -> Task {
    let mut task = queued();
    for input in [Input::Admit, Input::Sending { conversation: "c".into() }, Input::Accepted] {
        task.handle(input, at(100));
    }
    task
}

fn verdict(task: &Task, taken_at: u64, now: u64) -> Option<TaskCode> {
    if let Duty::Store(Input::End(code, _)) = task.duty(at(taken_at), at(now)) { Some(code) } else { None }
}

#[test]
fn each_limit_ends_it_at_its_time_and_not_before() {
    assert_eq!(queued().duty(at(0), at(599)), Duty::Wait(Some(at(600))));
    assert_eq!(verdict(&queued(), 600, 600), Some(TaskCode::QueueTimeout));

    let mut task = accepted();
    assert_eq!([699, 700].map(|now| verdict(&task, 100, now)), [None, Some(TaskCode::AgentLost)]);
    task.handle(Input::Heard, at(1890));
    assert_eq!([1899, 1900].map(|now| verdict(&task, 100, now)), [None, Some(TaskCode::DeadlineExceeded)]);
}

#[test]
fn a_runner_that_comes_late_asks_the_agent_before_it_judges() {
    assert_eq!(accepted().duty(at(9000), at(9029)), Duty::Follow);
    assert_eq!(verdict(&accepted(), 9000, 9030), Some(TaskCode::AgentLost));
}

#[test]
fn a_cancelled_task_keeps_its_place_until_the_agent_is_stopped_or_given_up_on() {
    let (mut sent, mut unsent) = (accepted(), queued());
    for task in [&mut sent, &mut unsent] {
        task.handle(Input::End(TaskCode::Requested, None), at(200));
        assert_eq!(task.status(), TaskStatus::Cancelled);
    }
    assert_eq!([259, 260].map(|now| sent.duty(at(100), at(now))), [Duty::Abort, Duty::Store(Input::Release)]);
    assert_eq!(unsent.duty(at(200), at(200)), Duty::Store(Input::Release));
}

fn input() -> impl Strategy<Value = Input> {
    let tool = |state| Input::Tool { call: "1".into(), tool: "bash".into(), state };
    select(vec![
        Input::Wait { position: 1 },
        Input::Admit,
        Input::Admit,
        Input::Heard,
        Input::Unreachable("away".into()),
        Input::Accepted,
        tool(ToolState::Running),
        tool(ToolState::Completed),
        Input::Complete,
        Input::End(TaskCode::Requested, None),
        Input::End(TaskCode::AgentError, Some("no".into())),
        Input::Release,
    ])
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn an_outcome_is_final_and_is_the_last_word(inputs in prop::collection::vec(input(), 0..20)) {
        let (mut task, mut tool_events) = (queued(), 0);
        for (now, input) in (0..).zip(inputs) {
            let before = task.describe();
            let change = task.handle(input, at(now));
            tool_events += usize::from(matches!(change, Some(Change::TaskTool(_))));

            prop_assert!(!before.status.is_final() || (change.is_none() && task.describe() == before));
            prop_assert!(before.status == task.status() || change.is_some());
            prop_assert!(task.deadline() <= before.deadline_at && tool_events <= 2);
            prop_assert!(!task.is_released() || task.status().is_final());
        }
    }
}
