use holdfast_protocol::{LinkOpening, Peer, messages::Standing};

use super::{start, take_events};
use crate::stage::{self, HOUR, commit};

const FALL_SILENT: &str = "UPDATE gateways SET heard_at = now() - interval '2 hours'";

#[tokio::test]
async fn a_beacon_between_the_listing_and_the_write_off_saves_a_gateway() {
    let ((postgres, store), gateway) = (start().await, stage::gateway());
    store.gateway_register(gateway).await.unwrap();
    assert_eq!(store.gateway_list_silent(HOUR).await.unwrap(), []);
    postgres.execute(FALL_SILENT).await;
    assert_eq!(store.gateway_list_silent(HOUR).await.unwrap(), [gateway]);

    assert_eq!(store.gateway_heard(gateway).await.unwrap(), Standing::Alive);
    assert!(!store.gateway_write_off(gateway, HOUR).await.unwrap());
}

#[tokio::test]
async fn a_term_is_written_off_once_and_for_good_and_is_kept_while_it_has_links() {
    let ((postgres, store), gateway) = (start().await, stage::gateway());
    store.gateway_register(gateway).await.unwrap();
    postgres.execute(FALL_SILENT).await;
    assert!(store.gateway_write_off(gateway, HOUR).await.unwrap());
    assert!(!store.gateway_write_off(gateway, HOUR).await.unwrap());
    assert_eq!(store.gateway_list_to_close_out().await.unwrap(), []);

    // A report of the dead term, which was still in the queue.
    stage::link(&store, stage::session(&store).await, gateway).await;
    store.gateway_prune(HOUR).await.unwrap();
    assert_eq!(store.gateway_list_to_close_out().await.unwrap(), [gateway]);
    assert_eq!(store.gateway_heard(gateway).await.unwrap(), Standing::WrittenOff);
}

#[tokio::test]
async fn an_opening_is_recorded_once_and_does_not_reopen_a_link_whose_close_overtook_it() {
    let ((postgres, store), gateway) = (start().await, stage::gateway());
    let opening = stage::link(&store, stage::session(&store).await, gateway).await;
    let record =
        async || commit(&store, async |tx| tx.link_record_openings(&[(&opening, gateway)]).await).await;
    assert_eq!(record().await, [opening.id].into());

    let close = r#"UPDATE links SET status = 'closed',
        disconnect = '{"reason":"network_error","code":1006,"detail":"","at":"2020-01-01T00:00:00Z"}'"#;
    postgres.execute(close).await;
    assert_eq!(record().await, [].into());
    assert_eq!(take_events(&postgres).await, ["link.opened"]);
}

#[tokio::test]
async fn only_a_users_own_link_makes_them_present() {
    let (_postgres, store) = start().await;
    for (peer, counts) in
        [(Peer::Client, true), (Peer::Device, true), (Peer::Watcher, false), (Peer::App, false)]
    {
        let opening = LinkOpening { peer, ..stage::opening(stage::session(&store).await) };
        let present = commit(&store, async |tx| {
            tx.link_record_openings(&[(&opening, stage::gateway())]).await?;
            tx.link_users_present(&[opening.session]).await
        });
        assert_eq!(present.await.contains(&opening.session), counts, "{peer}");
    }
}
