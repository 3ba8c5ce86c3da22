//! No route ignores input. The cases come from the OpenAPI document, so they cover a new route by themselves.

use holdfast_client::protocol::schemas;
use holdfast_tests::{Answer, Api, Counter, Engine, Stack, Workspace, text};
use reqwest::Method;
use serde_json::{Value, json};

/// Returns what is wrong with the answer, if anything.
async fn fault(request: reqwest::RequestBuilder, culprit: &str) -> Option<String> {
    let response = request.send().await.unwrap();
    // Its body may be a stream that never ends.
    if response.status() != 400 {
        return Some(format!("it answered {}", response.status()));
    }
    let error = response.json::<Value>().await.unwrap()["error"].take();
    let is_named = error["code"] == "invalid_request" && text(&error["message"]).contains(culprit);
    (!is_named).then(|| format!("it answered {error}"))
}

fn resolve<'a>(document: &'a Value, schema: &'a Value) -> &'a Value {
    match (schema["$ref"].as_str(), schema["anyOf"].get(0)) {
        (Some(pointer), _) => document.pointer(&pointer[1..]).unwrap(),
        (None, Some(unless_null)) => resolve(document, unless_null),
        (None, None) => schema,
    }
}

/// Each a query string, a body, and what the refusal must name.
fn bad_inputs(document: &Value, operation: &Value) -> Vec<(String, String, String)> {
    let mut cases = vec![("bogus=1".to_owned(), String::new(), "`bogus`".to_owned())];
    if operation["requestBody"]["content"]["application/octet-stream"].is_null() {
        cases.push((String::new(), json!({ "bogus": 1 }).to_string(), "`bogus`".to_owned()));
        cases.push((String::new(), "[1]".to_owned(), "object".to_owned()));
    }
    for parameter in operation["parameters"].as_array().unwrap().iter().filter(|it| it["in"] == "query") {
        let name = text(&parameter["name"]);
        // These have refusals of their own: `invalid_cursor` and `unauthorized`.
        let query = if ["cursor", "ticket"].contains(&&*name) {
            format!("{name}=a&{name}=b")
        } else {
            format!("{name}=%00")
        };
        cases.push((query, String::new(), name));
    }
    let body = resolve(document, &operation["requestBody"]["content"]["application/json"]["schema"]);
    for (name, schema) in body["properties"].as_object().into_iter().flatten() {
        let schema = resolve(document, schema);
        let takes_anything = schema["type"].is_null() && schema["oneOf"].is_null();
        if !takes_anything {
            let culprit = if schema["properties"].is_object() { "bogus".into() } else { format!("`{name}") };
            cases.push((String::new(), json!({ name: { "bogus": [] } }).to_string(), culprit));
        }
    }
    cases
}

#[tokio::test]
async fn every_route_refuses_what_it_does_not_know_and_names_it() {
    let top = "agents.absent.url = 'ws://127.0.0.1:1'\ntasks.reconnect_after = '1h'";
    let stack = Stack::start(1, &Engine::Process.settings(top, "allow = ['commands', 'files']")).await;
    let admin = stack.admin();
    let counter = Counter::create(&admin).await;
    let session = &counter.session;
    let sandbox = admin.with_token(&text(&counter.get("env/HOLDFAST_TOKEN").await.ok()));
    let (task, link) = (admin.submit(&admin.new_session().await, "job").await, admin.connect(session).await);
    let command =
        Workspace { api: admin.clone(), session: session.clone() }.start(json!({ "run": "true" })).await;
    let webhook =
        admin.post("/webhooks", json!({ "url": "http://127.0.0.1:1/", "kinds": ["message"] })).await.ok();
    let (_, document) = schemas::documents().into_iter().find(|(name, _)| *name == "openapi.json").unwrap();

    let (mut faults, mut tried) = (Vec::new(), 0);
    for (route, methods) in document["paths"].as_object().unwrap() {
        let path = route.replace("{session}", session).replace("{task}", &task).replace("{link}", &link.link);
        let path = path.replace("{webhook}", &text(&webhook["id"]));
        let path = path.replace("{port}", "web").replace("{command}", &command).replace(['{', '}'], "");
        let caller = if route.contains("/tools/") { &sandbox } else { &admin };
        for (method, operation) in methods.as_object().unwrap() {
            let method: Method = method.to_uppercase().parse().unwrap();
            for (query, body, culprit) in bad_inputs(&document, operation) {
                let request = caller.request(method.clone(), &format!("{path}?{query}")).body(body.clone());
                let fault = fault(request, &culprit).await;
                faults.extend(fault.map(|fault| format!("{method} {route}?{query} {body}: {fault}")));
                tried += 1;
            }
        }
    }
    assert!(faults.is_empty() && tried > 150, "of {tried} cases:\n{}", faults.join("\n"));
    assert_eq!(counter.next().await, 1, "a refused request was carried out");
    assert_eq!(admin.task(&task).await["ended_at"], Value::Null);
}

#[tokio::test]
async fn a_route_with_no_body_accepts_one_that_says_nothing() {
    let stack = Stack::start(1, "").await;
    let ann = stack.user("ann").await;
    let path = format!("/sessions/{}/tickets", ann.new_session().await);
    let post = async |api: &Api, body: String| Answer::to(api.request(Method::POST, &path).body(body)).await;

    for nothing in ["", "\n", "{}", " { } ", "null"] {
        assert!(post(&ann, nothing.into()).await.ok()["ticket"].is_string(), "{nothing:?}");
    }
    assert_eq!(post(&ann, "ttl=7d".into()).await.refusal(), (400, "invalid_json"));
    assert_eq!(post(&ann, json!({ "ttl": "7d" }).to_string()).await.refusal(), (400, "invalid_request"));
    assert_eq!(post(&ann, "x".repeat(100_000)).await.refusal(), (400, "invalid_request"));
    assert_eq!(post(&ann.with_token("garbage"), "ttl=7d".into()).await.refusal(), (401, "unauthorized"));
}
