//! Keys, revocation, outside issuers, the doctor and the log's export.

use std::{
    fs,
    sync::Arc,
    time::{SystemTime, UNIX_EPOCH},
};

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use holdfast_tests::{Api, Stack, eventually, text, until};
use jsonwebtoken::{Algorithm, EncodingKey, Header, jwk::Jwk};
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::run;

#[tokio::test]
async fn tokens_outlive_a_change_of_the_signing_key_while_the_old_one_is_accepted() {
    let (old, new) = ("o".repeat(32), "n".repeat(32));
    let mut stack = Stack::start(1, &format!("auth.signing_key = '{old}'")).await;
    let before = stack.user("ann").await;
    let mut restart = async |settings: String| {
        fs::write(stack.scratch("holdfast.toml"), settings).unwrap();
        stack.up.signal(holdfast_tests::Signal::TERM);
        stack.start_again().await;
        stack.user("ann").await
    };
    let after = restart(format!("auth = {{ signing_key = '{new}', accepted_keys = ['{old}'] }}")).await;
    before.get("/identity").await.ok();
    restart(format!("auth.signing_key = '{new}'")).await;
    assert_eq!(after.get("/identity").await.ok()["user"], "ann");
    assert_eq!(before.get("/identity").await.refusal(), (401, "unauthorized"));
}

#[tokio::test]
async fn a_revoked_user_loses_tokens_tickets_and_links_on_every_gateway_and_nobody_else_does() {
    let stack = Stack::start(2, "").await;
    let (ann, namesake) =
        (stack.user("ann").await.via(1), stack.caller(json!({ "user": "ann", "tenant": "other" })).await);
    let session = ann.new_session().await;
    let ticket = text(&ann.post(&format!("/sessions/{session}/tickets"), json!({})).await.ok()["ticket"]);
    let (mut link, mut watcher) = (ann.connect(&session).await, stack.admin().connect(&session).await);

    run(&mut stack.cli(&["revoke", "ann"]));
    assert_eq!(link.closed().await, 4001);
    stack.crash("ws-gateway", 1).await;
    assert_eq!(ann.get("/sessions").await.refusal(), (401, "unauthorized"));
    assert_eq!(
        ann.with_token("").connect_with(&session, &format!("ticket={ticket}")).await.unwrap_err().status,
        401
    );
    namesake.get("/sessions").await.ok();
    stack.user("ann").await.via(1).publish(&session, json!("with a new token")).await;
    assert_eq!(watcher.data().await, "with a new token");
}

