//! Calls from other processes about the links on this gateway.

use std::{convert::Infallible, future::ready};

use holdfast_bus::{Error, Replica};
use holdfast_machines::disconnect::Cause;
use holdfast_protocol::messages::{InspectLinks, MessageApp, StopLink};

use crate::{Gateway, hub::Outgoing, sessions::to_apps};

pub async fn answer(gateway: &Gateway) -> Result<(), Error> {
    let (bus, me) = (&gateway.backends.bus, Replica::Gateway(gateway.id));
    let inspect = bus.answer(me, |InspectLinks { session, links }| {
        let found = gateway.hub.find(session, &links);
        ready(Ok::<_, Infallible>(found.iter().map(|link| (link.opening.id, link.stats())).collect()))
    });
    let stop = bus.answer(me, |StopLink { session, link, replaced }| {
        for link in gateway.hub.find(session, &[link]) {
            link.close(if replaced { Cause::Replaced } else { Cause::Stopped });
        }
        ready(Ok::<_, Infallible>(()))
    });
    let message = bus.answer(me, |MessageApp { session, link, message }| {
        let found = gateway.hub.find(session, &[link]);
        found.iter().for_each(|link| link.push(Outgoing::Live(to_apps(&message))));
        ready(Ok::<_, Infallible>(!found.is_empty()))
    });
    tokio::try_join!(inspect, stop, message).map(drop)
}
