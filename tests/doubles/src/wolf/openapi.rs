//! Checks requests and replies against Wolf's own OpenAPI file, which uses only a few keywords.

use std::sync::LazyLock;

use serde_json::Value;

static SPEC: LazyLock<Value> =
    LazyLock::new(|| serde_json::from_str(include_str!("../../specs/wolf-openapi.json")).unwrap());

/// How `body` departs from the file: as the request to that route, or as its reply with `status`.
pub fn violations(method: &str, path: &str, status: Option<u16>, body: &Value) -> Vec<String> {
    let operation = &SPEC["paths"][path][method.to_lowercase()];
    let part = status.map_or(&operation["requestBody"], |status| &operation["responses"][status.to_string()]);
    check(&part["content"]["application/json"]["schema"], body, &format!("{method} {path}"))
}

fn check(schema: &Value, value: &Value, place: &str) -> Vec<String> {
    if let Some(pointer) = schema["$ref"].as_str() {
        return check(SPEC.pointer(&pointer[1..]).unwrap(), value, place);
    }
    if let Some(choices) = schema["anyOf"].as_array() {
        return choices.iter().map(|choice| check(choice, value, place)).min_by_key(Vec::len).unwrap();
    }
    let is_of_type = match schema["type"].as_str() {
        Some("object") => value.is_object(),
        Some("array") => value.is_array(),
        Some("string") => value.is_string(),
        Some("integer") => value.is_i64() || value.is_u64(),
        Some("number") => value.is_number(),
        Some("boolean") => value.is_boolean(),
        Some("null") => value.is_null(),
        _ => return vec![format!("{place} is not in the file")],
    };
    if !is_of_type || schema["enum"].as_array().is_some_and(|allowed| !allowed.contains(value)) {
        return vec![format!("{place} is not a fitting {}", schema["type"])];
    }
    let required = schema["required"].as_array().into_iter().flatten().filter_map(Value::as_str);
    let missing =
        required.filter(|key| value.get(key).is_none()).map(|key| format!("{place}.{key} is missing"));
    let fields = value.as_object().into_iter().flatten();
    let items = value.as_array().into_iter().flatten();
    missing
        .chain(
            fields
                .flat_map(|(key, field)| check(&schema["properties"][key], field, &format!("{place}.{key}"))),
        )
        .chain(items.flat_map(|item| check(&schema["items"], item, &format!("{place}[]"))))
        .collect()
}
