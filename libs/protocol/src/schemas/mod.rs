//! Generates the files in `proto-schemas/`, NATS's permissions and the page of error codes.

mod asyncapi;
mod errors;
mod openapi;
mod permissions;

use schemars::{SchemaGenerator, generate::SchemaSettings, schema_for};
use serde_json::Value;

pub use self::{
    errors::error_codes,
    permissions::{nats_users, nats_users_sharing},
};
use crate::{
    Change, Event,
    frame::{ClientFrame, ServerFrame},
    sandbox::{ForwardedToolCall, ResumeQuestion},
};

/// Each file's name and content.
pub fn documents() -> Vec<(&'static str, Value)> {
    vec![
        ("asyncapi.json", asyncapi::document()),
        ("openapi.json", openapi::document()),
        ("change.schema.json", schema_for!(Change).to_value()),
        ("client-frame.schema.json", schema_for!(ClientFrame).to_value()),
        ("forwarded-tool-call.schema.json", schema_for!(ForwardedToolCall).to_value()),
        ("resume-question.schema.json", schema_for!(ResumeQuestion).to_value()),
        ("server-frame.schema.json", schema_for!(ServerFrame).to_value()),
        ("stored-event.schema.json", schema_for!(Event).to_value()),
    ]
}

/// A generator that refers to schemas where OpenAPI and AsyncAPI keep them.
fn component_generator(mut settings: SchemaSettings) -> SchemaGenerator {
    settings.definitions_path = "/components/schemas".into();
    settings.into_generator()
}
