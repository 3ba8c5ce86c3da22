use holdfast_machines::sandbox::{Request, Transition};
use holdfast_protocol::{
    SessionId,
    sandbox::{ChangeCause, ToolResult},
};
use holdfast_store::{Asked, LeaseKey, SandboxKey, SandboxRow, Store, ToolCallKey, Write};
use holdfast_tests::servers::Postgres;
use serde_json::json;

use super::{NO_EVENTS, take_events};
use crate::stage::{self, HOUR, begin, commit, commit_ahead_of, expire_locks};

async fn start() -> (Postgres, Store, SessionId) {
    let (postgres, store) = super::start().await;
    let session = stage::sandbox(&store, "process").await;
    assert_eq!(take_events(&postgres).await, ["sandbox.starting"]);
    (postgres, store, session)
}

async fn read(store: &Store, session: SessionId) -> SandboxRow {
    store.sandbox_get(session).await.unwrap().unwrap()
}

async fn take(store: &Store, session: SessionId) -> SandboxRow {
    SandboxKey(session).take(store, HOUR).await.unwrap().unwrap();
    read(store, session).await
}

/// Stops the sandbox as it was read, with the same instance, and answers its oldest request.
fn stop(row: &SandboxRow) -> Transition {
    let mut state = json!(row.state);
    state["phase"] = json!({ "name": "resting", "rest": { "stopped": { "reason": "deleted" } } });
    Transition { sandbox: serde_json::from_value(state).unwrap(), answer: Some(Ok(())), exit: None }
}

async fn advance(store: &Store, row: &SandboxRow, transition: &Transition) -> Write {
    commit(store, async |tx| tx.sandbox_advance(row, transition).await).await
}

async fn holds_in_force(store: &Store, session: SessionId) -> Vec<String> {
    let SandboxRow { holds, now, .. } = read(store, session).await;
    holds.into_iter().filter(|(_, until)| *until > now).map(|(name, _)| name).collect()
}

#[tokio::test]
async fn a_stale_owner_changes_nothing() {
    let (postgres, store, session) = start().await;
    let request = stage::request(&store, session, Request::Delete).await;
    let stale = take(&store, session).await;
    expire_locks(&postgres, "sandboxes").await;
    let current = take(&store, session).await;

    assert_eq!(advance(&store, &stale, &stop(&stale)).await, Write::Superseded, "a stale owner wrote");
    assert_eq!(store.request_get_answer(request).await.unwrap(), None);
    assert_eq!(take_events(&postgres).await, NO_EVENTS);
    assert_eq!(SandboxKey(session).renew(&store, stale.epoch, HOUR, ()).await.unwrap(), Write::Superseded);
    assert_eq!(SandboxKey(session).release(&store, stale.epoch, None).await.unwrap(), Write::Superseded);
    assert_eq!(SandboxKey(session).take(&store, HOUR).await.unwrap(), None);

    assert_eq!(advance(&store, &current, &stop(&current)).await, Write::Done);
    assert_eq!(store.request_get_answer(request).await.unwrap(), Some(Ok(())));
    assert_eq!(take_events(&postgres).await, ["sandbox.stopped"]);
}

#[tokio::test]
async fn a_write_under_an_old_epoch_does_not_bring_back_the_state_that_it_read() {
    let (_postgres, store, session) = start().await;
    let (stale, current) = (read(&store, session).await, take(&store, session).await);
    let stopped = stop(&current);
    assert_eq!(advance(&store, &current, &stopped).await, Write::Done);

    // The instance is the same, so only the epoch can tell.
    let as_it_was = Transition { sandbox: stale.state.clone(), answer: None, exit: None };
    assert_eq!(advance(&store, &stale, &as_it_was).await, Write::Superseded);
    assert_eq!(read(&store, session).await.state, stopped.sandbox);
}

#[tokio::test]
async fn a_write_about_another_instance_changes_nothing_even_under_the_right_epoch() {
    let (postgres, store, session) = start().await;
    let row = take(&store, session).await;
    postgres.execute("UPDATE sandboxes SET instance = 'its successor'").await;
    assert_eq!(advance(&store, &row, &stop(&row)).await, Write::Superseded);
}

