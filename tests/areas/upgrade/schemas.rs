//! The release's routes, fields, frames, events and bus messages are all still there.
//!
//! Each schema is flattened to statements, with references followed, so a type may be renamed or moved.

use std::collections::{BTreeMap, BTreeSet};

use holdfast_client::protocol::schemas::documents;
use serde_json::{Value, json};

use super::{read_json, release_folder};

/// Who reads a value. In a rolling upgrade each version reads the other's bus messages.
#[derive(Clone, Copy, PartialEq)]
enum Reader {
    Holdfast,
    Client,
    Both,
}

#[derive(Default)]
struct Contract {
    /// None of these may go.
    promises: BTreeSet<String>,
    /// Each an object and a field that its writer must give. An object may gain none.
    demands: BTreeSet<(String, String)>,
}

fn entries(value: &Value) -> impl Iterator<Item = (&String, &Value)> {
    value.as_object().into_iter().flatten()
}

fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

impl Contract {
    fn of(documents: &BTreeMap<String, Value>) -> Self {
        let mut contract = Self::default();
        for (name, document) in documents {
            match name.as_str() {
                "openapi.json" => contract.add_routes(document),
                "asyncapi.json" => contract.add_channels(document),
                "client-frame.schema.json" => contract.add(document, document, name, Reader::Holdfast),
                "stored-event.schema.json" => contract.add(document, document, name, Reader::Both),
                _ => contract.add(document, document, name, Reader::Client),
            }
        }
        contract
    }

    fn add_routes(&mut self, document: &Value) {
        for (path, methods) in entries(&document["paths"]) {
            for (method, operation) in entries(methods) {
                let route = format!("{method} {path}");
                self.promises.insert(format!("{route} is named {}", operation["operationId"]));
                for parameter in items(&operation["parameters"]) {
                    let place = format!("{route} parameter {}", parameter["name"]);
                    self.add(document, &parameter["schema"], &place, Reader::Holdfast);
                }
                for (_, body) in entries(&operation["requestBody"]["content"]) {
                    self.add(document, &body["schema"], &format!("{route} body"), Reader::Holdfast);
                }
                for (status, answer) in entries(&operation["responses"]) {
                    self.promises.insert(format!("{route} answers {status}"));
                    for (media, body) in entries(&answer["content"]) {
                        self.add(
                            document,
                            &body["schema"],
                            &format!("{route} {status} {media}"),
                            Reader::Client,
                        );
                    }
                }
            }
        }
    }

    fn add_channels(&mut self, document: &Value) {
        // A link's frames have schemas of their own.
        for (_, channel) in entries(&document["channels"]).filter(|(name, _)| *name != "link") {
            for (name, message) in entries(&channel["messages"]) {
                self.add(
                    document,
                    &message["payload"],
                    &format!("{} {name}", channel["address"]),
                    Reader::Both,
                );
            }
        }
    }

    fn add(&mut self, document: &Value, schema: &Value, place: &str, reader: Reader) {
        self.promises.insert(place.to_owned());
        if let Some(pointer) = schema["$ref"].as_str() {
            self.add(document, document.pointer(&pointer[1..]).unwrap(), place, reader);
        }
        for variant in ["oneOf", "anyOf", "allOf"].iter().flat_map(|key| items(&schema[key])) {
            let tag = entries(&variant["properties"]).find_map(|(_, field)| field.get("const"));
            // A variant with no tag is known by its only field.
            let tag = tag.or(variant["required"].get(0).filter(|_| schema["oneOf"].is_array()));
            self.add(document, variant, &tag.map_or(place.into(), |tag| format!("{place}[{tag}]")), reader);
        }
        for key in ["type", "const", "enum"] {
            let values = items(&schema[key]).chain(schema.get(key).filter(|value| !value.is_array()));
            let verb = if key == "type" { "may have the type" } else { "may be" };
            self.promises.extend(values.map(|value| format!("{place} {verb} {value}")));
        }
        for (name, field) in entries(&schema["properties"]) {
            self.add(document, field, &format!("{place}.{name}"), reader);
        }
        let elements =
            ["items", "additionalProperties"].iter().map(|key| &schema[key]).filter(|it| it.is_object());
        for element in elements.chain(items(&schema["prefixItems"])) {
            self.add(document, element, &format!("{place}[]"), reader);
        }
        for name in items(&schema["required"]).filter_map(Value::as_str) {
            if reader != Reader::Holdfast {
                self.promises.insert(format!("{place}.{name} is always there"));
            }
            if reader != Reader::Client {
                self.demands.insert((place.to_owned(), name.to_owned()));
            }
        }
    }

    fn broken_by(&self, later: &Self) -> Vec<String> {
        let gone = self.promises.difference(&later.promises).map(|promise| format!("gone: {promise}"));
        let demanded =
            later.demands.difference(&self.demands).filter(|(place, _)| self.promises.contains(place));
        gone.chain(demanded.map(|(place, name)| format!("now required: {place}.{name}"))).collect()
    }
}

fn released() -> BTreeMap<String, Value> {
    serde_json::from_value(read_json(release_folder().join("schemas.json"))).unwrap()
}

#[test]
fn no_route_field_or_frame_of_the_release_is_gone() {
    let today = documents().into_iter().map(|(name, document)| (name.to_owned(), document)).collect();
    let broken = Contract::of(&released()).broken_by(&Contract::of(&today));
    assert!(broken.is_empty(), "{}", broken.join("\n"));
}

#[test]
fn the_comparison_sees_each_kind_of_break() {
    let cases = [
        ("openapi.json", "/paths/~1sweeps", json!({}), "gone: post /sweeps"),
        ("openapi.json", "/paths/~1sessions/get/parameters", json!([]), "parameter \"search\""),
        ("openapi.json", "/components/schemas/Sandbox/properties", json!({}), ".sandbox.sleep_at"),
        ("openapi.json", "/components/schemas/Task/properties/lane/type", json!("integer"), ".lane may have"),
        ("openapi.json", "/components/schemas/Token/required", json!([]), ".token is always there"),
        ("openapi.json", "/components/schemas/NewTask/required", json!(["agent"]), "now required"),
        ("asyncapi.json", "/components/schemas/StopLink/required", json!(["novel"]), "now required"),
        ("server-frame.schema.json", "/oneOf/3", json!({}), "[\"ack\"].cursor"),
        ("server-frame.schema.json", "/$defs/ResetReason/oneOf/0", json!({}), "may be \"expired\""),
    ];
    let contract = Contract::of(&released());
    for (name, pointer, value, expected) in cases {
        let mut changed = released();
        *changed.get_mut(name).unwrap().pointer_mut(pointer).unwrap() = value;
        let broken = contract.broken_by(&Contract::of(&changed));
        assert!(broken.iter().any(|line| line.contains(expected)), "{pointer}: {broken:#?}");
    }
}
