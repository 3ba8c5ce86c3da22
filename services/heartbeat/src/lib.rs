//! heartbeat knows who is connected.
//!
//! Gateways ping their own sockets. This service records what they report, closes out the links of
//! gateways that die, and ends sessions whose grace has run out. It also samples the count of links, and with
//! it the deployment's other counts.

mod gateways;
mod grace;
mod links;
mod sampler;

use std::time::Duration;

use holdfast_bus::Replica;
use holdfast_protocol::messages::Beacon;
use holdfast_service::{Backends, Service, health, reconcile::every};

pub const SERVICE: Service = Service {
    name: "heartbeat",
    about: env!("CARGO_PKG_DESCRIPTION"),
    run: |backends| Box::pin(run(backends)),
};

/// How late a deadline may fire.
const TICK: Duration = Duration::from_millis(500);
const CONCURRENT_REPORTS: usize = 2;

async fn run(backends: Backends) -> anyhow::Result<()> {
    let Backends { settings, bus, store, .. } = &backends;
    let recorder = links::Recorder::new(&backends);
    let sampler = sampler::Sampler::new();
    let work = async {
        backends.set_serving();
        tokio::select! {
            ended = bus.answer(Replica::Any, |Beacon { from }| store.gateway_heard(from)) => Ok(ended?),
            never = bus.work(CONCURRENT_REPORTS, |report| recorder.record_report(report)) => match never {},
            never = every("the watch on gateways", TICK, || gateways::close_out_dead(&backends, &recorder)) => match never {},
            never = every("session grace", TICK, || grace::end_overdue(&backends)) => match never {},
            // Twice in each interval, so that none goes without its sample.
            never = every("sampling", settings.heartbeat.sample_interval / 2, || sampler.sample(&backends)) => match never {},
        }
    };
    health::serve_worker(&backends, settings.heartbeat.listen, work).await
}