#[tokio::test]
async fn a_takeover_waits_for_a_write_that_is_under_way_and_sees_it() {
    let (postgres, store, session) = start().await;
    let row = take(&store, session).await;
    expire_locks(&postgres, "sandboxes").await;
    let (mut late, stopped) = (begin(&store).await, stop(&row));
    assert_eq!(late.sandbox_advance(&row, &stopped).await.unwrap(), Write::Done);

    assert_eq!(commit_ahead_of(&postgres, late, take(&store, session)).await.state, stopped.sandbox);
}

#[tokio::test]
async fn a_late_renewal_does_not_take_back_a_lease_that_was_freed() {
    let (_postgres, store, session) = start().await;
    let epoch = take(&store, session).await.epoch;
    assert_eq!(SandboxKey(session).renew(&store, epoch, HOUR, ()).await.unwrap(), Write::Done);
    assert_eq!(SandboxKey(session).release(&store, epoch, None).await.unwrap(), Write::Done);

    assert_eq!(SandboxKey(session).renew(&store, epoch, HOUR, ()).await.unwrap(), Write::Superseded);
    assert!(!read(&store, session).await.is_leased);
}

#[tokio::test]
async fn a_sandbox_whose_driver_died_is_due_once_the_lease_runs_out_even_if_it_had_no_deadline() {
    let (postgres, store, session) = start().await;
    let listed =
        async || [store.sandbox_list_due(9).await.unwrap(), store.sandbox_list_asked(9, 9).await.unwrap()];
    let _ = SandboxKey(session).release(&store, read(&store, session).await.epoch, None).await.unwrap();
    assert_eq!(listed().await, [[], []]);

    stage::request(&store, session, Request::Wake).await;
    take(&store, session).await;
    assert_eq!(listed().await, [[], []]);
    expire_locks(&postgres, "sandboxes").await;
    assert_eq!(listed().await, [[session], [session]]);
}

#[tokio::test]
async fn rival_callers_share_a_request_but_not_a_snapshot_and_the_oldest_comes_first() {
    let (postgres, store, session) = start().await;
    let mut ids = Vec::new();
    for (request, is_shared) in [(Request::Wake, true), (Request::Snapshot, false), (Request::Wake, true)] {
        let mut first = begin(&store).await;
        let asked = first.request_insert(session, request, ChangeCause::Requested).await.unwrap();
        let rival = commit_ahead_of(&postgres, first, stage::request(&store, session, request)).await;
        assert_eq!(asked == Asked::Queued(rival), is_shared, "{request:?}");
        ids.push(rival);
    }
    assert_ne!(ids[0], ids[2], "a wake joined one that is answered before the snapshot");
    assert_eq!(read(&store, session).await.request, Some((ids[0], Request::Wake)));
}

#[tokio::test]
async fn a_full_queue_of_requests_still_takes_the_end_of_the_sandbox() {
    let (_postgres, store, session) = start().await;
    let ask = async |session, request| {
        commit(&store, async |tx| tx.request_insert(session, request, ChangeCause::Requested).await).await
    };
    for _ in 0..32 {
        stage::request(&store, session, Request::Snapshot).await;
    }
    assert_eq!(ask(session, Request::Wake).await, Asked::TooManyWaiting);
    for request in [Request::Complete, Request::End] {
        assert!(matches!(ask(session, request).await, Asked::Queued(_)));
    }
    assert_eq!(ask(stage::session(&store).await, Request::Wake).await, Asked::NoSandbox);
}

#[tokio::test]
async fn a_family_of_holds_is_replaced_whole_and_releasing_twice_is_not_activity() {
    let (_postgres, store, session) = start().await;
    for name in ["agent", "agent:bash", "agents", "task:1"] {
        store.hold_put(session, name, HOUR).await.unwrap();
    }
    store.hold_set_family(session, "agent", &["agent:edit".into()], HOUR).await.unwrap();
    assert_eq!(holds_in_force(&store, session).await, ["agent:edit", "agents", "task:1"]);

    store.hold_release(session, "task:1").await.unwrap();
    let released = read(&store, session).await.holds;
    store.hold_release(session, "task:1").await.unwrap();
    assert_eq!(read(&store, session).await.holds, released);
    assert_eq!(holds_in_force(&store, session).await, ["agent:edit", "agents"]);
}

