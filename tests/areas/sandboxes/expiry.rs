//! The end of a sandbox's lifetime.

use holdfast_tests::{Answer, Engine, text, until};
use reqwest::Method;
use serde_json::json;

use super::{names_on, start, timeline};

/// Defects 4 and 7 of the reference: input was dropped during a migration, and nothing really moved.
#[tokio::test]
async fn in_use_it_moves_to_a_new_sandbox_once_work_has_drained_and_drops_no_request() {
    let (stack, counter) = start(&Engine::Process, "sandboxes.drain = '5m'", "lifetime = '12s'").await;
    let hold = async |method| {
        Answer::to(counter.api.request(method, &format!("/sessions/{}/holds/agent", counter.session)))
            .await
            .ok()
    };
    hold(Method::PUT).await;
    let mut link = counter.api.connect(&counter.session).await;
    let old = counter.is("migrating").await["sandbox_id"].take();

    let finish_work = async {
        assert_eq!(link.ask(json!({ "type": "publish", "id": "k", "data": "during" })).await["type"], "ack");
        assert_eq!(counter.state().await["sandbox_id"], old);
        hold(Method::DELETE).await;
    };
    let (note, ()) = tokio::join!(counter.read("note"), finish_work);
    assert_eq!(note, "kept");
    assert!(!names_on(&stack, "sandbox").contains(&text(&old)));
    assert_eq!(timeline(&counter).await[..5], ["starting", "running", "migrating", "waking", "running"]);
}

/// Defect 8: an expiry job was lost if it reached the wrong process.
#[tokio::test]
async fn not_in_use_it_sleeps_even_if_no_controller_was_there_at_the_time() {
    let (stack, counter) =
        start(&Engine::Process, "redis.lease = '2s'", "lifetime = '12s'\nidle_after = '1h'").await;
    let postgres = stack.postgres().await;
    let expired = "SELECT FROM sandboxes WHERE (state #>> '{run,expires_at}')::timestamptz < now()";
    let missed = until("the deadline to pass", async || {
        sqlx::query(expired).fetch_optional(&postgres).await.unwrap().is_some()
    });
    stack.without("snapshot-controller", missed).await;

    assert_eq!(counter.is("paused").await["pause_reason"], "inactivity");
    assert_eq!(counter.next().await, 2);
}
