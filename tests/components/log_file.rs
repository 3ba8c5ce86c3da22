//! `holdfast log export` and `holdfast log import`.

use std::{fs, process::Output};

use holdfast_protocol::Event;
use holdfast_tests::{PATIENCE, servers::Servers, until};
use serde_json::json;

use crate::bus::{SESSION, event, events};

fn import(servers: &Servers, export: &[u8]) -> Output {
    fs::write(servers.scratch("export"), export).unwrap();
    servers
        .cli(&["log", "import"])
        .stdin(fs::File::open(servers.scratch("export")).unwrap())
        .output()
        .unwrap()
}

#[tokio::test]
async fn events_that_share_an_id_are_all_restored_and_a_second_import_adds_nothing() {
    let (old, new) = tokio::join!(
        Servers::start("log.dedupe_window = '200ms'\ngateway.publish_timeout = '200ms'"),
        Servers::start("")
    );
    let log = old.backends().await.logs.first().clone();
    // The last two differ in nothing.
    let stored = [event(1, "first"), event(2, "between"), event(1, "second"), event(1, "second")];
    for event in &stored {
        until("the dedupe window to pass", async || {
            !log.append(SESSION, event, PATIENCE).await.unwrap().repeat
        })
        .await;
    }
    let export = old.cli(&["log", "export"]).output().unwrap().stdout;

    for _ in 0..2 {
        let imported = import(&new, &export);
        assert_eq!((imported.status.code(), &imported.stderr[..]), (Some(0), &b"Events: 4\n"[..]));
    }
    let log = new.backends().await.logs.first().clone();
    assert_eq!(events(&log, SESSION).await, stored);
    // A client that resends after the restore is still recognised.
    assert!(log.append(SESSION, &stored[1], PATIENCE).await.unwrap().repeat);
}

#[tokio::test]
async fn an_export_that_is_larger_than_the_log_fails_and_says_so() {
    let servers = Servers::start("log.max_size = '256KiB'\ngateway.max_message_size = '16KiB'").await;
    let line = |event: Event| json!({ "event": { "session": SESSION, "event": event } });
    let mut lines = vec![json!({ "holdfast_log": { "format": 1 } })];
    lines.extend((0..40).map(|id| line(event(id, "x".repeat(10 << 10)))));
    lines.push(json!({ "end": { "events": 40 } }));

    let imported =
        import(&servers, String::from_iter(lines.iter().map(|line| format!("{line}\n"))).as_bytes());
    let said = String::from_utf8_lossy(&imported.stderr);
    assert!(!imported.status.success() && said.contains("does not fit in log.max_size"), "{said}");
}
