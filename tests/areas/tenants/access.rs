//! Service keys, what a tenant may use, its secrets, and its suspension.

use holdfast_tests::{Engine, Stack, Workspace, text, until};
use serde_json::json;

use super::{backend, column, member, set};
use crate::tasks::with_double;

#[tokio::test]
async fn a_key_makes_tokens_for_its_own_users_and_is_revoked_by_itself() {
    let stack = Stack::start(2, "").await;
    let (first, second) = (backend(&stack, "acme").await, backend(&stack, "acme").await);
    let bea = first.with_token(&text(&first.post("/tokens", json!({ "user": "bea" })).await.ok()["token"]));
    let session = bea.post("/sessions", json!({})).await.ok();
    assert_eq!([&session["tenant"], &session["user"]], ["acme", "bea"]);

    for wish in [
        json!({ "user": "a", "tenant": "default" }),
        json!({ "user": "a", "role": "service" }),
        json!({ "user": "a", "role": "admin" }),
    ] {
        assert_eq!(first.post("/tokens", wish).await.refusal(), (403, "forbidden"));
    }
    for (refused, expected) in [
        (bea.post("/tokens", json!({ "user": "bea" })).await, 403),
        (bea.get("/tenants/acme").await, 403),
        (bea.get("/usage").await, 403),
        (bea.get("/webhooks").await, 403),
        (first.get("/tenants").await, 403),
        (first.put("/tenants/acme", json!({ "limits": {} })).await, 403),
        (first.post("/tenants/acme/keys", json!({})).await, 403),
        (first.delete("/tenants/acme").await, 403),
        (first.get("/tenants/default/usage").await, 404),
        (first.delete("/tenants/default/users/ann").await, 404),
    ] {
        assert_eq!(refused.refusal().0, expected, "{refused:?}");
    }

    let keys = second.get("/tenants/acme/keys").await.ok()["keys"].take();
    assert_eq!(column(&keys, "token"), json!([null, null]));
    let mut link = first.via(1).connect(&text(&session["id"])).await;
    second.delete(&format!("/tenants/acme/keys/{}", text(&keys[0]["id"]))).await.ok();
    link.closed().await;
    assert_eq!(first.via(1).get("/sessions").await.refusal().0, 401);
    assert_eq!(second.via(1).get("/tenants/acme/keys").await.ok()["keys"], json!([keys[1]]));
}

#[tokio::test]
async fn a_tenant_uses_only_its_templates_and_agents() {
    let templates = ["work", "large"].map(|name| Engine::Process.workspace_template(name, "")).concat();
    let (_double, stack, ann) = with_double(&templates).await;
    set(&stack, "acme", json!({ "templates": ["work"], "agents": [] })).await;
    let bea = member(&stack, "acme", "bea").await;

    assert_eq!(column(&bea.get("/templates").await.ok()["templates"], "name"), json!(["work"]));
    assert_eq!(bea.post("/sessions", json!({ "sandbox": "large" })).await.refusal(), (403, "forbidden"));
    let work = Workspace::create(&bea).await;
    assert_eq!(
        work.post("tasks", json!({ "prompt": "job", "agent": "claw" })).await.refusal(),
        (403, "forbidden")
    );
    ann.submit(&ann.create(json!({ "sandbox": "large" })).await, "job").await;

    set(&stack, "acme", json!({ "agents": null })).await;
    work.post("tasks", json!({ "prompt": "job", "agent": "claw" })).await.ok();
}