#[tokio::test]
async fn an_outside_issuers_tokens_work_through_its_rotation_and_only_for_us() {
    let new_key = |id: &str| {
        let pair = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap();
        let key = EncodingKey::from_ec_der(pair.to_pkcs8v1().unwrap().as_ref());
        let mut public = Jwk::from_encoding_key(&key, Algorithm::ES256).unwrap();
        public.common.key_id = Some(id.into());
        (key, public)
    };
    let (first, second, forged) = (new_key("1"), new_key("2"), new_key("1"));
    let published = Arc::new(Mutex::new(json!({ "keys": [{ "kty": "unheard of" }, first.1] })));
    let (listener, keys) = (tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap(), published.clone());
    let url = format!("http://{}/keys", listener.local_addr().unwrap());
    let routes =
        axum::Router::new().route("/keys", axum::routing::get(async move || keys.lock().to_string()));
    tokio::spawn(axum::serve(listener, routes).into_future());
    let issuer =
        "name = 'https://id.example.com', audience = 'holdfast', user_claim = 'email', tenant_claim = 'org'";
    let stack = Stack::start(1, &format!("auth.issuer = {{ jwks_url = '{url}', {issuer} }}")).await;

    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs();
    let signed = |(key, public): &(EncodingKey, Jwk), changes: Value| {
        let mut claims = json!({
            "iss": "https://id.example.com", "aud": "holdfast", "email": "ann@example.com", "org": "acme",
            "role": "admin", "iat": now - 1, "exp": now + 600,
        });
        claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        // A claim that is not ours to read, with half of an emoji in it.
        let claims = claims.to_string().replacen('{', r#"{"name":"Ann \ud83d","#, 1);
        let claims = serde_json::value::RawValue::from_string(claims).unwrap();
        let header = Header { kid: public.common.key_id.clone(), ..Header::new(Algorithm::ES256) };
        stack.admin().with_token(&jsonwebtoken::encode(&header, &claims, key).unwrap())
    };
    let identity = async |api: Api| {
        eventually("the issuer's keys", async || {
            Some(api.get("/identity").await).filter(|it| it.status == 200)
        })
        .await
        .body
    };
    let ann = identity(signed(&first, json!({}))).await;
    assert_eq!([&ann["user"], &ann["tenant"], &ann["role"]], ["ann@example.com", "acme", "user"]);
    for (key, changes, code) in [
        (&forged, json!({}), "unauthorized"),
        (&first, json!({ "aud": "another product" }), "unauthorized"),
        (&first, json!({ "iss": "https://other.example.com" }), "unauthorized"),
        (&first, json!({ "org": null }), "unauthorized"),
        (&first, json!({ "exp": now - 1 }), "token_expired"),
    ] {
        assert_eq!(signed(key, changes).get("/identity").await.refusal(), (401, code));
    }

    *published.lock() = json!({ "keys": [second.1] });
    identity(signed(&second, json!({}))).await;
    assert_ne!(signed(&first, json!({})).get("/identity").await.status, 200);
    stack.admin().post("/revocations", json!({ "user": "ann@example.com", "tenant": "acme" })).await.ok();
    assert_eq!(signed(&second, json!({})).get("/identity").await.refusal(), (401, "unauthorized"));
}

#[tokio::test]
async fn the_doctor_names_what_is_down_and_the_overview_counts() {
    let stack = Stack::start(2, "redis.lease = '2s'\nheartbeat.sample_interval = '200ms'").await;
    let doctor = async |succeeds: bool, says: &str| {
        until(says, async || {
            let output = stack.cli(&["doctor"]).output().unwrap();
            output.status.success() == succeeds && String::from_utf8_lossy(&output.stdout).contains(says)
        })
        .await;
    };
    doctor(true, "ok      ws-gateway (2)").await;
    stack
        .without(
            "task-runner",
            doctor(false, "FAILED  task-runner (0): no replica is running\n        Start it with"),
        )
        .await;
    stack.without("redis", doctor(false, "FAILED  Redis")).await;

    let ann = stack.user("Ann@example.com").await;
    let _link = ann.connect(&ann.new_session().await).await;
    stack.user("bob%").await.new_session().await;
    let sampled = async || {
        Some(stack.admin().get("/overview").await.ok())
            .filter(|it| it["samples"].as_array().unwrap().iter().any(|sample| sample["links"] == 1))
    };
    assert_eq!(eventually("a sample", sampled).await["sessions"], json!({ "active": 2 }));
    for (search, found) in [("aNN@", 1), ("%25", 1), ("default", 2), ("_", 0)] {
        assert_eq!(
            stack.admin().get(&format!("/sessions?search={search}")).await.ok()["sessions"]
                .as_array()
                .unwrap()
                .len(),
            found
        );
    }
}

#[tokio::test]
async fn a_cut_export_is_refused_and_a_repeated_import_stores_nothing_twice() {
    let stack = Stack::start(1, "").await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    ann.publish(&session, json!({ "big": 1e300, "text": "a\nb" })).await;
    let (export, before) = (run(&mut stack.cli(&["log", "export"])), ann.history(&session).await);
    let import = |text: &str| {
        fs::write(stack.scratch("export"), text).unwrap();
        stack
            .cli(&["log", "import"])
            .stdin(fs::File::open(stack.scratch("export")).unwrap())
            .output()
            .unwrap()
    };
    let cut = import(export.rsplit_once('\n').unwrap().0);
    assert!(!cut.status.success() && String::from_utf8_lossy(&cut.stderr).contains("not whole"));
    assert!(import(&export).status.success());
    assert_eq!(ann.history(&session).await, before);
}
