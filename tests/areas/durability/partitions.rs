//! The log over several streams.

use std::{collections::BTreeMap, fs};

use holdfast_client::protocol::SessionId;
use holdfast_tests::{Api, Signal, Stack, until};

use super::{
    archive::{AT_ONCE, archived_events},
    copy, doctor, numbers, publish_all, put_back, read_from,
};

async fn one_session_in_each(api: &Api, partitions: usize) -> Vec<String> {
    let sessions = std::cell::RefCell::new(BTreeMap::new());
    until("a session in each partition", async || {
        let session = api.new_session().await;
        sessions.borrow_mut().insert(session.parse::<SessionId>().unwrap().partition(), session);
        sessions.borrow().len() == partitions
    })
    .await;
    sessions.into_inner().into_values().collect()
}

#[tokio::test]
async fn partitions_are_added_while_it_runs_and_each_has_events_state_changes_and_an_archive() {
    let stack = Stack::start(2, AT_ONCE).await;
    let ann = stack.user("ann").await;
    let old = ann.new_session().await;
    let cursor = publish_all(&ann, &old, 0..3).await;
    assert_eq!(stack.cli(&["log", "partitions", "3"]).output().unwrap().stdout, b"3\n");

    for session in one_session_in_each(&ann, 3).await {
        let mut link = ann.via(1).connect(&session).await;
        publish_all(&ann, &session, 0..3).await;
        assert_eq!(vec![link.data().await, link.data().await, link.data().await], numbers(0..3));
        until("its events and the link's opening", async || archived_events(&stack, &session).await == 4)
            .await;
        assert_eq!(read_from(&ann, &session, "oldest").await, numbers(0..3));
    }
    publish_all(&ann, &old, 3..6).await;
    assert_eq!(read_from(&ann.via(1), &old, &cursor).await, numbers(3..6));
    let (passed, said) = doctor(&stack);
    assert!(passed && said.contains("ok      the log's partition 2"), "{said}");
    assert!(!stack.log("nats").contains("Violation"));

    let nowhere = SessionId::generate_in(9).to_string();
    assert_eq!(ann.connect_with(&nowhere, "").await.err().map(|refused| refused.status), Some(404));
}

#[tokio::test]
async fn a_backup_restores_each_event_once_though_archiving_went_on_between_its_two_halves() {
    let mut stack = Stack::start(1, &format!("{AT_ONCE}\nlog.partitions = 2")).await;
    let ann = stack.user("ann").await;
    let (sessions, mut cursors) = (one_session_in_each(&ann, 2).await, Vec::new());
    for session in &sessions {
        cursors.push(publish_all(&ann, session, 0..5).await);
        until("the archive", async || archived_events(&stack, session).await == 5).await;
    }
    let (postgres, dump) = (stack.dir().join("postgres/data"), stack.scratch("postgres"));
    stack.without("postgres", async { copy(&postgres, &dump) }).await;
    for session in &sessions {
        publish_all(&ann, session, 5..10).await;
        until("the archive", async || archived_events(&stack, session).await == 10).await;
    }
    let export = async {
        for session in &sessions {
            publish_all(&ann, session, 10..15).await;
        }
        stack.cli(&["log", "export"]).output().unwrap()
    };
    let export = stack.without("log-keeper", export).await;
    assert_eq!(String::from_utf8_lossy(&export.stderr), "Events: 30\n");
    fs::write(stack.scratch("export"), export.stdout).unwrap();

    stack.up.signal(Signal::TERM);
    stack.up.exit().await;
    put_back(&dump, &postgres);
    fs::remove_dir_all(stack.dir().join("nats/jetstream")).unwrap();
    stack.start_again().await;
    let imported = stack
        .cli(&["log", "import"])
        .stdin(fs::File::open(stack.scratch("export")).unwrap())
        .output()
        .unwrap();
    assert!(imported.status.success(), "{}", String::from_utf8_lossy(&imported.stderr));
    for (session, cursor) in sessions.iter().zip(&cursors) {
        assert_eq!(read_from(&ann, session, "oldest").await, numbers(0..15));
        assert_eq!(read_from(&ann, session, cursor).await, numbers(5..15));
    }
}
