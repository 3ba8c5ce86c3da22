//! Takes one lobby's steps, for as long as the lease on its row lasts.

use std::{collections::HashMap, future::pending, time::Duration};

use anyhow::{Context, ensure};
use futures_util::future::try_join_all;
use holdfast_machines::lobby::{Facts, Lobby, Policy, Socket, Step, Stream};
use holdfast_protocol::{Name, Timestamp, wolf::Fault};
use holdfast_store::{LobbyRow, Write};
use holdfast_wolf::Recipe;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::{Manager, host::Host, instances::Load};

/// The open streams, by name.
pub type Sockets = HashMap<String, (holdfast_wolf::Stream, Load)>;

pub struct Driver<'a> {
    pub manager: &'a Manager,
    pub host: &'a Host,
    /// Only the holder of the lease writes the state, so it is not read again.
    pub row: LobbyRow,
    pub read_at: Instant,
    pub sockets: &'a mut Sockets,
    /// A copy of the state, for the renewals.
    pub stored: &'a Mutex<Lobby>,
}

/// A step's error is a [`Fault`], which is stored, or else Postgres's, which ends the driver.
pub fn fault_of<T>(outcome: anyhow::Result<T>) -> anyhow::Result<Result<T, Fault>> {
    outcome.map(Ok).or_else(|error| error.downcast().map(Err))
}

