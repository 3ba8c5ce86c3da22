//! History outlasts JetStream, and readers cannot tell where one ends and the other begins.

use std::fs;

use holdfast_tests::{Api, Stack, text, until};
use serde_json::{Value, json};

use super::{after_a_reset, doctor, numbers, power_cut::copy_nats, publish_all, read_from, summary};

pub const AT_ONCE: &str = "log.recent = '1ms'\nlog.trim_interval = '50ms'";
const SMALL: &str = "log = { max_size = '1MiB', trim_interval = '50ms' }\ngateway.max_message_size = '64KiB'";

pub async fn archived_events(stack: &Stack, session: &str) -> i64 {
    let select = sqlx::query_scalar(
        "SELECT coalesce(sum(events), 0) FROM archive_runs WHERE session_id = $1::uuid AND data IS NOT NULL",
    );
    select.bind(&session[4..]).fetch_one(&stack.postgres().await).await.unwrap()
}

/// Also until JetStream has dropped them.
async fn until_archived(stack: &Stack, session: &str, events: i64) {
    let log = async_nats::jetstream::new(stack.nats().await).get_stream("HOLDFAST_LOG").await.unwrap();
    let subject = log.cached_info().config.subjects[0].replace('*', session);
    until("the archive", async || {
        archived_events(stack, session).await >= events
            && log.get_last_raw_message_by_subject(&subject).await.is_err()
    })
    .await;
}

/// The data of each page's events and the reasons of its resets, in the order of reading.
async fn pages(api: &Api, session: &str, query: &str) -> Vec<Value> {
    let (mut read, mut from) = (Vec::new(), String::new());
    loop {
        let page = api.get(&format!("/sessions/{session}/history?{query}{from}")).await.ok();
        read.extend(page["reset"].get("reason").cloned());
        read.extend(page["events"].as_array().unwrap().iter().map(summary));
        from = format!("&cursor={}", text(&page["cursor"]));
        if page["more"] == false {
            return read;
        }
    }
}