#[tokio::test]
async fn sessions_inherit_their_tenants_secrets_unless_they_have_their_own() {
    let stack = Stack::start(1, &Engine::Process.workspace("", "")).await;
    let (acme, bea) = (backend(&stack, "acme").await, member(&stack, "acme", "bea").await);
    let put = async |value| acme.put("/tenants/acme/secrets/KEY", json!({ "value": value })).await.ok();
    put("hunter2-hunter2").await;
    let tenant = acme.get("/tenants/acme").await.ok();
    assert!(tenant["secret_names"] == json!(["KEY"]) && !tenant.to_string().contains("hunter2"));

    let heir = Workspace::create(&bea).await;
    let own =
        Workspace::create_with(&bea, json!({ "sandbox": "work", "secrets": { "KEY": "its own" } })).await;
    let stranger = Workspace::create(&stack.user("ann").await).await;
    let key_of = async |work: &Workspace| work.sh("echo ${KEY-unset}").await;
    assert_eq!(
        [key_of(&heir).await, key_of(&own).await, key_of(&stranger).await],
        ["hunter2-hunter2\n", "its own\n", "unset\n"]
    );
    heir.sh("true hunter2-hunter2").await;
    assert_eq!(heir.events("command.exited", 2).await[1]["run"], "true <secret>");

    put("newer").await;
    assert_eq!(key_of(&heir).await, "newer\n");
    acme.delete("/tenants/acme/secrets/KEY").await.ok();
    assert_eq!(key_of(&heir).await, "unset\n");
}

#[tokio::test]
async fn a_suspended_tenant_is_refused_and_asleep_and_loses_nothing() {
    let stack = Stack::start(2, &Engine::Process.workspace("", "")).await;
    let (admin, bea) = (stack.admin(), member(&stack, "acme", "bea").await);
    let work = Workspace::create(&bea).await;
    work.sh("echo kept >note").await;
    work.start(json!({ "run": "sleep 600" })).await;
    let mut link = bea.via(1).connect(&work.session).await;

    set(&stack, "acme", json!({ "suspended": true })).await;
    link.closed().await;
    admin.sandbox_is(&work.session, "paused").await;
    stack.crash("ws-gateway", 1).await;
    for refused in [
        bea.get("/sessions").await,
        bea.via(1).get("/sessions").await,
        admin.ask(&work.session, "resume").await,
        admin.post("/sessions", json!({ "tenant": "acme", "user": "ben" })).await,
    ] {
        assert_eq!(refused.refusal(), (403, "tenant_suspended"));
    }
    stack.user("ann").await.new_session().await;

    set(&stack, "acme", json!({ "suspended": false })).await;
    assert_eq!(work.sh("cat note").await, "kept\n");
    until("the other gateway to know", async || bea.via(1).get("/sessions").await.status == 200).await;
}

#[tokio::test]
async fn bad_input_is_refused_with_its_cause_and_changes_nothing() {
    let stack = Stack::start(1, "").await;
    let (admin, before) = (stack.admin(), set(&stack, "acme", json!({ "weight": 3 })).await);
    let webhook =
        async |url: &str, kinds| admin.post("/webhooks", json!({ "url": url, "kinds": kinds })).await;
    for (refused, cause) in [
        (admin.put("/tenants/acme", json!({ "weight": 0, "suspended": true })).await, "weight"),
        (admin.put("/tenants/acme", json!({ "limits": { "sesions": 1 } })).await, "sesions"),
        (admin.put("/tenants/acme", json!({ "limits": { "tasks": -1 } })).await, "tasks"),
        (admin.put("/tenants/acme", json!({ "retention": "soon" })).await, "retention"),
        (admin.put("/tenants/a%00", json!({})).await, "name"),
        (admin.put("/tenants/acme/secrets/HOLDFAST_TOKEN", json!({ "value": "" })).await, "HOLDFAST_"),
        (admin.post("/tenants/acme/keys", json!({ "ttl": "1000d" })).await, "ttl"),
        (admin.get("/usage?by=colour").await, "`by`"),
        (admin.get("/usage?from=yesterday").await, "`from`"),
        (webhook("ftp://127.0.0.1/", json!(["message"])).await, "`url`"),
        (webhook("http://127.0.0.1:1/", json!([])).await, "`kinds`"),
        (webhook("http://127.0.0.1:1/", json!(["task.compleeted"])).await, "task.compleeted"),
    ] {
        assert_eq!(refused.refusal(), (400, "invalid_request"), "{cause}");
        assert!(text(&refused.body["error"]["message"]).contains(cause), "{cause}: {refused:?}");
    }
    assert_eq!(admin.get("/tenants/acme").await.ok(), before);
    assert_eq!(admin.get("/tenants/acne").await.refusal(), (404, "not_found"));
}
