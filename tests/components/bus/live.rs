//! The connection by which a gateway hears of its sessions.

use std::{fs, sync::Arc};

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use holdfast_bus::{Bus, Heard, Live, Options, Traffic, TrafficKind};
use holdfast_protocol::SessionId;
use holdfast_tests::{
    servers::{Folder, Nats, NatsProgram, Postgres},
    within,
};
use nkeys::KeyPair;
use serde_json::{Value, json};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use super::{SESSION, append, event, open, options};

async fn listen(options: Options, postgres: &Postgres) -> (Arc<Live>, UnboundedReceiver<(SessionId, Heard)>) {
    let (live, (sender, heard)) =
        (Arc::new(Live::new(Bus::connect(options, postgres.store()).await.unwrap())), unbounded_channel());
    live.subscribe(SESSION);
    let running = live.clone();
    tokio::spawn(async move { running.run(move |session, heard| _ = sender.send((session, heard))).await });
    within("a connection", live.until_line_is_not(None)).await;
    (live, heard)
}

#[tokio::test]
async fn it_hears_only_its_own_sessions_with_each_events_predecessor_and_again_after_a_restart() {
    let (mut nats, postgres) = tokio::join!(Nats::start(), Postgres::start());
    let log = open(nats.url(), &postgres).await;
    let (live, mut heard) = listen(options(nats.url(), 1), &postgres).await;
    let mut previous = None;
    for round in 0..2 {
        log.append(SessionId::from_u128(2), &event(round, 0), holdfast_tests::PATIENCE).await.unwrap();
        let stored = append(&log, round).await;
        let Some((SESSION, Heard::Event(it))) = within("the event", heard.recv()).await else { panic!() };
        assert_eq!((it.sequence, it.previous, it.event), (stored.sequence, previous, Some(event(round, 0))));
        previous = Some(stored.sequence);

        let line = live.line();
        nats.kill().await;
        within("the loss", live.until_line_is_not(line)).await;
        nats.start_again().await;
        within("a connection", live.until_line_is_not(None)).await;
    }
    live.unsubscribe(SESSION);
    live.flush().await.unwrap();
    append(&log, "unheard").await;
    live.flush().await.unwrap();
    assert!(heard.is_empty());
}

fn jwt(issuer: &KeyPair, subject: &KeyPair, claims: Value) -> String {
    let encode = |json: Value| BASE64_URL_SAFE_NO_PAD.encode(json.to_string());
    let body = json!({ "iss": issuer.public_key(), "sub": subject.public_key(), "nats": claims });
    let signed = format!("{}.{}", encode(json!({ "typ": "JWT", "alg": "ed25519-nkey" })), encode(body));
    format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(issuer.sign(signed.as_bytes()).unwrap()))
}

#[tokio::test]
async fn it_signs_in_with_a_credentials_file_and_a_client_certificate() {
    let [operator, system, account, user] =
        [KeyPair::new_operator(), KeyPair::new_account(), KeyPair::new_account(), KeyPair::new_user()];
    let limits = json!({ "subs": -1, "data": -1, "payload": -1, "conn": -1, "imports": -1, "exports": -1, "wildcards": true });
    let of_account = |key: &KeyPair| {
        format!(
            "{}: {}",
            key.public_key(),
            jwt(&operator, key, json!({ "type": "account", "version": 2, "limits": limits }))
        )
    };
    let folder = Folder::new("credentials");
    let path = |name: &str| folder.path().join(name);
    let user_jwt =
        jwt(&account, &user, json!({ "type": "user", "version": 2, "subs": -1, "data": -1, "payload": -1 }));
    let block =
        |name: &str, text: &str| format!("-----BEGIN {name}-----\n{text}\n------END {name}------\n\n");
    fs::write(
        path("creds"),
        block("NATS USER JWT", &user_jwt) + &block("USER NKEY SEED", &user.seed().unwrap()),
    )
    .unwrap();
    let certificate = "req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:prime256v1";
    for arguments in [
        "-subj /CN=ca -keyout ca.key -out ca.pem",
        "-subj /CN=both -keyout key.pem -out cert.pem -CA ca.pem -CAkey ca.key -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
    ] {
        let mut openssl = std::process::Command::new("openssl");
        assert!(
            openssl
                .args(format!("{certificate} {arguments}").split(' '))
                .current_dir(folder.path())
                .output()
                .unwrap()
                .status
                .success()
        );
    }
    let config = format!(
        "operator: {}\nsystem_account: {}\nresolver: MEMORY\nresolver_preload {{\n{}\n{}\n}}\n\
         tls {{ ca_file: {:?}, cert_file: {:?}, key_file: {:?}, verify: true }}",
        jwt(&operator, &operator, json!({ "type": "operator", "version": 2 })),
        system.public_key(),
        of_account(&system),
        of_account(&account),
        path("ca.pem"),
        path("cert.pem"),
        path("key.pem"),
    );
    let (nats, postgres) = tokio::join!(Nats::start_with(NatsProgram::Current, &config), Postgres::start());
    let secured = Options {
        ca_file: Some(path("ca.pem")),
        client_certificate: Some((path("cert.pem"), path("key.pem"))),
        credentials_file: Some(path("creds")),
        ..options(nats.url(), 1)
    };
    let ((sender, echoed), (_receiver, mut heard)) =
        (listen(secured.clone(), &postgres).await, listen(secured, &postgres).await);
    sender
        .send(SESSION, Traffic { kind: TrafficKind::ToApps, payload: "a\r\nb".into() }, None)
        .await
        .unwrap();
    let Some((SESSION, Heard::Live(traffic))) = within("the frame", heard.recv()).await else { panic!() };
    assert_eq!((traffic.kind, &traffic.payload[..]), (TrafficKind::ToApps, &b"a\r\nb"[..]));
    sender.flush().await.unwrap();
    assert!(echoed.is_empty());
}
