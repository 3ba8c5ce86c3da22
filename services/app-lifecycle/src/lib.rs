//! app-lifecycle fires apps' deadlines and sends their webhooks.
//!
//! It owns nothing. A webhook is stored as in flight before it is sent, so if its sender dies, any
//! replica finds that out from the row and sends another.

mod driver;
mod webhook;

use std::{convert::Infallible, future::ready, sync::Arc, time::Duration};

use holdfast_protocol::messages::AppNudge;
use holdfast_service::{Backends, Service, health, reconcile::every_or_when};
use tokio::sync::Notify;

use crate::driver::Driver;

pub const SERVICE: Service = Service {
    name: "app-lifecycle",
    about: env!("CARGO_PKG_DESCRIPTION"),
    run: |backends| Box::pin(run(backends)),
};

/// How late a deadline may fire.
const TICK: Duration = Duration::from_millis(200);
const CONCURRENT_NUDGES: usize = 32;

async fn run(backends: Backends) -> anyhow::Result<()> {
    let (driver, nudged) = (Arc::new(Driver::new(&backends)?), Notify::new());
    let nudge = |AppNudge {}| {
        nudged.notify_one();
        ready(Ok::<_, Infallible>(()))
    };
    let work = async {
        backends.set_serving();
        tokio::select! {
            never = driver.app_inputs.run() => match never {},
            never = backends.bus.work(CONCURRENT_NUDGES, nudge) => match never {},
            never = every_or_when("apps' deadlines", TICK, &nudged, || driver.fire_due()) => match never {},
        }
    };
    health::serve_worker(&backends, backends.settings.apps.listen, work).await
}
