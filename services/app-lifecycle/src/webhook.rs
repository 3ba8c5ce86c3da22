//! A webhook on the wire: what the MentraOS SDK expects, with a signature added.

use aws_lc_rs::hmac;
use chrono::Utc;
use holdfast_http::Guard;
use holdfast_machines::app::{Answer, Order};
use holdfast_protocol::{Name, app::AppReason};
use holdfast_settings::Settings;
use holdfast_store::RegistrationRow;
use holdfast_telemetry::trace;
use reqwest::{Client, header};
use serde_json::{Value, json};
use url::Url;

const SIGNATURE_HEADER: &str = "holdfast-signature";

pub struct Sender {
    http: Client,
    guard: Guard,
    /// Where apps reach a gateway: `ws://` or `wss://`, with no slash at the end.
    gateway: String,
}

impl Sender {
    pub fn new(settings: &Settings) -> anyhow::Result<Self> {
        let refusal = "the app's address is not public, and is not in apps.allowed_networks";
        let guard = Guard::new(&settings.apps.allowed_networks, refusal);
        // A connection that was kept may be closing, and a webhook cannot safely be sent twice.
        let http = holdfast_http::unpooled().dns_resolver(guard.clone());
        let gateway = settings
            .apps
            .gateway_url
            .as_ref()
            .map_or_else(|| format!("http://{}", settings.gateway.listen), Url::to_string);
        Ok(Self {
            http: http.build()?,
            guard,
            gateway: gateway.trim_end_matches('/').replacen("http", "ws", 1),
        })
    }

    /// It has no time limit of its own.
    pub async fn send(&self, to: &RegistrationRow, instance: &str, user: &Name, order: Order) -> Answer {
        let url = match self.url(&to.public_url) {
            Ok(url) => url,
            Err(cause) => return Answer::Unreachable(cause),
        };
        let (body, now) = (self.body(instance, user, order).to_string(), Utc::now().timestamp());
        // The hash is all that both sides know. The app works it out from its key.
        let key = hmac::Key::new(hmac::HMAC_SHA256, hex::encode(to.key_hash).as_bytes());
        let signature = hex::encode(hmac::sign(&key, format!("{now}.{body}").as_bytes()));
        let mut request = self
            .http
            .post(url)
            .header(header::CONTENT_TYPE, "application/json")
            .header(SIGNATURE_HEADER, format!("t={now},v1={signature}"));
        if let Some(traceparent) = trace::current() {
            request = request.header(trace::TRACEPARENT, traceparent);
        }
        match request.body(body).send().await {
            Ok(response) if response.status().is_success() => Answer::Accepted,
            Ok(response) => Answer::Refused(format!("the app's server answered {}", response.status())),
            Err(error) => Answer::Unreachable(holdfast_http::root_cause(error)),
        }
    }

    fn url(&self, public_url: &str) -> Result<Url, String> {
        let url = Url::parse(&format!("{}/webhook", public_url.trim_end_matches('/')))
            .map_err(|error| error.to_string())?;
        self.guard.check(&url).map(|()| url)
    }

    fn body(&self, instance: &str, user: &Name, order: Order) -> Value {
        let timestamp = Utc::now();
        match order {
            Order::Start { generation } => {
                // In the path, because the SDK finds its other routes by cutting `/app-ws` off the end.
                let start = if generation == 0 { String::new() } else { format!("/starts/{generation}") };
                let socket = format!("{}{start}/app-ws", self.gateway);
                json!({
                    "type": "session_request", "sessionId": instance, "userId": user, "timestamp": timestamp,
                    "websocketUrl": socket, "mentraOSWebsocketUrl": socket, "augmentOSWebsocketUrl": socket,
                })
            }
            Order::Stop(reason) => {
                let reason = if reason == AppReason::Stopped { "user_disabled" } else { "system_stop" };
                json!({ "type": "stop_request", "sessionId": instance, "userId": user, "timestamp": timestamp, "reason": reason })
            }
        }
    }
}
