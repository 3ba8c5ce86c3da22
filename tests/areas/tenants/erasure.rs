//! Nothing of an erased user or tenant is left in Postgres, in JetStream or at the provider.

use std::process::Command;

use holdfast_tests::{
    Api, Engine, Stack, Workspace, agents::ACP_DOUBLE, eventually, processes_of, text, until,
};
use serde_json::{Value, json};

use super::{backend, column, member};

fn settings() -> String {
    Engine::Process.workspace("redis.lease = '2s'", &format!("agent = 'acp'\nagent_command = {ACP_DOUBLE}"))
}

/// Leaves `mark` in a session's metadata, an event, a prompt, an artifact, a file and a snapshot.
async fn leave(api: &Api, mark: &str) -> Workspace {
    let request = json!({ "sandbox": "work", "metadata": { "a": mark }, "env": { "A": mark }, "secrets": { "SECRET": "hunter2" } });
    let work = Workspace::create_with(api, request).await;
    api.publish(&work.session, json!(mark)).await;
    work.sh(&format!("echo {mark} >mark")).await;
    for prompt in ["oddities", mark] {
        let task = api.submit(&work.session, prompt).await;
        until("its end", async || !api.task(&task).await["ended_at"].is_null()).await;
    }
    work.ask("snapshot").await;
    work
}

/// The tables that have this text in a row, as text or as bytes.
async fn tables_with(stack: &Stack, needle: &str) -> Vec<String> {
    let select = "SELECT tablename::text FROM pg_tables WHERE schemaname = 'public' AND (xpath('count(//row)', query_to_xml(
        format('SELECT 1 FROM %I t WHERE t::text ~ %L', tablename, $1 || '|' || encode($1::bytea, 'hex')),
        false, false, '')))[1]::text <> '0' ORDER BY 1";
    sqlx::query_scalar(select).bind(needle).fetch_all(&stack.postgres().await).await.unwrap()
}

async fn log_has(stack: &Stack, mark: &str) -> bool {
    let mut log = async_nats::jetstream::new(stack.nats().await).get_stream("HOLDFAST_LOG").await.unwrap();
    let state = log.info().await.unwrap().state.clone();
    for sequence in state.first_sequence..=state.last_sequence {
        if log
            .get_raw_message(sequence)
            .await
            .is_ok_and(|it| String::from_utf8_lossy(&it.payload).contains(mark))
        {
            return true;
        }
    }
    false
}

fn provider_has(stack: &Stack, mark: &str) -> bool {
    let grep =
        Command::new("grep").args(["-rqsF", "-D", "skip", mark]).arg(stack.dir().join("sandboxes")).status();
    grep.unwrap().success()
}

async fn is_done(api: &Api, erasure: &Value) {
    let path = format!("/tenants/acme/erasures/{}", text(&erasure["id"]));
    let done = eventually("the erasure", async || {
        Some(api.get(&path).await.ok()).filter(|it| it["status"] == "done")
    });
    assert_eq!(done.await["sessions_left"], 0);
}

async fn assert_gone(stack: &Stack, work: &Workspace, mark: &str) {
    assert_eq!(tables_with(stack, mark).await, [""; 0]);
    let id: uuid::Uuid = work.session.split_once('_').unwrap().1.parse().unwrap();
    assert_eq!(tables_with(stack, &id.to_string()).await, ["usage_counts", "usage_spans"]);
    assert!(
        !log_has(stack, mark).await && !provider_has(stack, mark) && processes_of(&work.session).is_empty()
    );
    assert_eq!(stack.admin().get(&format!("/sessions/{}", work.session)).await.refusal(), (404, "not_found"));
}

#[tokio::test]
async fn a_user_is_erased_through_kills_and_their_neighbour_keeps_all() {
    let stack = Stack::start(2, &settings()).await;
    let (acme, bea, ben) = (
        backend(&stack, "acme").await,
        member(&stack, "acme", "bea").await,
        member(&stack, "acme", "ben").await,
    );
    acme.post("/webhooks", json!({ "url": "http://127.0.0.1:1/", "kinds": ["message"] })).await.ok();
    let (erased, kept) = tokio::join!(leave(&bea, "mark-of-the-first"), leave(&ben, "mark-of-the-second"));
    let mark = "mark-of-the-first";
    assert!(
        tables_with(&stack, mark).await.contains(&"tasks".into())
            && log_has(&stack, mark).await
            && provider_has(&stack, mark)
    );
    let (mut link, bens) = (bea.via(1).connect(&erased.session).await, ben.history(&kept.session).await);

    // It cannot be done while its sandbox cannot be removed.
    let begin = async {
        let erasure = acme.delete("/tenants/acme/users/bea").await.ok();
        link.closed().await;
        until("its session to be deleted", async || {
            column(&acme.get("/sessions").await.ok()["sessions"], "user") == json!(["ben"])
        })
        .await;
        assert_eq!(acme.delete("/tenants/acme/users/bea").await.ok()["id"], erasure["id"]);
        erasure
    };
    let erasure = stack.without("snapshot-controller", begin).await;
    for victim in ["log-keeper", "postgres", "log-keeper"] {
        stack.crash(victim, 0).await;
    }
    is_done(&acme, &erasure).await;

    assert_gone(&stack, &erased, mark).await;
    assert_eq!(bea.get("/sessions").await.refusal().0, 401);
    assert_eq!(ben.history(&kept.session).await[..bens.len()], bens);
    assert_eq!(kept.sh("cat mark").await, "mark-of-the-second\n");
    let bill = acme.get("/usage?by=user").await.ok()["rows"].take();
    assert_eq!(
        [column(&bill, "user"), column(&bill, "tasks")],
        [json!(["ben", erasure["id"]]), json!([2, 2])]
    );
}

#[tokio::test]
async fn a_tenant_is_erased_with_its_keys_secrets_and_webhooks_and_its_name_starts_afresh() {
    let stack = Stack::start(1, &settings()).await;
    let (admin, acme, mark) = (stack.admin(), backend(&stack, "acme").await, "MARK_OF_ACME");
    acme.put(&format!("/tenants/acme/secrets/{mark}"), json!({ "value": "hunter3" })).await.ok();
    acme.post("/webhooks", json!({ "url": format!("http://127.0.0.1:1/{mark}"), "kinds": ["message"] }))
        .await
        .ok();
    let work = leave(&member(&stack, "acme", "bea").await, mark).await;

    is_done(&admin, &admin.delete("/tenants/acme").await.ok()).await;
    assert_gone(&stack, &work, mark).await;
    assert_eq!(admin.get("/tenants/acme").await.refusal(), (404, "not_found"));
    assert_eq!(admin.get("/tenants/acme/usage").await.ok()["tasks"], 2);

    member(&stack, "acme", "bea").await.new_session().await;
    assert_eq!([acme.get("/sessions").await.status, work.api.get("/sessions").await.status], [401; 2]);
    assert_eq!(admin.get("/tenants/acme/keys").await.ok()["keys"], json!([]));
}