#[tokio::test]
async fn one_cursor_and_one_order_go_through_both_in_either_direction_and_by_kind() {
    let stack = Stack::start(1, AT_ONCE).await;
    let ann = stack.user("ann").await;
    let (session, other) = (ann.new_session().await, ann.new_session().await);
    let middle = publish_all(&ann, &session, 0..10).await;
    ann.connect(&session).await.close(1000).await;
    until("the link's end", async || ann.kinds(&session).await.contains(&"link.closed".into())).await;
    publish_all(&ann, &session, 10..20).await;
    until_archived(&stack, &session, 22).await;

    let check = async {
        for number in 20..40 {
            publish_all(&ann, &other, 0..number % 4 * 3).await;
            publish_all(&ann, &session, number..number + 1).await;
        }
        for limit in [1, 7, 100] {
            assert_eq!(pages(&ann, &session, &format!("limit={limit}")).await, numbers(0..40));
            let newest_first = pages(&ann, &session, &format!("limit={limit}&backwards=true")).await;
            assert!(newest_first.iter().rev().eq(&numbers(0..40)), "{newest_first:?}");
        }
        assert_eq!(pages(&ann, &session, "kinds=link.*").await.len(), 2);
        assert_eq!(
            pages(&ann, &session, "kinds=link.closed,task.*&backwards=true").await[0]["reason"],
            "normal_closure"
        );
        let before = ann
            .get(&format!("/sessions/{session}/history?backwards=true&limit=2&cursor={middle}"))
            .await
            .ok();
        assert_eq!(
            [&before["events"][0]["cursor"], &before["events"][1]["data"]],
            [&json!(middle), &json!(8)]
        );
        assert_eq!(
            ann.get(&format!("/sessions/{session}/history?kinds=%25")).await.refusal(),
            (400, "invalid_request")
        );

        assert_eq!(read_from(&ann, &session, &middle).await, numbers(10..40));
        assert_eq!(read_from(&ann, &session, "oldest").await, numbers(0..40));
        let mut tail = stack.cli(&["tail", &session, "--last", "25", "--json"]);
        let tail = holdfast_tests::Process::start(&mut tail, stack.scratch("tail"));
        tail.says(r#""data":39"#).await;
        assert!(
            tail.output().lines().count() == 25 && tail.output().contains(r#""data":15"#),
            "{}",
            tail.output()
        );
    };
    stack.without("log-keeper", check).await;
}

#[tokio::test]
async fn a_flood_erases_nothing_and_a_sessions_allowance_costs_only_itself() {
    let stack =
        Stack::start(1, &SMALL.replace("max_size = '1MiB'", "max_size = '1MiB', session_max_size = '2MiB'"))
            .await;
    let (ann, bob) = (stack.user("ann").await, stack.user("bob").await);
    let (quiet, noisy) = (ann.new_session().await, bob.new_session().await);
    ann.publish(&quiet, json!("only")).await;
    for number in 0..120 {
        bob.publish(&noisy, json!([number, "x".repeat(50 << 10)])).await;
    }
    assert_eq!(read_from(&ann, &quiet, "oldest").await, ["only"]);
    let kept = holdfast_tests::eventually("the allowance", async || {
        Some(pages(&bob, &noisy, "").await).filter(|it| it.len() < 50)
    })
    .await;
    assert!(kept[0] == "expired" && kept.len() > 35, "{}", kept.len());
    assert!(kept[1..].iter().map(|data| data[0].as_u64().unwrap() as usize).eq(121 - kept.len()..120));
}

#[tokio::test]
async fn while_nothing_is_archived_the_heaviest_writer_is_refused_and_the_others_are_not() {
    let stack = Stack::start(1, &format!("{SMALL}\ngateway.publish_timeout = '1s'")).await;
    let (ann, bob) = (stack.user("ann").await, stack.user("bob").await);
    let (quiet, noisy, large) =
        (ann.new_session().await, bob.new_session().await, json!({ "data": "x".repeat(50 << 10) }));
    let flood = async {
        let mut stored = 0;
        let refused = loop {
            match bob.post(&format!("/sessions/{noisy}/events"), large.clone()).await {
                answer if answer.status == 200 => stored += 1,
                refused => break refused,
            }
        };
        assert_eq!(refused.refusal(), (429, "rate_limited"));
        let another = bob.new_session().await;
        assert_eq!(bob.post(&format!("/sessions/{another}/events"), large.clone()).await.status, 429);
        ann.post(&format!("/sessions/{quiet}/events"), large.clone()).await.ok();
        assert!(doctor(&stack).1.contains("wait to be archived"));
        stored
    };
    let stored = stack.without("log-keeper", flood).await;
    until("room", async || bob.post(&format!("/sessions/{noisy}/events"), large.clone()).await.status == 200)
        .await;
    assert_eq!([bob.history(&noisy).await.len(), ann.history(&quiet).await.len()], [stored + 1, 1]);
}

#[tokio::test]
async fn a_deleted_sessions_events_leave_both_and_so_do_archived_ones_past_retention() {
    let stack = Stack::start(1, &format!("{AT_ONCE}\nlog.retention = '1h'")).await;
    let ann = stack.user("ann").await;
    let (deleted, aged) = (ann.new_session().await, ann.new_session().await);
    for session in [&deleted, &aged] {
        publish_all(&ann, session, 0..3).await;
        until_archived(&stack, session, 3).await;
    }
    let delete = async {
        publish_all(&ann, &deleted, 3..5).await;
        ann.delete(&format!("/sessions/{deleted}")).await.ok();
    };
    stack.without("log-keeper", delete).await;
    until("them to go", async || stack.admin().history(&deleted).await.is_empty()).await;
    until_archived(&stack, &deleted, 0).await;
    assert_eq!((archived_events(&stack, &deleted).await, archived_events(&stack, &aged).await), (0, 3));

    sqlx::query("UPDATE archive_runs SET stored_at = stored_at - interval '1h'")
        .execute(&stack.postgres().await)
        .await
        .unwrap();
    publish_all(&ann, &aged, 3..4).await;
    until("them to expire", async || pages(&ann, &aged, "").await == [json!("expired"), json!(3)]).await;
    assert_eq!(pages(&ann, &aged, "backwards=true").await, [json!(3), json!("expired")]);
}

#[tokio::test]
async fn the_archive_outlives_an_older_copy_of_nats_and_a_wiped_one() {
    let stack = Stack::start(1, AT_ONCE).await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let (early, go_back) = (publish_all(&ann, &session, 0..5).await, copy_nats(&stack));
    publish_all(&ann, &session, 5..10).await;
    until_archived(&stack, &session, 10).await;
    stack.without("nats", async { go_back() }).await;
    let late = publish_all(&ann, &session, 10..15).await;
    until_archived(&stack, &session, 15).await;

    let wipe = async {
        let lost = publish_all(&ann, &session, 100..103).await;
        stack
            .without("nats", async { fs::remove_dir_all(stack.dir().join("nats/jetstream")).unwrap() })
            .await;
        lost
    };
    let lost = stack.without("log-keeper", wipe).await;
    publish_all(&ann, &session, 15..20).await;
    until_archived(&stack, &session, 20).await;
    assert_eq!(read_from(&ann, &session, "oldest").await, numbers(0..20));
    assert_eq!(read_from(&ann, &session, &early).await, numbers(5..20));
    assert_eq!(read_from(&ann, &session, &late).await, numbers(15..20));
    assert_eq!(read_from(&ann, &session, &lost).await, after_a_reset(15..20));
}
