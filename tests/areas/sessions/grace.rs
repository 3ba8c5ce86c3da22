//! Sessions that end when their user is gone.

use holdfast_tests::{Api, Socket, Stack, until};
use serde_json::json;

/// Each grace begins an hour longer than its setting, so that none runs out before [`an_hour_passes`].
async fn start(gateways: u16) -> Stack {
    let stack = Stack::start(gateways, "heartbeat.session_grace = '1s'\nredis.lease = '2s'").await;
    let trigger = "
        CREATE FUNCTION prolong() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            IF OLD.grace_until IS NULL THEN NEW.grace_until = NEW.grace_until + interval '1 hour'; END IF;
            RETURN NEW;
        END $$;
        CREATE TRIGGER prolong BEFORE INSERT OR UPDATE ON sessions FOR EACH ROW EXECUTE FUNCTION prolong();";
    sqlx::raw_sql(trigger).execute(&stack.postgres().await).await.unwrap();
    stack
}

async fn reaches(api: &Api, session: &str, status: &str) {
    until(status, async || api.session(session).await["status"] == status).await;
}

async fn an_hour_passes(stack: &Stack, session: &str) {
    let statement = "UPDATE sessions SET epoch = epoch + 1, grace_until = grace_until - interval '1 hour'
                     WHERE id = $1::uuid AND status = 'grace'";
    stack.update_row(session, statement).await;
}

async fn attached(api: &Api) -> (String, Socket) {
    let session = api.create(json!({ "end_when_gone": true })).await;
    let socket = api.connect(&session).await;
    reaches(api, &session, "active").await;
    (session, socket)
}

#[tokio::test]
async fn a_session_survives_a_short_absence_and_ends_after_a_long_one() {
    let stack = start(2).await;
    let ann = stack.user("ann").await;
    let (ordinary, unvisited) = (ann.new_session().await, ann.create(json!({ "end_when_gone": true })).await);
    drop(ann.connect(&ordinary).await);
    let (session, socket) = attached(&ann).await;

    drop(socket);
    reaches(&ann, &session, "grace").await;
    let socket = ann.via(1).connect(&session).await;
    reaches(&ann, &session, "active").await;
    drop(socket);
    reaches(&ann, &session, "grace").await;
    // The deadline is stored, so it outlives the process that set it.
    stack.crash("heartbeat", 0).await;
    an_hour_passes(&stack, &session).await;
    reaches(&ann, &session, "ended").await;

    let visit = ["link.opened", "session.active", "link.closed", "session.grace"];
    let expected = [&visit[..], &visit, &["session.ended"]].concat();
    until("the whole timeline", async || ann.kinds(&session).await == expected).await;
    assert_eq!(ann.session(&session).await["end_reason"], "grace_expired");
    assert_eq!(ann.connect_with(&session, "").await.unwrap_err().refusal(), (410, "session_ended"));
    assert_eq!(
        ann.post(&format!("/sessions/{session}/events"), json!({ "data": 1 })).await.refusal(),
        (410, "session_ended")
    );
    assert_eq!(ann.session(&ordinary).await["status"], "active");
    an_hour_passes(&stack, &unvisited).await;
    reaches(&ann, &unvisited, "ended").await;
}

#[tokio::test]
async fn the_late_close_of_a_replaced_link_changes_nothing() {
    let stack = start(2).await;
    let ann = stack.user("ann").await;
    let (session, mut old) = attached(&ann).await;

    let mut new = ann.via(1).connect_with(&session, &format!("replaces={}", old.link)).await.unwrap();
    assert_eq!(old.closed().await, 4003);
    let record = ann.link_record(&session, &old.link, |record| !record["disconnect"].is_null()).await;
    assert_eq!(record["disconnect"]["detail"], "replaced");

    assert_eq!(ann.session(&session).await["status"], "active");
    until("the close to be logged", async || ann.kinds(&session).await.len() >= 4).await;
    assert_eq!(ann.kinds(&session).await, ["link.opened", "session.active", "link.opened", "link.closed"]);
    assert_eq!(new.ask(json!({ "type": "publish", "id": "k", "data": 1 })).await["type"], "ack");
}

#[tokio::test]
async fn a_user_who_came_back_unreported_keeps_the_session_even_if_redis_is_emptied() {
    let stack = start(1).await;
    let ann = stack.user("ann").await;
    let (session, socket) = attached(&ann).await;
    let (abandoned, other) = attached(&ann).await;
    drop(socket);
    reaches(&ann, &session, "grace").await;
    drop(other);
    reaches(&ann, &abandoned, "grace").await;

    // With NATS away, heartbeat keeps firing deadlines and hears of no link.
    let _socket = stack
        .without("nats", async {
            let socket = ann.connect(&session).await;
            stack.empty_redis().await;
            an_hour_passes(&stack, &session).await;
            an_hour_passes(&stack, &abandoned).await;
            reaches(&ann, &abandoned, "ended").await;
            assert_eq!(ann.session(&session).await["status"], "grace");
            socket
        })
        .await;
    reaches(&ann, &session, "active").await;
}
