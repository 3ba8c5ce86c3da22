//! The trace context that each NATS message carries.

use async_nats::HeaderMap;
use holdfast_telemetry::trace::TRACEPARENT;

pub fn with(traceparent: Option<&str>) -> HeaderMap {
    let mut headers = HeaderMap::new();
    if let Some(traceparent) = traceparent {
        headers.insert(TRACEPARENT, traceparent);
    }
    headers
}

pub fn of(message: &async_nats::Message) -> Option<&str> {
    Some(message.headers.as_ref()?.get(TRACEPARENT)?.as_str())
}
