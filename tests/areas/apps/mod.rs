//! Apps. The real MentraOS SDK is the app, except where a test needs frames that the SDK never sends.

mod crashes;
mod dialect;
mod native;
pub mod network;
mod scenarios;
mod text;
mod traps;
mod webhooks;

use holdfast_tests::{
    Api, Socket, Stack, eventually, free_port,
    mentra::{Echo, PACKAGE, Phone, register},
    text,
};
use serde_json::{Value, json};

use self::network::Valve;

const ANN: &str = "ann@example.com";
/// Short enough to wait for. The SDK's own timings cannot be changed.
const QUICK: &str =
    "apps.grace = '300ms'\napps.restart_delay = '50ms'\napps.retry_after = ['300ms', '1s', '3s', '10s']";
/// Nothing times out by itself.
const PATIENT: &str = "apps.grace = '1h'\napps.connection_timeout = '1h'";

/// A stack, the echo app and Ann's phone, which is on the second gateway. The app is on the first.
struct Rig {
    echo: Echo,
    phone: Phone,
    /// Between app-lifecycle and the app's server.
    webhooks: Valve,
    /// Between the app and its gateway.
    links: Valve,
    stack: Stack,
    _port: socket2::Socket,
}

impl Rig {
    async fn new(settings: &str) -> Self {
        let (links, webhooks, (_port, port)) = (Valve::new().await, Valve::new().await, free_port());
        let stack = Stack::start(2, &format!("apps.gateway_url = '{}'\n{settings}", links.url)).await;
        links.lead_to(&stack.info.url);
        webhooks.lead_to(&format!("127.0.0.1:{port}"));
        let echo =
            Echo::start(&stack.scratch(""), port, register(&stack, PACKAGE, &webhooks.url).await, &[]).await;
        let phone = Phone::connect(&stack.user(ANN).await.via(1)).await;
        Self { echo, phone, webhooks, links, stack, _port }
    }

    async fn running(settings: &str) -> Self {
        let rig = Self::new(settings).await;
        rig.ask("start").await;
        rig.works().await;
        rig
    }

    /// `start` or `stop`, without waiting for the outcome.
    async fn ask(&self, verb: &str) {
        let (api, path) =
            (self.phone.api.clone(), format!("/sessions/{}/apps/{PACKAGE}/{verb}", self.phone.session));
        let before = self.app().await["revision"].clone();
        tokio::spawn(async move { api.request(reqwest::Method::POST, &path).send().await });
        self.app_where(verb, |app| app["revision"] != before).await;
    }

    async fn app(&self) -> Value {
        self.phone.api.get(&format!("/sessions/{}/apps", self.phone.session)).await.ok()[0].clone()
    }

    async fn app_where(&self, what: &str, wanted: impl Fn(&Value) -> bool) -> Value {
        eventually(&format!("the app: {what}"), async || Some(self.app().await).filter(&wanted)).await
    }

    async fn app_is(&self, status: &str) -> Value {
        self.app_where(status, |app| app["status"] == status).await
    }

    /// It runs, and has subscribed.
    async fn works(&self) -> Value {
        let subscribed = |app: &Value| app["subscriptions"].as_array().is_some_and(|all| all.len() == 2);
        self.app_where("subscribed", |app| app["status"] == "running" && subscribed(app)).await
    }

    /// The app's events once `last` is among them, without those about subscriptions.
    async fn story(&self, last: &str) -> Vec<String> {
        eventually(last, async || {
            let mut kinds = self.phone.api.kinds(&self.phone.session).await;
            kinds.retain(|kind| kind.starts_with("app") && kind != "app.subscribed");
            kinds.contains(&last.to_owned()).then_some(kinds)
        })
        .await
    }

    /// Checks that one instance has a link and answers, and returns its number.
    async fn one_instance(&mut self) -> String {
        self.works().await;
        holdfast_tests::until("one link of the app", async || self.links.open() == 1).await;
        self.works().await;
        let shown = self.phone.press("main").await;
        shown.strip_prefix("ann@example.com pressed main on instance ").expect(&shown).to_owned()
    }

    /// A link that speaks for the app, frame by frame.
    async fn dial(&self, init: impl ToString) -> (Socket, Value) {
        let mut socket =
            Socket::bare(&Api::new(self.stack.info.gateways.clone(), ""), "/app-ws").await.unwrap();
        let answer = socket.ask(init).await;
        (socket, answer)
    }

    fn init(&self) -> Value {
        let (session, key) = (format!("{ANN}-{PACKAGE}"), &self.echo.key);
        json!({ "type": "tpa_connection_init", "sessionId": session, "packageName": PACKAGE, "apiKey": key })
    }

    async fn message(&self, body: Value) -> holdfast_tests::Answer {
        self.phone.api.post(&format!("/sessions/{}/apps/{PACKAGE}/messages", self.phone.session), body).await
    }

    async fn obstacle(&self) -> String {
        let answer = self.message(json!({ "data": 1 })).await;
        assert_eq!(answer.refusal(), (409, "app_not_running"));
        text(&answer.body["error"]["message"])
    }
}
