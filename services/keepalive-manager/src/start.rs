//! Getting a keepalive into a lobby: open a stream, find its session at Wolf, and join that.
//!
//! Helix's Wolf lists the name that Helix's moonlight-web was given. With upstream on either side, a
//! stream can be known only as the session that is new, so such starts run one at a time, under a lease on the host.

use holdfast_machines::lobby::View;
use holdfast_protocol::{
    Name,
    lobby::WolfSession,
    wolf::{Fault, FaultCode},
};
use holdfast_wolf::{Moonlight, Stream, StreamRequest};
use tokio::time::{sleep, timeout};

use crate::{
    driver::{Driver, fault_of},
    instances::{self, Load},
    leaks,
};

impl Driver<'_> {
    /// Tries each moonlight-web that is up, until one has a stream.
    pub async fn start(&mut self, lobby: &Name) -> anyhow::Result<()> {
        let (host, pin) = (self.host, self.recipe()?.pin);
        let (mut tried, mut faults) = (Vec::new(), Vec::new());
        let (name, session) = loop {
            let Some((instance, load)) = instances::choose(&host.instances, self.row.session, &tried) else {
                faults.extend(host.instances.iter().filter_map(|instance| instance.fault()));
                // While any might recover by itself, the lobby has not failed for good.
                let mildest = faults.into_iter().min_by_key(|fault| fault.code.is_fatal());
                let none =
                    || Fault::new(FaultCode::NoMoonlight, format!("no moonlight-web reaches {}", host.name));
                return Err(mildest.unwrap_or_else(none).into());
            };
            tried.push(instance.moonlight.name());
            match fault_of(self.open_when_allowed(&instance.moonlight, load).await)? {
                Ok(opened) => break opened,
                Err(fault) if fault.code.is_of_one_moonlight() => faults.push(fault),
                Err(fault) => return Err(fault.into()),
            }
            instance.probe_wanted.notify_one();
        };

        // Wolf lists a session before its pipeline can be switched.
        sleep(self.manager.settings().join_delay).await;
        if self.manager.settings().policy().remake_emptied
            && self.row.state.is_emptied(&host.list().await.view.clone()?)
        {
            return Err(Fault::new(FaultCode::StreamLost, "the lobby was emptied meanwhile").into());
        }
        // Wolf would let a paused session join, and list it like a live one.
        self.sockets.get(&name).map_or(Ok(()), |(socket, _)| check_open(socket))?;
        let Err(fault) = host.wolf.join(lobby, session, pin.as_ref()).await else { return Ok(()) };
        // A join that timed out may have worked, and to give that stream up would empty the lobby.
        match &host.list().await.view {
            Ok(view) if !view.has_member(lobby, session) => Err(fault.into()),
            _ => Ok(()),
        }
    }

    async fn open_when_allowed(
        &mut self,
        moonlight: &Moonlight,
        load: Load,
    ) -> anyhow::Result<(String, WolfSession)> {
        let (manager, host) = (self.manager, self.host);
        let _permit = host.starts.acquire().await?;
        let app = host.wolf.app(&manager.settings().app).await?;
        let is_nameless = || moonlight.is_upstream() || !host.names_clients();
        if is_nameless() {
            let _queue = host.start_queue.lock().await;
            // The start before this one may have shown that there are names.
            if is_nameless() {
                let open = async {
                    let before = leaks::stop_nameless(manager, host, app).await?.1;
                    Box::pin(self.open(moonlight, load, app, Some(&before))).await
                };
                return leaks::with_start_lease(manager, host, Box::pin(open)).await;
            }
        }
        Box::pin(self.open(moonlight, load, app, None)).await
    }

    /// Under the start lease, `before` is what Wolf listed at its start.
    async fn open(
        &mut self,
        moonlight: &Moonlight,
        load: Load,
        app: u32,
        before: Option<&View>,
    ) -> anyhow::Result<(String, WolfSession)> {
        let (settings, host_id) = (self.manager.settings(), self.free_host_id(moonlight).await?);
        let prefix = format!("{}{}", self.manager.prefix, self.row.session);
        let occupies = moonlight.is_upstream().then_some(host_id);
        let name =
            self.store(|lobby, _, now| lobby.attempting(&prefix, moonlight.name(), occupies, now)).await?;

        let request = StreamRequest { name: &name, host_id, app, quality: &settings.quality };
        let mut late =
            moonlight.fault(FaultCode::MoonlightTimeout, "it did not answer the request for a stream");
        let open = async {
            let socket = moonlight.open(&request).await?;
            let hint = "Wolf lists no session for its stream; check lobbies.pairing_pin and its log";
            late = moonlight.fault(FaultCode::StreamNotStarted, hint);
            self.find_session(&socket, &request, before).await.map(|session| (socket, session))
        };
        let pin = settings.pairing_pin.as_ref().filter(|_| before.is_some() && !moonlight.is_upstream());
        let open = self.host.wolf.while_pairing(pin.map(|pin| pin.expose()), Box::pin(open));
        let (socket, session) = timeout(settings.start_timeout, open).await.map_err(|_| late)??;

        self.sockets.insert(name.clone(), (socket, load));
        self.store(|lobby, _, _| lobby.attempt.iter_mut().for_each(|it| it.wolf_session = Some(session)))
            .await?;
        Ok((name, session))
    }

    async fn find_session(
        &self,
        socket: &Stream,
        request: &StreamRequest<'_>,
        before: Option<&View>,
    ) -> Result<WolfSession, Fault> {
        loop {
            let listing = self.host.list().await;
            check_open(socket)?;
            if let Some(session) = request.find_in(listing.view.as_ref().map_err(Fault::clone)?, before) {
                return Ok(session);
            }
        }
    }

    /// Upstream is always opened under the start lease, so no other driver chooses at the same time.
    async fn free_host_id(&self, moonlight: &Moonlight) -> anyhow::Result<u32> {
        let mut free = moonlight.host_ids().to_vec();
        if moonlight.is_upstream() {
            for row in self.manager.backends.store.lobby_list_on(&[&self.host.name]).await? {
                let streams =
                    Vec::from_iter(row.state.streams().filter(|it| it.moonlight == moonlight.name()));
                free.retain(|id| streams.iter().all(|stream| stream.host_id != Some(*id)));
            }
        }
        let full = || moonlight.fault(FaultCode::NoFreeHostId, "each of its host_ids carries a keepalive");
        Ok(free.first().copied().ok_or_else(full)?)
    }
}

fn check_open(socket: &Stream) -> Result<(), Fault> {
    socket.ending().filter(|ending| !ending.orderly).map_or(Ok(()), |ending| Err(ending.fault.clone()))
}
