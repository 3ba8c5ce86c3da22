//! Ten thousand links arrive at once: for the first time, and then after their gateway was killed.

use std::time::{Duration, Instant};

use futures_util::{StreamExt, future::try_join_all, stream};
use holdfast_tests::{Api, Signal, Socket, Stack, signal};

use crate::{
    contender::{AT_ONCE, UNTHROTTLED, create_sessions},
    figures::{by_turns, compare},
};

const LINKS: usize = 10_000;
const MISSED: usize = 3;
const RETRY_AFTER: Duration = Duration::from_millis(100);

pub async fn run() {
    let [[first, resumed]] = by_turns([UNTHROTTLED], measure).await;
    compare(&format!("ms for {LINKS} links to resume from the log"), resumed, "their first connect", first);
}

async fn measure(settings: &str) -> [f64; 2] {
    let stack = Stack::start(2, settings).await;
    let ann = stack.user("ann@example.com").await;
    let sessions = create_sessions(&stack, &ann, LINKS).await;
    let (links, first) = arrive(&ann, sessions.iter().map(|session| (session, "now")), 0).await;

    signal(stack.pids("ws-gateway")[0], Signal::KILL);
    let cursors = Vec::from_iter(links.into_iter().map(|link| link.cursor));
    let writer = stack.client(&ann, 1);
    let write = async |session: &String| {
        for number in 0..MISSED {
            writer.publish(session.parse().unwrap(), &number, None).await.unwrap();
        }
    };
    stream::iter(&sessions).for_each_concurrent(AT_ONCE, write).await;
    let from = sessions.iter().zip(cursors.iter().map(String::as_str));
    [first, arrive(&ann.via(1), from, MISSED).await.1]
}

/// Until every link has had exactly the events that it missed, and follows the log.
async fn arrive(api: &Api, from: impl Iterator<Item = (&String, &str)>, missed: usize) -> (Vec<Socket>, f64) {
    let began = Instant::now();
    let links = from.map(|(session, cursor)| {
        let (api, session, query) = (api.clone(), session.clone(), format!("cursor={cursor}"));
        tokio::spawn(async move {
            let mut refusals = 0;
            loop {
                match api.connect_with(&session, &query).await {
                    Ok(mut link) => {
                        let replayed = link.replayed().await;
                        assert!(
                            replayed.iter().map(|frame| frame["data"].clone()).eq(0..missed),
                            "{replayed:?}"
                        );
                        return (link, refusals);
                    }
                    Err(refused) => assert_eq!(refused.status, 503),
                }
                refusals += 1;
                tokio::time::sleep(RETRY_AFTER).await;
            }
        })
    });
    let (links, refusals): (_, Vec<u32>) = try_join_all(links).await.unwrap().into_iter().unzip();
    let took = began.elapsed().as_secs_f64() * 1000.0;
    println!("  having missed {missed}: {took:.0} ms, {} refusals", refusals.iter().sum::<u32>());
    (links, took)
}
