//! Today's log-keeper beside the release's heartbeat, which also trims.

use holdfast_tests::{Stack, until};
use serde_json::{Value, json};

use super::{on_debians_nats, released_holdfast};

#[tokio::test]
async fn log_keeper_trims_beside_the_old_heartbeat_and_in_its_place_and_resets_no_quiet_session() {
    let settings = "log.retention = '1s'\nlog.trim_interval = '20ms'\ngateway.cache_size = 0";
    let stack = Stack::start_with(1, settings, |_| on_debians_nats(&released_holdfast())).await;
    let _log_keeper = stack.replica("log-keeper", "log").await;
    let ann = stack.user("ann").await;
    let (quiet, busy) = (ann.new_session().await, ann.new_session().await);
    let quiet_cursor = ann.publish(&quiet, json!("seen")).await;

    let fill_and_expire = async || {
        let cursor = ann.publish(&busy, json!("seen")).await;
        for n in 0..50 {
            ann.publish(&busy, json!(n)).await;
        }
        let history = async |session: &str, cursor: &str| {
            ann.get(&format!("/sessions/{session}/history?cursor={cursor}")).await.ok()
        };
        until("the events to expire", async || ann.history(&busy).await.is_empty()).await;
        assert_eq!(history(&busy, &cursor).await["reset"]["reason"], "expired");
        assert_eq!(history(&quiet, &quiet_cursor).await["reset"], Value::Null);
    };
    fill_and_expire().await;
    stack.without("heartbeat", fill_and_expire()).await;
}
