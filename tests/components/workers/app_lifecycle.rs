//! Apps' deadlines and webhooks, against a server that answers when the test says.

use axum::{Json, Router, http::StatusCode, routing::post};
use holdfast_machines::{app::Input, holds};
use holdfast_protocol::{LinkId, app::AppStatus};
use holdfast_store::{AppKey, RegistrationRow};
use holdfast_tests::{eventually, until, within};
use serde_json::{Value, json};
use tokio::sync::{mpsc, oneshot};

use super::Rig;
use crate::stage::{self, commit};

const SETTINGS: &str = "apps.allowed_networks = ['127.0.0.1']
                        apps.webhook_timeout = '1h'
                        apps.connection_timeout = '1h'
                        apps.restart_delay = '1ms'";

/// Each webhook's body, and the way to answer it.
struct Webhooks(mpsc::UnboundedReceiver<(Value, oneshot::Sender<StatusCode>)>);

impl Webhooks {
    async fn next(&mut self, kind: &str, app: &AppKey) -> oneshot::Sender<StatusCode> {
        let (body, answer) = within("a webhook", self.0.recv()).await.unwrap();
        assert_eq!([&body["type"], &body["sessionId"]], [kind, &app.session.to_string()]);
        answer
    }
}

async fn start() -> (Rig, Webhooks) {
    let (rig, (sender, received)) = (Rig::start(SETTINGS).await, mpsc::unbounded_channel());
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let registration = RegistrationRow {
        package_name: "echo".parse().unwrap(),
        name: "Echo".into(),
        public_url: format!("http://{}", listener.local_addr().unwrap()),
        key_hash: [0; 32],
        created_at: Default::default(),
    };
    assert!(commit(&rig.store, async |tx| tx.registration_insert(&registration).await).await);
    let webhook = async move |Json(body)| {
        let (answer, answered) = oneshot::channel();
        let _ = sender.send((body, answer));
        answered.await.unwrap_or(StatusCode::OK)
    };
    tokio::spawn(async { axum::serve(listener, Router::new().route("/webhook", post(webhook))).await });
    (rig, Webhooks(received))
}

impl Rig {
    /// In a new session.
    async fn app_after(&self, inputs: impl IntoIterator<Item = Input>) -> AppKey {
        stage::app(&self.store, stage::session(&self.store).await, inputs).await
    }

    async fn app_state(&self, app: &AppKey) -> Value {
        json!(self.store.app_get(app).await.unwrap().unwrap().state)
    }

    async fn until_answered(&self, app: &AppKey) {
        until("the answer to be stored", async || self.app_state(app).await["in_flight"].is_null()).await;
    }

    /// Returns its reason.
    async fn app_is(&self, app: &AppKey, status: AppStatus) -> &'static str {
        let described = async || self.store.app_get(app).await.unwrap().unwrap().state.describe();
        let found =
            eventually(status.as_str(), async || Some(described().await).filter(|it| it.status == status));
        found.await.reason.as_str()
    }

    /// Moves the deadline at `path` in every app's state into the past.
    async fn pass_app_deadline(&self, path: &str) {
        let past = "to_jsonb(now() - interval '1 second')";
        self.execute(&format!(
            "UPDATE apps SET due_at = now(), state = jsonb_set(state, '{{{path}}}', {past}, false)"
        ))
        .await;
    }
}

