use std::time::Duration;

use holdfast_machines::{
    holds::HoldsReading,
    sandbox::Request,
    session::{Input, State},
};
use holdfast_protocol::{LinkId, app::AppStatus, task::TaskCode};
use holdfast_store::{RevocationRow, Write};

use super::{start, take_events};
use crate::stage::{self, HOUR, begin, commit, commit_ahead_of, name};

const BACK: Input = Input::Links { any_open: true };

fn overdue() -> Input {
    Input::GraceDue(HoldsReading::quiet(HOUR))
}

#[tokio::test]
async fn the_end_of_grace_loses_to_a_user_who_came_back_after_the_row_was_read() {
    let (postgres, store) = start().await;
    let session = stage::session_in_grace(&store, Duration::ZERO).await;
    stage::session_in_grace(&store, HOUR).await;
    let [read] = store.session_list_past_grace(10).await.unwrap().try_into().unwrap();

    let mut comeback = begin(&store).await;
    assert_eq!(comeback.session_advance(&read, BACK, HOUR).await.unwrap(), Write::Done);
    let end = commit(&store, async |tx| tx.session_advance(&read, overdue(), HOUR).await);
    assert_eq!(commit_ahead_of(&postgres, comeback, end).await, Write::Superseded);

    assert_eq!(store.session_get(session).await.unwrap().unwrap().state, State::Active);
    assert_eq!(take_events(&postgres).await, ["session.active"]);
}

#[tokio::test]
async fn the_end_of_an_old_grace_does_not_end_a_new_one() {
    let (_postgres, store) = start().await;
    let session = stage::session_in_grace(&store, Duration::ZERO).await;
    let read = async || store.session_get(session).await.unwrap().unwrap();
    let advance =
        async |row, input| commit(&store, async |tx| tx.session_advance(&row, input, HOUR).await).await;
    let stale = read().await;
    for input in [BACK, Input::Links { any_open: false }] {
        assert_eq!(advance(read().await, input).await, Write::Done);
    }

    // The status is as it was read, so only the epoch can tell.
    assert_eq!(advance(stale, overdue()).await, Write::Superseded);
    assert!(matches!(read().await.state, State::Grace { .. }));
}

#[tokio::test]
async fn the_end_of_a_session_reaches_all_that_it_has_in_one_commit() {
    let (postgres, store) = start().await;
    let session = stage::sandbox(&store, "process").await;
    let tasks = [
        stage::task(&store, &Default::default(), session, "runs").await,
        stage::task(&store, &Default::default(), session, "waits").await,
    ];
    let strangers = stage::task(&store, &Default::default(), stage::session(&store).await, "runs on").await;
    let app = stage::app(&store, session, stage::app_starts_on(LinkId::generate())).await;
    let _ = commit(&store, async |tx| stage::lobby_in(tx, session, "desk", Vec::new(), None).await).await;
    take_events(&postgres).await;

    stage::delete(&store, session).await;
    let code = async |task| store.task_get(task).await.unwrap().unwrap().state.describe().code;
    assert_eq!([code(tasks[0]).await, code(tasks[1]).await], [Some(TaskCode::SessionEnded); 2]);
    assert_eq!(code(strangers).await, None);
    assert_eq!(store.app_get(&app).await.unwrap().unwrap().state.status(), AppStatus::Stopping);
    assert!(store.lobby_get(session).await.unwrap().unwrap().ending);
    assert_eq!(store.sandbox_get(session).await.unwrap().unwrap().request.unwrap().1, Request::End);
    assert_eq!(
        take_events(&postgres).await,
        ["session.ended", "task.cancelled", "task.cancelled", "app.stopping"]
    );
}

#[tokio::test]
async fn the_end_of_a_session_waits_for_a_task_that_is_being_added_and_cancels_it() {
    let (postgres, store) = start().await;
    let session = stage::session(&store).await;
    let mut adding = begin(&store).await;
    adding.session_lock(&[session]).await.unwrap();
    let task = stage::task_in(&mut adding, &Default::default(), session, "late").await.unwrap();

    commit_ahead_of(&postgres, adding, stage::delete(&store, session)).await;
    assert_eq!(
        store.task_get(task).await.unwrap().unwrap().state.describe().code,
        Some(TaskCode::SessionEnded)
    );
}

#[tokio::test]
async fn rivals_for_an_alias_get_one_session_and_a_new_one_once_that_is_over() {
    let (postgres, store) = start().await;
    let owner = (&name("acme"), &name("ann"));
    let find = async || {
        commit(&store, async |tx| {
            tx.session_by_alias(owner, "thread", "web", holdfast_protocol::SessionId::generate()).await
        })
        .await
    };
    let mut first = begin(&store).await;
    let made = first
        .session_by_alias(owner, "thread", "web", holdfast_protocol::SessionId::generate())
        .await
        .unwrap();
    assert_eq!(commit_ahead_of(&postgres, first, find()).await, made);

    stage::delete(&store, made).await;
    let mut first = begin(&store).await;
    let next = first
        .session_by_alias(owner, "thread", "web", holdfast_protocol::SessionId::generate())
        .await
        .unwrap();
    assert_eq!(commit_ahead_of(&postgres, first, find()).await, next);
    assert_eq!(postgres.column::<i64>("SELECT count(*) FROM sessions").await, [2]);
    assert_ne!(next, made);
}

#[tokio::test]
async fn pruning_takes_only_sessions_that_ended_long_ago_and_passes_over_one_that_is_locked() {
    let (postgres, store) = start().await;
    let mut sessions = Vec::new();
    for _ in 0..4 {
        sessions.push(stage::session(&store).await);
    }
    let [old, locked, recent, active] = sessions.try_into().unwrap();
    stage::delete(&store, old).await;
    stage::delete(&store, locked).await;
    postgres.execute("UPDATE sessions SET ended_at = ended_at - interval '2 hours'").await;
    stage::delete(&store, recent).await;

    let mut holder = begin(&store).await;
    holder.session_lock(&[locked]).await.unwrap();
    assert!(!store.session_prune(HOUR).await.unwrap());
    for (session, is_kept) in [(old, false), (locked, true), (recent, true), (active, true)] {
        assert_eq!(store.session_get(session).await.unwrap().is_some(), is_kept);
    }
}

#[tokio::test]
async fn a_revocation_that_comes_late_does_not_undo_a_newer_one() {
    let (_postgres, store) = start().await;
    let now = store.now().await.unwrap();
    for revoked_at in [now, now - HOUR] {
        store
            .revocation_put(&RevocationRow { tenant: name("acme"), user: name("ann"), revoked_at })
            .await
            .unwrap();
    }
    assert_eq!(
        Vec::from_iter(store.revocation_list(HOUR).await.unwrap().iter().map(|row| row.revoked_at)),
        [now]
    );
}
