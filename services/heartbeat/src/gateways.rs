//! Finds dead gateways, and closes out their links.
//!
//! A gateway is dead when it has neither a beacon over NATS nor a lease in Redis. An outage of one of
//! the servers, or of this service, stops only one of the two.

use holdfast_fencing::Presence;
use holdfast_machines::{
    disconnect::{Cause, Ending},
    link_record::Input,
};
use holdfast_service::{Backends, reconcile::Pass};

use crate::links::{Recorder, Update};

const PAGE: u32 = 256;

pub async fn close_out_dead(backends: &Backends, recorder: &Recorder) -> anyhow::Result<Pass> {
    let Backends { settings, store, fencing, .. } = backends;
    let silence = settings.redis.lease;
    for silent in store.gateway_list_silent(silence).await? {
        if fencing.presence(&silent.to_string()).await == Presence::Gone
            && store.gateway_write_off(silent, silence).await?
        {
            tracing::info!(gateway = %silent, "a gateway is gone");
        }
    }

    let dead = store.gateway_list_to_close_out().await?;
    for &gateway in &dead {
        let disconnect = Ending::Ours(Cause::GatewayDied).record(store.now().await?);
        let updates = store.link_list_open_on(gateway, PAGE).await?.into_iter().map(|row| Update {
            opening: row.opening,
            input: Input::GatewayDied { term: gateway.term },
            disconnect: Some(disconnect.clone()),
            stats: None,
        });
        recorder.record(gateway.gateway, updates.collect()).await?;
    }
    Ok(Pass::more_if(!dead.is_empty()))
}
