//! The answer to a publish says when its id had been stored before.

use holdfast_client::{LinkOptions, protocol::api::Published};
use holdfast_tests::{Stack, within};
use serde_json::json;

#[tokio::test]
async fn an_ack_and_an_http_answer_say_when_they_are_of_a_repeat() {
    let stack = Stack::start(2, "").await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let mut socket = ann.via(1).connect(&session).await;
    let mut send = async |id: &str| socket.ask(json!({ "type": "publish", "id": id, "data": 1 })).await;
    let post = async |id: &str| {
        ann.post(&format!("/sessions/{session}/events"), json!({ "id": id, "data": 2 })).await.ok()
    };

    let (sent, posted) = (send("sent").await, post("posted").await);
    assert_eq!([sent.get("repeat"), posted.get("repeat")], [None, None]);
    for (id, first) in [("sent", sent), ("posted", posted)] {
        let cursor = &first["cursor"];
        assert_eq!(send(id).await, json!({ "type": "ack", "id": id, "cursor": cursor, "repeat": true }));
        assert_eq!(post(id).await, json!({ "cursor": cursor, "repeat": true }));
    }
}

#[tokio::test]
async fn the_rust_client_passes_it_on() {
    let stack = Stack::start(1, "").await;
    let ann = stack.user("ann").await;
    let (client, session) = (stack.client(&ann, 0), ann.new_session().await.parse().unwrap());
    let post = async |id: &str| client.publish_detailed(session, &1, id.parse().ok()).await.unwrap();
    let posted = post("posted").await;
    let link = client.link(session, LinkOptions::default());
    let send = async |id: &str| {
        within("a receipt", link.writer().submit(id.parse().unwrap(), &2).await.unwrap().detailed())
            .await
            .unwrap()
    };

    let sent = send("sent").await;
    assert_eq!([posted.repeat, sent.repeat], [false, false]);
    assert_eq!(send("posted").await, Published { repeat: true, ..posted });
    assert_eq!(post("sent").await, Published { repeat: true, ..sent });
}
