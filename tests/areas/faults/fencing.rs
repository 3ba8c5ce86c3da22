//! A driver's own clock stops it before nearly every stale write, so the race is staged here by hand.

use std::time::Duration;

use holdfast_machines::sandbox::{Request, Transition};
use holdfast_store::{SandboxRow, Store, Write};
use holdfast_tests::{Counter, Engine, Stack};

#[tokio::test]
async fn a_stale_owner_changes_nothing() {
    let stack = Stack::start(1, &Engine::Process.settings("", "")).await;
    let store = Store::new(&stack.info.servers["postgres"], "test", 2).unwrap();
    let race = async {
        let session = Counter::create(&stack.user("ann").await).await.session.parse().unwrap();
        let take = async |period| {
            store.sandbox_lock(session, period).await.unwrap().unwrap();
            store.sandbox_get(session).await.unwrap().unwrap()
        };
        let answer = async |row: &SandboxRow| {
            let mut tx = store.begin(None).await.unwrap();
            let transition = Transition { sandbox: row.state.clone(), answer: Some(Ok(())) };
            let written = tx.sandbox_advance(row, &transition).await.unwrap();
            tx.commit().await.unwrap();
            (written, store.request_get_answer(row.request.unwrap().0).await.unwrap())
        };
        let mut tx = store.begin(None).await.unwrap();
        tx.request_insert(session, Request::Pause).await.unwrap();
        tx.commit().await.unwrap();

        let hour = Duration::from_hours(1);
        let (stale, current) = (take(Duration::ZERO).await, take(hour).await);
        assert_eq!(answer(&stale).await, (Write::Superseded, None), "a stale owner wrote");
        assert_eq!(store.sandbox_renew_lock(session, stale.epoch, hour).await.unwrap(), Write::Superseded);
        assert_eq!(store.sandbox_put_down(session, stale.epoch, None).await.unwrap(), Write::Superseded);
        assert_eq!(store.sandbox_lock(session, hour).await.unwrap(), None);
        assert_eq!(answer(&current).await, (Write::Done, Some(Ok(()))));
    };
    stack.without("snapshot-controller", race).await;
}
