//! What readers and operators are told when a server loses data or has no room for more, and what the archive keeps.

mod archive;
mod full_disk;
mod holes;
mod old_nats;
mod partitions;
mod power_cut;
mod reporting;

use std::{fs, path::Path, process::Command};

use holdfast_tests::{Api, Stack, text};
use serde_json::{Value, json};

fn copy(from: &Path, to: &Path) {
    assert!(Command::new("cp").arg("-a").args([from, to]).status().unwrap().success());
}

fn put_back(copy: &Path, place: &Path) {
    let _ = fs::remove_dir_all(place);
    fs::create_dir_all(place.parent().unwrap()).and_then(|()| fs::rename(copy, place)).unwrap();
}

/// Returns the last one's cursor.
async fn publish_all(api: &Api, session: &str, numbers: std::ops::Range<u64>) -> String {
    let mut cursor = String::new();
    for number in numbers {
        cursor = api.publish(session, json!(number)).await;
    }
    cursor
}

/// A reset's reason, or an event's data.
fn summary(frame: &Value) -> Value {
    if frame["type"] == "reset" { &frame["reason"] } else { &frame["data"] }.clone()
}

fn numbers(range: std::ops::Range<u64>) -> Vec<Value> {
    range.map(Value::from).collect()
}

fn after_a_reset(range: std::ops::Range<u64>) -> Vec<Value> {
    [vec![json!("log_rewound")], numbers(range)].concat()
}

/// What follows `cursor`, which a new link and the pages of history must agree on.
async fn read_from(api: &Api, session: &str, cursor: &str) -> Vec<Value> {
    let (mut paged, mut next) = (Vec::new(), cursor.to_owned());
    loop {
        let page = api.get(&format!("/sessions/{session}/history?cursor={next}")).await.ok();
        paged.extend(page["reset"].get("reason").cloned());
        paged.extend(page["events"].as_array().unwrap().iter().map(summary));
        next = text(&page["cursor"]);
        if page["more"] == false {
            break;
        }
    }
    let (mut link, mut replayed) = (api.resume(session, cursor).await, Vec::new());
    while replayed.len() < paged.len() {
        replayed.push(summary(&link.frame().await));
    }
    replayed.extend(link.replayed().await.iter().map(summary));
    assert_eq!(replayed, paged);
    paged
}

/// Whether `holdfast doctor` passed, and what it said.
fn doctor(stack: &Stack) -> (bool, String) {
    let output = stack.cli(&["doctor"]).output().unwrap();
    (output.status.success(), String::from_utf8(output.stdout).unwrap())
}
