use schemars::{JsonSchema, SchemaGenerator, generate::SchemaSettings};
use serde_json::{Map, Value, json};

use crate::{
    Event,
    command::{CommandClientFrame, CommandServerFrame},
    frame::{ClientFrame, ServerFrame},
    messages::*,
    routes::{BASE_PATH, Operation},
    sandbox::Sweep,
};

pub fn document() -> Value {
    let mut channels =
        Channels { generator: super::component_generator(SchemaSettings::draft07()), all: Map::new() };
    let binary = json!({ "contentType": "application/octet-stream", "summary": "Relayed, never stored" });

    let link = json!({
        "server": channels.message::<ServerFrame>(),
        "client": channels.message::<ClientFrame>(),
        "live": binary,
    });
    let socket_path = format!("{BASE_PATH}{}", Operation::OpenWebSocket.route().path);
    channels.add("link", "A WebSocket to a gateway", &socket_path, link);

    let command = json!({
        "server": channels.message::<CommandServerFrame>(),
        "client": channels.message::<CommandClientFrame>(),
        "output": { "contentType": "application/octet-stream", "summary": "1 for stdout or 2 for stderr, and then output" },
        "input": { "contentType": "application/octet-stream" },
    });
    let socket_path = format!("{BASE_PATH}{}", Operation::AttachCommand.route().path);
    channels.add("command", "A WebSocket to a command or a terminal", &socket_path, command);

    let event = json!({ "event": channels.message::<Event>() });
    channels.add("log", "JetStream: the log", &format!("{LOG_PREFIX}.{{epoch}}.{{session}}"), event.clone());
    channels.add(
        "events",
        "NATS: each event, once it is stored",
        &format!("{EVENT_PREFIX}.{{session}}"),
        event,
    );
    channels.add(
        "live",
        "NATS: live traffic",
        &format!("{LIVE_PREFIX}.{{session}}"),
        json!({ "live": binary }),
    );
    channels.job::<LinkReport>();
    channels.job::<SandboxNudge>();
    channels.job::<TaskNudge>();
    channels.job::<AppNudge>();
    channels.call::<MessageApp>(".{gateway}");
    channels.call::<Sweep>("");
    channels.call::<ReconcileKeepalives>("");
    channels.call::<JoinViewer>("");
    channels.call::<Beacon>("");
    channels.call::<InspectLinks>(".{gateway}");
    channels.call::<StopLink>(".{gateway}");

    json!({
        "asyncapi": "3.0.0",
        "info": { "title": "Holdfast", "version": "1", "license": { "name": "Apache-2.0" } },
        "defaultContentType": "application/json",
        "channels": channels.all,
        "components": { "schemas": channels.generator.take_definitions(true) },
    })
}

struct Channels {
    generator: SchemaGenerator,
    all: Map<String, Value>,
}

impl Channels {
    fn message<T: JsonSchema>(&mut self) -> Value {
        json!({ "payload": self.generator.subschema_for::<T>() })
    }

    fn add(&mut self, name: &str, summary: &str, address: &str, messages: Value) {
        let names = address.split(['.', '/']).filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
        let parameters: Map<_, _> = names.map(|name| (name.to_owned(), json!({}))).collect();
        let channel =
            json!({ "summary": summary, "address": address, "parameters": parameters, "messages": messages });
        self.all.insert(name.into(), channel);
    }

    fn job<J: Job + JsonSchema>(&mut self) {
        let messages = json!({ "job": self.message::<J>() });
        self.add(J::QUEUE, "JetStream: a work queue", &format!("{WORK_PREFIX}.{}", J::QUEUE), messages);
    }

    fn call<C: Call<Answer: JsonSchema> + JsonSchema>(&mut self, replica: &str) {
        let messages =
            json!({ "call": self.message::<C>(), "answer": self.message::<Result<C::Answer, String>>() });
        self.add(
            C::NAME,
            "NATS: request and reply",
            &format!("{CALL_PREFIX}.{}{replica}", C::NAME),
            messages,
        );
    }
}