impl Driver<'_> {
    pub async fn run(mut self) -> anyhow::Result<()> {
        let (mut listings, mut recoveries) =
            (self.host.listings.subscribe(), self.host.recoveries.subscribe());
        let (mut asked, policy) = (self.manager.asked.subscribe(), self.manager.settings().policy());
        if self.row.asked > self.row.answered {
            self.retry().await?;
        }
        self.host.list().await;
        loop {
            if recoveries.borrow_and_update().has_changed() {
                self.retry().await?;
            }
            let is_asked = {
                let asked = asked.borrow_and_update();
                asked.has_changed() && asked.contains(&self.row.session)
            };
            if is_asked {
                self.read_request().await?;
            }
            self.note_closed_socket().await?;

            let listing = listings.borrow_and_update().clone();
            let facts = Facts {
                session: self.row.session,
                ending: self.row.ending,
                guests: &self.row.guests,
                wolf: listing.view.as_ref(),
                holds_current: self.current_socket().is_some(),
                now: self.now(),
            };
            match self.row.state.next(&facts, &policy) {
                Step::Done => return Ok(()),
                Step::Store(next) => self.store(|lobby, _, _| *lobby = *next).await?,
                Step::Wait(until) => {
                    self.answer_request().await?;
                    let wait = until
                        .map_or(Duration::MAX, |until| (until - self.now()).to_std().unwrap_or_default());
                    tokio::select! {
                        () = sleep(wait) => {}
                        () = self.socket_closes() => {}
                        _ = listings.changed() => {}
                        _ = recoveries.changed() => recoveries.mark_changed(),
                        _ = asked.changed() => asked.mark_changed(),
                    }
                }
                call => {
                    Box::pin(self.call(call)).await?;
                    self.host.list().await;
                }
            }
        }
    }

    #[tracing::instrument(name = "lobby step", skip_all, fields(session = %self.row.session))]
    async fn call(&mut self, step: Step) -> anyhow::Result<()> {
        let wolf = &self.host.wolf;
        let outcome = match step {
            Step::Adopt(id) => self.adopt(id).await,
            Step::Create => self.create().await,
            Step::Start(id) => Box::pin(self.start(&id)).await,
            Step::Release(stream) => {
                let outcome = self.release(&stream).await;
                self.store(|lobby, policy, now| lobby.released(&stream.name, outcome, policy, now)).await
            }
            Step::StopLobby(id) => {
                let outcome = wolf.stop_lobby(&id, self.recipe().ok().and_then(|it| it.pin).as_ref()).await;
                self.store(|lobby, policy, now| lobby.tidied(outcome, policy, now)).await
            }
            Step::StopGuests(guests) => {
                let outcome = try_join_all(guests.into_iter().map(|guest| wolf.stop_session(guest))).await;
                self.store(|lobby, policy, now| lobby.tidied(outcome.map(drop), policy, now)).await
            }
            Step::Store(_) | Step::Wait(_) | Step::Done => Ok(()),
        };
        match fault_of(outcome)? {
            Ok(()) => Ok(()),
            Err(fault) => self.store(|lobby, policy, now| lobby.fail(fault, policy, now)).await,
        }
    }

    async fn adopt(&mut self, id: Name) -> anyhow::Result<()> {
        let (mut recipe, existing) = (self.recipe()?, self.host.wolf.existing(&id).await?);
        let multi_user = existing.multi_user;
        recipe.adopt(self.row.session, existing);
        self.row.recipe = self.manager.cipher.seal(self.row.session, &recipe)?;
        self.store(|lobby, _, now| lobby.adopted(id, multi_user, now)).await
    }

    async fn create(&mut self) -> anyhow::Result<()> {
        let (recipe, _permit) = (self.recipe()?, self.host.creates.acquire().await?);
        self.store(Lobby::creating).await?;
        match self.host.wolf.create(&recipe, self.manager.settings().create_timeout).await {
            Ok(id) => self.store(|lobby, _, now| lobby.created(id, now)).await,
            Err(fault) => self.store(|lobby, policy, now| lobby.create_failed(fault, policy, now)).await,
        }
    }

    async fn release(&mut self, stream: &Stream) -> Result<(), Fault> {
        self.sockets.remove(&stream.name);
        let by_name = || Some(self.host.latest().view.as_ref().ok()?.session_of(&stream.name)?.id);
        // If it turns up later, it is swept as a leak.
        let Some(session) = stream.wolf_session.or_else(by_name) else { return Ok(()) };
        self.host.wolf.stop_session(session).await?;
        if stream.host_id.is_none() {
            // Its certificate was made for this one stream. A pairing that stays does no harm but to take room.
            let _ = self.host.wolf.unpair(session).await;
        }
        Ok(())
    }

    pub fn recipe(&self) -> Result<Recipe, Fault> {
        self.manager.cipher.open(self.row.session, &self.row.recipe)
    }

    /// On Postgres's clock.
    fn now(&self) -> Timestamp {
        self.row.now + self.read_at.elapsed()
    }

    pub async fn store<T>(
        &mut self,
        change: impl FnOnce(&mut Lobby, &Policy, Timestamp) -> T,
    ) -> anyhow::Result<T> {
        let mut next = self.row.state.clone();
        let made = change(&mut next, &self.manager.settings().policy(), self.now());
        if next != self.row.state {
            Box::pin(self.write(next)).await?;
        }
        Ok(made)
    }

    async fn write(&mut self, next: Lobby) -> anyhow::Result<()> {
        let mut tx = self.manager.backends.begin().await?;
        ensure!(tx.lobby_advance(&self.row, &next).await? == Write::Done, "its lease has gone to another");
        let now = tx.now();
        tx.commit().await?;

        if !next.changes(&self.row.state).is_empty() {
            let (session, error) = (self.row.session, next.error().map(tracing::field::display));
            tracing::info!(%session, error, "the lobby is {}, its keepalive {}", next.lobby_status(), next.status());
        }
        self.sockets.retain(|name, _| next.streams().any(|stream| stream.name == *name));
        self.stored.lock().clone_from(&next);
        (self.row.state, self.row.now, self.read_at) = (next, now.max(self.now()), Instant::now());
        Ok(())
    }

    async fn retry(&mut self) -> anyhow::Result<()> {
        self.store(|lobby, _, _| lobby.retry()).await
    }

    async fn read_request(&mut self) -> anyhow::Result<()> {
        let read =
            self.manager.backends.store.lobby_get(self.row.session).await?.context("its row is gone")?;
        if read.asked > self.row.asked {
            (self.row.asked, self.row.ending, self.row.guests) = (read.asked, read.ending, read.guests);
            self.retry().await?;
            self.host.list().await;
        }
        Ok(())
    }

    async fn answer_request(&mut self) -> anyhow::Result<()> {
        if self.row.answered < self.row.asked {
            let _ = self.manager.backends.store.lobby_answer(&self.row).await?;
            self.row.answered = self.row.asked;
        }
        Ok(())
    }

    fn current_socket(&self) -> Option<(&String, &holdfast_wolf::Stream)> {
        let name = &self.row.state.current.as_ref()?.name;
        self.sockets.get(name).map(|(socket, _)| (name, socket))
    }

    async fn socket_closes(&self) {
        match self
            .current_socket()
            .filter(|_| self.row.state.current.iter().all(|it| it.socket == Socket::Open))
        {
            Some((_, socket)) => drop(socket.ended().await),
            None => pending().await,
        }
    }

    async fn note_closed_socket(&mut self) -> anyhow::Result<()> {
        let closed =
            self.current_socket().and_then(|(name, socket)| Some((name.clone(), socket.ending()?.clone())));
        let Some((name, ending)) = closed else { return Ok(()) };
        let fault = (!ending.orderly).then_some(ending.fault);
        self.store(|lobby, policy, now| lobby.socket_closed(&name, fault, policy, now)).await
    }
}
