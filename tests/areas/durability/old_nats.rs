//! Debian 12's nats-server, 2.9.10.

use std::{fs, os::unix::fs::symlink};

use holdfast_tests::{Process, Signal, Stack, binary, servers::NatsProgram};

use super::{doctor, numbers, publish_all, read_from};

#[tokio::test]
async fn up_works_on_an_old_nats_and_takes_its_folder_to_the_current_one_once_that_is_fetched() {
    let mut stack = Stack::start_with(1, "", |root| {
        let mut command = Process::command(binary("holdfast"));
        command.env("PATH", "/usr/sbin:/usr/bin:/bin").env("XDG_CACHE_HOME", root.join("cache"));
        command
    })
    .await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let cursor = publish_all(&ann, &session, 0..3).await;
    stack.crash("nats", 0).await;
    publish_all(&ann, &session, 3..6).await;
    let (passed, said) = doctor(&stack);
    assert!(passed && said.contains("warning NATS: nats-server 2.9.10 has no sync_interval"), "{said}");

    stack.up.signal(Signal::TERM);
    let fetched = stack.scratch("cache/holdfast/nats");
    fs::create_dir_all(&fetched).unwrap();
    symlink(NatsProgram::Current.path(), fetched.join("nats-server")).unwrap();
    stack.start_again().await;

    assert_ne!(stack.nats().await.server_info().version, "2.9.10");
    publish_all(&ann, &session, 6..9).await;
    assert_eq!(read_from(&ann, &session, &cursor).await, numbers(3..9));
    let (passed, said) = doctor(&stack);
    assert!(passed && !said.contains("warning"), "{said}");
}
