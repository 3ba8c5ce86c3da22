use schemars::{SchemaGenerator, generate::SchemaSettings};
use serde_json::{Value, json};

use crate::{
    api::ErrorBody,
    command::{CommandClientFrame, CommandServerFrame},
    routes::{Answer, BASE_PATH, Operation},
};

pub fn document() -> Value {
    let mut generator = super::component_generator(SchemaSettings::draft2020_12());
    let mut paths = json!({});
    for &operation in Operation::ALL {
        let route = operation.route();
        let method = format!("{:?}", route.method).to_lowercase();
        paths[route.path][method] = describe(operation, &mut generator);
    }
    // For the types of clients, which are made from this document.
    let _ =
        (generator.subschema_for::<CommandServerFrame>(), generator.subschema_for::<CommandClientFrame>());
    json!({
        "openapi": "3.1.0",
        "info": { "title": "Holdfast", "version": "1", "license": { "name": "Apache-2.0" } },
        "servers": [{ "url": BASE_PATH }],
        "security": [{ "token": [] }],
        "paths": paths,
        "components": {
            "securitySchemes": { "token": { "type": "http", "scheme": "bearer", "bearerFormat": "JWT" } },
            "schemas": generator.take_definitions(true),
        },
    })
}

fn describe(operation: Operation, generator: &mut SchemaGenerator) -> Value {
    let route = operation.route();
    let content = |media: &str, schema| json!({ media: { "schema": schema } });
    let (status, answer) = match route.answer {
        Answer::Json(status, schema) => (
            status,
            json!({ "description": "Done", "content": content("application/json", schema(generator)) }),
        ),
        Answer::EventStream(schema) => (
            200,
            json!({ "description": "A frame to each `data:` line", "content": content("text/event-stream", schema(generator)) }),
        ),
        Answer::WebSocket => (101, json!({ "description": "A WebSocket; asyncapi.json has its frames" })),
        Answer::File => {
            (200, json!({ "description": "The file", "content": { "application/octet-stream": {} } }))
        }
        Answer::Nothing => (204, json!({ "description": "Done" })),
    };
    let refusal = content("application/json", generator.subschema_for::<ErrorBody>());
    let mut described = json!({
        "operationId": format!("{operation:?}"),
        "summary": route.summary,
        "parameters": parameters(operation, generator),
        "responses": { status.to_string(): answer, "default": { "description": "Refused", "content": refusal } },
    });
    if let Some(body) = route.body {
        described["requestBody"] = json!({ "content": content("application/json", body(generator)) });
    } else if route.takes_file {
        described["requestBody"] = json!({ "content": { "application/octet-stream": {} } });
    }
    described
}

fn parameters(operation: Operation, generator: &mut SchemaGenerator) -> Vec<Value> {
    let (route, text) = (operation.route(), json!({ "type": "string" }));
    let in_path = route.path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
    let mut all: Vec<Value> =
        in_path.map(|name| json!({ "name": name, "in": "path", "required": true, "schema": text })).collect();

    let query = route.query.map(|schema| schema(generator).to_value()).unwrap_or_default();
    for (name, schema) in query["properties"].as_object().into_iter().flatten() {
        all.push(json!({ "name": name, "in": "query", "schema": schema }));
    }
    if route.takes_idempotency_key {
        all.push(json!({ "name": "Idempotency-Key", "in": "header", "schema": text }));
    }
    if operation == Operation::OpenEventStream {
        all.push(json!({ "name": "Last-Event-ID", "in": "header", "schema": text }));
    }
    all
}
