use holdfast_machines::task::Input;
use holdfast_protocol::{
    TaskId,
    task::{TaskCode, TaskText},
};
use holdfast_settings::Settings;
use holdfast_store::{LeaseKey, Store, TaskKey, Tx, Write};

use super::{start, take_events};
use crate::stage::{self, HOUR, LANE, begin, commit, commit_ahead_of, expire_locks};

const CANCEL: Input = Input::End(TaskCode::Requested, None);

fn lane_for(max_active: u32) -> Settings {
    let mut settings = Settings::default();
    settings.tasks.max_active = max_active.try_into().unwrap();
    settings
}

/// Of a new session.
async fn add(store: &Store, max_active: u32) -> TaskId {
    stage::task(store, &lane_for(max_active), stage::session(store).await, "job").await
}

/// Each task's position, or else its status.
async fn places(store: &Store, tasks: &[TaskId]) -> Vec<String> {
    let mut places = Vec::new();
    for &task in tasks {
        let state = store.task_get(task).await.unwrap().unwrap().state.describe();
        places.push(state.position.map_or(state.status.to_string(), |position| position.to_string()));
    }
    places
}

async fn put(tx: &mut Tx, task: TaskId, inputs: &[Input], max_active: u32) -> holdfast_store::Result<()> {
    tx.admission_lock_for(task).await?;
    let mut row = tx.task_get_for_update(task).await?.unwrap();
    tx.task_advance(&mut row, inputs.iter().cloned()).await?;
    tx.admission_settle(LANE, max_active).await.map(drop)
}

#[tokio::test]
async fn of_two_rivals_for_the_last_place_one_runs_and_one_waits() {
    let (postgres, store) = start().await;
    let (session, mut adding) = (stage::session(&store).await, begin(&store).await);
    let first = stage::task_in(&mut adding, &lane_for(1), session, "job").await.unwrap();

    let second = commit_ahead_of(&postgres, adding, add(&store, 1)).await;
    assert_eq!(places(&store, &[first, second]).await, ["running", "1"]);
}

#[tokio::test]
async fn a_task_that_arrives_as_a_place_is_freed_does_not_pass_one_that_waits() {
    let (postgres, store) = start().await;
    let (done, waiting) = (add(&store, 1).await, add(&store, 1).await);
    let mut freeing = begin(&store).await;
    put(&mut freeing, done, &[Input::Complete, Input::Release], 1).await.unwrap();

    let newcomer = commit_ahead_of(&postgres, freeing, add(&store, 1)).await;
    assert_eq!(places(&store, &[done, waiting, newcomer]).await, ["completed", "running", "1"]);
}

#[tokio::test]
async fn a_cancelled_task_leaves_the_queue_at_once_but_keeps_a_place_that_it_had_until_released() {
    let (_postgres, store) = start().await;
    let tasks = [add(&store, 1).await, add(&store, 1).await, add(&store, 1).await];
    let steps = [
        (tasks[1], CANCEL, ["running", "cancelled", "1"]),
        (tasks[0], CANCEL, ["cancelled", "cancelled", "1"]),
        (tasks[0], Input::Release, ["cancelled", "cancelled", "running"]),
    ];
    for (task, input, expected) in steps {
        commit(&store, async |tx| put(tx, task, &[input], 1).await).await;
        assert_eq!(places(&store, &tasks).await, expected);
    }
}

#[tokio::test]
async fn a_task_that_waits_for_its_own_session_holds_up_no_other() {
    let (_postgres, store) = start().await;
    let session = stage::session(&store).await;
    let (first, second) = (
        stage::task(&store, &lane_for(5), session, "1").await,
        stage::task(&store, &lane_for(5), session, "2").await,
    );
    let elsewhere = add(&store, 5).await;
    assert_eq!(places(&store, &[first, second, elsewhere]).await, ["running", "1", "running"]);
}

#[tokio::test]
async fn of_a_cancellation_and_a_completion_the_first_stands_and_is_logged_alone() {
    let (postgres, store) = start().await;
    let task = add(&store, 1).await;
    take_events(&postgres).await;
    let end = async |tx: &mut Tx, input| {
        let mut row = tx.task_get_for_update(task).await?.unwrap();
        tx.task_advance(&mut row, [input]).await
    };
    let mut cancelling = begin(&store).await;
    end(&mut cancelling, CANCEL).await.unwrap();

    commit_ahead_of(&postgres, cancelling, commit(&store, async |tx| end(tx, Input::Complete).await)).await;
    assert_eq!(places(&store, &[task]).await, ["cancelled"]);
    assert_eq!(take_events(&postgres).await, ["task.cancelled"]);
}

#[tokio::test]
async fn a_task_has_one_runner_until_its_lease_runs_out_and_none_while_it_waits() {
    let (postgres, store) = start().await;
    let (task, waiting) = (add(&store, 1).await, add(&store, 1).await);
    let take = async |task| TaskKey(task).take(&store, HOUR).await.unwrap();
    let stale = take(task).await.unwrap();
    assert_eq!([take(task).await, take(waiting).await], [None, None]);
    assert_eq!(store.task_list_due(9).await.unwrap(), []);

    expire_locks(&postgres, "tasks").await;
    assert_eq!(store.task_list_due(9).await.unwrap(), [task]);
    let current = take(task).await.unwrap();
    assert_eq!(TaskKey(task).renew(&store, stale, HOUR, ()).await.unwrap(), Write::Superseded);
    assert_eq!(TaskKey(task).release(&store, stale, ()).await.unwrap(), Write::Superseded);
    assert_eq!(take(task).await, None);

    assert_eq!(TaskKey(task).release(&store, current, ()).await.unwrap(), Write::Done);
    assert_eq!(TaskKey(task).renew(&store, current, HOUR, ()).await.unwrap(), Write::Superseded);
    assert!(take(task).await.is_some());
}

#[tokio::test]
async fn an_edit_of_the_output_counts_in_bytes_and_commits_with_its_event() {
    let (postgres, store) = start().await;
    let task = add(&store, 1).await;
    take_events(&postgres).await;
    let edit = async |tx: &mut Tx, offset, text: &str| {
        let row = tx.task_get_for_update(task).await?.unwrap();
        tx.task_edit_output(&row, TaskText { id: task, offset, text: text.into() }).await
    };
    commit(&store, async |tx| edit(tx, 0, "é\0 draft").await).await;
    edit(&mut begin(&store).await, 0, "never committed").await.unwrap();
    commit(&store, async |tx| edit(tx, 4, "final").await).await;

    assert_eq!(store.task_get_body(task).await.unwrap().output, "é\0 final");
    assert_eq!(take_events(&postgres).await, ["task.text"; 2]);
}