#[tokio::test]
async fn two_replicas_that_find_a_start_at_once_send_one_webhook() {
    let (rig, mut webhooks) = start().await;
    let _replicas = (rig.worker("app-lifecycle").await, rig.worker("app-lifecycle").await);
    let app = rig.app_after(stage::app_starts_on(LinkId::generate())).await;
    // Both replicas list it as due, and then wait for its session's lock.
    let mut gate = rig.servers.postgres.pool.begin().await.unwrap();
    sqlx::query("SELECT FROM sessions FOR NO KEY UPDATE").execute(&mut *gate).await.unwrap();
    let send_now = json!({ "name": "starting", "purpose": "request", "failures": 0,
                           "step": { "send": { "at": "2020-01-01T00:00:00Z" } } });
    rig.execute(&format!(
        "UPDATE apps SET due_at = now(), state = jsonb_set(state, '{{phase}}', '{send_now}')"
    ))
    .await;
    rig.servers.postgres.until_blocked(2).await;
    gate.commit().await.unwrap();

    let answer = webhooks.next("session_request", &app).await;
    assert!(rig.app_state(&app).await["in_flight"].is_object(), "it was sent before it was stored");
    // The answer is stored under the same lock, so by then the second replica has had its turn.
    answer.send(StatusCode::OK).unwrap();
    rig.until_answered(&app).await;
    assert_eq!((&rig.app_state(&app).await["webhooks"], webhooks.0.len()), (&json!(1), 0));
}

#[tokio::test]
async fn a_webhook_whose_sender_died_is_sent_again_and_is_not_the_apps_failure() {
    let (rig, mut webhooks) = start().await;
    let (app, doomed) = (rig.app_after([Input::Start]).await, rig.worker("app-lifecycle").await);
    let _unanswered = webhooks.next("session_request", &app).await;
    doomed.kill().await;

    rig.pass_app_deadline("in_flight,lost_at").await;
    let _successor = rig.worker("app-lifecycle").await;
    webhooks.next("session_request", &app).await;
    assert_eq!(rig.kinds(app.session).await, ["app.connecting"]);
}

#[tokio::test]
async fn a_start_fails_with_its_cause_if_it_is_refused_or_the_app_never_connects() {
    let (rig, mut webhooks) = start().await;
    let (refused, _worker) = (rig.app_after([Input::Start]).await, rig.worker("app-lifecycle").await);
    webhooks.next("session_request", &refused).await.send(StatusCode::INTERNAL_SERVER_ERROR).unwrap();
    assert_eq!(rig.app_is(&refused, AppStatus::Disconnected).await, "webhook_refused");

    let absent = rig.app_after([Input::Start]).await;
    webhooks.next("session_request", &absent).await.send(StatusCode::OK).unwrap();
    rig.until_answered(&absent).await;
    rig.pass_app_deadline("phase,step,await,until").await;
    assert_eq!(rig.app_is(&absent, AppStatus::Disconnected).await, "connection_timeout");
}

#[tokio::test]
async fn after_its_grace_an_app_is_resurrected_unless_its_user_is_known_to_be_away() {
    let (rig, mut webhooks) = start().await;
    let lost_with_user_away = async || {
        let link = LinkId::generate();
        let later = [Input::User { present: false }, Input::LinkLost(link)];
        rig.app_after(stage::app_starts_on(link).into_iter().chain(later)).await
    };
    let (away, back_unreported) = (lost_with_user_away().await, lost_with_user_away().await);
    let _link = rig.hold(back_unreported.session, holds::LINK).await;
    rig.pass_app_deadline("phase,until").await;

    let _worker = rig.worker("app-lifecycle").await;
    webhooks.next("session_request", &back_unreported).await;
    assert_eq!(rig.app_is(&back_unreported, AppStatus::Resurrecting).await, "link_lost");
    assert_eq!(rig.app_is(&away, AppStatus::Dormant).await, "user_away");
    assert_eq!(rig.app_state(&away).await["webhooks"], 0);
}

#[tokio::test]
async fn an_app_whose_session_ended_meanwhile_is_told_to_stop_once_its_start_is_answered() {
    let (rig, mut webhooks) = start().await;
    let (app, _worker) = (rig.app_after([Input::Start]).await, rig.worker("app-lifecycle").await);
    let start = webhooks.next("session_request", &app).await;
    stage::delete(&rig.store, app.session).await;

    // A stop that overlapped the start would have come before this later app's webhook.
    let later = rig.app_after([Input::Start]).await;
    webhooks.next("session_request", &later).await;
    start.send(StatusCode::OK).unwrap();
    webhooks.next("stop_request", &app).await.send(StatusCode::OK).unwrap();
    assert_eq!(rig.app_is(&app, AppStatus::Disconnected).await, "session_ended");
}
