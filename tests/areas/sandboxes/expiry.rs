//! The end of a sandbox's lifetime.

use holdfast_tests::{Answer, Counter, Engine, Stack, text};
use reqwest::Method;
use serde_json::json;

use super::{names_on, start, timeline};

const AN_HOUR: &str = "lifetime = '1h'\nidle_after = '10h'";

/// Moves the sandbox's stored times back. Raising the epoch turns away a driver that has read the old ones.
async fn minutes_pass(stack: &Stack, counter: &Counter, minutes: u32) {
    let span = format!("interval '{minutes} minutes'");
    let earlier = |field: &str| format!("'{field}', (state #>> '{{run,{field}}}')::timestamptz - {span}");
    let (since, expires_at) = (earlier("since"), earlier("expires_at"));
    let statement = format!(
        "UPDATE sandboxes SET epoch = epoch + 1, due_at = due_at - {span},
             state = jsonb_set(state, '{{run}}', (state -> 'run') || jsonb_build_object({since}, {expires_at}))
         WHERE session_id = $1::uuid AND locked_until <= now()"
    );
    stack.update_row(&counter.session, &statement).await;
}

/// Input that arrives during a migration is kept, and the old sandbox is really replaced.
#[tokio::test]
async fn in_use_it_moves_to_a_new_sandbox_once_work_has_drained_and_drops_no_request() {
    let (stack, counter) = start(&Engine::Process, "sandboxes.drain = '5m'", AN_HOUR).await;
    let hold = async |method| {
        Answer::to(counter.api.request(method, &format!("/sessions/{}/holds/agent", counter.session)))
            .await
            .ok()
    };
    hold(Method::PUT).await;
    let mut link = counter.api.connect(&counter.session).await;
    minutes_pass(&stack, &counter, 56).await;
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
