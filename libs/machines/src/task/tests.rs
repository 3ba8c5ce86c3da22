use proptest::{prelude::*, sample::select};

use holdfast_protocol::task::{InputKind, InputOption, OptionKind, ToolCall, ToolDetail, ToolState};

use super::*;
use crate::testing::{at, secs, seeded};

fn queued() -> Task {
    Task::new(
        TaskId::from_u128(1),
        Limits { queue_wait: secs(600), budget: secs(1800), silence: secs(600), user_wait: secs(90_000) },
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

fn ask(rule: Rule) -> Input {
    let option = |id: &str, kind| InputOption { id: id.into(), label: id.into(), kind };
    let options = vec![option("yes", OptionKind::AllowOnce), option("no", OptionKind::RejectOnce)];
    let (key, title, kind) = ("key".into(), "ls".into(), InputKind::Permission);
    Input::Ask(
        Ask { key, kind, title, detail: None, tool: None, call: None, options, takes_text: false },
        rule,
    )
}

fn yes() -> Input {
    Input::Answer(Answer { option: Some("yes".into()), ..Answer::none(SettledBy::User) })
}

/// Does what a runner would store, in a lane with room. Returns the duty that is left.
fn settle(task: &mut Task, now: u64) -> Duty {
    loop {
        match task.duty(at(0), at(now)) {
            Duty::Store(input) => drop(task.handle(input, at(now))),
            _ if task.claim() == Claim::Asked => drop(task.handle(Input::Admit, at(now))),
            duty => return duty,
        }
    }
}

fn answers(task: &Task) -> Vec<(Option<&str>, SettledBy)> {
    task.run.iter().flat_map(Run::answers).map(|(_, it)| (it.option.as_deref(), it.settled_by)).collect()
}

#[test]
fn a_wait_for_the_user_costs_no_budget_no_silence_and_no_place() {
    for (begin, end) in [(ask(Rule::Ask), yes()), (Input::Pause, Input::Resume)] {
        let mut task = accepted();
        task.handle(begin, at(200));
        assert_eq!((settle(&mut task, 200), task.claim()), (Duty::Wait(Some(at(90_200))), Claim::GivenUp));
        assert_eq!(task.hold().unwrap().0, holds::suspended_task(task.id));

        task.handle(end, at(50_200));
        assert_eq!((settle(&mut task, 50_200), task.claim()), (Duty::Follow, Claim::Held));
        assert_eq!(task.hold().unwrap().0, holds::running_task(task.id));
        task.handle(Input::Heard, at(51_890));
        assert_eq!(
            [51_899, 51_900].map(|now| verdict(&task, 0, now)),
            [None, Some(TaskCode::DeadlineExceeded)]
        );
    }
}

#[test]
fn an_input_is_refused_at_its_deadline_and_a_template_answers_at_once() {
    let mut task = accepted();
    task.handle(ask(Rule::Ask), at(200));
    assert_eq!(settle(&mut task, 90_200), Duty::Follow);
    for rule in [Rule::Allow, Rule::Refuse] {
        assert_eq!((task.handle(ask(rule), at(90_201)).len(), task.is_suspended()), (2, false));
    }
    task.handle(yes(), at(90_202));
    let (deadline, template) = (SettledBy::Deadline, SettledBy::Template);
    assert_eq!(answers(&task), [(Some("no"), deadline), (Some("yes"), template), (Some("no"), template)]);
}

#[test]
fn a_follow_up_does_not_run_out_of_time_behind_its_own_session() {
    let mut task = queued();
    task.handle(Input::Wait { position: 1, is_follow_up: true }, at(0));
    assert_eq!(verdict(&task, 0, 50_000), None);
    for now in [50_000, 50_500] {
        task.handle(Input::Wait { position: 1, is_follow_up: false }, at(now));
    }
    assert_eq!([50_599, 50_600].map(|now| verdict(&task, 0, now)), [None, Some(TaskCode::QueueTimeout)]);
}

fn input() -> impl Strategy<Value = Input> {
    let tool = |state, output: Option<&str>| {
        let detail = ToolDetail { output: output.map(Into::into), ..ToolDetail::default() };
        Input::Report(Report::Tool(ToolCall { call: "1".into(), tool: "bash".into(), state, detail }.into()))
    };
    select(vec![
        Input::Wait { position: 1, is_follow_up: false },
        Input::Sending { conversation: "c".into() },
        ask(Rule::Ask),
        ask(Rule::Allow),
        yes(),
        Input::Pause,
        Input::Resume,
        Input::GiveUpPlace,
        Input::AskForPlace,
        tool(ToolState::Completed, Some("out")),
        Input::Admit,
        Input::Admit,
        Input::Heard,
        Input::Unreachable("away".into()),
        Input::Accepted,
        tool(ToolState::Running, None),
        tool(ToolState::Completed, None),
        Input::Complete,
        Input::End(TaskCode::Requested, None),
        Input::End(TaskCode::AgentError, Some("no".into())),
        Input::Release,
    ])
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn an_outcome_is_final_and_is_the_last_word(inputs in prop::collection::vec(input(), 0..40)) {
        let (mut task, mut tool_events, mut open_inputs) = (queued(), 0, 0);
        for (now, input) in (0..).zip(inputs) {
            let (before, was_suspended) = (task.describe(), task.is_suspended());
            let changes = task.handle(input, at(now));
            for change in &changes {
                match change {
                    Change::TaskTool(_) => tool_events += 1,
                    Change::InputRequired(_) => open_inputs += 1,
                    Change::InputAnswered(_) => open_inputs -= 1,
                    _ => {}
                }
            }

            prop_assert!(!before.status.is_final() || (changes.is_empty() && task.describe() == before));
            prop_assert!(before.status == task.status() || changes.last() == Some(&task.describe().into()));
            prop_assert!(task.deadline() <= before.deadline_at || was_suspended || task.is_suspended());
            prop_assert!(tool_events <= 3 && open_inputs == i32::from(task.waiting_for().is_some()));
            prop_assert!(task.is_released() || task.due_at(at(now)).is_some());
            prop_assert!(!task.is_released() || task.status().is_final());
        }
    }
}