#[tokio::test]
async fn a_stopped_sandbox_gets_no_hold_from_a_gateway_without_redis_and_the_counts_follow_it() {
    let (_postgres, store, stopped) = start().await;
    let awake = stage::sandbox(&store, "process").await;
    assert_eq!(store.counts().await.unwrap().sandboxes, [("starting".into(), 2)].into());
    let row = take(&store, stopped).await;
    assert_eq!(advance(&store, &row, &stop(&row)).await, Write::Done);

    store.hold_put_where_awake(&[stopped, awake], "link", HOUR).await.unwrap();
    assert_eq!(holds_in_force(&store, awake).await, ["link"]);
    assert!(holds_in_force(&store, stopped).await.is_empty());
    assert_eq!(
        store.counts().await.unwrap().sandboxes,
        [("starting".into(), 1), ("stopped".into(), 1)].into()
    );
}

#[tokio::test]
async fn a_tool_call_is_taken_over_only_once_it_has_lapsed_and_its_first_result_stands() {
    let (postgres, store, session) = start().await;
    let key = ToolCallKey { session, tool: "deploy".into(), id: "1".parse().unwrap() };
    let take = async || key.take(&store, HOUR).await.unwrap();
    let result = |text: &str| ToolResult { success: true, result: text.into(), data: None };
    let epoch = take().await.unwrap();
    assert_eq!(take().await, None);
    assert_eq!(key.release(&store, epoch, ()).await.unwrap(), Write::Done);
    assert!(take().await.is_some());

    let mut first = begin(&store).await;
    assert_eq!(first.tool_call_finish(&key, &result("first")).await.unwrap(), Write::Done);
    let second = commit(&store, async |tx| tx.tool_call_finish(&key, &result("second")).await);
    assert_eq!(commit_ahead_of(&postgres, first, second).await, Write::Superseded);

    postgres.execute("UPDATE tool_calls SET running_until = now()").await;
    assert_eq!(take().await, None);
    assert_eq!(key.renew(&store, epoch, HOUR, ()).await.unwrap(), Write::Superseded);
    assert_eq!(store.tool_call_get_result(&key).await.unwrap().unwrap().result, "first");
    assert_eq!(take_events(&postgres).await, ["tool.finished"]);
}

#[tokio::test]
async fn a_completion_is_stored_once_for_its_id() {
    let (_postgres, store, session) = start().await;
    for (id, outcome, expected) in [
        ("a", "failed", Write::Done),
        ("a", "needs_human", Write::Superseded),
        ("b", "succeeded", Write::Done),
    ] {
        let run = "00000000-0000-0000-0000-000000000001";
        let completion = json!({ "run_id": run, "completion_id": id, "outcome": outcome });
        let completion = serde_json::from_value(completion).unwrap();
        assert_eq!(
            commit(&store, async |tx| tx.sandbox_set_completion(session, &completion).await).await,
            expected
        );
    }
    assert_eq!(read(&store, session).await.completion.unwrap().outcome.as_str(), "succeeded");
}

#[tokio::test]
async fn sandboxes_placed_at_once_go_to_different_engines_and_stay_there() {
    let (postgres, store, first) = start().await;
    let second = stage::sandbox(&store, "container").await;
    let place =
        async |session, engines| commit(&store, async |tx| tx.sandbox_place(session, engines).await).await;
    let both = [("a", 1), ("b", 1)];
    let mut placing = begin(&store).await;
    assert_eq!(placing.sandbox_place(first, &both).await.unwrap(), "a");

    assert_eq!(commit_ahead_of(&postgres, placing, place(second, &both[..])).await, "b");
    assert_eq!(place(first, &[("c", 9)]).await, "a");
}

#[tokio::test]
async fn a_ledger_entry_is_replaced_only_by_a_writer_who_has_read_it() {
    let (_postgres, store) = super::start().await;
    let swap = async |old, new: &str| store.ledger_swap("key", old, new, &[new.into()]).await.unwrap();
    assert_eq!([swap(None, "one").await, swap(None, "rival").await], [Write::Done, Write::Superseded]);
    assert_eq!(
        [swap(Some("one"), "two").await, swap(Some("one"), "rival").await],
        [Write::Done, Write::Superseded]
    );
    assert_eq!(store.ledger_get("key").await.unwrap().as_deref(), Some("two"));
    assert_eq!(
        [store.ledger_uses("one").await.unwrap(), store.ledger_uses("two").await.unwrap()],
        [false, true]
    );

    store.ledger_remove("key").await.unwrap();
    assert_eq!(swap(Some("two"), "late").await, Write::Superseded);
}
